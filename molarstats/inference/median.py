"""The error of the weighted median, and of the terms that are fitted across groups given it."""

import numpy as np

from molarstats.arrays import MOST_DF, TINY, Bools, Floats
from molarstats.fusion.base import Fusion
from molarstats.fusion.median import weighted_median
from molarstats.fusion.mixture import Mixture
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits
from molarstats.inference.sandwich import Sandwich
from molarstats.inference.uncertainty import pooled_root
from molarstats.linalg.roots import apply
from molarstats.linalg.solve import RANK_TOLERANCE

_MOST_LEVERAGE = 0.75
_CLEARLY_WIDE = 6.0  # over the root of the number of groups: about 2.5 errors of a squared MAD


def own_deviations(
    fits: GroupFits, noise: Noise, shared: Floats, votes: Floats, sharing: Bools
) -> tuple[Floats, Floats]:
    """The own estimates' distances and precisions (M, d); `sharing` cells set the median."""
    precision = np.where(votes > 0, 1 / noise.variance, 0.0) * (fits.n_groups > 1)
    difference = np.where(precision > 0, fits.solution - shared, 0.0)
    # The shared value is drawn toward each group that helped to set it, which hides differences.
    helped = precision * sharing
    leverage = np.minimum(helped / np.maximum(helped.sum(axis=0), TINY), _MOST_LEVERAGE)
    return difference / np.sqrt(1 - leverage), precision


def median_errors(
    fits: GroupFits, fusion: Fusion, noise: Noise, votes: Floats, mixture: Mixture
) -> tuple[Floats, Floats]:
    """The covariance (d, d) and degrees of freedom (d,) of a shared vector made from `votes`."""
    voted: Bools = votes.sum(axis=0) > 0
    root = pooled_root(fits.root, noise.dispersion)
    if_equal = root @ root.T
    least = np.diag(if_equal).clip(TINY)
    variances = np.maximum(_by_density(noise, votes, mixture), _by_scatter(fits, noise, votes))
    variances = np.maximum(variances, least) * voted
    covariance = if_equal * np.sqrt(np.outer(variances / least, variances / least))
    between = 1 - least / np.maximum(variances, least)
    others = np.maximum(np.count_nonzero(votes, axis=0) - 1, 1)
    df = 1 / np.maximum(between**2 / others + (1 - between) ** 2 / noise.df.sum(), 1 / MOST_DF)
    if voted.all():
        return covariance, df
    # The group that is the median differs from it by rounding, which has no sign.
    difference = fits.solution - fusion.shared
    is_apart = (votes > 0) & (np.abs(difference) > RANK_TOLERANCE * np.abs(fusion.shared))
    signs = np.where(is_apart, np.sign(difference), 0.0) * votes
    influence = signs / np.sqrt((signs**2).sum(axis=0).clip(TINY)) * np.sqrt(variances)
    df[~voted] = max(fits.n_groups - min(int((~voted).sum()), fits.n_groups // 2), 1)
    return _with_unvoted(fits, fusion, noise, voted, covariance, influence), df


def _with_unvoted(
    fits: GroupFits,
    fusion: Fusion,
    noise: Noise,
    voted: Bools,
    covariance: Floats,
    influence: Floats,
) -> Floats:
    """Group-level terms and their products are fitted to what the medians leave.

    So their error is each group's influence on that fit, less what its `influence` on the medians
    passes on.
    """
    quadratic = fusion.quadratic or fits.quadratic
    deviation = np.sqrt(noise.dispersion)
    columns = quadratic.root / deviation[:, None, None]
    residual = (quadratic.target - apply(quadratic.root, fusion.shared)) / deviation[:, None]
    inverse = pooled_root(quadratic.root[:, :, ~voted], noise.dispersion)
    root = np.zeros((fits.n_terms, inverse.shape[1]))
    root[~voted] = inverse
    sandwich = Sandwich(columns @ root, residual[:, :, None])
    # The fit absorbs part of each group's influence, and all of it where one group decides a term.
    kept, vectors = np.linalg.eigh(np.eye(root.shape[1]) - sandwich.absorbed())
    is_seen = kept > 1 - _MOST_LEVERAGE
    own = sandwich.scores @ (vectors / np.sqrt(kept.clip(1 - _MOST_LEVERAGE))) @ (root @ vectors).T
    unseen = root @ vectors[:, ~is_seen]
    passed_on = np.eye(fits.n_terms) - root @ np.einsum("gij,gik->jk", sandwich.columns, columns)
    together = own + influence @ passed_on.T
    apart = own.T @ own + passed_on @ covariance @ passed_on.T
    # Correlations from few groups are rough, and miss a median that a single group decides.
    trust = fits.n_groups / (fits.n_groups + fits.n_terms) * (influence.any(axis=0) == voted).all()
    return trust * together.T @ together + (1 - trust) * apart + unseen @ unseen.T


def _by_density(noise: Noise, votes: Floats, mixture: Mixture) -> Floats:
    """A weighted median's variance (d,) is sum(w^2) / (2 * density at the centre)^2."""
    own = np.where(votes > 0, noise.variance, 1.0)
    if len(votes) == 1:
        return own[0]
    total = own.T[:, :, None] + mixture.variances[:, None, :]
    density = np.einsum("mk,kmj,kj->k", votes, (2 * np.pi * total) ** -0.5, mixture.weights)
    return (votes**2).sum(axis=0) / np.maximum(2 * density, 1e-150) ** 2


def _by_scatter(fits: GroupFits, noise: Noise, votes: Floats) -> Floats:
    """The median's variance (d,) judged by how widely the own estimates scatter.

    It is zero unless they clearly scatter more than noise would. A mixture can take a chance
    cluster among a few very different groups for agreement; their scatter cannot.
    """
    counts = (votes > 0).sum(axis=0)
    shares = votes / np.maximum(votes.sum(axis=0), TINY)
    distance = np.abs(fits.solution - weighted_median(fits.solution, votes))
    correction = 1.4826 * counts / np.maximum(counts - 0.8, 0.2)  # to a standard deviation
    scatter = (correction * weighted_median(distance, votes)) ** 2
    ratio = (correction * weighted_median(distance / np.sqrt(noise.variance), votes)) ** 2
    is_wide = ratio > 1 + _CLEARLY_WIDE / np.sqrt(np.maximum(counts, 1))
    return np.where(is_wide, np.pi / 2 * scatter * (shares**2).sum(axis=0), 0.0)
