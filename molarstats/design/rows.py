"""Rows laid out for batched arithmetic: sorted by group, groups sorted by size, no padding."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from molarstats.arrays import Bools, Floats, Ints

_MOST_GROUPS_TO_SCATTER = 2**13


def arrange(codes: Ints, n_groups: int) -> tuple[Ints, Ints, Ints]:
    """Return the row order, and the groups that have rows with their sizes, in that order."""
    sizes = np.bincount(codes, minlength=n_groups)
    groups = np.argsort(sizes, kind="stable")
    place = np.empty(n_groups, dtype=np.int64)
    place[groups] = np.arange(n_groups)
    if n_groups <= 2**8:  # numpy sorts one-byte keys in a single pass
        order = np.argsort(place.astype(np.uint8)[codes], kind="stable")
    else:  # transposing a sparse indicator matrix is a counting sort, whatever the keys
        kind = np.int32 if len(codes) < 2**31 - 1 else np.int64
        entries = (
            np.ones(len(codes), dtype=bool),
            place.astype(kind)[codes],
            np.arange(len(codes) + 1, dtype=kind),
        )
        order = sparse.csr_matrix(entries, (len(codes), n_groups)).tocsc().indices
    groups = groups[sizes[groups] > 0]
    return order.astype(np.intp, copy=False), groups, sizes[groups]


@dataclass(frozen=True)
class Reordering:
    """Takes columns to the `order` of some or all of their rows. `places` is its inverse."""

    order: Ints
    places: Ints | None = None

    @classmethod
    def into_groups(cls, order: Ints, n_rows: int, n_groups: int) -> "Reordering":
        """Scattering reads the data in sequence, which pays while each group stays in cache."""
        if len(order) < n_rows or n_groups > _MOST_GROUPS_TO_SCATTER:
            return cls(order)
        places = np.empty(n_rows, dtype=np.intp)
        places[order] = np.arange(n_rows)
        return cls(order, places)

    def __call__(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return `values[order]`, in `out` or a new array."""
        out = np.empty(len(self.order), values.dtype) if out is None else out
        if self.places is None:
            return values.take(self.order, out=out, mode="wrap")  # the default mode buffers
        out[self.places] = values
        return out


@dataclass(frozen=True)
class EffectRows:
    """One grouping's part of some rows.

    Attributes
    ----------
    codes : (N,)
        Each row's position in the grouping's labels; in rows to predict, -1 for an unseen label.
    columns : (q, N)
        The columns that have random effects.
    """

    codes: Ints
    columns: Floats

    def take(self, rows: slice | Ints) -> "EffectRows":
        return EffectRows(self.codes[rows], _take_columns(self.columns, rows))


def _take_columns(table: Floats, rows: slice | Ints) -> Floats:
    return table[:, rows] if isinstance(rows, slice) else table.take(rows, axis=1)


@dataclass(frozen=True)
class GroupedRows:
    """Rows of G groups. Groups of equal size are adjacent, so they reshape to a batch for free.

    Attributes
    ----------
    table : (d + 1, N)
        The design's columns, then the response.
    groups, sizes : (G,)
        Each stretch of rows: whose it is, and how long.
    weights : (N,) or None
        Variance weights times frequencies times binomial trials.
    frequencies, offset, clusters : (N,) or None
        The offset includes the log of any exposure. Clusters are integer codes.
    effects : tuple of EffectRows
        One for each of the schema's groupings.
    times, series : (N,) or None
        For AR(1) residuals: the time since the series began, and the series' integer code. The rows
        are not in order of time.
    """

    table: Floats
    groups: Ints
    sizes: Ints
    weights: Floats | None = None
    frequencies: Floats | None = None
    offset: Floats | None = None
    clusters: Ints | None = None
    effects: tuple[EffectRows, ...] = ()
    times: Floats | None = None
    series: Ints | None = None

    @property
    def exog(self) -> Floats:
        """The design, transposed: (d, N)."""
        return self.table[:-1]

    @property
    def endog(self) -> Floats:
        return self.table[-1]

    @cached_property
    def starts(self) -> Ints:
        return np.concatenate([[0], np.cumsum(self.sizes)])

    def sum(self, values: Floats) -> Floats:
        """Sum (..., N) within groups, giving (..., G)."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def repeat(self, values: Floats) -> Floats:
        """Spread one value per group over its rows."""
        return np.repeat(values, self.sizes, axis=0)

    def batches(self, table: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield each run of equal-sized groups with its view of `table`: (groups, columns, n)."""
        edges = [0, *(np.flatnonzero(np.diff(self.sizes)) + 1).tolist(), len(self.sizes)]
        for first, last in pairwise(edges):
            rows = table[:, self.starts[first] : self.starts[last]]
            yield slice(first, last), rows.reshape(len(table), last - first, -1).swapaxes(0, 1)

    def predictor(self, params: Floats) -> Floats:
        """Return each row's linear predictor, offset included, from all groups' `params` (M, d)."""
        own = params[self.groups]
        parts = [(own[run, None, :] @ batch).ravel() for run, batch in self.batches(self.exog)]
        product = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return product if self.offset is None else product + self.offset

    def shuffled(self, generator: np.random.Generator) -> Ints:
        """Return row positions (N,) in random order within each group's stretch."""
        stretch = self.repeat(np.arange(len(self.sizes)))
        return np.lexsort((generator.random(len(stretch)), stretch))

    def chunks(self, most_values: int = 2**18) -> Iterator["GroupedRows"]:
        """Split into views of whole groups, small enough that temporaries stay in cache."""
        step = max(most_values // len(self.table), 1)
        edges = np.searchsorted(self.starts, np.arange(0, self.starts[-1], step))
        edges = np.unique(np.append(edges, len(self.sizes)))
        for first, last in pairwise(edges):
            part, rows = slice(first, last), slice(self.starts[first], self.starts[last])
            yield self._select(rows, self.groups[part], self.sizes[part])

    def take_groups(self, keep: Bools) -> "GroupedRows":
        """Keep some of the G groups."""
        if keep.all():
            return self
        return self._select(np.flatnonzero(self.repeat(keep)), self.groups[keep], self.sizes[keep])

    def take_rows(self, keep: Bools, n_groups: int) -> "GroupedRows":
        """Keep some rows, and lay them out afresh."""
        order, groups, sizes = arrange(self.repeat(self.groups)[keep], n_groups)
        return self._select(np.flatnonzero(keep)[order], groups, sizes)

    def take_terms(self, keep: Bools) -> "GroupedRows":
        return replace(self, table=self.table[np.append(keep, True)])

    def _select(self, rows: slice | Ints, groups: Ints, sizes: Ints) -> "GroupedRows":
        names = ("weights", "frequencies", "offset", "clusters", "times", "series")
        per_row = {name: v[rows] for name in names if (v := getattr(self, name)) is not None}
        effects = tuple(effect.take(rows) for effect in self.effects)
        table = _take_columns(self.table, rows)
        return GroupedRows(table, groups, sizes, effects=effects, **per_row)
