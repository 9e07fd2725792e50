"""The log likelihood of a fit and its count of parameters, for the methods that have one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from molarstats.arrays import Floats
from molarstats.deferred import optimize
from molarstats.fusion.base import Fusion
from molarstats.fusion.median import fill_unvoted
from molarstats.groupfit.fits import GroupFits
from molarstats.hierarchy.dispersions import is_estimated
from molarstats.hierarchy.equations import Pattern
from molarstats.hierarchy.groups import TAIL_PRIOR_DF
from molarstats.hierarchy.marginal import Marginal, Objective
from molarstats.inference.linear import Linear


@dataclass(frozen=True)
class Likelihood:
    """A log likelihood, the parameters that were fitted to it, and the `dispersion` (M,) in it."""

    llf: float
    n_params: int
    dispersion: Floats


def of_pooled(fits: GroupFits, fusion: Fusion) -> Likelihood:
    quadratic = fusion.quadratic or fits.quadratic
    deviance = quadratic.deviance(fusion.params)
    dispersion = fits.dispersion
    if is_estimated(fits):
        dispersion = fits.density.best_dispersion(deviance.sum(keepdims=True)).repeat(len(deviance))
    elif np.ptp(dispersion) > 0:  # the estimates weigh all groups alike, but the maximum does not
        best = fill_unvoted(np.full(fits.n_terms, np.nan), quadratic, dispersion)
        deviance = quadratic.deviance(np.tile(best, (fits.n_groups, 1)))
    return _of_rows(fits, deviance, dispersion, fits.n_terms + is_estimated(fits))


def of_separate(fits: GroupFits, fusion: Fusion) -> Likelihood:
    dispersion = fits.dispersion
    if is_estimated(fits):
        dispersion = np.where(fits.perfect, 0.0, fits.density.best_dispersion(fits.deviance))
    n_params = int(fits.rank.sum()) + is_estimated(fits) * fits.n_groups
    return _of_rows(fits, fits.deviance, dispersion, n_params)


def of_mixed(fits: GroupFits, fusion: Fusion) -> Likelihood:
    """A variance counts even if it came out as zero, as in lme4."""
    linear = Linear.of(fits, fusion)
    normal = linear.effects
    n_params = _covariance_size(int(normal.varying.sum()), normal.variation == "full")
    n_params += fits.n_terms + is_estimated(fits)
    return Likelihood(_marginal(linear, normal.reml), n_params, linear.groups.noise.dispersion)


def of_chosen(fits: GroupFits, fusion: Fusion) -> Likelihood:
    """That of a mixed model whose shape and outlying cells were chosen, with noise by group."""
    linear = Linear.of(fits, fusion)
    covariance = linear.effects.covariance
    n_varying = int(np.count_nonzero(np.diag(covariance)))
    n_params = _covariance_size(n_varying, int(np.count_nonzero(covariance)) > n_varying)
    n_params += fits.n_terms + int(fusion.deviates.sum())
    if not is_estimated(fits):  # any excess that the fit allowed for is no part of the family
        return Likelihood(_marginal(_at(linear, fits.dispersion), False), n_params, fits.dispersion)
    deviance = linear.groups.quadratic.deviance(fusion.params)
    # Only near where it is taken is a skewed density like that of a sum of squares.
    for _ in range(1 if fits.shapes is None else 4):
        dispersion = linear.groups.noise.dispersion
        at = Marginal.at(linear.at.reduced, Objective(False), linear.at.covariance)
        df = fits.density.df(dispersion) - np.einsum("gij,ij->g", at.information, at.covariance)
        gain, modes = _gain_of_integrating(deviance / dispersion, df, dispersion)
        llf = _marginal(linear, False) + gain
        linear = _at(linear, modes)
    return Likelihood(llf, n_params + min(fits.n_groups, 2), dispersion)


def _at(linear: Linear, dispersion: Floats) -> Linear:
    dispersions = replace(linear.groups.dispersions, variances=dispersion)
    return replace(linear, groups=replace(linear.groups, dispersions=dispersions))


def _marginal(linear: Linear, reml: bool) -> float:
    """The marginal log likelihood at the fit, by Laplace's approximation for a GLM."""
    groups = linear.groups
    fits = groups.fits
    assert fits.constants is not None
    plain = groups.at(replace(groups.quadratic, tilt=None)).equations
    pattern = Pattern.of(plain, linear.pattern.outlying, np.zeros(len(plain.start), dtype=bool))
    varies = np.diag(linear.effects.covariance) > 0
    covariance = linear.effects.covariance[np.ix_(varies, varies)]
    total = Marginal.at(pattern.reduced(varies), Objective(False), covariance).deviance
    total += np.sum(fits.constants + fits.density.constants(groups.noise.dispersion))
    total -= plain.nobs * np.log(2 * np.pi)
    if reml:
        total -= 2 * np.linalg.slogdet(linear.shared_root * np.sqrt(2 * np.pi))[1]
    return float(-total / 2)


def _covariance_size(n_varying: int, is_full: bool) -> int:
    return int(n_varying * (n_varying + 1) // 2 if is_full else n_varying)


def _of_rows(fits: GroupFits, deviance: Floats, dispersion: Floats, n_params: int) -> Likelihood:
    assert fits.constants is not None
    total = np.sum(deviance / dispersion + fits.constants + fits.density.constants(dispersion))
    return Likelihood(float(-total / 2), int(n_params), dispersion)


def _gain_of_integrating(ratios: Floats, df: Floats, dispersion: Floats) -> tuple[float, Floats]:
    """What it adds to integrate each group's noise over the best inverse gamma distribution.

    Near its `dispersion` (M,), a group's likelihood is that of a sum of squares of `ratios` (M,)
    times it, on `df` (M,) degrees of freedom. Also gives the dispersions' posterior modes (M,).
    """
    relative = dispersion / (ratios @ dispersion / df.sum())
    squares, held = ratios * relative, -(df @ np.log(relative) + ratios.sum()) / 2
    if not np.isfinite(held):
        return np.nan, dispersion

    def loss(log_weight: float) -> tuple[float, float]:
        weight = np.exp(log_weight)

        def misfit(log_common: float) -> float:
            growth = np.log1p(squares / (weight * np.exp(log_common)))
            return float((weight + df) @ growth + df.sum() * (log_common + np.log(weight / 2))) / 2

        sizes = special.gammaln((weight + df) / 2) - special.gammaln(weight / 2)
        best = optimize.minimize_scalar(misfit, bounds=(-40.0, 5.0), method="bounded")
        return float(best.fun - sizes.sum()), np.exp(best.x)

    bounds = np.log([TAIL_PRIOR_DF, 1e7])  # the latter is as good as one variance for all groups
    best = optimize.minimize_scalar(lambda x: loss(x)[0], bounds=bounds, method="bounded")
    modes = (squares + np.exp(best.x) * loss(best.x)[1]) / (df + np.exp(best.x))
    return float(-best.fun - held), modes * dispersion / relative
