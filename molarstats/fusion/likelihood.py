"""Take a method that solves quadratic problems to a GLM's true likelihood."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.fusion.base import Fusion, Settings
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.groupfit.noise import unmoderated
from molarstats.linalg.roots import apply, row_squares
from molarstats.progress import track

_MOST_HALVINGS = 40
_LEAST_WEIGHT_KEPT = 0.05


def iterate(
    solve: Callable[[Quadratic], Fusion],
    fits: GroupFits,
    dispersion: Floats,
    settings: Settings,
    relinearize: Relinearize | None,
    start: Fusion | None = None,
    tolerance: float = 1e-10,
    anchor: tuple[Floats, Quadratic] | None = None,
) -> Fusion:
    """Solve, approximate the likelihood again at the solution, and repeat until it stays.

    A group whose likelihood turns out much worse than its approximation promised is approximated
    nearer to where it was. `tolerance` bounds the last step, in squared standard errors.
    `anchor` is the point and approximation that `start` came from, if not the own fits.
    """
    fusion = solve(fits.quadratic) if start is None else start
    if relinearize is None:
        return fusion
    point, quadratic = anchor or (fits.solution, None)
    damping, previous = 1.0, np.inf
    for iteration in track(range(settings.maxiter), "Fusing", settings.progress):
        step = damping * (fusion.params - point)
        for _ in range(_MOST_HALVINGS):
            trial = relinearize(point + step)
            distrusted = _distrusted(trial, quadratic, point, step, dispersion)
            if not distrusted.any():
                break
            step[distrusted] /= 2
        else:
            break
        point, quadratic = point + step, trial
        fusion = solve(quadratic)
        change = (row_squares(apply(quadratic.root, fusion.params - point)) / dispersion).max()
        if change < tolerance or (previous <= change < 1e4 * tolerance):
            return replace(fusion, quadratic=quadratic)
        if iteration > 8 and change > previous:
            damping = max(damping / 2, 0.25)
        previous = change
    return replace(fusion, quadratic=quadratic, converged=False)


def within_reach(fits: GroupFits, relinearize: Relinearize, params: Floats) -> Quadratic:
    """Approximate the deviance at `params`, with no promise to beat the group's own fit.

    One event that was all but ruled out makes the usual approximation promise a huge gain from a
    huge step. Such a group gets more curvature in that direction, and keeps its slope.
    """
    at = relinearize(params)
    score = at.target - apply(at.root, params)
    promised = row_squares(score)
    best = np.where(fits.converged, np.nan_to_num(fits.deviance), 0.0)
    possible = np.maximum(at.floor + promised - best, 0.0) + unmoderated(fits).dispersion
    excess = np.fmax(promised / possible, 1.0)
    stretch = (np.sqrt(excess) - 1) / np.maximum(promised, 1e-300)
    root = at.root + (stretch[:, None] * score)[:, :, None] * (score[:, None, :] @ at.root)
    target = score / np.sqrt(excess)[:, None] + apply(root, params)
    return replace(at, root=root, target=target, floor=at.floor + promised * (1 - 1 / excess))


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
