"""Minimise the marginal deviance over the covariance: a quadratic model, its step, and a test.

Far from the minimum the step is Fisher scoring, which is exact for balanced groups (Anderson 1973).
Near it the step is Newton's, or else that of the average information (Gilmour, Thompson and Cullis
1995). Each step minimises its quadratic model over valid covariances, so a variance of zero is
reached exactly.
"""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import TINY, Floats
from molarstats.hierarchy.equations import Reduced
from molarstats.hierarchy.marginal import Marginal, Objective
from molarstats.hierarchy.structures import Structure, is_positive
from molarstats.linalg.roots import add_diagonal

_NEAR = 0.1  # the fall in deviance per group below which Newton's model can be trusted
_ENOUGH = 1e-3  # the share of its promise that a step must keep
_STIFFER, _MOST_ATTEMPTS = 3.0, 30
_ROUNDING = 1e-13  # of the deviance, per row
_UNIDENTIFIED = 1e-9  # a parameter with a smaller share of its own information left stays put


@dataclass(frozen=True)
class Record:
    """What the optimiser was asked, and what it did.

    Attributes
    ----------
    tolerance, remaining : float
        The fall in deviance at which it was to stop, and that which its last model promised.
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


def minimize(
    at: Marginal, structure: Structure, tolerance: float, maxiter: int
) -> tuple[Marginal, Record]:
    """Minimise deviance plus penalty over the covariance, starting `at` a likelihood."""
    reduced, objective, evaluations = at.reduced, at.objective, 1
    promised, is_near, steps, softness = 0.0, False, 0, 1.0
    while reduced.n_varying and steps < maxiter:
        gradient, curvature = structure.sums(at.gradient), _curvature(at, structure, is_near)
        value = at.deviance + structure.penalty(at.covariance)
        least = max(tolerance, _ROUNDING * at.df)
        # Levenberg and Marquardt: stiffen the model until its step lowers the objective.
        for stiffness in softness * _STIFFER ** np.arange(_MOST_ATTEMPTS):
            proposal, promised = structure.best(
                at.covariance, gradient, stiffness * curvature, tolerance
            )
            if promised < least:
                return at, Record(least, promised, steps, evaluations, True)
            trial, evaluations = Marginal.at(reduced, objective, proposal), evaluations + 1
            fall = value - trial.deviance - structure.penalty(proposal)
            if fall > _ENOUGH * promised:
                break
        else:
            break
        # A flat deviance falls by up to twice the promise; the ratio gives its true curvature.
        softness = min(stiffness * max(2 - fall / promised, 1 / _STIFFER), 1.0) if is_near else 1.0
        at, steps, is_near = trial, steps + 1, promised < _NEAR * len(reduced.table)
    return at, Record(tolerance, promised, steps, evaluations, not reduced.n_varying)


def moment_estimate(reduced: Reduced, structure: Structure) -> Floats:
    """One scoring step from no variation at all, which is Rao's MINQUE(0)."""
    zero = np.zeros((reduced.n_varying,) * 2)
    if not zero.size:
        return zero
    at = Marginal.at(reduced, Objective(), zero)
    return structure.best(
        zero, structure.sums(at.gradient), expected_curvature(at, structure), 1.0
    )[0]


def expected_curvature(at: Marginal, structure: Structure) -> Floats:
    """The deviance's expected Hessian in the structure's parameters, with the scale profiled."""
    total, unrestricted = at.information.sum(axis=0), at.own_information.sum(axis=0)
    # REML also ties different groups together. This factor adds that, exactly if they are alike.
    factors = (
        unrestricted / np.maximum(np.diag(total), _UNIDENTIFIED * unrestricted + TINY)
    ) ** 0.25
    factors = structure.sums(np.outer(factors, factors)) / structure.sums(np.ones(total.shape))
    curvature = structure.curvature(at.information, at.information) * np.outer(factors, factors)
    own = structure.sums(np.outer(unrestricted, unrestricted)) / len(at.whitened) ** 2
    add_diagonal(curvature, _UNIDENTIFIED * (np.diag(curvature) + np.where(own > 0, own, 1.0)))
    if not at.objective.estimates_scale:
        return curvature
    profiled = curvature - np.outer(structure.sums(total), structure.sums(total)) / at.df
    return profiled if is_positive(profiled) else curvature


def _curvature(at: Marginal, structure: Structure, is_near: bool) -> Floats:
    expected = expected_curvature(at, structure)
    if not is_near:
        return expected
    scores = at.scores[:, :, 0] / np.sqrt(at.scale)
    average = structure.curvature(scores[:, :, None] * scores[:, None, :], at.information)
    if at.objective.estimates_scale:
        total = structure.sums(scores.T @ scores)
        average -= np.outer(total, total) / at.df
    for candidate in (2 * average - expected, average):
        if is_positive(candidate - _NEAR * expected):
            return candidate
    return (average + expected) / 2 if is_positive(average + expected / 2) else expected
