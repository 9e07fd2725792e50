"""The deviance that goes with any variance function (Wedderburn's quasi-likelihood).

Scoring solves the equations that the variance function gives. Steps are judged by the deviance, so
it has to be the integral of those same equations, whatever the family's class says.
"""

from collections.abc import Callable

import numpy as np

from molarstats.arrays import Floats
from molarstats.design.ranges import Range

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_NEAR_AN_EDGE = 1e-12
# A deviance that is infinite at an edge is measured from here. Only its constant depends on this.
_OFF_AN_EDGE = 0.1


def quasi_deviance(
    variance: Callable[[Floats], Floats], bounds: Range, endog: Floats, mean: Floats
) -> Floats:
    """Twice the integral of (endog - t) / variance(t), from each row's mean to its response."""
    lowest, highest = bounds
    end = endog
    for edge, inward in ((lowest, 1.0), (highest, -1.0)):
        if np.isfinite(edge):
            gap = _gap(variance, edge, inward)
            end = np.where((end - edge) * inward > 0, end, edge + inward * gap)
    first, last = _stretched(mean, bounds), _stretched(end, bounds)
    middle, half = (first + last) / 2, (last - first) / 2
    total = np.zeros(len(endog))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        point, slope = _restored(middle + half * node, bounds)
        total += weight * (endog - point) * slope / variance(point)
    return 2 * half * total


def _gap(variance: Callable[[Floats], Floats], edge: float, inward: float) -> float:
    """The integral diverges if the variance falls as fast as the squared distance to the edge."""
    near, far = variance(edge + inward * np.array([1e-6, 1e-5])) * np.ones(2)
    return _NEAR_AN_EDGE if far < 10**1.9 * near else _OFF_AN_EDGE


def _stretched(values: Floats, bounds: Range) -> Floats:
    """Send the edges to infinity, which makes the integrand smooth near them."""
    lowest, highest = bounds
    if np.isinf(lowest) and np.isinf(highest):
        return np.arcsinh(values)
    above = np.log(values - lowest) if np.isfinite(lowest) else 0.0
    return np.asarray(above - (np.log(highest - values) if np.isfinite(highest) else 0.0))


def _restored(values: Floats, bounds: Range) -> tuple[Floats, Floats]:
    """Invert `_stretched`, and give the derivative."""
    lowest, highest = bounds
    if np.isinf(lowest) and np.isinf(highest):
        return np.sinh(values), np.cosh(values)
    if np.isinf(highest):
        return lowest + np.exp(values), np.exp(values)
    if np.isinf(lowest):
        return highest - np.exp(-values), np.exp(-values)
    share = 1 / (1 + np.exp(-values))
    return lowest + (highest - lowest) * share, (highest - lowest) * share * (1 - share)
