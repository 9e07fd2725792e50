"""From the formula's groupings to the engine's random terms, on orthonormal columns."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.rows import GroupedRows
from molarstats.design.schema import Schema
from molarstats.hierarchy.joint.design import Term
from molarstats.hierarchy.joint.model import Summed
from molarstats.linalg.roots import column_norms, stacked_root
from molarstats.linalg.solve import aliased_columns, generalized_inverse

_IN_SPAN = 1e-8  # of its length: what the shared columns may leave of a column that they make


@dataclass(frozen=True)
class Columns:
    """A root of the weighted mean products of ones, the shared and bars' columns, and y."""

    schema: Schema
    root: Floats

    @classmethod
    def of(cls, schema: Schema, summed: Summed) -> "Columns":
        root = stacked_root(np.array(summed(_root_of_columns)[0]))
        return cls(schema, root / abs(root[0, 0]))

    @property
    def shared(self) -> Floats:
        return self.root[:, 1 : 1 + len(self.schema.terms)]

    def shared_basis(self) -> tuple[Floats, Floats]:
        """The matrix (d, p) to orthonormal columns, and the least-squares fit (d,) to all rows."""
        basis = generalized_inverse(stacked_root(self.shared))
        return basis, basis @ (self.root[:, -1] @ (self.shared @ basis))

    def of_grouping(self, position: int) -> Floats:
        widths = [len(grouping.columns) for grouping in self.schema.groupings]
        first = 1 + len(self.schema.terms) + sum(widths[:position])
        return self.root[:, first : first + widths[position]]

    def means(self, columns: Floats) -> Floats:
        return self.root[:, 0] @ columns

    def term(self, position: int, only_further: bool = False) -> Term:
        """A grouping's bars. `only_further` leaves out what the main groups' coefficients hold."""
        schema = self.schema
        grouping = schema.groupings[position]
        columns = self.of_grouping(position)
        to_params = np.zeros((len(schema.terms), columns.shape[1]))
        if grouping.is_main:
            to_params = self._in_shared_columns(columns)
        used = np.asarray(~(only_further & to_params.any(axis=0)))
        basis, blocks = _orthonormal(columns, np.array(grouping.blocks), used)
        is_nested = only_further or schema.main_name in grouping.nested_in
        n_levels = len(schema.labels if grouping.is_main else grouping.labels)
        return Term(
            position, grouping.is_main, is_nested, n_levels, basis, blocks, to_params * used
        )

    def further_terms(self, with_main: bool) -> list[Term]:
        """The further groupings' and, `with_main`, the main slopes without a shared term."""
        terms = [
            self.term(position, grouping.is_main)
            for position, grouping in enumerate(self.schema.groupings)
            if with_main or not grouping.is_main
        ]
        return [term for term in terms if len(term.blocks)]

    def main_term(self, basis: Floats, blocks: Ints) -> Term:
        """The main grouping on the working shared columns `basis` (d, q)."""
        n_groups = len(self.schema.labels)
        return Term(None, True, False, n_groups, basis, blocks, np.eye(len(basis)))

    def reported(self, term: Term) -> Floats:
        """The combinations (k, q) of a term whose variances are shown.

        They are its columns' effects, with the level in the intercept's place. The main grouping
        shows every shared term, then any slope that has none, and last the level if there is no
        intercept.
        """
        rows = np.eye(len(term.basis))
        names = self.schema.terms
        columns = self.shared
        if term.grouping is not None:
            names = self.schema.groupings[term.grouping].columns
            columns = self.of_grouping(term.grouping)
        if term.is_main:
            rows = np.vstack([term.to_params, rows[~term.to_params.any(axis=0)]])
            level = self.means(self.shared) @ term.to_params
            if self.schema.intercept_position is None:
                rows = np.vstack([rows, level])
            else:
                rows[self.schema.intercept_position] = level
        elif "Intercept" in names:
            rows[list(names).index("Intercept")] = self.means(columns)
        return rows @ term.basis

    def _in_shared_columns(self, columns: Floats) -> Floats:
        """The combinations (d, k) of the shared columns that make these; zero where none does."""
        basis = self.shared_basis()[0]
        made = basis @ ((self.shared @ basis).T @ columns)
        lengths = column_norms(columns)
        made[np.abs(made) * column_norms(self.shared)[:, None] < _IN_SPAN * lengths] = 0.0
        return made * (column_norms(columns - self.shared @ made) < 10 * _IN_SPAN * lengths)


def _root_of_columns(rows: GroupedRows) -> tuple[list[Floats]]:
    response = rows.endog if rows.offset is None else rows.endog - rows.offset
    columns = [
        np.ones(len(response)),
        rows.exog,
        *(each.columns for each in rows.effects),
        response,
    ]
    weights = 1.0 if rows.weights is None else np.sqrt(rows.weights)
    return ([stacked_root((np.vstack(columns) * weights).T)],)


def _orthonormal(columns: Floats, blocks: Ints, used: Bools) -> tuple[Floats, Ints]:
    """A basis (k, q) that makes each block's `used` columns orthonormal, and its blocks (q,).

    A block's covariance has no structure, so this changes no model.
    """
    bases = [np.zeros((len(blocks), 0))]
    for block in np.unique(blocks[used]):
        members = np.flatnonzero(used & (blocks == block))
        members = members[~aliased_columns(stacked_root(columns[:, members]))]
        basis = np.zeros((len(blocks), len(members)))
        basis[members] = np.linalg.inv(stacked_root(columns[:, members]))
        bases.append(basis)
    numbers = [np.full(basis.shape[1], number - 1) for number, basis in enumerate(bases)]
    return np.hstack(bases), np.concatenate(numbers)
