"""What a bandit has seen, by instance and coefficient vector (one in Model C, one per arm in P)."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.bandit.learning.digest import Digest, DigestSource
from molarstats.design.response import Family
from molarstats.design.rows import GroupedRows, arrange
from molarstats.groupfit.families import is_linear
from molarstats.groupfit.source import MemorySource, RootSource, RowSource, Totals
from molarstats.linalg.roots import group_roots, householder

# The buffer holds this many rows, or this many for each coefficient of an instance if that is
# more: enough that folding costs less than the decisions did.
_BUFFER_ROWS = 512
_BUFFER_ROWS_PER_COEFFICIENT = 16
_ROUNDING = 1e-13  # of a mean square: a variance below it is none
_FORGOTTEN = 1e-6  # of one reward's weight: dropped from there, long before it would underflow


@dataclass
class Fading:
    """How much the rewards still count, as of the round `now`.

    Attributes
    ----------
    born : (capacity,)
        The round in which each row of the buffer was recorded.
    weights : (M, V)
    support : (M, V, d + 1)
        The weight of the rows in which a column is not zero.
    """

    half_life: float
    born: Ints
    weights: Floats
    support: Floats
    now: int = 0

    def of_rows(self, rows: slice | Ints) -> Floats:
        return 0.5 ** ((self.now - self.born[rows]) / self.half_life)


@dataclass
class History:
    """Running totals of M instances and V vectors. New rows wait in a buffer.

    For Gaussian rewards the buffer is folded into `roots`, which lose nothing. Other likelihoods
    have no such summary, so their rows stay until `condense` moves the oldest to the `digest`.

    Attributes
    ----------
    roots, sums, counts : (M, V, d + 1, d + 1), (M, V, d + 1) and (M, V)
        Of the contexts with the reward appended. Roots and sums fade; counts do not.
    rows, units : (capacity, d + 1) and (capacity,)
        The first `n_rows` are in use, oldest first. A unit is instance * V + vector.
    """

    roots: Floats
    sums: Floats
    counts: Ints
    rows: Floats
    units: Ints
    keeps_rows: bool
    n_rows: int = 0
    n_folded: int = 0
    fading: Fading | None = None
    digest: Digest | None = None

    @classmethod
    def empty(
        cls, n_vectors: int, n_features: int, family: Family | None, half_life: float | None = None
    ) -> "History":
        width = n_features + 1
        roots = np.zeros((0, n_vectors, width, width))
        sums = np.zeros((0, n_vectors, width))
        counts = np.zeros((0, n_vectors), dtype=np.int64)
        units = np.zeros(0, dtype=np.int64)
        history = cls(roots, sums, counts, np.zeros((0, width)), units, not is_linear(family))
        if half_life is not None:
            history.fading = Fading(half_life, units.copy(), 1.0 * counts, sums.copy())
        history._resize_buffer(history.limit)
        return history

    @property
    def window(self) -> int:
        """How many rows arrive between foldings, and how many `condense` leaves exact."""
        _, n_vectors, width = self.sums.shape
        return max(_BUFFER_ROWS, _BUFFER_ROWS_PER_COEFFICIENT * n_vectors * (width - 1))

    @property
    def limit(self) -> int:
        """How many rows the buffer is meant to hold."""
        return (2 if self.keeps_rows else 1) * self.window

    @property
    def is_full(self) -> bool:
        return self.n_rows >= _BUFFER_ROWS and self.n_rows >= self.limit

    @property
    def weights(self) -> Floats:
        """How many fresh rewards (M, V) the totals are worth."""
        return 1.0 * self.counts if self.fading is None else self.fading.weights

    def add(self, instance: int, vector: int, context: Floats, reward: float, now: int) -> None:
        at = self.n_rows
        if at == len(self.units):
            self._resize_buffer(2 * at)
        row = self.rows[at]
        row[:-1], row[-1] = context, reward
        self.units[at] = instance * self.counts.shape[1] + vector
        if self.fading is not None:
            self.fading.born[at] = now
        self.n_rows = at + 1

    def add_vector(self) -> None:
        n_vectors = self.counts.shape[1]
        self.units += self.units // n_vectors
        self._resize_totals(n_vectors + 1, axis=1)

    def new_rows(self) -> GroupedRows | None:
        """The rows that are not yet in the totals, unweighted, with units as their groups."""
        if self.n_rows == self.n_folded:
            return None
        new = np.arange(self.n_folded, self.n_rows)
        return self._laid_out(new, self.units[new], weighted=False)

    def fold(self, now: int) -> None:
        """Bring the totals up to date, as of the round `now`."""
        if self.fading is not None:
            self._fade(self.fading, now)
        if self.n_rows > self.n_folded:
            self._fold_new_rows()
        if self.fading is not None:
            self._drop_forgotten(self.fading)

    def condense(self, params: Floats, family: Family) -> None:
        """Replace the older rows by their likelihood's expansion at `params` (M, V, d).

        The totals must be up to date.
        """
        old = np.arange(self.n_rows - self.window)
        if self.digest is None:
            self.digest = Digest.empty(*self.sums.shape)
        self.digest.add(self._laid_out(old, self.units[old]), params, family)
        self._keep_rows(np.arange(len(old), self.n_rows))
        self._resize_buffer(self.limit)

    def forget(self, instances: Bools) -> None:
        """Drop everything about some of the M instances. The totals must be up to date."""
        for owner, name in self._totals():
            getattr(owner, name)[instances] = 0
        owners = self.units[: self.n_rows] // self.counts.shape[1]
        self._keep_rows(np.flatnonzero(~instances[owners]))

    def source(self, vector: int, instances: Ints, family: Family | None) -> RowSource:
        """One vector's rows, with `instances` as its groups. The totals must be up to date."""
        at = instances, vector
        counts, weights, sums = self.counts[at], self.weights[at], self.sums[at]
        if not self.keeps_rows:
            return RootSource(self.roots[at], Totals(counts, weights, weights, sums[:, -1]), family)
        place = np.full(self.counts.shape, -1)
        place[at] = np.arange(len(instances))
        codes = place.ravel()[self.units[: self.n_rows]]
        held = np.flatnonzero(codes >= 0)
        recent = None
        if len(held):
            recent = MemorySource(self._laid_out(held, codes[held]), len(instances), family)
            if self.digest is None:
                return recent
        totals = Totals(counts, weights, weights, sums[:, -1], sums[:, :-1].sum(axis=0))
        digest = self.digest or Digest.empty(*self.sums.shape)
        return DigestSource(recent, digest.take(*at), totals, family)

    def mean_squares(self) -> Floats:
        """Of each feature and the reward (d + 1,), over everything remembered."""
        return np.einsum("mvij,mvij->j", self.roots, self.roots) / (self.weights.sum() or 1.0)

    def reward_variance(self, vector: int | None = None) -> float:
        """Of one vector's rewards, or of all; zero if it is only rounding."""
        at = np.s_[:, :] if vector is None else np.s_[:, vector]
        total = self.weights[at].sum() or 1.0
        square = np.square(self.roots[at][..., -1]).sum() / total
        variance = square - (self.sums[at][..., -1].sum() / total) ** 2
        return float(variance) if variance > _ROUNDING * square else 0.0

    def intercept(self) -> int | None:
        """The first feature that has been one non-zero constant throughout."""
        squares = self.mean_squares()[:-1]
        means = self.sums.sum(axis=(0, 1))[:-1] / (self.weights.sum() or 1.0)
        constant = (squares > 0) & (squares - means**2 <= _ROUNDING * squares)
        return int(constant.argmax()) if constant.any() and self.counts.sum() > 1 else None

    def _fold_new_rows(self) -> None:
        new = np.arange(self.n_folded, self.n_rows)
        n_vectors = self.counts.shape[1]
        self._resize_totals(max(self.units[new].max() // n_vectors + 1, len(self.counts)), axis=0)
        rows = self._laid_out(new, self.units[new])
        at = np.divmod(rows.groups, n_vectors)
        weights = np.ones(len(new)) if rows.weights is None else rows.weights
        latest = group_roots(rows, rows.table * np.sqrt(weights))
        self.roots[at] = householder(np.concatenate([self.roots[at], latest], axis=1))
        self.sums[at] += rows.sum(rows.table * weights).T
        self.counts[at] += rows.sizes
        if self.fading is not None:
            self.fading.weights[at] += rows.sum(weights)
            self.fading.support[at] += rows.sum((rows.table != 0) * weights).T
        if not self.keeps_rows:
            self.n_rows = 0
            self._resize_buffer(self.limit)
        self.n_folded = self.n_rows

    def _fade(self, fading: Fading, now: int) -> None:
        kept, fading.now = 0.5 ** ((now - fading.now) / fading.half_life), now
        self.roots *= np.sqrt(kept)
        self.sums *= kept
        fading.weights *= kept
        fading.support *= kept
        if self.digest is not None:
            self.digest.fade(kept)

    def _drop_forgotten(self, fading: Fading) -> None:
        self._keep_rows(np.flatnonzero(fading.of_rows(slice(self.n_rows)) >= _FORGOTTEN))
        fading.weights[fading.weights < _FORGOTTEN] = 0.0
        # A column that has long been zero would otherwise pass for one with tiny units.
        in_use = fading.support >= _FORGOTTEN
        self.roots *= in_use[:, :, None, :]
        self.sums *= in_use
        if self.digest is not None:
            self.digest.roots[..., :-1] *= in_use[:, :, None, :-1]

    def _keep_rows(self, kept: Ints) -> None:
        for owner, name in self._buffers():
            array = getattr(owner, name)
            array[: len(kept)] = array[kept]
        self.n_rows = self.n_folded = len(kept)

    def _laid_out(self, rows: Ints, codes: Ints, weighted: bool = True) -> GroupedRows:
        order, groups, sizes = arrange(codes, int(codes.max()) + 1)
        table = np.ascontiguousarray(self.rows[rows[order]].T)
        if self.fading is None or not weighted:
            return GroupedRows(table, groups, sizes)
        weights = self.fading.of_rows(rows[order])
        return GroupedRows(table, groups, sizes, weights=weights, frequencies=weights)

    def _buffers(self) -> list[tuple[object, str]]:
        """Where the arrays with an entry for each row are."""
        return [(self, "rows"), (self, "units"), *([(self.fading, "born")] if self.fading else [])]

    def _totals(self) -> list[tuple[object, str]]:
        """Where the arrays with an entry for each instance and vector are."""
        owners = [
            (self, ("roots", "sums", "counts")),
            (self.fading, ("weights", "support")),
            (self.digest, ("roots", "excess", "scatter")),
        ]
        return [(owner, name) for owner, names in owners if owner for name in names]

    def _resize_buffer(self, size: int) -> None:
        for owner, name in self._buffers():
            setattr(owner, name, resized(getattr(owner, name), size))

    def _resize_totals(self, size: int, axis: int) -> None:
        for owner, name in self._totals():
            setattr(owner, name, resized(getattr(owner, name), size, axis))


def resized(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """Cut an axis to `size`, or extend it with zeros."""
    if size == array.shape[axis]:
        return array
    result = np.zeros((*array.shape[:axis], size, *array.shape[axis + 1 :]), array.dtype)
    common = (slice(None),) * axis + (slice(min(size, array.shape[axis])),)
    result[common] = array[common]
    return result
