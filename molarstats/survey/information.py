"""From estimated covariances, which may be singular, to information that fusion can rely on.

A design's covariance rests on a few dozen clusters or replicates, and that between imputations on
five or ten. Its inverse would claim far too much wherever it happens to be small. So it is shrunk
toward the groups' mean, and that mean toward the weighted fit's model-based covariance.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from molarstats.arrays import NEGLIGIBLE, TINY, Bools, Floats
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.moderation import moderated
from molarstats.linalg.roots import apply, column_norms, row_squares
from molarstats.linalg.solve import RANK_TOLERANCE

# The degrees of freedom that a variance's prior counts for. An inverse gamma law with any fewer has
# no variance of its own; the upper end is that for residual variances.
_PRIOR_DF_RANGE = (4.0, 20.0)
# One group's clusters may be ten times the size of the rest's, so its mean variance stays between
# these confidence limits of its own. The upper is the looser, since too wide is the safer error.
_OWN_LIMITS = (0.25, 0.99)
_NEGLIGIBLE = 1e-12  # a variance, relative to the expected one


def moderated_covariance(
    fits: GroupFits, covariance: Floats, df: Floats, expected: Floats, parents: Bools | None
) -> Floats:
    """Make the targets' covariances (M, d, d), with `df` (M,), positive definite within the rank.

    Without any data, each would be `expected` (M,) times the identity.
    """
    axes, identity = _comparable_axes(fits, parents), np.eye(fits.n_terms)
    back = axes.swapaxes(1, 2)
    effects, seen = back @ covariance @ axes / expected[:, None, None], back @ axes
    df = df * (np.trace(effects, axis1=1, axis2=2) > _NEGLIGIBLE)
    typical = _typical(effects, seen, df)
    unseen, whiten, colour = identity - seen, _power(typical, -0.5), _power(typical, 0.5)
    relative = whiten @ effects @ whiten
    own_sizes = np.trace(relative, axis1=1, axis2=2) / np.maximum(fits.rank, 1)
    # A discrete response's design effect errs together with its estimate, so weighting by it
    # biases the shared vector. Its mean over the axes counts for no more than one variance.
    n_variances = 1 if fits.is_discrete and fits.is_design_based else fits.rank
    sizes = _moderated_sizes(fits, own_sizes, df * n_variances)
    shapes = relative / np.where(df > 0, own_sizes, np.inf)[:, None, None]
    shapes += whiten @ unseen @ typical @ unseen @ whiten
    shapes = _toward_identity(shapes, df, _prior_df(shapes, df))
    return axes @ colour @ shapes @ colour @ back * (sizes * expected)[:, None, None]


def with_information(fits: GroupFits, covariance: Floats, dispersion: Floats) -> GroupFits:
    """Turn the roots so that they hold the inverse of the target's `covariance` (M, d, d).

    The new dispersion is the noise that would give the weighted fit as much information on
    average, and counts as known; `dispersion` (M,) is the rows' own. `noise` turns with the roots.
    """
    inside = np.arange(fits.n_terms) < fits.rank[:, None]
    relative = covariance / dispersion[:, None, None] + np.eye(fits.n_terms) * ~inside[:, None, :]
    precision = np.linalg.inv(relative)
    mean = np.einsum("gii,gi->g", precision, inside) / np.maximum(fits.rank, 1)
    mean[fits.rank == 0] = np.median(mean[fits.rank > 0]) if fits.rank.any() else 1.0
    turn = np.linalg.cholesky(precision / mean[:, None, None]).swapaxes(1, 2)
    return replace(
        fits.with_known_dispersion(dispersion / mean),
        root=turn @ fits.root,
        inverse=fits.inverse @ np.linalg.inv(turn),
        target=apply(turn, fits.target),
        noise=turn @ fits.noise @ turn.swapaxes(1, 2),
        may_be_noisier=False,
        working_root=fits.root,
        working_dispersion=dispersion,
    )


def _comparable_axes(fits: GroupFits, parents: Bools | None) -> Floats:
    """Rotations (M, d, d) to the target's coordinates from axes that mean the same in all groups.

    One axis is the level at the group's means; each other is as near to one centred column as
    right angles allow. None depends on the columns' order, origin or units, if a product is
    measured from its `parents` (d, d).
    """
    if fits.constant is not None:
        place = int(np.argmax(fits.constant != 0))
        fits = replace(fits, root=fits.root.copy(), intercept=place)
        fits.root[:, :, place] = fits.root @ fits.constant
    columns = fits.root.copy()
    if fits.intercept is not None:
        level = fits.root[:, :, fits.intercept]
        means = apply(columns.swapaxes(1, 2), level) / np.maximum(row_squares(level), TINY)[:, None]
        means[:, fits.intercept] = 0.0
        columns -= level[:, :, None] * means[:, None, :]
    columns = _of_unit_length(columns, column_norms(fits.root))
    for child, parts in enumerate(() if parents is None else parents):
        if not parts.any():
            continue
        given = columns[:, :, parts]
        left = columns[:, :, [child]]
        left -= given @ (np.linalg.pinv(given, NEGLIGIBLE) @ left)
        columns[:, :, [child]] = _of_unit_length(left, 1.0)
    left, _, right = np.linalg.svd(columns)
    inside = np.arange(fits.n_terms) < fits.rank[:, None]
    return (left * inside[:, None, :] * inside[:, :, None]) @ right


def _of_unit_length(columns: Floats, before: Floats | float) -> Floats:
    """What is only rounding, beside a column's length `before` it was reduced, becomes zero."""
    norms = column_norms(columns)
    return columns / np.where(norms > RANK_TOLERANCE * before, norms, np.inf)[:, None, :]


def _typical(effects: Floats, seen: Floats, df: Floats) -> Floats:
    """The groups' mean (d, d), each counting on the axes that it has `seen`."""
    trace = _NEGLIGIBLE * np.eye(effects.shape[-1])  # stands in for an axis that no group has
    average, total = _power(np.tensordot(df, seen, 1) + trace, -0.5), df.sum(keepdims=True)
    mean = average @ (np.tensordot(df, effects, 1) + trace) @ average
    fewest = _PRIOR_DF_RANGE[0]
    size = (total * np.trace(mean) + fewest) / (total * len(mean) + fewest)
    return size * _toward_identity(mean[None] / size, total, fewest)[0]


def _moderated_sizes(fits: GroupFits, sizes: Floats, df: Floats) -> Floats:
    """Mean variances (M,) are shrunk as residual variances are, within their own limits."""
    if not df.any():
        return np.ones(len(df))
    plain = replace(fits, noise=None, noise_df=None, is_discrete=False, perfect=df == 0)
    shrunk = moderated(replace(plain, dispersion=sizes, dispersion_df=df)).dispersion
    own_df = np.maximum(df, 1.0)
    lowest, highest = (sizes * own_df / special.chdtri(own_df, tail) for tail in _OWN_LIMITS)
    return np.where(df > 0, np.clip(shrunk, lowest, highest), shrunk)


def _prior_df(shapes: Floats, df: Floats) -> Floats:
    """For each axis (d,), the inverse gamma law that explains how the groups' variances differ."""
    fewest, most = _PRIOR_DF_RANGE
    if np.count_nonzero(df) < 2:
        return np.full(shapes.shape[-1], fewest)
    own, df = np.diagonal(shapes, axis1=1, axis2=2)[df > 0], df[df > 0]
    squares = df @ (own - 1) ** 2 * len(df) / (len(df) - 1)
    excess = (squares - 2 * len(df)) / np.sum(df + 2)
    return np.minimum(fewest + 2 / np.maximum(excess, _NEGLIGIBLE), most)


def _toward_identity(matrices: Floats, df: Floats, prior_df: Floats | float) -> Floats:
    """Shrink variances toward 1, and correlations toward 0.

    Correlations lose the share of their squares that chance explains (Schäfer and Strimmer, 2005),
    and no less than under an inverse Wishart prior with as many degrees of freedom as axes.
    """
    size, df = matrices.shape[-1], df[:, None]
    own = np.maximum(np.diagonal(matrices, axis1=1, axis2=2), 0.0)
    deviations = np.sqrt((df * own + prior_df) / (df + prior_df))
    scales = np.where(own > _NEGLIGIBLE, np.sqrt(own), np.inf)
    correlations = matrices / scales[:, :, None] / scales[:, None, :] * (1 - np.eye(size))
    observed = df * np.sum(correlations**2, axis=(1, 2))[:, None]
    chance = size * (size - 1) / np.maximum(observed, TINY)
    kept = 1 - np.clip(chance, size / (df + size), 1.0)
    correlations = kept[:, :, None] * correlations + np.eye(size)
    return correlations * deviations[:, :, None] * deviations[:, None, :]


def _power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-15 * values[-1]) ** power) @ vectors.T
