"""A fit and one more parameter of its family take turns, until the fit gives it back."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from molarstats.arrays import Floats
from molarstats.groupfit.source import Totals

FIRST_ALPHA = 0.1
CLOSE = 1e-3  # in the parameter's log
_SLIGHT = 1e-4  # in deviance, which leaves the parameter within 0.01 standard errors
_MOST_TURNS = 25


def alpha_bounds(totals: Totals) -> Floats:
    """Of log alpha. At the lower, a typical row's variance is within 0.01% of the Poisson's."""
    mean = totals.response_sums.sum() / totals.weight_sums.sum()
    return np.log([1e-4 / np.clip(mean, 1.0, 1e5), 1e4])


def fixed_point(
    objective_at: Callable[[float], Callable[[float], float]], point: float, bounds: Floats
) -> tuple[float, bool]:
    """The point that minimises the objective made there, by the secant rule within a bracket.

    Also says whether that converged. The last objective was made at the point returned.
    """
    low, high = bounds
    last = None
    for turn in range(1, _MOST_TURNS + 1):
        objective = objective_at(point)
        found = optimize.minimize_scalar(objective, bounds=bounds, options={"xatol": CLOSE / 3})
        best = bounds[0] if objective(bounds[0]) <= found.fun + _SLIGHT else found.x
        move = best - point
        low, high = (point, high) if move > 0 else (low, point)
        # A bracket can close on a jump, where a cell becomes outlying.
        converged = abs(move) < CLOSE or high - low < CLOSE
        converged |= objective(point) - found.fun < _SLIGHT and best > bounds[0]
        if converged or turn == _MOST_TURNS:
            break
        guess = best
        if last is not None and best > bounds[0] and (move - last[1]) * (point - last[0]) < 0:
            guess = point + move * min((last[0] - point) / (move - last[1]), 5.0)
        inside = (p for p in (guess, best) if low < p < high or p == low == bounds[0])
        last = point, move
        point = next(inside, (low + high) / 2)
    return float(point), bool(converged)
