"""How a density with a variance of dispersion * mean**p depends on that dispersion.

For a response y > 0 with weight w, call k = w y**(2 - p) / dispersion its shape. Then

    -2 log density = w deviance / dispersion + log(2 pi dispersion y**p / w) + error(log k),

where the last term is the error of the saddlepoint approximation. A response of zero has only the
first term. So a tally of the rows' shapes gives the likelihood at any dispersion, without the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import special

from molarstats.arrays import Floats, Ints
from molarstats.deferred import interpolate, stats

_STEP = 1 / 16  # between the log shapes that are tallied
_LOG_SHAPES = (-100.0, 15.0)  # above these the error is as good as zero


@dataclass(frozen=True)
class Shapes:
    """`counts` (E,) of rows, with their `groups` and the `logs` of their shapes at dispersion 1.

    `power` is p. Unless 1 < p <= 2 the error is taken as zero, which is exact for p = 0 and 3.
    """

    groups: Ints
    logs: Floats
    counts: Floats
    power: float

    def tallied(self) -> "Shapes":
        """Share each count among four steps, so that sums over them are cubic interpolations."""
        below, x = np.divmod(self.logs / _STEP, 1.0)
        inner, outer = (x + 1) * (x - 2) / 2, x * (x - 1) / 6
        shares = np.array([outer * (2 - x), inner * (x - 1), -inner * x, outer * (x + 1)])
        logs = (below + np.arange(-1, 3)[:, None]).ravel() * _STEP
        return _summed(np.tile(self.groups, 4), logs, (shares * self.counts).ravel(), self.power)

    def constants(self, dispersion: Floats) -> Floats:
        """Each group's C (M,): the sum of log(2 pi dispersion) + error over its rows."""
        return self._sum(np.log(2 * np.pi * dispersion), dispersion, 0)

    def df(self, dispersion: Floats) -> Floats:
        """The slope (M,) of C in log dispersion, which for normal rows is their number."""
        return -self._sum(-np.ones(len(dispersion)), dispersion, 1)

    def best_dispersion(self, deviance: Floats, spent: float = 0.0) -> Floats:
        """Minimise deviance / dispersion + C - `spent` log dispersion, by bisection on the slope.

        A `deviance` (M,) gives each group its own dispersion; their sum (1,) gives one for all.
        """
        rows = self
        if len(deviance) == 1:
            rows = _summed(0 * self.groups, self.logs, self.counts, self.power)
        best = deviance
        for step in 32 / 2 ** np.arange(44):
            best = best * np.exp(step * np.sign(deviance / best + spent - rows.df(best)))
        return best

    def _sum(self, each: Floats, dispersion: Floats, order: int) -> Floats:
        logs = np.clip(self.logs - np.log(dispersion)[self.groups], *_LOG_SHAPES)
        terms = each[self.groups] + _saddlepoint_error(self.power)(logs, order)
        return np.bincount(self.groups, self.counts * terms, len(dispersion))


def merged(parts: list[Shapes], places: list[Ints]) -> Shapes:
    """Add up several tallies, whose groups go to these `places`."""
    each = [(to[p.groups], p.logs, p.counts) for p, to in zip(parts, places, strict=True)]
    groups, logs, counts = map(np.concatenate, zip(*each, strict=True))
    return _summed(groups, logs, counts, parts[0].power)


def _summed(groups: Ints, logs: Floats, counts: Floats, power: float) -> Shapes:
    sums = pd.Series(counts).groupby([groups, logs]).sum().reset_index()
    return Shapes(sums.level_0.to_numpy(), sums.level_1.to_numpy(), sums[0].to_numpy(), power)


@lru_cache(maxsize=8)
def _saddlepoint_error(power: float) -> Callable[..., Floats]:
    """By log shape, from the density at 1 of a response with mean 1.

    For 1 < p < 2 that is a Poisson sum of gammas (Dunn and Smyth 2005). The terms within ten
    standard deviations of the largest are added, in strides where they are many.
    """
    logs = np.arange(*_LOG_SHAPES, _STEP / 4)
    shape = np.exp(logs)
    saddlepoint = density = (logs - np.log(2 * np.pi)) / 2
    if power == 2:
        density = stats.gamma.logpdf(1.0, shape, scale=1 / shape)
    elif 1 < power < 2:
        mean = shape / (2 - power)
        stride = np.ceil(np.sqrt(mean * (power - 1)) / 3)
        events = np.floor(mean - 30 * stride).clip(1) + stride * np.arange(61)[:, None]
        given = stats.gamma.logpdf(1.0, events * (2 - power) / (power - 1), 0, (power - 1) / shape)
        density = special.logsumexp(given + stats.poisson.logpmf(events, mean), axis=0, b=stride)
    return interpolate.CubicSpline(logs, 2 * (saddlepoint - density))
