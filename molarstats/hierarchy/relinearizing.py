"""Take a solver of quadratic problems to a GLM's true likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.groupfit.fits import Quadratic
from molarstats.linalg.roots import apply, row_squares
from molarstats.progress import track

_MOST_HALVINGS = 40
_LEAST_WEIGHT_KEPT = 0.05


class HasParams(Protocol):
    @property
    def params(self) -> Floats: ...


Answer = TypeVar("Answer", bound=HasParams)
Held = TypeVar("Held")


@dataclass(frozen=True)
class Followed(Generic[Held]):
    """The last answer, the `quadratic` that it solves, and the `point` where that was taken."""

    answer: Held
    point: Floats
    quadratic: Quadratic | None = None
    converged: bool = False
    passes: int = 0


def follow(
    solve: Callable[[Quadratic, Answer], Answer],
    linearize: Callable[[Floats, Answer], Quadratic],
    start: Followed[Answer],
    dispersion: Floats,
    tolerance: float,
    maxiter: int,
    progress: bool | None,
) -> Followed[Answer]:
    """Approximate the likelihood again at the answer, solve, and repeat until it stays.

    A group whose likelihood turns out much worse than its approximation promised is approximated
    nearer to where it was. `tolerance` bounds the last step, in squared standard errors.
    """
    answer, point, quadratic, passes = start.answer, start.point, start.quadratic, start.passes
    damping, previous = 1.0, np.inf
    for iteration in track(range(maxiter), "Fusing", progress):
        step = damping * (answer.params - point)
        for _ in range(_MOST_HALVINGS):
            trial, passes = linearize(point + step, answer), passes + 1
            distrusted = _distrusted(trial, quadratic, point, step, dispersion)
            if not distrusted.any():
                break
            step[distrusted] /= 2
        else:
            break
        point, quadratic = point + step, trial
        answer = solve(quadratic, answer)
        change = (row_squares(apply(quadratic.root, answer.params - point)) / dispersion).max()
        if change < tolerance or (previous <= change < 1e4 * tolerance):
            return Followed(answer, point, quadratic, True, passes)
        if iteration > 8 and change > previous:
            damping = max(damping / 2, 0.25)
        previous = change
    return Followed(answer, point, quadratic, False, passes)


def _distrusted(
    trial: Quadratic, quadratic: Quadratic | None, point: Floats, step: Floats, dispersion: Floats
) -> Bools:
    if quadratic is None:
        return ~np.isfinite(trial.floor)
    surprise = trial.deviance(point + step) - quadratic.deviance(point + step)
    move, residual = apply(quadratic.root, step), quadratic.target - apply(quadratic.root, point)
    # Far from its own fit a group can curve much more than expected, however short the step.
    # The slope is still right there, so a surprise that is small beside it is allowed too.
    expected = np.maximum(row_squares(move), np.abs(np.einsum("gi,gi->g", move, residual)))
    # A bounded deviance, as the inverse Gaussian's, hides an overshoot; its weights do not.
    overshoots = trial.scatter[:, 1] < _LEAST_WEIGHT_KEPT * quadratic.scatter[:, 1]
    return ~(surprise <= dispersion + 0.5 * expected) | overshoots
