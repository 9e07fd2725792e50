"""The deviance's curvature in the covariance: expected, for the optimiser, and observed."""

from collections.abc import Callable

import numpy as np

from molarstats.arrays import TINY, Floats, Ints
from molarstats.hierarchy.marginal import Marginal
from molarstats.hierarchy.structures import Correlated, Diagonal, is_positive
from molarstats.linalg.roots import add_diagonal

_NEAR = 0.1  # the decrease in deviance per group below which Newton's model can be trusted
_UNIDENTIFIED = 1e-9  # a parameter with a smaller share of its own information left stays put
STEP = 1e-4  # of finite differences, in standard errors


def expected_curvature(at: Marginal, structure: Diagonal | Correlated) -> Floats:
    """tr(P V_a P V_b) for parameters a and b, with the scale profiled out."""
    total = at.information.sum(axis=0)
    unrestricted = at.own_information.sum(axis=0)
    # REML also ties different groups together. This factor adds that, exactly if they are alike.
    left = np.maximum(np.diag(total), _UNIDENTIFIED * unrestricted + TINY)
    factors = (unrestricted / left) ** 0.25
    factors = structure.sums(np.outer(factors, factors)) / structure.sums(np.ones(total.shape))
    curvature = structure.curvature(at.information, at.information) * np.outer(factors, factors)
    own = structure.sums(np.outer(unrestricted, unrestricted)) / len(at.whitened) ** 2
    add_diagonal(curvature, _UNIDENTIFIED * (np.diag(curvature) + np.where(own > 0, own, 1.0)))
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


def root_and_moves(covariance: Floats, information: Floats, blocks: Ints) -> tuple[Floats, Floats]:
    """A root (q, q) of the covariance, and its parameters' changes (k, q, q), of about an error.

    Terms in different `blocks` (q,) stay uncorrelated, and a singular block keeps its rank, as
    with lme4's Cholesky parameters. `information` (q,) is the total on each term.
    """
    root = np.zeros(covariance.shape)
    moves = []
    for block in np.unique(blocks[blocks >= 0]):
        terms = np.flatnonzero(blocks == block)
        sizes = 1 / np.sqrt(information[terms].clip(TINY))
        values, vectors = np.linalg.eigh(covariance[np.ix_(terms, terms)] / np.outer(sizes, sizes))
        axes = np.zeros((len(root), len(terms)))
        axes[terms] = sizes[:, None] * vectors
        for j in np.flatnonzero(values > 10 * STEP):
            root[:, terms[j]] = axes[:, j] * np.sqrt(values[j])
            moves += [np.outer(axis, np.arange(len(root)) == terms[j]) for axis in axes.T[: j + 1]]
    return root, np.reshape(moves, (len(moves), *root.shape))


def jacobian(function: Callable[[Floats], Floats], size: int, first: int = 0) -> Floats:
    """Forward differences (size - first, ...) of a `function` of (size,) at zero."""
    base = function(np.zeros(size))
    steps = [(function(STEP * axis) - base) / STEP for axis in np.eye(size)[first:]]
    return np.reshape(steps, (size - first, *base.shape))
