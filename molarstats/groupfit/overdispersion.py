"""Noise beyond what a GLM's family, or its groups' own fits, admit."""

import numpy as np
from scipy import special

from molarstats.arrays import Floats
from molarstats.groupfit.fits import GroupFits, Quadratic

_MOST_ABSORBED = 1.25  # how many times too small skewed noise can make the own fits' deviance
_GROSS_MISFIT = 3.0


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
