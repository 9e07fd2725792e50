"""Each group's dispersion, shrunk toward the other groups' (Smyth 2004)."""

import numpy as np
from scipy import special

from molarstats.arrays import Floats
from molarstats.groupfit.effects import Noise, noise_from
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.noise import has_dispersion, own_or_pooled, pooled_dispersion

LEAST_PRIOR_DF = 0.5
# Where a group's own errors are reported or tested, the others count for no more than this.
OWN_PRIOR_DF = 20.0
ROBUST_PRIOR_DF = 3.0


def moderated(fits: GroupFits) -> Noise:
    """The noise of the own fits, with moderated dispersions."""
    dispersion, df, _ = moderated_dispersions(fits, OWN_PRIOR_DF)
    return noise_from(fits, dispersion, df, ROBUST_PRIOR_DF)


def moderated_dispersions(fits: GroupFits, most_prior_df: float) -> tuple[Floats, Floats, Floats]:
    """Posterior dispersions (M,), their degrees of freedom (M,), and the prior (s0², df0).

    A group's own s² on df degrees of freedom becomes (df0 s0² + df s²) / (df0 + df). Dispersions
    that are known stay as they are, under the prior (1, inf).
    """
    usable = has_dispersion(fits)
    estimated = usable & np.isfinite(fits.dispersion_df)
    if not estimated.any():
        dispersion, df = own_or_pooled(fits)
        common = 1.0 if usable.any() else dispersion[0]
        return dispersion, df, np.array([common, np.inf])
    df = fits.dispersion_df[estimated]
    own = fits.dispersion[estimated]
    prior, prior_df = moderation_prior(own, df, most_prior_df)

    # A group with little to go on gets a cautious value, not the typical one.
    pooled = max(pooled_dispersion(fits, usable)[0], prior)
    dispersion = np.where(usable, fits.dispersion, pooled)
    total_df = np.where(usable, fits.dispersion_df, min(prior_df, df.sum()))
    if estimated.sum() > 1:
        dispersion[estimated] = (prior_df * prior + df * own) / (prior_df + df)
    if fits.is_discrete:  # a few sparse counts can be fitted almost perfectly by chance
        nominal = 1.0 if fits.noise is None else fits.weight_sums / fits.nobs  # weights' scale
        dispersion = np.maximum(dispersion, np.minimum(pooled, nominal))
    total_df[estimated] = np.minimum(df + prior_df, df.sum())
    return dispersion, total_df, np.array([prior, prior_df])


def moderation_prior(own: Floats, df: Floats, most_prior_df: float) -> tuple[float, float]:
    """Match the moments of log s², whose variance is trigamma(df / 2) + trigamma(df0 / 2)."""
    logs = np.log(own) - special.digamma(df / 2) + np.log(df / 2)
    sampling = special.zeta(2, df / 2)
    # Clipping keeps one wild group from setting everybody's prior.
    middle = np.median(logs)
    reach = 4 * np.sqrt(sampling + (1.48 * np.median(np.abs(logs - middle))) ** 2)
    logs = np.clip(logs, middle - reach, middle + reach)
    weights = 1 / (sampling + 0.1)
    mean = weights @ logs / weights.sum()
    squares = (logs - mean) ** 2 * len(logs) / max(len(logs) - 1, 1)
    excess = weights**2 @ (squares - sampling) / (weights @ weights)
    excess -= np.sqrt(2 / np.sum(sampling**-2.0))  # its standard error, if all were alike
    candidates = np.exp(np.linspace(np.log(most_prior_df), np.log(LEAST_PRIOR_DF), 200))
    prior_df = float(np.interp(excess, special.zeta(2, candidates / 2), candidates))
    half = prior_df / 2
    bias = (special.digamma(half) - np.log(half)) * min(max(excess, 0) * half, 1)
    return float(np.exp(mean + bias)), prior_df
