"""The shapes that the covariance may take, and the best step within each.

A structure turns a covariance into a vector of parameters, and minimises a quadratic model of the
deviance over the covariances that it allows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from molarstats.arrays import TINY, Floats, Ints
from molarstats.deferred import optimize
from molarstats.linalg.solve import RANK_TOLERANCE

_MOST_INNER_STEPS = 50
_NO_VARIANCE = 1e-6  # in units of its own error


class Diagonal:
    """Independent terms. The parameters are their variances."""

    def sums(self, matrix: Floats) -> Floats:
        """A symmetric matrix's inner product (n,) with the change that each parameter makes."""
        return np.diag(matrix)

    def curvature(self, left: Floats, right: Floats) -> Floats:
        """The sum (n, n) over groups of trace(left E right F), for parameters' changes E and F."""
        return np.einsum("gij,gij->ij", left, right)

    def penalty(self, covariance: Floats) -> float:
        return 0.0

    def penalty_slope(self, covariance: Floats) -> Floats:
        """The penalty's gradient (q, q)."""
        return np.zeros_like(covariance)

    def best(
        self, covariance: Floats, gradient: Floats, curvature: Floats, tolerance: float
    ) -> tuple[Floats, float]:
        """The covariance that minimises g't + t'Ht / 2 plus the penalty, and the fall it promises.

        Here that is non-negative least squares, if Newton's step t would make a variance negative.
        """
        sizes = np.sqrt(np.diag(curvature))
        current = np.diag(covariance)
        wanted = (current - solve_scaled(curvature, gradient)) * sizes
        if (wanted < 0).any():
            root = np.linalg.cholesky(curvature / np.outer(sizes, sizes)).T
            wanted = optimize.nnls(root, root @ wanted, maxiter=_MOST_INNER_STEPS * len(sizes))[0]
        step = wanted / sizes - current
        return np.diag(wanted / sizes), -float(step @ (gradient + curvature @ step / 2))


@dataclass(frozen=True)
class Correlated:
    """Any covariance. The parameters are its lower triangle.

    The penalty is -`weight` log det of the correlations: what that many more groups with
    uncorrelated terms would add (Lewandowski, Kurowicka and Joe 2009).
    `resolution` (q,), the least variances that the data could show,
    is added to the diagonal first, since a term that does not vary has no correlations.
    """

    resolution: Floats
    weight: float = 0.0

    @cached_property
    def _entries(self) -> tuple[Ints, Ints, Floats]:
        rows, columns = np.nonzero(np.tri(len(self.resolution)))
        return rows, columns, 2.0 - (rows == columns)

    def sums(self, matrix: Floats) -> Floats:
        rows, columns, copies = self._entries
        return matrix[rows, columns] * copies

    def curvature(self, left: Floats, right: Floats) -> Floats:
        rows, columns, copies = self._entries
        pairs = left[:, rows, columns].T @ right[:, rows, columns]
        first, second, third, fourth = self._pairings
        pairs = pairs + pairs.T
        return (pairs[first, second] + pairs[third, fourth]) * copies[:, None] * (copies / 4)

    @cached_property
    def _pairings(self) -> tuple[Ints, Ints, Ints, Ints]:
        """For parameters (i, j) and (k, l), where the entries ik, jl, il and jk are."""
        i, j, _ = self._entries
        position = self._matrix(np.arange(len(i))).astype(int)
        return position[i][:, i], position[j][:, j], position[i][:, j], position[j][:, i]

    def _matrix(self, parameters: Floats) -> Floats:
        rows, columns, _ = self._entries
        matrix = np.empty((len(self.resolution),) * 2)
        matrix[rows, columns] = matrix[columns, rows] = parameters
        return matrix

    def penalty(self, covariance: Floats) -> float:
        if not self.weight:
            return 0.0
        padded = covariance + np.diag(self.resolution)
        return self.weight * float(np.log(padded.diagonal()).sum() - np.linalg.slogdet(padded)[1])

    def penalty_slope(self, covariance: Floats) -> Floats:
        padded = covariance + np.diag(self.resolution)
        return self.weight * (np.diag(1 / np.diag(padded)) - np.linalg.inv(padded))

    def _penalty_curvature(self, covariance: Floats) -> Floats:
        rows, columns, _ = self._entries
        padded = covariance + np.diag(self.resolution)
        inverse = np.linalg.inv(padded)[None]
        of_variances = np.diag((rows == columns) / np.diag(padded)[rows] ** 2)
        return self.weight * (self.curvature(inverse, inverse) - of_variances)

    def best(
        self, covariance: Floats, gradient: Floats, curvature: Floats, tolerance: float
    ) -> tuple[Floats, float]:
        """Newton's step if it gives a covariance; else Newton's method on an unbounded root."""
        rows, columns, _ = self._entries
        current = covariance[rows, columns]

        def model(candidate: Floats) -> float:
            step = candidate[rows, columns] - current
            return float(step @ (gradient + curvature @ step / 2)) + self.penalty(candidate)

        # In these units every variance has the same curvature.
        units = np.diag(curvature)[rows == columns] ** -0.25
        areas = np.outer(units, units)
        unconstrained = self._matrix(current - solve_scaled(curvature, gradient))
        values, vectors = np.linalg.eigh(unconstrained / areas)
        if values[0] >= 0 and not self.weight:
            return unconstrained, -model(unconstrained)
        reflected = (vectors * np.maximum(values, np.minimum(-values, 1.0))) @ vectors.T
        found = min(covariance, reflected * areas, key=model)
        before = self.penalty(covariance)
        value = model(found)
        for _ in range(_MOST_INNER_STEPS):
            slope = gradient + curvature @ (found[rows, columns] - current)
            root, move = self._newton_on_root(found, slope, curvature, units)
            for _ in range(_MOST_INNER_STEPS):
                candidate = (root + move) @ (root + move).T
                if (fall := value - model(candidate)) > -tolerance / 100:
                    break
                move /= 2
            if fall > 0:
                found = candidate
                value -= fall
            if fall < max(tolerance, 1e-2 * (before - value)) / 10:
                break
        return found, before - value

    def _newton_on_root(
        self, covariance: Floats, slope: Floats, curvature: Floats, units: Floats
    ) -> tuple[Floats, Floats]:
        """A root L (q, q), triangular on the covariance's own axes, and Newton's move of it.

        With J the derivative of L L' and G the slope as a matrix, the Hessian in L is J'HJ + 2 G.
        """
        rows, columns, copies = self._entries
        if self.weight:
            slope = slope + self.sums(self.penalty_slope(covariance))
            curvature = curvature + self._penalty_curvature(covariance)
        values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
        values = values[::-1]
        axes = units[:, None] * vectors[:, ::-1]
        steepness = self._matrix(slope / copies)
        # A zero root is a saddle if the deviance falls in any direction, so step off it.
        is_zero = values < _NO_VARIANCE
        if is_zero.sum() > 1:
            idle = axes[:, is_zero]
            axes[:, is_zero] = idle @ np.linalg.eigh(idle.T @ steepness @ idle)[1]
        turned = axes.T @ steepness @ axes
        root = axes * np.sqrt(np.maximum(values, -0.5 * np.diag(turned) * is_zero).clip(0))
        left = axes[:, rows]
        right = root[:, columns]
        jacobian = left[rows] * right[columns] + left[columns] * right[rows]
        hessian = jacobian.T @ curvature @ jacobian
        hessian += 2 * turned[rows][:, rows] * (columns[:, None] == columns)
        return root, axes @ np.tril(self._matrix(_descent(hessian, slope @ jacobian)))


@dataclass(frozen=True)
class Blocks:
    """Sets of terms, each with its own structure and independent of the others."""

    parts: list[tuple[Ints, Diagonal | Correlated]]

    @classmethod
    def of(cls, blocks: Ints, resolution: Floats, penalty: float) -> "Blocks":
        """Terms with one number in `blocks` (q,) are correlated; with -1 their variance is zero.

        `penalty` shrinks the correlations of block 0.
        """
        members = {
            block: np.flatnonzero(blocks == block) for block in np.unique(blocks[blocks >= 0])
        }
        parts: list[tuple[Ints, Diagonal | Correlated]] = [
            (terms, Correlated(resolution[terms], penalty * (block == 0)))
            for block, terms in members.items()
            if len(terms) > 1
        ]
        single = np.array([terms[0] for terms in members.values() if len(terms) == 1], dtype=int)
        return cls([*parts, (single, Diagonal())] if single.size else parts)

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """Each parameter's row and column (n,)."""
        found = [
            (terms, terms)
            if isinstance(part, Diagonal)
            else terms[np.array(np.tril_indices(len(terms)))]
            for terms, part in self.parts
        ]
        rows, columns = np.hstack(found)
        return rows, columns

    def sums(self, matrix: Floats) -> Floats:
        rows, columns = self.entries
        return matrix[rows, columns] * (2.0 - (rows == columns))

    def penalty(self, covariance: Floats) -> float:
        return sum(part.penalty(covariance[np.ix_(terms, terms)]) for terms, part in self.parts)

    def penalty_slope(self, covariance: Floats) -> Floats:
        slope = np.zeros_like(covariance)
        for terms, part in self.parts:
            slope[np.ix_(terms, terms)] = part.penalty_slope(covariance[np.ix_(terms, terms)])
        return slope

    def best(
        self, covariance: Floats, gradient: Floats, curvature: Floats, tolerance: float
    ) -> tuple[Floats, float]:
        """By block coordinate descent."""
        found = covariance.copy()
        total = 0.0
        for _ in range(_MOST_INNER_STEPS if len(self.parts) > 1 else 1):
            before = total
            for terms, part in self.parts:
                own = np.isin(self.entries[0], terms)
                slope = gradient + curvature @ (found - covariance)[self.entries]
                model = slope[own], curvature[np.ix_(own, own)]
                block = np.ix_(terms, terms)
                found[block], promised = part.best(found[block], *model, tolerance)
                total += promised
            if total - before <= 1e-4 * total + tolerance / 100:
                break
        return found, total


Structure = Diagonal | Correlated | Blocks


def _descent(hessian: Floats, gradient: Floats) -> Floats:
    """Newton's step, with the sign of any negative curvature reversed."""
    sizes = np.sqrt(np.maximum(np.abs(np.diag(hessian)), TINY))
    scaled, gradient = hessian / np.outer(sizes, sizes), gradient / sizes
    if is_positive(scaled):
        return -np.linalg.solve(scaled, gradient) / sizes
    values, vectors = np.linalg.eigh(scaled)
    return -(vectors @ (gradient @ vectors / np.maximum(np.abs(values), RANK_TOLERANCE))) / sizes


def solve_scaled(curvature: Floats, right: Floats) -> Floats:
    """The inverse of `curvature` (n, n) times `right` (n,) or (n, k), whatever the units."""
    sizes = np.sqrt(np.diag(curvature))
    solved = np.linalg.solve(curvature / np.outer(sizes, sizes), (right.T / sizes).T)
    return (solved.T / sizes).T


def is_positive(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
