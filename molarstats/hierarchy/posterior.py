"""Each group's deviation from the shared vector, given the covariance of the normal part."""

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.hierarchy.equations import Pattern
from molarstats.hierarchy.marginal import Marginal
from molarstats.linalg import stacks
from molarstats.linalg.roots import apply, square_root


def deviations(at: Marginal) -> Floats:
    """The posterior modes (M, d), which include the free cells."""
    pattern, scores = at.reduced.pattern, at.scores
    modes = np.zeros(pattern.free.shape)
    modes[:, at.reduced.varying] = (scores[:, :, 0] - scores[:, :, 1:].sum(axis=2)) @ at.covariance
    if pattern.blocks:
        equations = pattern.equations
        left = equations.residual(at.step)[:, :, 0] - apply(equations.columns, modes)
        for groups, columns, gain in pattern.blocks:
            modes[groups[:, None], columns] += apply(gain, left[groups])
    return modes


def shared_score(at: Marginal) -> Floats:
    """Minus half the deviance's gradient (p,) in the shared vector, with the modes following it."""
    table, n_shared = at.reduced.pattern.table, len(at.step)
    residual = stacks.times(table, np.append(-at.step, np.ones(table.shape[2] - n_shared))[:, None])
    pulls = at.scores[:, :, 0] @ at.covariance
    residual[:, :, 0] -= apply(table[:, :, np.flatnonzero(at.reduced.varying)], pulls)
    return stacks.cross(table[:, :, :n_shared], residual).sum(axis=0)[:, 0]


def gains(pattern: Pattern, root: Floats) -> Floats:
    """Matrices (M, d, d) from a group's residual to its deviation, for a `root` (d, q) of Sigma."""
    spread = stacks.times(pattern.table[:, :, : len(root)], root)
    inverse = _inverse_root(spread)
    gain = stacks.product(stacks.product(spread, inverse.swapaxes(1, 2)), inverse)
    gain = stacks.times(gain, root.T).swapaxes(1, 2)
    for groups, columns, own in pattern.blocks:
        taken = own @ pattern.equations.columns[groups] @ gain[groups]
        gain[groups[:, None], columns] += own - taken
    return gain


def normal_spread(at: Marginal) -> Floats:
    """Roots (M, d, q) of the normal part's posterior covariance, with all else held."""
    root = embedded(at.covariance, at.reduced.varying)
    inverse = _inverse_root(stacks.times(at.reduced.pattern.equations.columns, root))
    return stacks.times(inverse, root.T).swapaxes(1, 2) * np.sqrt(at.scale)


def spent_df(at: Marginal, sizes: Floats) -> Floats:
    """The degrees of freedom (M,) that each group's fit uses, with its share of the shared ones."""
    normal = np.einsum("gij,ij->g", at.information, at.covariance)
    shared = len(at.solution) * sizes / sizes.sum()
    return at.reduced.pattern.free.sum(axis=1) + normal + shared


def embedded(covariance: Floats, varying: Bools) -> Floats:
    """A root (d, at most q) of a `covariance` of the varying terms, over all terms."""
    root = np.zeros((len(varying), len(covariance)))
    root[varying] = square_root(covariance)
    return root[:, root.any(axis=0)]


def _inverse_root(spread: Floats) -> Floats:
    """W (M, q, q) with W'W the inverse of I + spread' spread."""
    size = spread.shape[2]
    identity = stacks.empty_stack(len(spread), size, size)
    identity[:] = np.eye(size)
    return stacks.whiten(stacks.joined(spread.swapaxes(1, 2)), identity)[0]
