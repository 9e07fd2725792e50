"""Covariances of the final estimates, widened by the variation that a method does not model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.fusion.base import Covariance, Fusion, add_diagonal
from molarstats.fusion.centering import to_centered, to_user_matrix
from molarstats.fusion.median import weighted_median
from molarstats.fusion.molar import pattern
from molarstats.fusion.molar import search as molar
from molarstats.fusion.paper import thresholding
from molarstats.groupfit.effects import Noise, shape_at
from molarstats.groupfit.fits import GroupFits
from molarstats.inference.hidden import Hidden, hidden_variation, scatter_variance
from molarstats.linalg.roots import apply, row_squares, stacked_root
from molarstats.linalg.solve import generalized_inverse


@dataclass(frozen=True)
class Uncertainty:
    """The cells' covariance and degrees of freedom (M, d), and those of the shared vector.

    Where groups differ widely the shared vector is far less certain than any cell, so `shared`
    (d, d) can exceed the part of it that `covariance` passes on to the cells.
    """

    covariance: Covariance
    df: Floats
    shared: Floats
    shared_df: Floats

    @cached_property
    def errors(self) -> Floats:
        """The standard error of every cell: (M, d)."""
        return np.sqrt(self.covariance.variances())


def calibrated(
    method: str, fits: GroupFits, fusion: Fusion, noise: Noise, votes: Floats
) -> Uncertainty:
    """The uncertainty of any method but the lasso ones; `votes` (M, d) are the median's."""
    if method == "pooled":
        return _pooled(fits, fusion, noise)
    if fusion.covariance is not None:
        covariance, least = fusion.covariance, np.zeros(fits.n_terms)
        own_noise = np.where(fusion.deviates, np.diagonal(covariance.own, axis1=1, axis2=2), 0.0)
    elif method == "molar":
        covariance, own_noise, least = _reestimated(fits, noise, fusion, votes)
    else:
        covariance, own_noise, least = _thresholded(method, fits, noise, fusion, votes)
    least = np.maximum(least, scatter_variance(fits, noise, votes))
    lacking, to_user = np.maximum(least - np.diag(covariance.shared), 0.0), np.eye(fits.n_terms)
    if fusion.level_variance is not None:
        lacking[fits.intercept], to_user = 0.0, to_user_matrix(fits)
    shared = covariance.shared + (to_user * lacking) @ to_user.T

    # Satterthwaite: only the estimated parts of a variance cost degrees of freedom.
    own_share = np.minimum(own_noise / np.maximum(covariance.variances(), 1e-300), 1.0)
    inverse_df = own_share**2 / noise.df[:, None] + (1 - own_share) ** 2 / noise.df.sum()
    if_equal = _pooled_covariance((fusion.quadratic or fits.quadratic).root, noise.dispersion)
    between = np.clip(1 - np.diag(if_equal) / np.maximum(np.diag(shared), 1e-300), 0.0, 1.0)
    shared_inverse_df = between**2 / max(fits.n_groups - 1, 1) + (1 - between) ** 2 / noise.df.sum()
    df, shared_df = (1 / np.maximum(inverse, 1e-12) for inverse in (inverse_df, shared_inverse_df))
    return Uncertainty(covariance, df, shared, shared_df)


def own_covariances(fits: GroupFits, noise: Noise) -> Floats:
    """Covariances (M, d, d) of the own estimates; meaningful where estimable."""
    return _sandwich(fits.inverse, noise.shape) * noise.dispersion[:, None, None]


def _sandwich(gain: Floats, shape: Floats | None) -> Floats:
    return (gain if shape is None else gain @ shape) @ gain.swapaxes(1, 2)


def _pooled_covariance(root: Floats, dispersion: Floats) -> Floats:
    inverse = generalized_inverse(stacked_root(root / np.sqrt(dispersion)[:, None, None]))
    return inverse @ inverse.T


def _typical_variance(noise: Noise, votes: Floats) -> Floats:
    """A cell that shares is near its own estimate, so the median adds at most this variance."""
    return np.nan_to_num(weighted_median(noise.variance, votes))


def _unseen_variance(hidden: Hidden, deviation: Floats, own: Bools, noise: Noise) -> Floats:
    """Each cell's mean squared error (M, d) beyond what its own sampling error explains."""
    at_shared = hidden.mean**2 + hidden.variance
    # Where small differences are everywhere, a cell that looks close is hardly closer than most.
    usual = np.where(own, 0.0, np.fmin(at_shared, 2 * noise.variance)) * ~np.isnan(noise.variance)
    counted = (~own & ~np.isnan(noise.variance)).sum(axis=0)
    at_shared = np.maximum(at_shared, 0.6 * usual.sum(axis=0) / np.maximum(counted, 1))
    at_own = (hidden.mean - deviation) ** 2 + hidden.variance - noise.variance
    return np.where(own, np.maximum(np.nan_to_num(at_own), 0.0), at_shared)


def _reestimated(
    fits: GroupFits, noise: Noise, fusion: Fusion, votes: Floats
) -> tuple[Covariance, Floats, Floats]:
    """Given its pattern the default is linear in the data, and in the deviations it missed."""
    assert fusion.threshold is not None
    free, level, variance = fusion.deviates, fits.intercept, fusion.level_variance or 0.0
    quadratic = fusion.quadratic or fits.quadratic
    problem = pattern.Problem.build(
        quadratic, fits, noise.dispersion, to_centered(fusion.shared, fits)
    )
    shape = shape_at(noise, fits, quadratic.root)
    gain = np.zeros(fits.root.shape)
    priors = molar.level_variances(fits, fusion.threshold, variance)
    for groups, part in pattern.gains(problem, free, priors):
        gain[groups] = part
    loading = add_diagonal(-gain @ problem.root, 1.0)

    estimated = molar.estimated_terms(free, fits.estimable)
    reduced = pattern.reduce(problem, free, estimated)
    _, inverse, weights = reduced.solve(variance)
    inverse = reduced.basis @ inverse
    shared = inverse @ inverse.T
    if shape is not None:
        influence = (problem.root @ loading @ shared).swapaxes(1, 2)
        shared = shared + _sandwich(influence, shape - np.eye(fits.n_terms)).sum(axis=0)

    slopes = np.arange(fits.n_terms) != level
    hidden = hidden_variation(fits, noise, fusion.shared, votes, slopes, ~free)
    extra = np.where(estimated, hidden.median_excess, hidden.median_variance)
    least = np.diag(shared) + extra
    extra = np.minimum(extra, _typical_variance(noise, votes))
    unseen = _unseen_variance(hidden, fits.solution - fusion.shared, free, noise)
    unseen *= ~free | (np.reshape(fusion.threshold, (-1, 1)) > 0)
    missed = unseen * ~free
    if level is not None:
        # Kackar and Harville's allowance for having estimated the levels' variance.
        precision = reduced.level_information * weights
        doubt = 2 / max(precision @ precision, 1e-300) if fits.n_groups > 1 else 0.0
        missed[:, level] = variance + 2 * precision * doubt
        if not estimated[level]:
            extra[level] = variance / fits.n_groups
    to_user = to_user_matrix(fits)
    own = _sandwich(to_user @ gain, shape)
    own_noise = np.diagonal(own, axis1=1, axis2=2).copy()
    loading = to_user @ loading
    own += (loading * missed[:, None, :]) @ loading.swapaxes(1, 2)
    own += (to_user * (unseen * free)[:, None, :]) @ to_user.T
    shared = to_user @ add_diagonal(shared, extra) @ to_user.T
    return Covariance(shared, loading @ np.linalg.inv(to_user), own), own_noise, least


def _thresholded(
    method: str, fits: GroupFits, noise: Noise, fusion: Fusion, votes: Floats
) -> tuple[Covariance, Floats, Floats]:
    """Each cell has the median's error or its own; cells that are not estimable follow the rest."""
    keeps_own = fusion.deviates & fits.estimable
    every_term = np.ones(fits.n_terms, dtype=bool)
    hidden = hidden_variation(fits, noise, fusion.shared, votes, every_term, ~keeps_own)
    unseen = _unseen_variance(hidden, fusion.params - fusion.shared, keeps_own, noise)
    if method == "individual":
        unseen *= ~keeps_own
    if_equal = _pooled_covariance(fits.root, noise.dispersion)
    errors = np.sqrt(np.maximum(np.diag(if_equal), 1e-300))
    inflation = np.sqrt(np.minimum(hidden.median_variance, _typical_variance(noise, votes)))
    inflation = np.maximum(inflation / errors, 1.0)
    # A term without votes was fitted across groups, so it is as uncertain as the worst.
    inflation[hidden.median_variance == 0] = inflation.max()

    loading = np.eye(fits.n_terms) * ~keeps_own[:, None, :]
    gain = fits.inverse * keeps_own[:, :, None]
    passed_on = np.tile(np.eye(fits.n_terms), (fits.n_groups, 1, 1))
    if not fits.estimable.all():
        cutoffs = thresholding.scaled_cutoffs(
            fits, 0.0 if fusion.threshold is None else fusion.threshold
        )
        before = np.where(fits.estimable, fusion.params, fusion.shared)
        groups, follow = thresholding.undetermined_gain(
            fits, before, cutoffs * np.sqrt(noise.dispersion), method == "soft"
        )
        passed_on[groups] -= follow @ fits.root[groups]
        gain[groups] = passed_on[groups] @ gain[groups] + follow
    own = _sandwich(gain, noise.shape) * noise.dispersion[:, None, None]
    own_noise = np.diagonal(own, axis1=1, axis2=2).copy()
    own += (passed_on * unseen[:, None, :]) @ passed_on.swapaxes(1, 2)
    shared = if_equal * np.outer(inflation, inflation)
    return Covariance(shared, passed_on @ loading, own), own_noise, hidden.median_variance


def _pooled(fits: GroupFits, fusion: Fusion, noise: Noise) -> Uncertainty:
    """The textbook covariance of one fit to all rows, which assumes that groups do not differ."""
    quadratic = fusion.quadratic or fits.quadratic
    bread = _pooled_covariance(quadratic.root, np.ones(fits.n_groups))
    df = max(float(fits.nobs.sum()) - fits.n_terms, 1.0)
    shape = shape_at(noise, fits, quadratic.root)
    residual = quadratic.target - apply(quadratic.root, fusion.shared)
    if shape is not None or np.isinf(fits.dispersion_df).all():
        influence = (quadratic.root @ bread).swapaxes(1, 2)
        shared = np.tensordot(noise.dispersion, _sandwich(influence, shape), 1)
        if fusion.covariance is not None:  # from the rows' own residuals, where they were at hand
            shared = fusion.covariance.shared
        df = min(float(noise.df.sum()), 1e12)
    else:
        shared = bread * np.sum(quadratic.pearson + row_squares(residual)) / df
    covariance = Covariance.common(shared, fits.n_groups)
    return Uncertainty(
        covariance, np.full(fits.target.shape, df), shared, np.full(fits.n_terms, df)
    )
