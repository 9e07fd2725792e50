"""How noisy each group's estimate is: as its own data say, and moderated by the other groups."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from molarstats.arrays import Bools, Floats
from molarstats.groupfit.fits import GroupFits, Quadratic
from molarstats.groupfit.roots import row_squares, stacked_root
from molarstats.groupfit.solve import solve_roots

# The pooled dispersion counts for between this few and this many residual degrees of freedom.
_PRIOR_DF_RANGE = (0.5, 20.0)
_ROBUST_PRIOR_DF = 3.0
_MOST_ABSORBED = 1.25  # how many times too small skewed noise can make the own fits' deviance
_GROSS_MISFIT = 3.0


@dataclass(frozen=True)
class Noise:
    """A finite, positive noise level for every group.

    Attributes
    ----------
    dispersion, df : (M,)
        With a robust covariance, the dispersion includes the group's mean design effect.
    variance : (M, d)
        Of the group's own estimates; NaN where not estimable.
    shape : (M, d, d) or None
        The robust covariance of the target over the dispersion. None for the identity.
    """

    dispersion: Floats
    df: Floats
    variance: Floats
    shape: Floats | None = None


def own_variance(fits: GroupFits) -> Floats:
    """Variances (M, d) as statsmodels gives them; NaN without an estimate or a noise level."""
    if fits.noise is None:
        return fits.unscaled_variance * fits.dispersion[:, None]
    assert fits.noise_df is not None
    # Counts can be fitted perfectly by chance, or by separation; that is no lack of noise.
    known = (fits.noise_df > 0) | (fits.perfect & (fits.df_resid > 0) & (not fits.is_discrete))
    return np.where(known[:, None], _sandwich_variance(fits, fits.noise), np.nan)


def unmoderated(fits: GroupFits) -> Noise:
    """Each group's own noise level; the pooled one where it has none, or fits perfectly."""
    return _finish(fits, *_own_or_pooled(fits), 0.0)


def moderated(fits: GroupFits) -> Noise:
    """Shrink dispersions toward a common one, the more the less they differ (Smyth's method)."""
    usable = _has_dispersion(fits)
    estimated = usable & np.isfinite(fits.dispersion_df)
    if not estimated.any():
        return _finish(fits, *_own_or_pooled(fits), _ROBUST_PRIOR_DF)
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
    pooled = max(_pooled(fits, usable)[0], prior)
    dispersion = np.where(usable, fits.dispersion, pooled)
    total_df = np.where(usable, fits.dispersion_df, min(prior_df, df.sum()))
    dispersion[estimated] = (prior_df * prior + df * own) / (prior_df + df)
    if estimated.sum() == 1:
        dispersion[estimated] = own
    if fits.is_discrete:  # a few sparse counts can be fitted almost perfectly by chance
        dispersion = np.maximum(dispersion, min(pooled, 1.0))
    total_df[estimated] = np.minimum(df + prior_df, df.sum())
    return _finish(fits, dispersion, total_df, _ROBUST_PRIOR_DF)


def excess_dispersion(
    fits: GroupFits,
    dispersion: Floats,
    quadratic: Quadratic | None,
    params: Floats,
    n_params: float,
) -> float:
    """How many times noisier a GLM's scores are than `dispersion` says, at a fit with `n_params`.

    It is 1 unless the excess is clear. Rows count by their working weight, as they do in a score.
    """
    if not fits.may_be_noisier or quadratic is None or not quadratic.scatter.any():
        return 1.0
    observed, expected = quadratic.scatter[:, 0] / dispersion, quadratic.scatter[:, 1]
    total = fits.nobs.sum()
    spare = max(total - n_params, 0.1 * total)
    ratio = observed.sum() / expected.sum() * total / spare
    ratio = _less_differences(ratio, fits, dispersion, quadratic.deviance(params) * total / spare)
    return float(ratio) if ratio > max(1.1, 1 + 3 * np.sqrt(2 / spare)) else 1.0


def _less_differences(
    excess: float, fits: GroupFits, dispersion: Floats, deviance: Floats
) -> float:
    """Discount an `excess` as far as `deviance` (M,) is beyond what the own fits' noise explains.

    That part comes from groups that differ. Taken for noise, it would hide those differences.
    """
    usable = (fits.df_resid > 0) & fits.converged & ~fits.separated
    if not usable.any():
        return excess
    df = fits.df_resid[usable].sum()
    own = max(np.sum((fits.deviance / dispersion)[usable]) / df, 1.0)
    most = _MOST_ABSORBED * own * df / special.chdtri(df, 0.99)
    misfit = float(np.sum((deviance / dispersion)[usable]) / fits.nobs[usable].sum() / most)
    if misfit > _GROSS_MISFIT:  # a few rows then dominate the scores, which measure nothing
        return min(excess / misfit, most)
    return excess / max(misfit, 1.0)


def _has_dispersion(fits: GroupFits) -> Bools:
    return np.isinf(fits.dispersion_df) | ((fits.dispersion > 0) & ~fits.perfect)


def _own_or_pooled(fits: GroupFits) -> tuple[Floats, Floats]:
    usable = _has_dispersion(fits)
    pooled, pooled_df = _pooled(fits, usable)
    dispersion = np.where(usable, fits.dispersion, pooled)
    return dispersion, np.where(usable, fits.dispersion_df, pooled_df)


def _pooled(fits: GroupFits, usable: Bools) -> tuple[float, float]:
    """Pool the groups' dispersions; failing that, take the residual of one fit to all rows."""
    if usable.any():
        df = np.minimum(fits.dispersion_df[usable], 1e12)
        return float(np.average(fits.dispersion[usable], weights=df)), float(df.sum())
    total = fits.nobs.sum()
    size = row_squares(fits.target).sum() / total
    floor = 1e-14 * size if size > 0 else 1e-28
    if (fits.df_resid > 0).any():  # the data are free of noise
        return floor, float(fits.df_resid.sum())
    stacked = np.concatenate([fits.root, fits.target[:, :, None]], axis=2)
    together = solve_roots(stacked_root(stacked)[None])
    df_together = total - together.rank[0]
    guessed = max(3 - df_together, 0.0)  # with next to no residuals, all of it may be noise
    variance = (together.residual[0] + guessed * size) / (df_together + guessed)
    return max(variance, floor), max(float(df_together), 1.0)


def _finish(fits: GroupFits, dispersion: Floats, df: Floats, prior_df: float) -> Noise:
    variance = fits.unscaled_variance * dispersion[:, None]
    if fits.noise is None:
        return Noise(dispersion, df, variance)
    assert fits.noise_df is not None
    inside = np.arange(fits.n_terms) < fits.rank[:, None]
    effect = np.trace(fits.noise, axis1=1, axis2=2) / np.maximum(fits.rank, 1) / dispersion
    usable = (fits.noise_df > 0) & (effect > 1e-12)
    typical = np.average(effect[usable], weights=fits.noise_df[usable]) if usable.any() else 1.0
    trust = np.where(usable, fits.noise_df / np.maximum(fits.noise_df + prior_df, 1e-300), 0.0)
    if fits.is_discrete and prior_df:
        # Sparse counts can be fitted almost perfectly by chance, which a sandwich takes on trust.
        least = 0.8 * min(typical, 1.0)
        short = effect < least
        trust[short] = np.minimum(trust[short], (typical - least) / (typical - effect[short]))
    effective = dispersion * (trust * effect + (1 - trust) * typical)
    ridge = np.where(inside, (dispersion * (1 - trust) * typical)[:, None], effective[:, None])
    covariance = trust[:, None, None] * fits.noise + ridge[:, :, None] * np.eye(fits.n_terms)
    # A level seen in one row or one cluster has a robust variance near zero, which is false.
    floor = variance * (0.25 if prior_df else 1e-6)
    return Noise(
        effective,
        np.where(usable, fits.noise_df + prior_df, max(fits.noise_df.sum(), 1.0)),
        np.maximum(_sandwich_variance(fits, covariance), floor),
        covariance / effective[:, None, None],
    )


def _sandwich_variance(fits: GroupFits, covariance: Floats) -> Floats:
    diagonal = np.einsum("gij,gij->gi", fits.inverse @ covariance, fits.inverse)
    return np.where(fits.estimable, np.maximum(diagonal, 0.0), np.nan)


def shape_at(noise: Noise, fits: GroupFits, root: Floats) -> Floats | None:
    """Turn the robust shape to match another root (M, d, d) of nearly the same information."""
    if noise.shape is None or root is fits.root:
        return noise.shape
    left, _, right = np.linalg.svd(root @ fits.inverse)
    rotation = left @ right
    return rotation @ noise.shape @ rotation.swapaxes(1, 2)
