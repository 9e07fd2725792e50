"""Variances of own estimates that hold for single cells, far out in the tails and over many groups.

A bias of one part in n does not matter to one group's interval. It does to a test that adds up
hundreds of groups, or that takes the most extreme of them.
"""

from dataclasses import replace

import numpy as np

from molarstats.arrays import MOST_DF, TINY, Bools, Floats
from molarstats.fusion.median import weighted_median
from molarstats.groupfit.effects import Noise, sandwiched
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.moderation import ROBUST_PRIOR_DF, moderated
from molarstats.hierarchy.dispersions import CLEAR_EXCESS, is_estimated, is_overdispersed
from molarstats.linalg.roots import row_squares

_MOST_KURTOSIS = 6.0  # design effects that scatter more than this explains do truly differ


def as_tested(fits: GroupFits, score_dispersion: float | None = None) -> GroupFits:
    """The own fits with the noise that tests between groups take.

    A survey gets its weighted fits, since its moderated information favours the directions in which
    a covariance is small by chance. The jackknife takes the place of a sandwich over rows, and of a
    GLM's variance function if that has a free dispersion or is clearly exceeded. Given further
    groupings, the joint fit's `score_dispersion` takes the place of an assumed one.
    """
    if not fits.has_likelihood:
        noise = fits.jackknife
        if noise is None:
            noise = sandwiched(fits.working.root @ fits.inverse, fits.noise)
        return replace(fits.working, noise=noise, noise_df=fits.noise_df)
    excess = _overdispersion(fits)
    is_in_doubt = fits.may_be_noisier and (excess > 1 or is_estimated(fits))
    if score_dispersion is not None:
        fits = fits.with_known_dispersion(score_dispersion)
    elif excess > 1:
        fits = fits.with_known_dispersion(fits.dispersion * excess)
    if fits.jackknife is None or not (is_in_doubt or fits.noise is not None):
        return fits
    spare = fits.df_resid / fits.nobs  # takes out what leverage adds to HC3 under constant noise
    noise = fits.jackknife * spare[:, None, None]
    return replace(fits, noise=noise, noise_df=fits.df_resid * ~fits.perfect)


def _overdispersion(fits: GroupFits) -> float:
    """Pearson's statistic over its df, if the dispersion is assumed and that is clearly over 1."""
    if fits.noise is not None or not fits.may_be_noisier or np.isfinite(fits.dispersion_df).any():
        return 1.0
    usable = fits.converged & ~fits.separated
    pearson = np.nansum((fits.pearson / fits.dispersion)[usable])
    df = fits.df_resid[usable].sum()
    return pearson / df if is_overdispersed(pearson, df) else 1.0


def sandwich_variances(
    fits: GroupFits, rows: Floats, known: Bools, is_level: bool = False
) -> tuple[Floats, Floats]:
    """Variances and df (M, k) of combinations `rows` (M, k, d), shrunk toward each one's mean.

    With weights a on n rows or clusters, a combination's kurtosis is k = n sum(a⁴) / sum(a²)². Its
    sandwich varies as a chi-squared on n / k (Kauermann and Carroll, 2001), so k is read from how
    the design effect scatters between groups. Unless it is HC3, it is too small by the units'
    leverage under the weights a²: (p + k - 1) / n, with p slopes that describe them. A survey's
    correction takes care of p. A level weighs all units about alike, so its k may be 1.
    """
    assert fits.noise_df is not None
    units = np.minimum(fits.noise_df, MOST_DF)[:, None]
    df = units * known
    effect, plain, typical = _design_effects(fits, rows, df)
    is_corrected = fits.jackknife is not None
    between, n_between = (0.0, 0.0) if is_corrected else _describing_clusters(fits, typical, units)
    scatter = (df * (effect / typical - 1) ** 2).sum(axis=0)
    kurtosis = scatter / (2 * np.count_nonzero(df, axis=0) - 2).clip(1)
    kurtosis = np.clip(kurtosis, 1 + 2 * between * (not is_level), _MOST_KURTOSIS)
    own_df = df / kurtosis
    shrunk = (own_df * effect + ROBUST_PRIOR_DF * typical) / (own_df + ROBUST_PRIOR_DF)
    leverage = (between * n_between + kurtosis - 1) / units.clip(3)
    leverage *= fits.is_design_based or not is_corrected
    least = 0.0 if fits.is_design_based else 1 / typical  # on average, the plain variance
    return plain * shrunk * np.maximum(np.exp(leverage), least), own_df + ROBUST_PRIOR_DF


def _describing_clusters(fits: GroupFits, typical: Floats, units: Floats) -> tuple[Floats, float]:
    """How far (k,) each combination describes clusters, from 0 to 1, and how many slopes do.

    One that does has the level's design effect, and kurtosis 3 if it is normal. One that does not
    has a design effect and a kurtosis of 1.
    """
    assert fits.noise is not None
    largest = typical.max()
    if fits.intercept is not None:
        [largest] = _design_effects(fits, _group_means(fits), units)[2]
    excess = max(largest * np.exp(-2 / np.median(units.clip(3))) - 1, 1e-9)
    traces = np.einsum("gii->g", fits.noise) / _plain_dispersion(fits) - fits.rank
    of_slopes = units[:, 0] @ traces / units.sum().clip(TINY) - (largest - 1)
    between = (typical - 1) / excess
    return between.clip(0, 1), float(np.clip(of_slopes / excess, 0, fits.n_terms - 1))


def _design_effects(fits: GroupFits, rows: Floats, df: Floats) -> tuple[Floats, Floats, Floats]:
    """For combinations (M, k, d): the design effect, the plain variance, and the mean effect."""
    gain = rows @ fits.inverse
    plain = row_squares(gain) * _plain_dispersion(fits)[:, None]
    sandwich = np.einsum("gij,gij->gi", gain @ fits.noise, gain)
    effect = sandwich / np.where((df > 0) & (plain > 0), plain, np.inf)
    typical = (df * effect).sum(axis=0) / df.sum(axis=0).clip(TINY)
    return effect, plain, np.where(typical > 1e-12, typical, 1.0)


def _plain_dispersion(fits: GroupFits) -> Floats:
    return moderated(replace(fits, noise=None, noise_df=None)).dispersion


def _group_means(fits: GroupFits) -> Floats:
    """The combinations (M, 1, d) that are each group's fit at its own means."""
    sums = fits.root[:, None, :, fits.intercept] @ fits.root
    return sums / sums[:, :, fits.intercept, None].clip(TINY)


def clear_kurtosis(fits: GroupFits) -> float:
    """The excess kurtosis of a linear model's noise, or 0 if chance explains it.

    Under normal noise, a studentised residual to the fourth has the mean 3 df / (df + 2). A
    residual keeps (df / n)² of the noise's kurtosis.
    """
    if fits.fourths is None or fits.is_discrete or fits.may_be_noisier:
        return 0.0
    usable = (fits.df_resid > 1) & ~fits.perfect
    nobs = fits.nobs[usable]
    df = fits.df_resid[usable]
    excess = np.sum(fits.fourths[usable] * df * (df + 2) - 3 * nobs)
    variance = np.sum(24 * nobs * df**2 / ((df + 4) * (df + 6)))
    is_clear = excess > CLEAR_EXCESS * np.sqrt(variance)
    return float(excess / np.sum(df**2 / nobs)) if is_clear else 0.0


def wild_variances(fits: GroupFits, rows: Floats) -> Floats | float:
    """Variances (M, k) of combinations (M, k, d) that count wild rows; 0 if the noise has none.

    They are w HC3 + (1 - w) plain. A squared error has the variance (2 + kurtosis) sigma⁴, and w is
    the share of that which normal noise lacks. What leverage adds to HC3 in the median group is
    taken out, since it is no sign of a wild row.
    """
    kurtosis = clear_kurtosis(fits)
    if not kurtosis or fits.noise is not None:  # a sandwich already counts them
        return 0.0
    gain = rows @ fits.inverse
    deleted = np.einsum("gij,gij->gi", gain @ fits.jackknife, gain)
    plain = row_squares(gain) * (fits.pearson / fits.df_resid.clip(1))[:, None]
    usable = (fits.df_resid > 1) & ~fits.perfect
    usual = weighted_median(deleted / plain.clip(TINY), 1.0 * (usable[:, None] & (plain > 0)))
    deleted /= np.fmax(usual, 1.0)
    return (kurtosis * deleted + 2 * plain) / (kurtosis + 2) * usable[:, None]


def level_noise(fits: GroupFits, tested: GroupFits, noise: Noise) -> Noise:
    """Raise the `noise` of `fits` until each group's mean has the variance that `tested` gives it.

    Under heavy tails, a group may be quiet only because it drew no wild row. Its variance is then
    worth df / (1 + kurtosis / 2) degrees of freedom (Box, 1953) against the other groups'.
    """
    means = _group_means(tested)
    least = np.zeros(fits.n_groups)
    if tested.noise is not None:
        least = sandwich_variances(tested, means, tested.rank[:, None] > 0, is_level=True)[0][:, 0]
    if kurtosis := clear_kurtosis(tested):
        worth = tested.dispersion_df / (1 + kurtosis / 2)
        dispersion = _plain_dispersion(replace(tested, dispersion_df=worth))
        least = np.maximum(least, dispersion * row_squares(means @ tested.inverse)[:, 0])
    level = fits.root[:, None, :, fits.intercept]
    unscaled = sandwiched(level / row_squares(level)[:, :, None].clip(TINY), noise.shape)[:, 0, 0]
    return replace(noise, dispersion=np.fmax(noise.dispersion, least / unscaled.clip(TINY)))
