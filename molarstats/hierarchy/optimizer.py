"""Minimise the marginal deviance over the covariance: a quadratic model, its step, and a test.

Each step minimises its quadratic model over valid covariances, so a variance of zero is reached
exactly. The model is stiffened until the step lowers the objective (Marquardt 1963).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

import numpy as np

from molarstats.arrays import ROUNDING, Floats
from molarstats.hierarchy.structures import Structure
from molarstats.progress import track

_ENOUGH = 1e-3  # the share of its promise that a step must keep
_DAMPING = 0.8  # the most of the curvature along a step that one update takes away
_STIFFNESS = 3.0 ** np.arange(30)  # the factors on the curvature that are tried in turn


@dataclass(frozen=True)
class OptimizerSettings:
    """The decrease in deviance at which to stop, and the most steps or passes over the rows."""

    tolerance: float
    maxiter: int = 100
    progress: bool | None = False


@dataclass(frozen=True)
class Record:
    """What the optimiser was asked, and what it did.

    Attributes
    ----------
    tolerance, remaining : float
        The decrease in deviance at which it was to stop, and that which its last model promised.
    steps, evaluations, linearizations : int
        Steps taken, evaluations of the likelihood, and passes over a GLM's rows.
    converged : bool
    """

    tolerance: float
    remaining: float
    steps: int
    evaluations: int
    converged: bool
    linearizations: int = 0


class Profiled(Protocol):
    """The likelihood at one covariance (q, q), with the shared vector and scale at their best."""

    @property
    def covariance(self) -> Floats: ...
    @property
    def deviance(self) -> float: ...
    @property
    def gradient(self) -> Floats: ...
    @property
    def df(self) -> float: ...
    def moved(self, covariance: Floats) -> Self: ...


At = TypeVar("At", bound=Profiled)
Shape = TypeVar("Shape", bound=Structure)


def minimize(
    at: At,
    structure: Shape,
    curvature_of: Callable[[At, Shape, float], Floats],
    control: OptimizerSettings,
    is_long: bool = False,
) -> tuple[At, Record]:
    """Minimise deviance plus penalty, starting `at` a likelihood.

    `curvature_of` is also told what the last step promised, which says how near the minimum is.
    A fit that `is_long` shows its progress.
    """
    tolerance = max(control.tolerance, ROUNDING * at.df)
    if not at.covariance.size:
        return at, Record(tolerance, 0.0, 0, 1, True)
    promised = np.inf
    secant = None
    copies = structure.sums(np.ones(at.covariance.shape))
    evaluations = 1
    for steps in track(range(control.maxiter), "Fitting variances", is_long and control.progress):
        gradient = structure.sums(at.gradient)
        try:
            curvature = curvature_of(at, structure, promised)
        except np.linalg.LinAlgError:  # variances so large that rounding hides the noise
            return at, Record(tolerance, promised, steps, evaluations, False)
        if secant is not None and promised < 1:  # farther out, the deviance is not quadratic
            curvature = _bfgs_update(curvature, *secant)
        value = at.deviance + structure.penalty(at.covariance)
        for stiffness in _STIFFNESS:
            model = gradient, stiffness * curvature
            proposal, promised = structure.best(at.covariance, *model, control.tolerance)
            if promised < tolerance:
                return at, Record(tolerance, promised, steps, evaluations, True)
            try:
                trial = at.moved(proposal)
            except np.linalg.LinAlgError:  # as above; try a shorter step
                continue
            evaluations += 1
            decrease = value - trial.deviance - structure.penalty(proposal)
            if decrease > _ENOUGH * promised:
                break
        else:
            return at, Record(tolerance, promised, steps, evaluations, False)
        step = structure.sums(proposal - at.covariance) / copies
        secant = step, structure.sums(trial.gradient) - gradient
        at = trial
    return at, Record(tolerance, promised, control.maxiter, evaluations, False)


def _bfgs_update(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """H - H s s'H / s'H s + y y' / s'y, for a `step` s and the gradient's `change` y along it.

    With few groups the deviance can be far flatter than expected, and scoring alone would creep.
    Powell's (1978) damping moves y toward H s, so that H stays positive definite.
    """
    promised = curvature @ step
    modelled = step @ promised
    shortfall = 1 - step @ change / modelled
    change = promised + (change - promised) * _DAMPING / max(shortfall, _DAMPING)
    lost = np.outer(promised, promised) / modelled
    return curvature - lost + np.outer(change, change) / (step @ change)
