"""The main groups' own fits, given the further groupings.

A nested grouping makes them generalised least squares. Any other enters as an offset of its modes,
whose error is common to the groups, and mostly cancels when one is compared with the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from molarstats.arrays import NEGLIGIBLE, Floats, Ints
from molarstats.design.rows import GroupedRows, arrange
from molarstats.estimation.joint.maximum import Maximum, Problem
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.fitting import fit_groups
from molarstats.groupfit.robust import with_jackknife
from molarstats.groupfit.source import RootSource
from molarstats.hierarchy.joint.design import Design, Term
from molarstats.hierarchy.joint.marginal import JointMarginal
from molarstats.hierarchy.joint.model import Summed
from molarstats.linalg.roots import group_roots


@dataclass(frozen=True)
class Conditional:
    """The own `fits`. Further modes are `slopes` (Q, d + 1) times their `parents`' (-params, 1)."""

    fits: GroupFits
    slopes: Floats
    parents: Ints
    summed: Summed

    def jackknifed(self) -> GroupFits:
        """The `fits` as a result keeps them, at the cost of one more pass over the rows."""
        return with_jackknife(self.fits, self.summed, None)

    def modes(self, params: Floats) -> Floats:
        """The further effects (Q,) that go with the groups' coefficients `params` (M, d)."""
        return self.slopes[:, -1] - np.einsum("qd,qd->q", self.slopes[:, :-1], params[self.parents])


def conditional_fits(problem: Problem, maximum: Maximum) -> Conditional:
    maximum = maximum.with_expected_weights()
    at = maximum.at
    design = maximum.model.design
    n_groups = len(design.dispersion)
    offsets = [
        np.zeros_like(modes) if term.is_nested else _projection(term, True) @ modes
        for term, modes in zip(design.terms, design.split(at.modes[:, None]), strict=True)
    ]
    slopes = np.zeros((design.firsts[-1], len(design.start) + 1))
    slopes[:, -1] = np.concatenate([offset.ravel() for offset in offsets])
    parents = np.zeros(len(slopes), dtype=int)
    priors = []
    is_nested = np.repeat([term.is_nested for term in design.terms], np.diff(design.firsts))
    if is_nested.any():
        nested = given(
            at, [np.eye(len(term.blocks)) * term.is_nested for term in design.terms], False
        )
        right, sums, counts = maximum.summed(partial(_right_sides, design, slopes))
        parents = np.rint(sums / counts.clip(1)).astype(int) * is_nested
        spherical = nested.factor.solve(
            nested.times_root(right * is_nested[:, None], transposed=True)
        )
        slopes += nested.times_root(spherical) * is_nested[:, None]
        prior = spherical * np.sqrt(design.dispersion[parents])[:, None]
        priors = [(parents[is_nested], prior[is_nested])]

    def summed(function: Callable[[GroupedRows], tuple]) -> tuple:
        return maximum.summed(partial(_of_independent_rows, function, design, slopes))

    parts = summed(_roots)[0] + priors
    groups, table = (np.concatenate(each) for each in zip(*parts, strict=True))
    order, present, sizes = arrange(groups, n_groups)
    rows = GroupedRows(np.ascontiguousarray(table[order].T), present, sizes)
    height = min(table.shape[1], max(sizes.max(), problem.plain.root.shape[1]) + 1)
    augmented = np.zeros((n_groups, height, table.shape[1]))
    augmented[present] = group_roots(rows, rows.table, height)
    # Rounding must not make a column estimable in a group where it is all zero.
    augmented[:, :, :-1] *= maximum.summed(partial(_nonzero_counts, n_groups))[0][:, None] > 0
    source = RootSource(augmented, problem.totals)
    scale = None if problem.estimates_dispersion else maximum.dispersion
    fits = fit_groups(source, problem.schema.intercept_position, scale)
    plain = problem.plain
    fits = replace(fits, center=plain.center, constant=plain.constant)
    may_be_noisier = plain.may_be_noisier and problem.assumes_dispersion
    fits = replace(fits, is_discrete=plain.is_discrete, may_be_noisier=may_be_noisier)
    return Conditional(fits, slopes, parents, summed)


def given(at: JointMarginal, kept: list[Floats], keeps_cells: bool) -> JointMarginal:
    """The likelihood with only the part of each term's effects that its projection (q, q) keeps."""
    projection = linalg.block_diag(*kept)
    products = at.products if keeps_cells else replace(at.products, cells=None)
    covariance = projection @ at.covariance @ projection.T
    # The usual trace of the other effects would let a group estimate more terms than it has rows.
    return JointMarginal.at(products, at.objective, covariance, NEGLIGIBLE**2)


def given_crossed(at: JointMarginal) -> JointMarginal:
    """The likelihood if the effects that are offsets in the own fits were known."""
    kept = [
        np.eye(len(t.blocks)) if t.is_nested else _projection(t, False) for t in at.design.terms
    ]
    return given(at, kept, True)


def _projection(term: Term, onto_further: bool) -> Floats:
    """Keep (q, q) the effects that the groups' coefficients lack, or those that they hold."""
    is_kept = term.to_params.any(axis=0) != onto_further
    if is_kept.all() or not is_kept.any():
        return np.eye(len(term.blocks)) * is_kept.all()
    return np.linalg.pinv(term.basis) @ (term.basis * is_kept[:, None])


def _left(design: Design, slopes: Floats, rows: GroupedRows) -> Floats:
    """The shared columns and the response (N, d + 1), less Z `slopes`."""
    table = rows.table.T - design.matrix(rows) @ slopes
    if rows.offset is not None:
        table[:, -1] -= rows.offset
    return table


def _right_sides(design: Design, slopes: Floats, rows: GroupedRows) -> tuple[Floats, ...]:
    """Z' times `_left` with unit noise; and each effect's sum and count of its rows' groups."""
    effects, table = design.weighted(rows, _left(design, slopes, rows))
    positions = design.slots(rows)[0]
    groups = np.repeat(rows.repeat(rows.groups), positions.shape[1])
    counted = (np.bincount(positions.ravel(), each, len(slopes)) for each in (groups, None))
    return effects.T @ table, *counted


def _nonzero_counts(n_groups: int, rows: GroupedRows) -> tuple[Floats]:
    """How many of each group's rows (M, d) are not zero in each column."""
    counts = np.zeros((n_groups, len(rows.exog)))
    counts[rows.groups] = np.transpose([rows.sum((column != 0) * 1.0) for column in rows.exog])
    return (counts,)


def _of_independent_rows(
    function: Callable[[GroupedRows], tuple], design: Design, slopes: Floats, rows: GroupedRows
) -> tuple:
    """The `function` of `_left`, once its noise is independent."""
    table = np.ascontiguousarray((design.whitener(rows) @ _left(design, slopes, rows)).T)
    return function(GroupedRows(table, rows.groups, rows.sizes, frequencies=rows.frequencies))


def _roots(rows: GroupedRows) -> tuple[list[tuple[Ints, Floats]]]:
    """The rows of each group's root, with their groups."""
    roots = group_roots(rows, rows.table, rows.sizes.max())
    return ([(np.repeat(rows.groups, roots.shape[1]), roots.reshape(-1, roots.shape[2]))],)
