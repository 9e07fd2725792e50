"""The part of a log likelihood that does not depend on the coefficients.

Minus twice the log likelihood is the deviance plus a constant where the dispersion is 1. Otherwise
it is deviance / dispersion + C(dispersion) plus a constant. C is n log(2 pi dispersion) for the
Gaussian and inverse Gaussian families; `densities.py` has it for the gamma and Tweedie families.
"""

import numpy as np
from scipy import special

from molarstats.arrays import Floats
from molarstats.deferred import sm_families
from molarstats.design.response import Family
from molarstats.design.rows import GroupedRows
from molarstats.groupfit import families
from molarstats.groupfit.densities import Shapes
from molarstats.groupfit.families import variance_power
from molarstats.groupfit.fits import GroupFits, Quadratic


def has_density(family: Family | None) -> bool:
    """Whether the density is known at every dispersion."""
    return (power := variance_power(family)) in (0, 3) or 1 < power <= 2


def shapes_of(family: Family | None, rows: GroupedRows) -> Shapes:
    """What the rows' density needs to follow the dispersion."""
    power = variance_power(family)
    counts = np.ones(len(rows.endog)) if rows.frequencies is None else rows.frequencies
    if not 1 < power <= 2 or (power == 2 and rows.weights is None):
        nobs = rows.sum(counts) * (not families.has_unit_dispersion(family))
        return Shapes(rows.groups, 0 * nobs, nobs, power)
    shapes = rows.endog ** (2 - power) * (1.0 if rows.weights is None else rows.weights / counts)
    kept = shapes > 0
    return Shapes(rows.repeat(rows.groups)[kept], np.log(shapes[kept]), counts[kept], power)


def exact_constant(family: Family | None, rows: GroupedRows, dispersion: Floats) -> float:
    """What minus twice the log density of all rows holds beside deviance / `dispersion` (M,)."""
    moving = shapes_of(family, rows).constants(dispersion)
    return float(likelihood_constants(family, rows).sum() + moving.sum())


def pearson_excess(fits: GroupFits, at: Quadratic, params: Floats, dispersion: Floats) -> float:
    """Pearson's dispersion over the likelihood's (M,), as a `clear_excess`.

    Both estimate one thing under the family. For responses more skewed than that, only Pearson's
    gives the variance of a score.
    """
    if fits.shapes is None or np.isinf(fits.dispersion_df).any():
        return 1.0
    deviance = at.deviance(params)
    ratio = np.sum((deviance - at.floor + at.pearson) / dispersion) / fits.nobs.sum()
    # The deviance shows what the fit has absorbed.
    ratio *= fits.shapes.df(dispersion).sum() / np.sum(deviance / dispersion)
    return clear_excess(ratio, fits.nobs.sum())


def clear_excess(ratio: float, nobs: float) -> float:
    """A `ratio` of dispersions, if it is two standard errors above 1; else 1."""
    return float(ratio) if ratio > 1 + 2 * np.sqrt(2 / nobs) else 1.0


def likelihood_constants(family: Family | None, rows: GroupedRows) -> Floats:
    """Each group's constant (G,); not finite if the family gives its responses no density."""
    frequencies = 1.0 if rows.frequencies is None else rows.frequencies
    weights = None if rows.weights is None else rows.weights / frequencies
    if weights is None and (families.is_linear(family) or families.is_binomial(family)):
        return np.zeros(len(rows.sizes))
    weights = np.ones(1) if weights is None else weights
    with np.errstate(all="ignore"):
        if family is not None and families.has_unit_dispersion(family):
            per_row = -2 * _saturated(family, rows.endog, weights)
        else:
            per_row = np.log((1.0 if family is None else family.variance(rows.endog)) / weights)
        if 1 < variance_power(family) < 2:
            per_row = np.where(rows.endog > 0, per_row, 0.0)
        return rows.sum(per_row * frequencies)


def _saturated(family: Family, endog: Floats, weights: Floats) -> Floats:
    """The log likelihood of each row at a mean equal to its response."""
    if families.is_binomial(family):
        hits, misses = weights * endog, weights * (1 - endog)
        ways = (
            special.gammaln(weights + 1) - special.gammaln(hits + 1) - special.gammaln(misses + 1)
        )
        return ways + special.xlogy(hits, endog) + special.xlogy(misses, 1 - endog)
    factorial = special.gammaln(endog + 1)
    if not isinstance(family, sm_families.NegativeBinomial):
        return weights * (special.xlogy(endog, endog) - endog - factorial)
    size = 1 / family.alpha
    ways = special.gammaln(endog + size) - special.gammaln(size) - factorial
    return weights * (
        ways + special.xlogy(endog, endog / (endog + size)) - size * np.log1p(endog / size)
    )
