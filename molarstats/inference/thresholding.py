"""Errors of the paper's estimator: each cell has the median's, or its own."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import TINY, Floats
from molarstats.fusion import thresholding
from molarstats.fusion.base import Covariance, Fusion
from molarstats.fusion.median import weighted_median
from molarstats.fusion.mixture import Mixture
from molarstats.groupfit.effects import Noise, sandwiched
from molarstats.groupfit.fits import GroupFits
from molarstats.inference.median import median_errors, own_deviations
from molarstats.inference.uncertainty import Uncertainty, cell_df, pooled_root
from molarstats.linalg.roots import square_root


def uncertainty(
    fits: GroupFits, fusion: Fusion, noise: Noise, votes: Floats, is_soft: bool = False
) -> Uncertainty:
    """Cells that are not estimable follow the rest."""
    keeps_own = fusion.deviates & fits.estimable
    measured = own_deviations(fits, noise, fusion.shared, votes, ~keeps_own)
    mixture = Mixture.fitted(*measured)
    mean, variance = mixture.posterior(*measured, None)
    # Each cell's mean squared error, beyond what its own sampling error explains.
    at_own = (mean - fusion.params + fusion.shared) ** 2 + variance - noise.variance
    unseen = np.where(keeps_own, np.maximum(np.nan_to_num(at_own), 0.0), mean**2 + variance)
    if fusion.threshold is None:  # separate fits choose nothing
        unseen *= ~keeps_own
    loading = np.eye(fits.n_terms) * ~keeps_own[:, None, :]
    gain = fits.inverse * keeps_own[:, :, None]
    passed_on = np.tile(np.eye(fits.n_terms), (fits.n_groups, 1, 1))
    if not fits.estimable.all():
        threshold = 0.0 if fusion.threshold is None else fusion.threshold
        cutoffs = thresholding.scaled_cutoffs(fits, threshold) * np.sqrt(noise.dispersion)
        before = np.where(fits.estimable, fusion.params, fusion.shared)
        groups, follow = thresholding.undetermined_gain(fits, before, cutoffs, is_soft)
        passed_on[groups] -= follow @ fits.root[groups]
        gain[groups] = passed_on[groups] @ gain[groups] + follow
    own = sandwiched(gain, noise.shape) * noise.dispersion[:, None, None]
    own_noise = np.diagonal(own, axis1=1, axis2=2).copy()
    own += (passed_on * unseen[:, None, :]) @ passed_on.swapaxes(1, 2)
    shared, shared_df = median_errors(fits, fusion, noise, votes, mixture)
    covariance = Covariance(_passed_on(fits, noise, votes, shared), passed_on @ loading, own)
    if fusion.threshold is None and keeps_own.all():
        apart = Covariance.common(
            0 * shared, fits.n_groups, pooled_root(fits.root, noise.dispersion)
        )
        own = sandwiched(apart.working(gain), noise.shape) * noise.dispersion[:, None, None]
        covariance = replace(apart, loading=loading, own=own)
    df = cell_df(covariance, own_noise, noise)
    return Uncertainty.by_terms(covariance, df, square_root(shared), shared_df)


def _passed_on(fits: GroupFits, noise: Noise, votes: Floats, shared: Floats) -> Floats:
    """A cell that shares is near its own estimate, so the median adds at most that one's error."""
    root = pooled_root(fits.root, noise.dispersion)
    if_equal = root @ root.T
    typical = weighted_median(noise.variance, votes)
    inflation = np.sqrt(np.minimum(np.diag(shared), typical) / np.diag(if_equal).clip(TINY))
    # A term without votes was fitted across groups, so it is as uncertain as the worst.
    inflation = np.fmax(inflation, np.where(np.isnan(typical), np.nanmax([1.0, *inflation]), 1.0))
    return if_equal * np.outer(inflation, inflation)
