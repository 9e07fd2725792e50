"""The part of a log likelihood that does not depend on the coefficients.

Minus twice the log likelihood is the deviance plus a constant where the dispersion is 1. Otherwise
it is deviance / dispersion + n log(2 pi dispersion) plus a constant. That is exact for the Gaussian
and inverse Gaussian families, and the saddlepoint approximation for the others.
"""

import numpy as np
from scipy import special
from statsmodels.genmod import families as known

from molarstats.arrays import Floats
from molarstats.design.response import Family
from molarstats.design.rows import GroupedRows
from molarstats.groupfit import families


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
    if not isinstance(family, known.NegativeBinomial):
        return weights * (special.xlogy(endog, endog) - endog - factorial)
    size = 1 / family.alpha
    ways = special.gammaln(endog + size) - special.gammaln(size) - factorial
    return weights * (
        ways + special.xlogy(endog, endog / (endog + size)) - size * np.log1p(endog / size)
    )
