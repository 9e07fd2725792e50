"""Take a method that solves quadratic problems to a GLM's true likelihood."""

from collections.abc import Callable
from dataclasses import replace

from molarstats.arrays import Floats
from molarstats.fusion.base import Fusion, Settings
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.hierarchy.glm.iteration import IterationState, follow
from molarstats.hierarchy.optimizer import OptimizerSettings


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
    """Solve at the own fits, unless there is a `start`, and `follow` the likelihood from there.

    `anchor` is the point and approximation that `start` came from, if not the own fits.
    """
    fusion = solve(fits.quadratic) if start is None else start
    if relinearize is None:
        return fusion
    found = follow(
        lambda quadratic, _: solve(quadratic), lambda params, _: relinearize(params),
        IterationState(fusion, *anchor or (fits.solution, None)), dispersion,
        OptimizerSettings(tolerance, settings.maxiter, settings.progress),
    )  # fmt: skip
    converged = found.converged and found.answer.converged
    return replace(found.answer, quadratic=found.quadratic, converged=converged)
