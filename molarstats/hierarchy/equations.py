"""Each group's least-squares equations with unit noise, with and without its outlying cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from molarstats.arrays import VALUES_IN_CACHE, Bools, Floats, Ints
from molarstats.linalg import stacks
from molarstats.linalg.roots import (
    add_diagonal,
    column_norms,
    invert_triangular,
    row_squares,
    stacked_root,
)
from molarstats.linalg.solve import RANK_TOLERANCE, generalized_inverse

# Up to this inflation, columns need not be made orthogonal before their products are taken.
_MOST_INFLATION = 1e3


@dataclass(frozen=True)
class Equations:
    """target = columns @ (shared + deviation) + unit noise, with the shared vector from `start`.

    Attributes
    ----------
    table : (M, k, p + 1) or (M, k, p + 2)
        The columns, the residual at `start` (p,), and for a Laplace approximation its skew.
    n_terms : int
        The first d columns are the terms; any others only have a shared coefficient.
    floor : float
        The squared residuals that no coefficients remove.
    nobs : float
    prior : (any, p + 1) or (any, p + 2)
        Further equations for the shared vector alone.
    """

    table: Floats
    n_terms: int
    start: Floats
    floor: float
    nobs: float
    prior: Floats

    @property
    def columns(self) -> Floats:
        return self.table[:, :, : self.n_terms]

    @cached_property
    def pooled(self) -> Floats:
        """The root (p, p) of all groups' columns together."""
        root = stacked_root(self.table[:, :, : len(self.start)])
        return (
            stacked_root(np.vstack([root, self.prior[:, : len(root)]])) if len(self.prior) else root
        )

    @cached_property
    def whole(self) -> Floats:
        """Directions (p, r) that span all columns, with unit pooled information."""
        return generalized_inverse(self.pooled)

    @cached_property
    def inflation(self) -> float:
        """The largest variance inflation of a column."""
        if self.whole.shape[1] < len(self.whole):
            return np.inf
        return float((row_squares(self.whole) * row_squares(self.pooled.T)).max())

    def directions(self, estimated: Bools | None = None) -> Floats:
        """Directions (p, r) that span the `estimated` columns, with unit pooled information."""
        if estimated is None or estimated.all():
            return self.whole
        if not estimated.any():
            return np.zeros((len(estimated), 0))
        inverse = generalized_inverse(stacked_root(self.pooled[:, estimated]))
        directions = np.zeros((len(estimated), inverse.shape[1]))
        directions[estimated] = inverse
        return directions

    def residual(self, step: Floats) -> Floats:
        """The residual (M, k, 1) of the shared vector start + `step`."""
        return stacks.times(self.table[:, :, : len(step) + 1], np.append(-step, 1.0)[:, None])


@dataclass(frozen=True)
class Pattern:
    """Equations with the `outlying` cells (M, d) projected out: a Schur complement, as a root.

    Attributes
    ----------
    table : as in Equations
    blocks : list
        Batches of groups with equally many outlying cells: the groups, their columns (G, c), and
        matrices (G, c, k) from a residual to those cells.
    information : (M, d)
        On each outlying cell, given those before it; zero for the others.
    estimated : (p,) or None
        The shared coefficients that may move from their start; all by default.
    """

    equations: Equations
    outlying: Bools
    table: Floats
    blocks: list[tuple[Ints, Ints, Floats]]
    information: Floats
    estimated: Bools | None = None

    @classmethod
    def of(
        cls, equations: Equations, outlying: Bools | None = None, estimated: Bools | None = None
    ) -> "Pattern":
        table = equations.table
        information = np.zeros((len(table), equations.n_terms))
        if outlying is None or not outlying.any():
            return cls(equations, information > 0, table, [], information, estimated)
        table = table.copy(order="K")
        blocks = []
        for groups, columns in _batches(outlying):
            part = np.ascontiguousarray(table[groups])
            block = np.take_along_axis(part, columns[:, None, :], axis=2)
            basis = np.ascontiguousarray(stacks.orthonormal(block))
            along = basis.swapaxes(1, 2) @ part
            triangle = np.triu(np.take_along_axis(along, columns[:, None, :], axis=2))
            lengths = column_norms(part)
            part -= basis @ along
            # What is left of a column within the outlying cells' span is rounding.
            table[groups] = part * (column_norms(part) > RANK_TOLERANCE * lengths)[:, None]
            information[groups[:, None], columns] = np.diagonal(triangle, axis1=1, axis2=2) ** 2
            inverse = invert_triangular(add_diagonal(triangle, 1e-150))
            blocks.append((groups, columns, inverse @ basis.swapaxes(1, 2)))
        return cls(equations, outlying, table, blocks, information, estimated)

    @cached_property
    def n_outlying(self) -> int:
        return int(self.outlying.sum())

    @cached_property
    def directions(self) -> Floats:
        """Directions (p, r) in which the shared vector is identified."""
        directions = self.equations.directions(self.estimated)
        if not self.blocks:
            return directions
        prior = self.equations.prior[:, : len(directions)] @ directions
        information = prior.T @ prior
        for part in stacks.parts(self.table):
            information += stacks.gram(
                stacks.times(self.table[part, :, : len(directions)], directions)
            )
        kept, vectors = np.linalg.eigh(information)
        is_kept = kept >= RANK_TOLERANCE  # or the outlying cells took all of its information
        return directions if is_kept.all() else directions @ vectors[:, is_kept]

    @property
    def is_identified(self) -> bool:
        """Whether the other cells still determine every direction of the shared vector."""
        return bool(self.directions.shape[1] == self.equations.whole.shape[1])

    def reduced(self, varying: Bools) -> "Reduced":
        """Keep for each group only the equations that involve its `varying` (d,) terms."""
        directions = self.directions
        height, width = self.table.shape[1:]
        change = _with_targets(directions, width)
        prior = self.equations.prior @ change
        within = prior.T @ prior
        n_varying = int(varying.sum())
        is_short = 2 * n_varying <= height
        is_well_conditioned = self.equations.inflation < _MOST_INFLATION
        if is_well_conditioned and not is_short:
            if varying.all():
                return Reduced(self, varying, directions, self.table, change, within)
            order = np.argsort(~np.pad(varying, (0, width - len(varying))), kind="stable")
            table = stacks.joined(self.table[:, :, order])
            return Reduced(self, varying, directions, table, change[order], within)
        effects = stacks.take(self.table, varying)
        table = self.table
        basis = stacks.orthonormal(effects) if is_short else None
        if basis is not None:
            effects = stacks.cross(basis, effects)
            table = stacks.cross(basis, self.table)
            for part in stacks.parts(self.table):
                left = self.table[part] - stacks.product(basis[part], table[part])
                if is_well_conditioned:
                    within += change.T @ stacks.gram(left) @ change
                else:
                    within += stacks.gram(stacks.times(left, change))
        table = stacks.joined(effects, stacks.times(table, change))
        beside = np.eye(n_varying + len(within), len(within), -n_varying)
        return Reduced(self, varying, directions, table, beside, within, basis)


@dataclass(frozen=True)
class Reduced:
    """What the marginal likelihood needs, for q varying terms and r identified directions.

    Attributes
    ----------
    table : (M, at most k, c)
        The varying terms come first, and the targets last.
    fixed : (c, r + targets)
        Takes the table to the directions and the targets; with a skew, the first includes it.
    within : (r + targets, r + targets)
        Cross-products of the equations that no varying term enters.
    basis : (M, k, q) or None
        The orthonormal combinations of the pattern's equations that the table holds, if not all.
    """

    pattern: Pattern
    varying: Bools
    directions: Floats
    table: Floats
    fixed: Floats
    within: Floats
    basis: Floats | None = None

    @cached_property
    def n_varying(self) -> int:
        return int(self.varying.sum())

    def completed(self, whitened: Floats, change: Floats) -> Floats:
        """The `whitened` table times `change` (c, m), with all k equations again: (M, k, m).

        Those that no varying term enters need no whitening.
        """
        kept = stacks.times(whitened, change)
        if self.basis is None:
            return kept
        table = self.pattern.table
        change = _with_targets(self.directions, table.shape[2]) @ change[self.n_varying :]
        whole = stacks.times(table, change)
        kept -= stacks.cross(self.basis, whole)
        for part in stacks.parts(whole):
            whole[part] += stacks.product(self.basis[part], kept[part])
        return whole


def _with_targets(directions: Floats, width: int) -> Floats:
    """Extend a change of the columns to the targets beside them."""
    n_columns, rank = directions.shape
    change = np.zeros((width, rank + width - n_columns))
    change[:n_columns, :rank] = directions
    change[n_columns:, rank:] = np.tri(width - n_columns)
    return change


def _batches(outlying: Bools) -> Iterator[tuple[Ints, Ints]]:
    counts = outlying.sum(axis=1)
    step = max(VALUES_IN_CACHE // outlying.shape[1] ** 2, 1)
    for n_outlying in np.unique(counts[counts > 0]):
        members = np.flatnonzero(counts == n_outlying)
        for groups in np.split(members, range(step, len(members), step)):
            yield groups, np.nonzero(outlying[groups])[1].reshape(len(groups), n_outlying)
