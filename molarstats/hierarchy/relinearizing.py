"""Take a solver of quadratic problems to a GLM's true likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.groupfit.fits import Quadratic
from molarstats.linalg.roots import apply, row_squares
from molarstats.progress import track

_MOST_HALVINGS = 40
_PLAIN_STEPS, _MEMORY = 4, 5  # before steps are extrapolated, and from how many earlier ones
_REACH = 0.1  # in squared errors: how far to trust an extrapolation
_SETBACK = 4.0  # a squared step that grows by more shows that the earlier ones mislead
_ROUNDING = 1e-6  # in squared errors: a step this short that stops shrinking is the solver's noise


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
    history: list[tuple[Floats, Floats]] = []
    best, best_at, least, previous = start, 0, np.inf, np.inf
    for iteration in track(range(maxiter), "Fusing", progress):
        step = answer.params - point
        if iteration >= _PLAIN_STEPS and quadratic is not None:
            history = [*history[-_MEMORY:], (point, step.copy())]
            step = _extrapolated(history, quadratic.root / np.sqrt(dispersion)[:, None, None])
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
        if change < tolerance:
            return Followed(answer, point, quadratic, True, passes)
        if change > _SETBACK * previous:
            history = []
        if change < least:
            best, least, best_at = Followed(answer, point, quadratic), change, iteration
        elif iteration > best_at + _MEMORY and least < _ROUNDING:
            return replace(best, converged=True, passes=passes)
        previous = change
    return replace(best, converged=False, passes=passes)


def _extrapolated(history: list[tuple[Floats, Floats]], root: Floats) -> Floats:
    """Anderson's step, from earlier points and their plain steps (M, d), which swing or creep.

    Without a history to learn from, it takes half the plain step.
    """
    points, steps = (np.array(each) for each in zip(*history, strict=True))
    if len(history) == 1:
        return steps[0] / 2
    moves = np.array([apply(root, step).ravel() for step in steps])
    changes = np.diff(moves, axis=0)
    weights = np.linalg.lstsq(changes @ changes.T, changes @ moves[-1], rcond=1e-12)[0]
    extra = -np.tensordot(weights, np.diff(points + steps, axis=0), 1)
    reach = max(_REACH, row_squares(apply(root, steps[-1])).max())
    return steps[-1] + extra * np.sqrt(reach / max(row_squares(apply(root, extra)).max(), reach))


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
    return ~(surprise <= dispersion + 0.5 * expected)
