"""Re-estimation given which cells are free: shared slopes, free cells and shrunken levels.

Each group's free columns are projected out of its root, which is the Schur complement in
square-root form. What is left is a d-dimensional problem, so the cost is linear in the groups.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from molarstats.arrays import Bools, Floats, Ints
from molarstats.fusion.base import add_diagonal
from molarstats.fusion.centering import centered_root
from molarstats.groupfit.fits import GroupFits, Quadratic
from molarstats.linalg.roots import (
    apply,
    column_norms,
    invert_triangular,
    row_squares,
    stacked_root,
)
from molarstats.linalg.solve import generalized_inverse

# In units of the pooled information: directions that nothing determines stay at their start.
_RIDGE = 1e-12
_WIDEST = 80.0  # on the log scale of `_excess`: levels that vary this much are not shrunk at all
_MOST_VALUES_AT_ONCE = 2**17
_MOST_GROUPS_AT_ONCE = 2**13


@dataclass(frozen=True)
class Problem:
    """Least squares with unit noise, in centred coordinates, measured from a starting vector.

    Attributes
    ----------
    table : (M, d, d + 1)
        Each group's root, then its residual at `start` (d,).
    pooled : (d, d)
        The root of all groups together.
    level : int or None
        The column whose coefficient is the group's level.
    floor : float
        The part of the deviance that no coefficients remove.
    """

    table: Floats
    start: Floats
    pooled: Floats
    level: int | None
    floor: float

    @classmethod
    def build(
        cls, quadratic: Quadratic, fits: GroupFits, dispersion: Floats, start: Floats
    ) -> "Problem":
        table = np.empty((fits.n_groups, fits.n_terms, fits.n_terms + 1))
        centered_root(quadratic.root, fits, out=table[:, :, :-1])
        table[:, :, -1] = quadratic.target - apply(table[:, :, :-1], start)
        table /= np.sqrt(dispersion)[:, None, None]
        pooled = stacked_root(table)[:-1, :-1]
        return cls(
            table, start, pooled, fits.intercept, float((quadratic.floor / dispersion).sum())
        )

    @property
    def root(self) -> Floats:
        return self.table[:, :, :-1]

    def basis(self, estimated: Bools) -> Floats:
        """Directions (d, r) that span the `estimated` terms, with unit pooled information."""
        if not estimated.any():
            return np.zeros((len(estimated), 0))
        root = self.pooled if estimated.all() else stacked_root(self.pooled[:, estimated])
        inverse = generalized_inverse(root)
        basis = np.zeros((len(estimated), inverse.shape[1]))
        basis[estimated] = inverse
        return basis


@dataclass(frozen=True)
class Reduced:
    """What the groups say about the shared vector once their free cells are eliminated.

    Attributes
    ----------
    basis : (d, r)
    within : (r + 1, r + 1)
        Cross-products of basis and residual, with the levels eliminated too.
    between : (r + 1, M)
        The one equation that each level adds; `level_information` (M,) is its precision.
    """

    basis: Floats
    within: Floats
    between: Floats
    level_information: Floats

    def solve(self, level_variance: float) -> tuple[Floats, Floats, Floats]:
        """Return the step in the basis, the inverse of its information's root, and the weights."""
        weights = 1 / (1 + level_variance * self.level_information)
        products = self.within.copy()
        for start in range(0, len(weights), _MOST_GROUPS_AT_ONCE):
            part = slice(start, start + _MOST_GROUPS_AT_ONCE)
            products += (self.between[:, part] * weights[part]) @ self.between[:, part].T
        information = add_diagonal(products[:-1, :-1], _RIDGE)
        inverse = invert_triangular(np.linalg.cholesky(information).T[None])[0]
        return inverse @ (products[:-1, -1] @ inverse), inverse, weights

    def deviance(self, level_variance: float) -> float:
        """Minus twice the log likelihood with the levels integrated out, up to a constant."""
        step, _, weights = self.solve(level_variance)
        direction = np.append(-step, 1.0)
        misfit = direction @ self.within @ direction + weights @ (direction @ self.between) ** 2
        return float(misfit - np.log(weights).sum())

    def level_variance(self) -> float:
        """Estimate the variance of the levels by restricted maximum likelihood."""
        if np.count_nonzero(self.level_information) < 2:
            return 0.0
        lower, upper = 0.0, _excess(0.0, self)
        if upper <= 1e-9:
            return 0.0
        while _excess(upper := min(upper + 1.0, _WIDEST), self) > 0 and upper < _WIDEST:
            lower, upper = upper, 1.5 * upper
        if upper < _WIDEST:  # as an argument, since brentq would keep a closure's arrays alive
            upper = optimize.brentq(_excess, lower, upper, args=(self,), xtol=1e-11)
        return float(np.expm1(upper) / self.level_information.mean())


def _excess(log_scale: float, reduced: Reduced) -> float:
    """Log of observed over expected squared level residuals: zero at the likelihood's maximum.

    `log_scale` is log(1 + variance * mean information), in which this is nearly linear.
    """
    information, between = reduced.level_information, reduced.between
    step, inverse, weights = reduced.solve(np.expm1(log_scale) / information.mean())
    observed = information @ (weights * (np.append(-step, 1.0) @ between)) ** 2
    expected = information @ weights
    for start in range(0, len(weights), _MOST_GROUPS_AT_ONCE):
        part = slice(start, start + _MOST_GROUPS_AT_ONCE)
        leverage = column_norms(inverse.T @ between[:-1, part]) ** 2
        expected -= (information[part] * weights[part] ** 2) @ leverage
    expected = max(expected, 1e-9 * (information @ weights))
    return float(np.log(max(observed / expected, 1e-300)))


def reduce(problem: Problem, free: Bools, estimated: Bools) -> Reduced:
    """Eliminate the `free` cells (M, d). Shared terms not `estimated` stay at their start."""
    basis = problem.basis(estimated)
    change = linalg.block_diag(basis, 1.0)
    within = np.zeros((change.shape[1],) * 2)
    between, information = np.zeros((change.shape[1], len(free))), np.zeros(len(free))
    for groups, _, orthonormal, _ in _free_blocks(problem, free):
        if orthonormal.shape[2] == free.shape[1]:
            continue
        table = problem.table[groups]
        if orthonormal.size:
            table -= orthonormal @ (orthonormal.swapaxes(1, 2) @ table)
        if problem.level is not None:
            level, information[groups] = _level_direction(
                problem, groups, table[:, :, problem.level]
            )
            along = np.einsum("gi,gij->gj", level, table)
            between[:, groups] = (along @ change).T
            table -= level[:, :, None] * along[:, None, :]
        rest = table.reshape(-1, table.shape[2]) @ change
        within += rest.T @ rest
    return Reduced(basis, within, between, information)


def gains(problem: Problem, free: Bools, level_variance: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Yield groups and matrices (d, d) from their residuals to their deviations.

    `level_variance` (M,) is infinite for a group whose level is not shrunk.
    """
    for groups, columns, orthonormal, triangle in _free_blocks(problem, free):
        gain = np.zeros((len(groups), free.shape[1], free.shape[1]))
        own = orthonormal.swapaxes(1, 2)
        if problem.level is not None:
            column = problem.table[groups, :, problem.level]
            overlap = apply(own, column)
            level, information = _level_direction(
                problem, groups, column - apply(orthonormal, overlap)
            )
            with np.errstate(divide="ignore"):
                precision = np.maximum(information + 1 / level_variance[groups], 1e-300)
            gain[:, problem.level] = level * (np.sqrt(information) / precision)[:, None]
            own = own - overlap[:, :, None] * gain[:, problem.level, None, :]
        if columns.size:
            gain[np.arange(len(groups))[:, None], columns] = invert_triangular(triangle) @ own
        yield groups, gain


def _free_blocks(problem: Problem, free: Bools) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
    """Yield batches of groups with equally many free columns, those columns, and their QR."""
    n_terms = free.shape[1]
    counts = free.sum(axis=1)
    for n_free in np.unique(counts):
        members = np.flatnonzero(counts == n_free)
        step = max(_MOST_VALUES_AT_ONCE // n_terms**2, 1)
        for groups in np.split(members, range(step, len(members), step)):
            columns = np.nonzero(free[groups])[1].reshape(len(groups), n_free)
            block = problem.table[groups[:, None], :, columns].swapaxes(1, 2)
            yield (groups, columns, *_orthonormalize(block))


def _orthonormalize(block: Floats) -> tuple[Floats, Floats]:
    if block.shape[2] == 0:
        return block, block[:, :0]
    if block.shape[2] == 1:
        norms = np.maximum(np.sqrt(row_squares(block[:, :, 0])), 1e-150)[:, None, None]
        return block / norms, norms
    orthonormal, triangle = np.linalg.qr(block)
    return orthonormal, add_diagonal(triangle, 1e-150)


def _level_direction(problem: Problem, groups: Ints, column: Floats) -> tuple[Floats, Floats]:
    """Normalise what is left of the level's column; nothing, if rounding is all that is left."""
    information = row_squares(column)
    information[information <= 1e-22 * row_squares(problem.table[groups, :, problem.level])] = 0.0
    return column / np.sqrt(np.where(information > 0, information, np.inf))[:, None], information
