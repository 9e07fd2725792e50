"""Each group's dispersion, moderated by the other groups'."""

import numpy as np
from scipy import special

from molarstats.groupfit.effects import Noise, noise_from
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.noise import has_dispersion, own_or_pooled, pooled_dispersion

# The pooled dispersion counts for between this few and this many residual degrees of freedom.
_PRIOR_DF_RANGE = (0.5, 20.0)
ROBUST_PRIOR_DF = 3.0


def moderated(fits: GroupFits) -> Noise:
    """Shrink dispersions toward a common one, the more the less they differ (Smyth's method)."""
    usable = has_dispersion(fits)
    estimated = usable & np.isfinite(fits.dispersion_df)
    if not estimated.any():
        return noise_from(fits, *own_or_pooled(fits), ROBUST_PRIOR_DF)
    df, own = fits.dispersion_df[estimated], fits.dispersion[estimated]
    logs = np.log(own) - special.digamma(df / 2) + np.log(df / 2)
    sampling = special.polygamma(1, df / 2)
    # Clipping keeps one wild group from setting everybody's prior.
    middle = np.median(logs)
    reach = 4 * np.sqrt(sampling + (1.48 * np.median(np.abs(logs - middle))) ** 2)
    logs = np.clip(logs, middle - reach, middle + reach)
    weights = 1 / (sampling + 0.1)
    mean = np.average(logs, weights=weights)
    squares = (logs - mean) ** 2 * len(logs) / max(len(logs) - 1, 1)
    excess = np.average(squares - sampling, weights=weights**2)
    excess -= np.sqrt(2 / np.sum(sampling**-2.0))  # its standard error, if all were alike
    candidates = np.geomspace(*_PRIOR_DF_RANGE[::-1], 200)
    prior_df = float(np.interp(excess, special.polygamma(1, candidates / 2), candidates))
    half = prior_df / 2
    prior = np.exp(mean + (special.digamma(half) - np.log(half)) * min(max(excess, 0) * half, 1))

    # A group with little to go on gets a cautious value, not the typical one.
    pooled = max(pooled_dispersion(fits, usable)[0], prior)
    dispersion = np.where(usable, fits.dispersion, pooled)
    total_df = np.where(usable, fits.dispersion_df, min(prior_df, df.sum()))
    dispersion[estimated] = (prior_df * prior + df * own) / (prior_df + df)
    if estimated.sum() == 1:
        dispersion[estimated] = own
    if fits.is_discrete:  # a few sparse counts can be fitted almost perfectly by chance
        nominal = 1.0 if fits.noise is None else fits.weight_sums / fits.nobs  # weights' scale
        dispersion = np.maximum(dispersion, np.minimum(pooled, nominal))
    total_df[estimated] = np.minimum(df + prior_df, df.sum())
    return noise_from(fits, dispersion, total_df, ROBUST_PRIOR_DF)
