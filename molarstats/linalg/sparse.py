"""A sparse Cholesky factorisation, and the entries of the inverse on its pattern.

Unknowns that share no equation are eliminated together, in rounds of a few vector operations. What
is left is one dense Schur complement (Bates, Alday and Kokandakar 2025). Nested groupings leave
next to nothing, so they cost linear time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from molarstats.arrays import Floats, Ints

# What a pair of neighbours costs, and a round, in operations of a dense factorisation.
_PAIR_COST = 600
_ROUND_COST = 5e6


@dataclass(frozen=True)
class Round:
    """Unknowns eliminated together. All indices count in the order of elimination.

    Attributes
    ----------
    pivots, entries : slice
        Where the unknowns' diagonals are among the stored values, and the rest of their rows.
    rows : (S, Q) sparse
        The pattern of those rows.
    pairs : (E, E) sparse
        For each two entries of a row, where their neighbours' common entry is stored.
    """

    pivots: slice
    entries: slice
    rows: sparse.csr_matrix
    pairs: sparse.csr_matrix


@dataclass(frozen=True)
class Elimination:
    """The plan for all matrices (Q, Q) of one pattern.

    Values are stored in one vector: the diagonals of the `n_sparse` unknowns in the rounds, their
    other entries by `keys`, and the dense complement. `position` (Q,) is each unknown's turn.
    """

    position: Ints
    n_sparse: int
    keys: Ints
    rounds: list[Round]

    @classmethod
    def of(
        cls, pattern: sparse.csr_matrix, stage: Ints, check: Callable[[int, float], None]
    ) -> "Elimination":
        """Take unknowns by `stage` (Q,), then by fewest neighbours, while that beats being dense.

        `check` is told the complement's width and the bytes needed, before they are allocated.
        """
        size = pattern.shape[0]
        left = np.arange(size)
        order, neighbours = [], []
        n_pairs = 0.0
        while (chosen := _independent(pattern, stage[left])).any():
            rows = pattern[chosen][:, ~chosen]
            n_pairs += np.sum(np.diff(rows.indptr) ** 2.0) / 2
            check(len(left), 50 * n_pairs)
            order.append(left[chosen])
            left = left[~chosen]
            neighbours.append((left[rows.indices], rows.indptr))
            pattern = (pattern[~chosen][:, ~chosen] + rows.T.tocsr() @ rows).tocsr()
        check(len(left), 50 * n_pairs + 40.0 * len(left) ** 2)
        position = np.argsort(np.concatenate([*order, left]))
        blocks = [
            sparse.csr_matrix(
                (np.ones(len(at)), position[at], ends), (len(ends) - 1, size)
            ).sorted_indices()
            for at, ends in neighbours
        ]
        every = sparse.vstack([*blocks, sparse.csr_matrix((0, size))], "csr").tocoo()
        plan = cls(position, size - len(left), every.row.astype(np.int64) * size + every.col, [])
        first, entry = 0, plan.n_sparse
        for rows in blocks:
            pivots = slice(first, first := first + rows.shape[0])
            entries = slice(entry, entry := entry + rows.nnz)
            plan.rounds.append(Round(pivots, entries, rows, plan._pairs(rows)))
        return plan

    @property
    def n_dense(self) -> int:
        return len(self.position) - self.n_sparse

    def places(self, rows: Ints, columns: Ints) -> Ints:
        """Where the entries of the original matrix are stored."""
        rows, columns = self.position[rows], self.position[columns]
        return self._places(np.minimum(rows, columns), np.maximum(rows, columns))

    def _places(self, first: Ints, second: Ints) -> Ints:
        first = first.astype(np.int64)
        offset = self.n_sparse + len(self.keys) - self.n_sparse * (self.n_dense + 1)
        places = first * self.n_dense + second + offset
        early = np.flatnonzero(first < self.n_sparse)
        first, second = first[early], second[early]
        entry = self.n_sparse + np.searchsorted(self.keys, first * len(self.position) + second)
        places[early] = np.where(first == second, first, entry)
        return places

    def _pairs(self, rows: sparse.csr_matrix) -> sparse.csr_matrix:
        """Each entry is paired with those up to it in its row."""
        row_start = np.repeat(rows.indptr[:-1], np.diff(rows.indptr))
        counts = np.arange(rows.nnz) - row_start + 1
        ends = np.append(0, np.cumsum(counts))
        partner = np.arange(ends[-1]) - np.repeat(ends[:-1] - row_start, counts)
        places = self._places(rows.indices[partner], np.repeat(rows.indices, counts))
        return sparse.csr_matrix((places, partner, ends), (rows.nnz, rows.nnz))

    def factor(self, places: Ints, entries: Floats) -> "Factor":
        """L D L' of the positive definite matrix with these `entries`."""
        values = np.zeros(self.n_sparse + len(self.keys) + self.n_dense**2)
        values[places] = entries
        multipliers = []
        for turn in self.rounds:
            row = values[turn.entries]
            scaled = row / np.repeat(values[turn.pivots], np.diff(turn.rows.indptr))
            products = np.repeat(scaled, np.diff(turn.pairs.indptr))
            products *= row.take(turn.pairs.indices)
            np.subtract.at(values, turn.pairs.data, products)
            multipliers.append(_like(turn.rows, scaled))
        dense = values[len(values) - self.n_dense**2 :].reshape(self.n_dense, self.n_dense)
        # scipy's LAPACK, since numpy's can neither solve with a Cholesky factor nor invert one.
        lower, failed = lapack.dpotrf(dense.T, lower=1, overwrite_a=1) if dense.size else (dense, 0)
        if failed or not (values[: self.n_sparse] > 0).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite")
        return Factor(self, values[: self.n_sparse], multipliers, lower)


@dataclass(frozen=True)
class Factor:
    """The rounds' `pivots` D and `multipliers` L, and the complement's Cholesky factor."""

    plan: Elimination
    pivots: Floats
    multipliers: list[sparse.csr_matrix]
    lower: Floats

    @property
    def log_det(self) -> float:
        return float(np.log(self.pivots).sum() + 2 * np.log(np.diag(self.lower)).sum())

    def solve(self, right: Floats) -> Floats:
        """The inverse times `right` (Q, k)."""
        plan = self.plan
        solved = np.empty(right.shape)
        solved[plan.position] = right
        steps = list(zip(plan.rounds, self.multipliers, strict=True))
        for turn, multipliers in steps:
            solved -= multipliers.T @ solved[turn.pivots]
        solved[: plan.n_sparse] /= self.pivots[:, None]
        if plan.n_dense:
            solved[plan.n_sparse :] = lapack.dpotrs(self.lower, solved[plan.n_sparse :], lower=1)[0]
        for turn, multipliers in reversed(steps):
            solved[turn.pivots] -= multipliers @ solved
        return solved[plan.position]

    @cached_property
    def inverse(self) -> Floats:
        """The inverse C on the pattern, by Takahashi's recursion (Erisman and Tinney 1975).

        For a pivot s with multipliers l: C[s, i] = -sum l[j] C[j, i], C[s, s] = 1 / D - l'C[s].
        """
        plan = self.plan
        dense = lapack.dpotri(self.lower, lower=1)[0] if plan.n_dense else self.lower
        values = np.concatenate([np.empty(plan.n_sparse + len(plan.keys)), dense.T.ravel()])
        for turn, multipliers in zip(plan.rounds[::-1], self.multipliers[::-1], strict=True):
            known = _like(turn.pairs, values.take(turn.pairs.data))
            scaled = multipliers.data
            row = known.data[known.indptr[1:] - 1] * scaled - known @ scaled - known.T @ scaled
            values[turn.entries] = row
            taken = _like(turn.rows, row * scaled) @ np.ones(len(plan.position))
            values[turn.pivots] = 1 / self.pivots[turn.pivots] - taken
        return values


def _independent(pattern: sparse.csr_matrix, stage: Ints) -> np.ndarray:
    """Flag the unknowns that come before all their neighbours (Luby 1986), if a round pays."""
    size = len(stage)
    degree = np.diff(pattern.indptr)
    if size**3 < _ROUND_COST:
        return np.zeros(size, dtype=bool)
    is_cheap = _PAIR_COST * degree**2.0 / 2 < 3.0 * size**2
    priority = stage * (size + 1.0) + degree + np.random.default_rng(0).random(size)
    priority[~is_cheap] = np.inf
    least = np.minimum.reduceat(priority[pattern.indices], pattern.indptr[:-1])
    chosen = is_cheap & (priority == least)
    saved = float(size) ** 3 - float(size - chosen.sum()) ** 3
    return chosen & (saved > _ROUND_COST + _PAIR_COST * pattern.nnz)


def _like(pattern: sparse.csr_matrix, values: Floats) -> sparse.csr_matrix:
    return sparse.csr_matrix((values, pattern.indices, pattern.indptr), pattern.shape)
