"""What a bandit has seen, by instance and coefficient vector (one in Model C, one per arm in P)."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.response import Family
from molarstats.design.rows import GroupedRows, arrange
from molarstats.groupfit.families import is_linear
from molarstats.groupfit.source import MemorySource, RootSource, RowSource, Totals
from molarstats.linalg.roots import group_roots, householder

_BUFFER_ROWS = 512


@dataclass
class History:
    """Running totals of M instances and V vectors. New rows wait in a buffer.

    For Gaussian rewards a full buffer is folded into `roots`, so memory stays constant. Other
    likelihoods have no such summary, so their buffer grows and keeps every row.

    Attributes
    ----------
    roots, sums, counts : (M, V, d + 1, d + 1), (M, V, d + 1) and (M, V)
        Of the contexts with the reward appended.
    rows, units : (capacity, d + 1) and (capacity,)
        The first `n_rows` are in use. A unit is instance * V + vector.
    """

    roots: Floats
    sums: Floats
    counts: Ints
    rows: Floats
    units: Ints
    keeps_rows: bool
    n_rows: int = 0
    n_folded: int = 0

    @classmethod
    def empty(cls, n_vectors: int, n_features: int, family: Family | None) -> "History":
        width = n_features + 1
        return cls(
            np.zeros((0, n_vectors, width, width)),
            np.zeros((0, n_vectors, width)),
            np.zeros((0, n_vectors), dtype=np.int64),
            np.zeros((_BUFFER_ROWS, width)),
            np.zeros(_BUFFER_ROWS, dtype=np.int64),
            keeps_rows=not is_linear(family),
        )

    def add(self, instance: int, vector: int, context: Floats, reward: float) -> None:
        if self.n_rows == len(self.units):
            self.fold()
            if self.keeps_rows:
                self.rows, self.units = (grown(a, 2 * len(a)) for a in (self.rows, self.units))
        row = self.rows[self.n_rows]
        row[:-1], row[-1] = context, reward
        self.units[self.n_rows] = instance * self.counts.shape[1] + vector
        self.n_rows += 1

    def fold(self) -> None:
        """Bring the totals up to date."""
        if self.n_rows == self.n_folded:
            return
        new = slice(self.n_folded, self.n_rows)
        n_vectors = self.counts.shape[1]
        size = max(self.units[new].max() // n_vectors + 1, len(self.counts))
        self.roots, self.sums, self.counts = (
            grown(a, size) for a in (self.roots, self.sums, self.counts)
        )
        rows = _laid_out(self.rows[new], self.units[new], self.counts.size)
        at = np.divmod(rows.groups, n_vectors)
        stacked = np.concatenate([self.roots[at], group_roots(rows, rows.table)], axis=1)
        self.roots[at] = householder(stacked)
        self.sums[at] += rows.sum(rows.table).T
        self.counts[at] += rows.sizes
        self.n_rows = self.n_folded = self.n_rows if self.keeps_rows else 0

    def forget(self, instances: Bools) -> None:
        """Drop everything about some of the M instances. The totals must be up to date."""
        self.roots[instances], self.sums[instances], self.counts[instances] = 0.0, 0.0, 0
        kept = np.flatnonzero(~instances[self.units[: self.n_rows] // self.counts.shape[1]])
        self.rows[: len(kept)], self.units[: len(kept)] = self.rows[kept], self.units[kept]
        self.n_rows = self.n_folded = len(kept)

    def source(self, vector: int, instances: Ints, family: Family | None) -> RowSource:
        """One vector's rows, with `instances` as its groups. The totals must be up to date."""
        if self.keeps_rows:
            place = np.full(self.counts.shape, -1)
            place[instances, vector] = np.arange(len(instances))
            codes = place.ravel()[self.units[: self.n_rows]]
            rows = _laid_out(
                self.rows[: self.n_rows][codes >= 0], codes[codes >= 0], len(instances)
            )
            return MemorySource(rows, len(instances), family)
        counts, sums = self.counts[instances, vector], self.sums[instances, vector]
        totals = Totals(counts, 1.0 * counts, 1.0 * counts, sums[:, -1])
        return RootSource(self.roots[instances, vector], totals, family)

    def mean_squares(self) -> Floats:
        """Of each feature and the reward (d + 1,), over everything seen."""
        return np.einsum("mvij,mvij->j", self.roots, self.roots) / max(self.counts.sum(), 1)

    def intercept(self) -> int | None:
        """The first feature that has been one non-zero constant throughout."""
        squares = self.mean_squares()[:-1]
        means = self.sums.sum(axis=(0, 1))[:-1] / max(self.counts.sum(), 1)
        constant = (squares > 0) & (squares - means**2 <= 1e-13 * squares)
        return int(constant.argmax()) if constant.any() and self.counts.sum() > 1 else None


def grown(array: np.ndarray, size: int) -> np.ndarray:
    """Extend the first axis to `size` with zeros."""
    if size == len(array):
        return array
    return np.concatenate([array, np.zeros((size - len(array), *array.shape[1:]), array.dtype)])


def _laid_out(rows: Floats, codes: Ints, n_groups: int) -> GroupedRows:
    order, groups, sizes = arrange(codes, n_groups)
    return GroupedRows(np.ascontiguousarray(rows[order].T), groups, sizes)
