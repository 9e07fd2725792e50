"""The deviance's curvature in the covariance, as expected, and as the optimiser takes it."""

import numpy as np

from molarstats.arrays import NEGLIGIBLE, TINY, Floats
from molarstats.hierarchy.marginal import Marginal
from molarstats.hierarchy.structures import Correlated, Diagonal, is_positive
from molarstats.linalg.roots import add_diagonal

_NEAR = 0.1  # the decrease in deviance per group below which Newton's model can be trusted


def expected_curvature(at: Marginal, structure: Diagonal | Correlated) -> Floats:
    """tr(P V_a P V_b) for parameters a and b, with the scale profiled out."""
    total = at.information_sums
    unrestricted = at.own_information.sum(axis=0)
    # REML also ties different groups together. This factor adds that, exactly if they are alike.
    left = np.maximum(np.diag(total), NEGLIGIBLE * unrestricted + TINY)
    factors = (unrestricted / left) ** 0.25
    factors = structure.sums(np.outer(factors, factors)) / structure.sums(np.ones(total.shape))
    curvature = structure.curvature(at.information, at.information) * np.outer(factors, factors)
    # A parameter with next to none of its own information left stays put.
    own = structure.sums(np.outer(unrestricted, unrestricted)) / len(at.whitened) ** 2
    add_diagonal(curvature, NEGLIGIBLE * (np.diag(curvature) + np.where(own > 0, own, 1.0)))
    if not at.objective.estimates_scale:
        return curvature
    profiled = curvature - np.outer(structure.sums(total), structure.sums(total)) / at.df
    return profiled if is_positive(profiled) else curvature


def step_curvature(at: Marginal, structure: Diagonal | Correlated, promised: float) -> Floats:
    """Fisher scoring's far from the minimum, which is exact for balanced groups (Anderson 1973).

    Near it, Newton's or else the average information (Gilmour, Thompson and Cullis 1995).
    """
    expected = expected_curvature(at, structure)
    if promised >= _NEAR * len(at.whitened):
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
