"""Each group's deviation from the shared vector, given the covariance of the random effects."""

import numpy as np
from scipy import special

from molarstats.arrays import TINY, Bools, Floats
from molarstats.hierarchy import solve
from molarstats.hierarchy.dispersions import CLEAR_EXCESS
from molarstats.hierarchy.equations import Pattern
from molarstats.hierarchy.marginal import Marginal
from molarstats.linalg import stacks
from molarstats.linalg.roots import apply, square_root

_FLAT_TERMS = 2.0  # the terms that a flat prior on such a standard deviation counts for
_GRID = (np.arange(8) + 0.5) / 8  # standard deviations, over the largest


def deviations(at: Marginal) -> Floats:
    """The posterior modes (M, d), Sigma Z' V^-1 r, and the least-squares outlying cells."""
    pattern = at.reduced.pattern
    modes = np.zeros(pattern.outlying.shape)
    modes[:, at.reduced.varying] = mode_scores(at) @ at.covariance
    if pattern.blocks:
        equations = pattern.equations
        left = equations.residual(at.step)[:, :, 0] - apply(equations.columns, modes)
        for groups, columns, gain in pattern.blocks:
            modes[groups[:, None], columns] += apply(gain, left[groups])
    return modes


def mode_scores(at: Marginal) -> Floats:
    """Z' V^-1 r (M, q), without Laplace's skew, which moves the shared vector but not the modes."""
    return at.scores[:, :, 0] - at.scores[:, :, 1:].sum(axis=2)


def shared_scores(at: Marginal) -> Floats:
    """X' V^-1 r (M, p), whose sum is minus half the deviance's gradient in the shared vector."""
    table = at.reduced.pattern.table
    n_shared = len(at.step)
    residual = stacks.times(table, np.append(-at.step, np.ones(table.shape[2] - n_shared))[:, None])
    modes = at.scores[:, :, 0] @ at.covariance
    residual[:, :, 0] -= apply(table[:, :, np.flatnonzero(at.reduced.varying)], modes)
    return stacks.cross(table[:, :, :n_shared], residual)[:, :, 0]


def noise_scores(at: Marginal) -> Floats:
    """X' V^-2 r (M, r), in directions in which the shared vector has unit covariance.

    A group's score falls by this with its log dispersion. So does half its sum of squared
    residuals, with the shared vector.
    """
    modes = at.scores[:, :, 0] @ at.covariance
    return shared_scores(at) @ at.shared_root - apply(at.overlap, modes)


def gains(
    pattern: Pattern, varying: Bools, covariance: Floats, cells: Floats | None = None
) -> tuple[Floats, Floats]:
    """The `varying` terms' rows of G (M, q, k) and of I - G X (M, q, d).

    Their deviations have this `covariance` (q, q), and any further variances `cells` (M, q).
    G takes a group's residual to its deviation. I - G X takes an error in its prior mean to the
    error of its estimate.
    """
    columns = pattern.equations.columns
    effects = stacks.take(pattern.table, varying)
    gain = solve.gain(effects, embedded(covariance), cells)
    places = np.cumsum(varying) - 1
    for groups, outlying, own in pattern.blocks:
        taken = own @ columns[groups][:, :, varying] @ gain[groups]
        gain[groups[:, None], places[outlying]] += own - taken
    loading = stacks.product(gain, columns)
    return gain, np.subtract(np.eye(len(varying))[varying], loading, out=loading)


def carried(loading: Floats, varying: Bools, covariance: Floats, cells: Floats) -> Floats:
    """L (Sigma + diag cells) L' (M, q, q): what a group's estimate misses of its deviation."""
    loading = stacks.take(loading, varying)
    passed = stacks.times(loading, covariance) + loading * cells[:, None, :]
    return stacks.product(passed, loading.swapaxes(1, 2))


def posterior_root(at: Marginal) -> Floats:
    """Roots (M, d, q) of the random effects' posterior covariance, with all else held."""
    root = embedded(at.covariance, at.reduced.varying)
    return solve.posterior_root(at.reduced.pattern.equations.columns, root) * np.sqrt(at.scale)


def spent_df(at: Marginal, sizes: Floats) -> Floats:
    """The trace (M,) of each group's hat matrix; the shared terms' part is split by size."""
    random = np.einsum("gij,ij->g", at.information, at.covariance)
    shared = len(at.solution) * sizes / sizes.sum()
    return at.reduced.pattern.outlying.sum(axis=1) + random + shared


def embedded(covariance: Floats, varying: Bools | slice = slice(None)) -> Floats:
    """A root (d, at most q) of a `covariance` of the `varying` terms, over all terms."""
    root = np.zeros((len(covariance if isinstance(varying, slice) else varying), len(covariance)))
    root[varying] = square_root(covariance)
    return root[:, root.any(axis=0)]


def kackar_harville(
    scores: Floats, information: Floats, variances: Floats, slopes: Bools
) -> Floats:
    """What estimating the `variances` (q,) adds to each cell's (M, q) (Kackar and Harville 1984).

    For a cell with this `information` i on its prior mean, that is 4 i / sum(i²). The expansion
    fails for a slope's variance near zero, where the error is averaged over the variance instead.
    """
    curvature = np.maximum((information**2).sum(axis=0), TINY)
    added = 4 * information / curvature
    reach = CLEAR_EXCESS * np.sqrt(2 / curvature)
    near = slopes & (variances < reach) & information.any(axis=0)
    if near.any():
        changes = np.outer(_GRID**2, 3 * reach[near]) - variances[near]
        n_others = int((slopes & ~near).sum())
        added[:, near] = _averaged(scores[:, near].T, information[:, near].T, changes, n_others).T
    return added


def _averaged(scores: Floats, information: Floats, changes: Floats, n_others: int) -> Floats:
    """The posterior mean (k, M) of the squared error, over `changes` (J, k) in each variance.

    Each term's prior on the grid is the other terms' mean posterior, which starts flat.
    """
    inflation = np.maximum(1 + changes[:, :, None] * information, 1e-6)
    posterior = changes[:, :, None] / inflation
    deviance = (np.log(inflation) - scores**2 * posterior).sum(axis=2)
    weights = likelihood = special.softmax(-deviance / 2, axis=0)
    flat = (_FLAT_TERMS + n_others) / len(_GRID)
    for _ in range(min(len(scores) - 1, 10)):
        weights = likelihood * (weights.sum(axis=1, keepdims=True) - weights + flat)
        weights /= weights.sum(axis=0)
    errors = np.einsum("jk,jkg->kg", weights, posterior + (posterior * scores) ** 2)
    return errors.clip(0) * (information > 0)


def kackar_harville_cells(at: Marginal, slopes: Bools) -> Floats:
    """The Kackar-Harville term (M, q) of every cell that may vary, for these `slopes` (d,)."""
    variances = np.diag(at.covariance)
    is_slope = slopes[at.reduced.varying]
    return kackar_harville(at.scores[:, :, 0], at.cell_information, variances, is_slope)
