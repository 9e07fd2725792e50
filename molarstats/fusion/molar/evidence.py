"""How strongly each cell's own data speak against the shared value, for the default method."""

import numpy as np

from molarstats.arrays import Floats
from molarstats.fusion.centering import centered_root
from molarstats.fusion.median import cutoff_factors
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import apply, row_squares


def standard_cutoffs(fits: GroupFits) -> Floats:
    """The paper's factors (M,), kept above zero for a lone term or a dominant group."""
    return np.maximum(cutoff_factors(fits), np.sqrt(np.log(2)))


def evidence(fits: GroupFits, noise: Noise, shared: Floats) -> Floats:
    """The threshold (M, d) up to which each cell deviates; -1 for a cell that never can."""
    scores = np.abs(fits.params - shared) / np.sqrt(noise.variance)
    scores[~fits.estimable] = -1.0
    deficient = np.flatnonzero(~fits.estimable.all(axis=1) & (fits.rank > 0))
    for groups in np.array_split(deficient, deficient.size * fits.n_terms**2 // 2**18 + 1):
        if groups.size:
            entry = _entry_scores(fits, noise, shared, groups)
            scores[groups] = np.where(fits.estimable[groups], scores[groups], entry)
    scores = np.where(scores > 0, normal_equivalent(scores, noise.df[:, None]), scores)
    scores[~fits.converged] = -1.0
    if fits.intercept is not None:
        scores[:, fits.intercept] = -1.0
    return np.where(scores < 0, -1.0, scores / standard_cutoffs(fits)[:, None])


def normal_equivalent(ratios: Floats, df: Floats) -> Floats:
    """The normal score as rare as each t ratio, by Wallace's approximation.

    A small group hardly knows its noise level, so one odd row there is no proof of a deviation.
    """
    df = np.minimum(df, 1e12)
    return (8 * df + 1) / (8 * df + 3) * np.sqrt(df * np.log1p(ratios**2 / df))


def _entry_scores(fits: GroupFits, noise: Noise, shared: Floats, groups: Floats) -> Floats:
    """Score cells that are not estimable by freeing them one at a time, the most needed first.

    A group without the reference level still knows the differences between its other levels.
    """
    root = fits.root[groups]
    residual = fits.target[groups] - apply(root, shared)
    residual /= np.sqrt(noise.dispersion[groups, None])
    columns = centered_root(root, fits).swapaxes(1, 2).copy()
    rounding = 1e-20 * np.maximum(row_squares(columns), row_squares(root.swapaxes(1, 2)))
    each = np.arange(len(groups))

    def eliminate(chosen: Floats) -> None:
        direction = chosen / np.sqrt(np.maximum(row_squares(chosen), 1e-300))[:, None]
        residual[:] -= direction * np.einsum("gi,gi->g", direction, residual)[:, None]
        columns[:] -= apply(columns, direction)[:, :, None] * direction[:, None, :]

    given = fits.estimable[groups].copy()
    if fits.intercept is not None:
        given[:, fits.intercept] = True
    for k in np.argsort(np.arange(fits.n_terms) != fits.intercept, kind="stable"):
        usable = given[:, k] & (row_squares(columns[:, k]) > rounding[:, k])
        if usable.any():
            eliminate(columns[:, k] * usable[:, None])

    scores = np.full(given.shape, -1.0)
    ceiling = np.full(len(groups), np.inf)
    spare = fits.rank[groups] - given.sum(axis=1)
    for step in range(spare.max()):
        squares = row_squares(columns)
        usable = ~given & (squares > rounding) & (spare > step)[:, None]
        gain = np.abs(apply(columns, residual)) / np.sqrt(np.where(usable, squares, 1.0))
        gain[~usable] = -1.0
        # Columns that are equivalent in this group tie; the first wins, whatever the rounding.
        best = np.argmax(gain >= gain.max(axis=1, keepdims=True) * (1 - 1e-6), axis=1)
        found = usable[each, best]
        ceiling = np.minimum(ceiling, gain[each, best])
        scores[each[found], best[found]] = ceiling[found]
        given[each[found], best[found]] = True
        eliminate(columns[each, best] * found[:, None])
    return scores
