"""A fit and one more parameter of its family take turns, until the fit gives it back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Floats
from molarstats.deferred import optimize
from molarstats.groupfit.source import Totals

Objective = Callable[[float], float]  # minus twice the log likelihood, by the parameter's log

_STEP = 0.02  # in log alpha, for its curvature
FIRST_ALPHA = 0.1
CLOSE = 1e-3  # in the parameter's log
_SLIGHT = 1e-4  # in deviance, which leaves the parameter within 0.01 standard errors
_MOST_TURNS = 25


@dataclass(frozen=True)
class Shape:
    """`is_poisson` says that `alpha` is at its lower end, where its log has no standard error."""

    alpha: float
    converged: bool
    is_poisson: bool
    log_error: float | None = None


def estimate_alpha(objective_at: Callable[[float], Objective], totals: Totals) -> Shape:
    """The negative binomial's. At its least, a variance is within 0.01% of the Poisson's."""
    mean = totals.response_sums.sum() / totals.weight_sums.sum()
    bounds = np.log([1e-4 / np.clip(mean, 1.0, 1e5), 1e4])
    point, converged, objective = fixed_point(objective_at, np.log(FIRST_ALPHA), bounds)
    if point < bounds[0] + CLOSE:
        return Shape(float(np.exp(point)), converged, True)
    error = _error(objective, objective_at(point + _STEP), point)
    return Shape(float(np.exp(point)), converged, False, error)


def fixed_point(
    objective_at: Callable[[float], Objective], point: float, bounds: Floats
) -> tuple[float, bool, Objective]:
    """The point that minimises the objective made there, by the secant rule within a bracket.

    Also gives whether that converged, and the objective.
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
    return float(point), bool(converged), objective


def _error(here: Objective, refitted: Objective, point: float) -> float | None:
    """The standard error of log alpha, from the profile's curvature, which is at most `here`'s.

    The profile has the slope of the objective `here` at `point`, and of `refitted` a step on.
    """
    below, at, above = (here(point + step) for step in (-_STEP, 0.0, _STEP))
    profile = (refitted(point + 2 * _STEP) - refitted(point) - above + below) / 2
    held = above - 2 * at + below
    return float(_STEP * np.sqrt(2 / np.clip(profile, held / 10, held))) if held > 0 else None
