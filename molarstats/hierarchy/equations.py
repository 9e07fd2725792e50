"""Each group's least-squares equations with unit noise, and what is left without its free cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.linalg import stacks
from molarstats.linalg.roots import add_diagonal, invert_triangular, stacked_root
from molarstats.linalg.solve import generalized_inverse

# A direction that keeps less of its pooled information than this has lost all of it to free cells.
_LEAST_INFORMATION_KEPT = 1e-11
_MOST_VALUES_AT_ONCE = 2**17


@dataclass(frozen=True)
class Equations:
    """target = columns @ (shared + deviation) + unit noise, with the shared vector from `start`.

    Attributes
    ----------
    table : (M, d, p + 1) or (M, d, p + 2)
        The columns, the residual at `start` (p,), and for a Laplace approximation its skew. The
        first d columns are the terms; any others only have a shared coefficient.
    floor : float
        The squared residuals that no coefficients remove.
    nobs : float
    prior : (k, p + 1) or (k, p + 2)
        Further equations for the shared vector alone.
    """

    table: Floats
    start: Floats
    floor: float
    nobs: float
    prior: Floats

    @property
    def columns(self) -> Floats:
        return self.table[:, :, : self.table.shape[1]]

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
        """The residual (M, d, 1) of the shared vector start + `step`."""
        return stacks.times(self.table[:, :, : len(step) + 1], np.append(-step, 1.0)[:, None])


@dataclass(frozen=True)
class Pattern:
    """Equations with the `free` cells (M, d) projected out: a Schur complement, as a root.

    Attributes
    ----------
    table : as in Equations
    blocks : list
        Batches of groups with equally many free cells: the groups, their columns (G, k), and
        matrices (G, k, d) from a residual to those cells.
    information : (M, d)
        On each free cell, given those before it; zero for the others.
    estimated : (p,) or None
        The shared coefficients that may move from their start; all by default.
    """

    equations: Equations
    free: Bools
    table: Floats
    blocks: list[tuple[Ints, Ints, Floats]]
    information: Floats
    estimated: Bools | None = None

    @classmethod
    def of(
        cls, equations: Equations, free: Bools | None = None, estimated: Bools | None = None
    ) -> "Pattern":
        table = equations.table
        information = np.zeros(table.shape[:2])
        if free is None or not free.any():
            return cls(equations, information > 0, table, [], information, estimated)
        table, blocks = table.copy(order="K"), []
        for groups, columns in _batches(free):
            part = np.ascontiguousarray(table[groups])
            block = np.take_along_axis(part, columns[:, None, :], axis=2)
            basis = np.ascontiguousarray(stacks.orthonormal(block))
            along = basis.swapaxes(1, 2) @ part
            triangle = np.triu(np.take_along_axis(along, columns[:, None, :], axis=2))
            part -= basis @ along
            np.put_along_axis(part, columns[:, None, :], 0.0, axis=2)
            table[groups] = part
            information[groups[:, None], columns] = np.diagonal(triangle, axis1=1, axis2=2) ** 2
            inverse = invert_triangular(add_diagonal(triangle, 1e-150))
            blocks.append((groups, columns, inverse @ basis.swapaxes(1, 2)))
        return cls(equations, free, table, blocks, information, estimated)

    @cached_property
    def n_free(self) -> int:
        return int(self.free.sum())

    @cached_property
    def fixed(self) -> tuple[Floats, Floats]:
        """Directions (p, r) in which the shared vector is identified, and the table in them.

        With a skew, the target includes it.
        """
        directions = self.equations.directions(self.estimated)
        table = stacks.times(self.table, _with_targets(directions, self.table.shape[2]))
        if self.blocks:
            rank = directions.shape[1]
            prior = self.equations.prior[:, : len(directions)] @ directions
            kept, vectors = np.linalg.eigh(stacks.gram(table)[:rank, :rank] + prior.T @ prior)
            if (kept < _LEAST_INFORMATION_KEPT).any():
                vectors = vectors[:, kept >= _LEAST_INFORMATION_KEPT]
                table = stacks.times(table, _with_targets(vectors, table.shape[2], False))
                directions = directions @ vectors
        return directions, table

    def reduced(self, varying: Bools, keeps_all: bool = False) -> "Reduced":
        """Keep for each group only the equations that involve its `varying` (d,) terms."""
        directions, fixed = self.fixed
        effects = self.table[:, :, : len(varying)]
        effects = effects if varying.all() else stacks.joined(effects[:, :, varying])
        prior = self.equations.prior @ _with_targets(directions, self.table.shape[2])
        within = prior.T @ prior
        if 2 * varying.sum() <= len(varying) and not keeps_all:
            basis = stacks.orthonormal(effects)
            along = stacks.cross(basis, fixed)
            within += stacks.gram(fixed - stacks.product(basis, along))
            effects, fixed = stacks.cross(basis, effects), along
        return Reduced(self, varying, directions, stacks.joined(effects, fixed), within)


@dataclass(frozen=True)
class Reduced:
    """What the marginal likelihood needs, for q varying terms and r identified directions.

    Attributes
    ----------
    table : (M, at most d, q + r + targets)
    within : (r + targets, r + targets)
        Cross-products of the equations that no varying term enters.
    """

    pattern: Pattern
    varying: Bools
    directions: Floats
    table: Floats
    within: Floats

    @property
    def n_varying(self) -> int:
        return self.table.shape[2] - len(self.within)


def _with_targets(directions: Floats, width: int, adds_skew: bool = True) -> Floats:
    """Extend a change of the columns to the targets beside them."""
    n_columns, rank = directions.shape
    change = np.zeros((width, rank + width - n_columns))
    change[:n_columns, :rank] = directions
    change[n_columns:, rank:] = (np.tri if adds_skew else np.eye)(width - n_columns)
    return change


def _batches(free: Bools) -> Iterator[tuple[Ints, Ints]]:
    counts = free.sum(axis=1)
    step = max(_MOST_VALUES_AT_ONCE // free.shape[1] ** 2, 1)
    for n_free in np.unique(counts[counts > 0]):
        members = np.flatnonzero(counts == n_free)
        for groups in np.split(members, range(step, len(members), step)):
            yield groups, np.nonzero(free[groups])[1].reshape(len(groups), n_free)
