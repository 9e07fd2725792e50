"""A list of random terms, and the cross-products that the rows supply. They add over partitions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy import sparse

from molarstats.arrays import Floats, Ints
from molarstats.design.rows import EffectRows, GroupedRows
from molarstats.groupfit.serial import Series
from molarstats.linalg.sparse import Elimination


@dataclass(frozen=True)
class Term:
    """The random effects of one grouping, on q working columns.

    Attributes
    ----------
    grouping : int or None
        Its position among the formula's groupings; None for the main one on the shared columns.
    is_main, is_nested : bool
        Its levels are the main groups; or each lies within one.
    basis : (columns, q)
        The effects of its own columns are this times the working ones.
    blocks : (q,)
        Effects are correlated if they have the same number. With -1 their variance is zero.
    to_params : (d, columns)
        The groups' coefficients hold this times the effects; zero for a column that they lack.
    """

    grouping: int | None
    is_main: bool
    is_nested: bool
    n_levels: int
    basis: Floats
    blocks: Ints
    to_params: Floats

    def of(self, codes: Ints, exog: Floats, effects: tuple[EffectRows, ...]) -> EffectRows:
        """Its part of rows with these main `codes` (N,) and shared columns (d, N)."""
        if self.grouping is None:
            return EffectRows(codes, exog)
        own = effects[self.grouping]
        return EffectRows(codes if self.is_main else own.codes, own.columns)


@dataclass(frozen=True)
class Design:
    """response - X start - Z means = X basis b + Z u + noise, whose variance is by group.

    Attributes
    ----------
    basis, start : (d, p) and (d,)
        Working shared columns are orthonormal.
    dispersion : (M,)
    rho : float or None
    means : (Q,) or None
        Of the random effects, which are listed by term, level and column.
    """

    terms: tuple[Term, ...]
    basis: Floats
    start: Floats
    dispersion: Floats
    rho: float | None = None
    means: Floats | None = None

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        return [(term.n_levels, len(term.blocks)) for term in self.terms]

    @cached_property
    def firsts(self) -> Ints:
        """Where each term's effects begin, and Q."""
        return np.cumsum([0, *(levels * width for levels, width in self.shapes)])

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's columns in the covariance of all terms."""
        ends = np.cumsum([0, *(width for _, width in self.shapes)])
        return [slice(first, last) for first, last in pairwise(ends)]

    def split(self, values: Floats) -> list[Floats]:
        """From (Q, k) to each term's (L, q, k)."""
        parts = zip(np.split(values, self.firsts[1:-1]), self.shapes, strict=True)
        return [part.reshape(*shape, values.shape[1]) for part, shape in parts]

    def with_main_means(self, means: Floats) -> "Design":
        """With these `means` (M, q) of the first term's effects, and zero for the others."""
        return replace(self, means=np.pad(means.ravel(), (0, self.firsts[-1] - means.size)))

    def parts(self, rows: GroupedRows) -> list[EffectRows]:
        codes = rows.repeat(rows.groups)
        return [term.of(codes, rows.exog, rows.effects) for term in self.terms]

    def slots(self, rows: GroupedRows) -> tuple[Ints, Floats]:
        """The positions and values (N, all q) of each row's entries in Z."""
        positions, values = [], []
        for term, part, first in zip(self.terms, self.parts(rows), self.firsts, strict=False):
            width = len(term.blocks)
            positions.append(first + width * part.codes[:, None] + np.arange(width))
            values.append(part.columns.T @ term.basis)
        return np.hstack(positions), np.hstack(values)

    def matrix(self, rows: GroupedRows) -> sparse.csr_matrix:
        """Z (N, Q)."""
        return _by_rows(*self.slots(rows), self.firsts[-1])

    def whitener(self, rows: GroupedRows) -> sparse.csr_matrix:
        """The matrix (N, N) that gives the rows independent noise of their group's dispersion."""
        roots = np.ones(len(rows.endog)) if rows.weights is None else np.sqrt(rows.weights)
        roots = _by_rows(np.arange(len(roots))[:, None], roots[:, None], len(roots))
        return roots if self.rho is None else Series.of(rows).operator(self.rho) @ roots

    def weighted(self, rows: GroupedRows, table: Floats) -> tuple[sparse.csr_matrix, Floats]:
        """Z and a `table` (N, k), with unit noise."""
        whitener = self.whitener(rows)
        whitener.data /= np.sqrt(rows.repeat(self.dispersion[rows.groups]))[whitener.indices]
        return whitener @ self.matrix(rows), whitener @ table

    def cross_products(self, skew: Floats | None, rows: GroupedRows) -> tuple:
        """Z'Z, Z'T and T'T with unit noise, for T = [X basis, residual + skew, any skew]."""
        residual = rows.endog - self.start @ rows.exog - (0 if rows.offset is None else rows.offset)
        if self.means is not None:
            residual -= self.matrix(rows) @ self.means
        targets = [residual] if skew is None else [residual + skew, skew]
        effects, table = self.weighted(rows, np.column_stack([rows.exog.T @ self.basis, *targets]))
        transposed = effects.T.tocsr()
        return transposed @ effects, transposed @ table, table.T @ table

    def meetings(self, rows: GroupedRows) -> tuple[sparse.csr_matrix]:
        """Which levels, of all terms together, share a row or follow each other in a series."""
        firsts = np.cumsum([0, *(term.n_levels for term in self.terms)])
        codes = np.column_stack([part.codes for part in self.parts(rows)]) + firsts[:-1]
        if rows.times is not None:
            codes = np.hstack([codes, codes[Series.of(rows).previous]])
        indicator = _by_rows(codes, np.ones(codes.shape), firsts[-1])
        return (indicator.T.tocsr() @ indicator,)


@dataclass(frozen=True)
class Layout:
    """The entries of Z'Z that can be non-zero, and the plan for factoring such a matrix.

    Attributes
    ----------
    pairs : list
        Two terms, and their levels (n,) that meet. The first of them are each term's own blocks.
    rows, columns, places : (entries,)
        The pairs' blocks (n, q, q') in turn: where they are in Z'Z, and where the plan stores them.
    """

    pairs: list[tuple[int, int, Ints, Ints]]
    rows: Ints
    columns: Ints
    places: Ints
    plan: Elimination

    @classmethod
    def of(
        cls, design: Design, meetings: sparse.csr_matrix, check: Callable[[int, float], None]
    ) -> "Layout":
        n_levels, widths = np.array(design.shapes).T
        firsts = np.append(0, np.cumsum(n_levels))
        pairs: list[tuple[int, int, Ints, Ints]] = [
            (k, k, np.arange(n), np.arange(n)) for k, n in enumerate(n_levels)
        ]
        upper = sparse.triu(meetings, 1, "csr")
        for a, b in combinations_with_replacement(range(len(widths)), 2):
            met = upper[firsts[a] : firsts[a + 1], firsts[b] : firsts[b + 1]].tocoo()
            pairs += [(a, b, met.row.astype(np.int64), met.col.astype(np.int64))] * bool(met.nnz)
        entries = [
            np.broadcast_arrays(
                design.firsts[a] + widths[a] * left[:, None, None] + np.arange(widths[a])[:, None],
                design.firsts[b] + widths[b] * right[:, None, None] + np.arange(widths[b]),
            )
            for a, b, left, right in pairs
        ]
        rows, columns = (np.concatenate([each[k].ravel() for each in entries]) for k in (0, 1))
        size = design.firsts[-1]
        pattern = sparse.csr_matrix((np.ones(len(rows), bool), (rows, columns)), (size, size))
        # A grouping has more levels than those that it is nested in, so it goes first.
        turns = np.argsort(np.argsort(-n_levels, kind="stable")) * widths.max()
        stage = [
            np.tile(t + np.arange(q), n) for t, (n, q) in zip(turns, design.shapes, strict=True)
        ]
        plan = Elimination.of(pattern + pattern.T, np.concatenate(stage), check)
        return cls(pairs, rows, columns, plan.places(rows, columns), plan)

    def blocks(self, design: Design, entries: Floats) -> list[Floats]:
        """Split values (entries,) into each pair's (n, q, q')."""
        shapes = [(len(at), design.shapes[a][1], design.shapes[b][1]) for a, b, at, _ in self.pairs]
        parts = np.split(entries, np.cumsum(np.prod(shapes, axis=1))[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _by_rows(positions: Ints, values: Floats, width: int) -> sparse.csr_matrix:
    ends = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_matrix((values.ravel(), positions.ravel(), ends), (len(values), width))
