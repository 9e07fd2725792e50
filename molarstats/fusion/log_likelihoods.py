"""The log likelihood of a fit and its count of parameters, for the methods that have one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from molarstats.arrays import Floats
from molarstats.fusion.base import Fusion
from molarstats.fusion.normal_errors import Linear
from molarstats.groupfit.fits import GroupFits
from molarstats.hierarchy.dispersions import LEAST_PRIOR_DF, is_estimated
from molarstats.hierarchy.marginal import Objective

_MOST_PRIOR_DF = 1e7  # as good as one variance for all groups


@dataclass(frozen=True)
class Likelihood:
    """A log likelihood, the parameters that were fitted to it, and the `dispersion` (M,) in it."""

    llf: float
    n_params: int
    dispersion: Floats


def of_pooled(fits: GroupFits, fusion: Fusion, linear: Linear | None) -> Likelihood:
    deviance = (fusion.quadratic or fits.quadratic).deviance(fusion.params)
    dispersion = fits.dispersion
    if is_estimated(fits):
        dispersion = np.full(fits.n_groups, deviance.sum() / fits.nobs.sum())
    return _of_rows(fits, deviance, dispersion, fits.n_terms + is_estimated(fits))


def of_separate(fits: GroupFits, fusion: Fusion, linear: Linear | None) -> Likelihood:
    dispersion = fits.dispersion
    if is_estimated(fits):
        dispersion = np.where(fits.perfect, 0.0, fits.deviance / fits.nobs)
    n_params = int(fits.rank.sum()) + is_estimated(fits) * fits.n_groups
    return _of_rows(fits, fits.deviance, dispersion, n_params)


def of_mixed(fits: GroupFits, fusion: Fusion, linear: Linear | None) -> Likelihood:
    """A variance counts even if it came out as zero, as in lme4."""
    assert linear is not None and fusion.normal is not None
    normal = fusion.normal
    n_params = _covariance_size(int(normal.varying.sum()), normal.variation == "full")
    n_params += fits.n_terms + is_estimated(fits)
    return Likelihood(linear.log_likelihood(normal.reml), n_params, linear.groups.noise.dispersion)


def of_chosen(fits: GroupFits, fusion: Fusion, linear: Linear | None) -> Likelihood:
    """That of a normal model whose shape and free cells were chosen, with noise by group."""
    assert linear is not None
    groups, covariance = linear.groups, linear.covariance
    if not is_estimated(fits):  # any excess that the fit allowed for is no part of the family
        noise = replace(groups.noise, dispersion=fits.dispersion)
        linear = replace(linear, groups=replace(groups, given_noise=noise))
    n_varying = int(np.count_nonzero(np.diag(covariance)))
    n_params = _covariance_size(n_varying, int(np.count_nonzero(covariance)) > n_varying)
    n_params += fits.n_terms + int(fusion.deviates.sum())
    llf, dispersion = linear.log_likelihood(False), linear.groups.noise.dispersion
    if is_estimated(fits):
        at = replace(linear, objective=Objective(False)).at
        df = fits.nobs - np.einsum("gij,ij->g", at.information, at.covariance)
        llf += _gain_of_integrating(
            groups.quadratic.deviance(fusion.params) / dispersion, df, dispersion
        )
        n_params += min(fits.n_groups, 2)
    return Likelihood(llf, n_params, dispersion)


def _covariance_size(n_varying: int, is_full: bool) -> int:
    return int(n_varying * (n_varying + 1) // 2 if is_full else n_varying)


def _of_rows(fits: GroupFits, deviance: Floats, dispersion: Floats, n_params: int) -> Likelihood:
    assert fits.constants is not None
    total = np.sum(deviance / dispersion + fits.constants)
    if not fits.is_discrete:
        total += fits.nobs @ np.log(2 * np.pi * dispersion)
    return Likelihood(float(-total / 2), int(n_params), dispersion)


def _gain_of_integrating(ratios: Floats, df: Floats, dispersion: Floats) -> float:
    """What it adds to integrate each group's noise over the best inverse gamma distribution.

    Near its `dispersion` (M,), a group's likelihood is that of a sum of squares of `ratios` (M,)
    times it, on `df` (M,) degrees of freedom.
    """
    relative = dispersion / (ratios @ dispersion / df.sum())
    squares, held = ratios * relative, -(df @ np.log(relative) + ratios.sum()) / 2
    if not np.isfinite(held):
        return np.nan

    def loss(log_weight: float) -> float:
        weight = np.exp(log_weight)

        def misfit(log_common: float) -> float:
            growth = np.log1p(squares / (weight * np.exp(log_common)))
            return float((weight + df) @ growth + df.sum() * (log_common + np.log(weight / 2))) / 2

        sizes = special.gammaln((weight + df) / 2) - special.gammaln(weight / 2)
        best = optimize.minimize_scalar(misfit, bounds=(-40.0, 5.0), method="bounded")
        return float(best.fun - sizes.sum())

    bounds = np.log([LEAST_PRIOR_DF, _MOST_PRIOR_DF])
    return float(-optimize.minimize_scalar(loss, bounds=bounds, method="bounded").fun - held)
