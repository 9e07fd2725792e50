"""The one GLM iteration: take a solver of quadratic problems to the true likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.groupfit.fits import Quadratic
from molarstats.hierarchy.optimizer import OptimizerSettings
from molarstats.linalg.roots import apply, row_squares
from molarstats.progress import track

_MOST_HALVINGS = 40
_MEMORY = 5  # the steps that an extrapolation is made from; all but the last of the first are plain
_REACH = 0.1  # in squared errors: how far to trust an extrapolation
_ROUNDING = 1e-6  # in squared errors: a step this short that stops shrinking is the solver's noise


class HasParams(Protocol):
    @property
    def params(self) -> Floats: ...


Answer = TypeVar("Answer", bound=HasParams)
Held = TypeVar("Held")
Other = TypeVar("Other")


@dataclass(frozen=True)
class IterationState(Generic[Held]):
    """The last answer, the `quadratic` that it solves, and the `point` where that was taken."""

    answer: Held
    point: Floats
    quadratic: Quadratic | None = None
    converged: bool = False
    passes: int = 0

    def at(self, answer: Other) -> "IterationState[Other]":
        """With another answer to the same quadratic."""
        return IterationState(answer, self.point, self.quadratic, self.converged, self.passes)


def follow(
    solve: Callable[[Quadratic, Answer], Answer],
    linearize: Callable[[Floats, Answer], Quadratic],
    start: IterationState[Answer],
    dispersion: Floats,
    control: OptimizerSettings,
) -> IterationState[Answer]:
    """Approximate the likelihood again at the answer, solve, and repeat until it stays.

    A group whose likelihood turns out much worse than its approximation promised is approximated
    nearer to where it was. The tolerance bounds the last step, in squared standard errors.
    """
    state = before = best = start
    history: list[tuple[Floats, Floats]] = []
    changes = [np.inf]
    passes = start.passes
    for iteration in track(range(control.maxiter), "Fusing", control.progress):
        step = state.answer.params - state.point
        is_slow = iteration >= _MEMORY - 1 and not _runs_off(before, state)
        if is_slow and state.quadratic is not None:
            history = [*history[-_MEMORY:], (state.point, step.copy())]
            step = _extrapolated(history, state.quadratic.root / np.sqrt(dispersion)[:, None, None])
        for _ in range(_MOST_HALVINGS):
            quadratic = linearize(state.point + step, state.answer)
            passes += 1
            distrusted = _distrusted(quadratic, state, step, dispersion)
            if not distrusted.any():
                break
            step[distrusted] /= 2
        else:
            break
        before = state
        try:
            state = IterationState(solve(quadratic, state.answer), state.point + step, quadratic)
        except np.linalg.LinAlgError:  # weights have no bound on the edge of the mean's range
            break
        moves = apply(quadratic.root, state.answer.params - state.point)
        change = (row_squares(moves) / dispersion).max()
        if not np.isfinite(change):
            break
        if change < control.tolerance:
            return replace(state, converged=True, passes=passes)
        if change > 4 * changes[-1]:  # the step has doubled, so the earlier ones mislead
            history = []
        if change < min(changes):
            best = state
        elif len(changes) > np.argmin(changes) + 4 * _MEMORY and min(changes) < _ROUNDING:
            break  # but not sooner: the steps of binary rows can rise for a while and then fall
        changes.append(change)
    return replace(best, converged=bool(min(changes) < _ROUNDING), passes=passes)


def _runs_off(before: IterationState, state: IterationState) -> bool:
    """Whether the step is as long as the one `before`, along information that has halved.

    That is separation, where there is no limit to extrapolate to.
    """
    if before.quadratic is None or state.quadratic is None:
        return False
    last = apply(state.quadratic.root, before.answer.params - before.point)
    step = state.answer.params - state.point
    now = apply(state.quadratic.root, step)
    earlier = apply(before.quadratic.root, step)
    is_as_long = np.vdot(now, last) > 0.5 * max(np.vdot(now, now), np.vdot(last, last))
    return bool(is_as_long and np.vdot(now, now) < 0.5 * np.vdot(earlier, earlier))


def _extrapolated(history: list[tuple[Floats, Floats]], root: Floats) -> Floats:
    """Anderson's step (Walker and Ni 2011), from earlier points and their plain steps (M, d).

    It mixes them so that the mixed step is shortest. Without a history, it halves the plain step.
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


def _distrusted(trial: Quadratic, last: IterationState, step: Floats, dispersion: Floats) -> Bools:
    """Flag the groups (M,) whose deviance after the `step` is far above what was promised."""
    quadratic = last.quadratic
    if quadratic is None:
        return ~np.isfinite(trial.floor)
    surprise = trial.deviance(last.point + step) - quadratic.deviance(last.point + step)
    move = apply(quadratic.root, step)
    residual = quadratic.target - apply(quadratic.root, last.point)
    # Far from its own fit a group can curve much more than expected, however short the step.
    # The slope is still right there, so a surprise that is small beside it is allowed too.
    expected = np.maximum(row_squares(move), np.abs(np.einsum("gi,gi->g", move, residual)))
    return ~(surprise <= dispersion + 0.5 * expected)
