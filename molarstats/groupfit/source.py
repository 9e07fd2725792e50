"""The questions a fit asks of the rows, and the answers for rows held in memory."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.response import Family
from molarstats.design.rows import GroupedRows
from molarstats.errors import MolarError
from molarstats.groupfit import families, robust
from molarstats.groupfit.densities import Shapes
from molarstats.groupfit.likelihoods import has_density, likelihood_constants, shapes_of
from molarstats.linalg.roots import WIDEST_FOR_THREADS, group_roots, householder
from molarstats.parallel import run_all


@dataclass(frozen=True)
class Totals:
    """Sums over rows.

    Attributes
    ----------
    sizes, nobs, weight_sums, response_sums : (M,)
        Rows; rows times frequencies; prior weights; and the weighted response.
    column_sums : (d,) or None
        Weighted, over all groups. None for least squares, whose roots already hold them.
    fractions : (M,) or None
        How many responses are not whole numbers. None unless the family's dispersion is 1.
    constants : (M,) or None
        What minus twice the log likelihood holds beside the deviance; see `likelihoods.py`.
    shapes : Shapes or None
        For a GLM whose density has a dispersion, how it depends on that.
    """

    sizes: Ints
    nobs: Floats
    weight_sums: Floats
    response_sums: Floats
    column_sums: Floats | None = None
    fractions: Ints | None = None
    constants: Floats | None = None
    shapes: Shapes | None = None


@dataclass(frozen=True)
class Linearization:
    """The weighted least-squares problem of one scoring step.

    Attributes
    ----------
    augmented : (M, k + 1, d + 1)
        Roots of the weighted design and working residual; k is as in `GroupFits`.
    deviance : (M,)
        NaN where the coefficients give an impossible mean.
    saturated : (M,)
        How many rows have a mean that has all but reached the edge of its range.
    scatter : (M, 2)
        The sum of working weights times squared Pearson residuals, and the sum of those weights.
    tilt : (M, d) or None
        What Laplace's approximation adds to the score, if the request had a `error_root`.
    excess : (M, d, d) or None
        With a tilt and a link that is not canonical, the observed information less the expected.
    pearson : (M,) or None
        Pearson's statistic, if the weights are observed ones, so that `augmented` does not hold it.
    """

    augmented: Floats
    deviance: Floats
    saturated: Ints
    scatter: Floats
    tilt: Floats | None = None
    excess: Floats | None = None
    pearson: Floats | None = None


@dataclass(frozen=True)
class Request:
    """Where to linearise.

    Attributes
    ----------
    params : (M, d) or None
        None starts from the responses themselves, pulled toward `typical_response` (M,).
    active : (M,) or None
        The groups wanted; the others come back as zeros.
    negligible : float
        The squared Pearson residual below which a row counts as saturated.
    error_root : (M, d, q) or None
        A root of the covariance around `params` over which the likelihood is integrated.
    holds_edge : bool
        As in `families.held_at_edge`.
    """

    params: Floats | None = None
    active: Bools | None = None
    typical_response: Floats | None = None
    negligible: float = 0.0
    skip_saturated: bool = False
    error_root: Floats | None = None
    holds_edge: bool = False


class Scorable(Protocol):
    """What Fisher scoring needs of rows."""

    @property
    def family(self) -> Family | None: ...

    def linearize(self, request: Request) -> Linearization: ...


class RowSource(Scorable, Protocol):
    """Rows of M groups, wherever they are."""

    def totals(self) -> Totals: ...

    def score_moments(
        self, params: Floats, inverse: Floats, dispersion: Floats, cov_type: str
    ) -> robust.ScoreMoments: ...

    def take_terms(self, keep: Bools) -> "RowSource": ...


@dataclass(frozen=True)
class MemorySource:
    """Rows in memory. Some of the `n_groups` groups may have none.

    With `allows_short`, roots have no more equations than the largest group has rows.
    """

    rows: GroupedRows
    n_groups: int
    family: Family | None
    allows_short: bool = field(default=False, kw_only=True)

    @cached_property
    def height(self) -> int:
        """The rows of a root of the design and the response."""
        width = len(self.rows.table)
        return min(width, self.rows.sizes.max() + 1) if self.allows_short else width

    def totals(self) -> Totals:
        rows, weights = self.rows, self.rows.weights
        response = rows.endog if weights is None else rows.endog * weights
        per_group = np.zeros((4, self.n_groups))
        for out, values in zip(per_group, (None, rows.frequencies, weights, response), strict=True):
            out[rows.groups] = rows.sizes if values is None else rows.sum(values)
        columns = None
        if not families.is_linear(self.family):
            columns = rows.exog.sum(axis=1) if weights is None else rows.exog @ weights
        fractions = None
        if families.has_unit_dispersion(self.family):
            fractions = np.zeros(self.n_groups, dtype=np.int64)
            fractions[rows.groups] = rows.sum((rows.endog != np.rint(rows.endog)).astype(np.int64))
        sizes, nobs, weight_sums, response_sums = per_group
        constants = np.zeros(self.n_groups)
        constants[rows.groups] = likelihood_constants(self.family, rows)
        is_tallied = columns is not None and has_density(self.family)
        shapes = shapes_of(self.family, rows).tallied() if is_tallied else None
        sums = (sizes.astype(np.int64), nobs, weight_sums, response_sums)
        return Totals(*sums, columns, fractions, constants, shapes)

    def linearize(self, request: Request) -> Linearization:
        width = len(self.rows.table)
        augmented = np.zeros((self.n_groups, self.height, width))
        deviance, saturated = np.zeros(self.n_groups), np.zeros(self.n_groups, dtype=np.int64)
        scatter, tilt = np.zeros((self.n_groups, 2)), np.zeros((self.n_groups, width - 1))
        excess = None
        if request.error_root is not None and self.family and not families.is_newton(self.family):
            excess = np.zeros((self.n_groups, width - 1, width - 1))

        is_observed = request.error_root is not None and families.takes_observed(self.family)
        pearson = np.zeros(self.n_groups)

        def work_on(chunk: GroupedRows) -> None:
            if request.active is not None:
                if not request.active[chunk.groups].any():
                    return
                chunk = chunk.take_groups(request.active[chunk.groups])
            at = chunk.groups
            if request.params is None and families.is_linear(self.family):
                augmented[at] = group_roots(chunk, _weighted_table(chunk), self.height)
            else:
                sums = self._score(chunk, request, is_observed)
                augmented[at], deviance[at], pearson[at], saturated[at], scatter[at], tilt[at] = (
                    sums
                )
            if excess is not None:
                excess[at] = self._excess_information(chunk, request)

        sizes = self.rows.sizes
        n_rows = sizes.sum() if request.active is None else sizes @ request.active[self.rows.groups]
        run_all(work_on, list(self.rows.chunks()), n_rows * width * (width < WIDEST_FOR_THREADS))
        return Linearization(
            augmented,
            deviance,
            saturated,
            scatter,
            None if request.error_root is None else tilt,
            excess,
            pearson if is_observed else None,
        )

    def score_moments(
        self, params: Floats, inverse: Floats, dispersion: Floats, cov_type: str
    ) -> robust.ScoreMoments:
        return robust.score_moments(self.rows, self.family, params, inverse, dispersion, cov_type)

    def summed(self, function: Callable[[GroupedRows], tuple]) -> tuple:
        return function(self.rows)

    def take_terms(self, keep: Bools) -> "MemorySource":
        return replace(self, rows=self.rows.take_terms(keep))

    def _excess_information(self, rows: GroupedRows, request: Request) -> Floats:
        assert self.family is not None and request.params is not None
        predictor = rows.predictor(request.params)
        weights = families.row_terms(self.family, rows.endog, predictor).root_weight ** 2
        weights = np.nan_to_num(weights) * (
            families.curvature_ratio(self.family, rows.endog, predictor) - 1
        )
        return robust.weighted_products(
            rows, rows.exog, weights if rows.weights is None else weights * rows.weights
        )

    def _score(
        self, rows: GroupedRows, request: Request, is_observed: bool
    ) -> tuple[Floats, Floats, Floats, Ints, Floats, Floats | float]:
        family, offset = self.family, 0.0 if rows.offset is None else rows.offset
        if request.params is None:
            assert request.typical_response is not None
            typical = rows.repeat(request.typical_response[rows.groups])
            predictor = families.starting_predictor(family, rows.endog, typical)
        else:
            predictor = rows.predictor(request.params)
        terms = families.row_terms(family, rows.endog, predictor)
        is_held: Bools | np.bool_ = np.False_
        if request.holds_edge and family is not None:
            terms, is_held = families.held_at_edge(family, rows.endog, rows.weights, terms)
        root_weight, pearson, row_deviance = terms.root_weight, terms.pearson, terms.deviance
        with np.errstate(all="ignore"):
            if rows.weights is not None:
                root_prior = np.sqrt(rows.weights)
                root_weight, pearson = root_weight * root_prior, pearson * root_prior
                row_deviance = row_deviance * rows.weights
            deviance = rows.sum(row_deviance)
            saturated = np.zeros(len(rows.sizes), dtype=np.int64)
            weight, squares = root_weight * root_weight, pearson * pearson
            observed = weight * (
                squares if rows.frequencies is None else squares / rows.frequencies
            )
            scatter = np.column_stack([rows.sum(observed), rows.sum(weight)])
            flagged = squares < request.negligible
            if flagged.any():
                flagged &= families.on_boundary(family, rows.endog)
                saturated = rows.sum(flagged.astype(np.int64))
                if request.skip_saturated:
                    root_weight, pearson = root_weight * ~flagged, pearson * ~flagged
            if request.params is None:
                pearson = pearson + root_weight * (predictor - offset)
            statistic = rows.sum(squares)
            size = scatter[:, 1] + statistic
        impossible = ~(np.isfinite(deviance) & (size < 1e200))
        if impossible.any():
            deviance[impossible] = np.nan
            blank = rows.repeat(impossible)
            root_weight, pearson = np.where(blank, 0.0, root_weight), np.where(blank, 0.0, pearson)
        if is_observed:
            assert family is not None
            root_ratio = np.sqrt(families.laplace_ratio(family, rows.endog, predictor))
            root_weight = root_weight * root_ratio
            pearson = pearson / root_ratio
        table = np.empty(rows.table.shape)
        np.multiply(rows.exog, root_weight, out=table[:-1])
        table[-1] = pearson
        tilt: Floats | float = 0.0
        if request.error_root is not None:
            assert family is not None
            bend = families.log_weight_slope(family, rows.endog, predictor) * root_weight * ~is_held
            tilt = _tilt(rows, table[:-1], request.error_root[rows.groups], bend)
        return group_roots(rows, table, self.height), deviance, statistic, saturated, scatter, tilt


@dataclass(frozen=True)
class RootSource:
    """Least-squares rows that have already been reduced to roots (M, k + 1, d + 1) and totals."""

    augmented: Floats
    sums: Totals
    family: Family | None = None

    def totals(self) -> Totals:
        return self.sums

    def linearize(self, request: Request) -> Linearization:
        assert request.params is None
        zeros = np.zeros((len(self.augmented), 2))
        return Linearization(self.augmented, zeros[:, 0], zeros[:, 0].astype(np.int64), zeros)

    def score_moments(
        self, params: Floats, inverse: Floats, dispersion: Floats, cov_type: str
    ) -> robust.ScoreMoments:
        raise MolarError(f"cov_type={cov_type!r} needs the rows. Use cov_type='nonrobust'.")

    def take_terms(self, keep: Bools) -> "RootSource":
        return replace(self, augmented=householder(self.augmented[:, :, np.append(keep, True)]))


def _tilt(rows: GroupedRows, weighted: Floats, error_root: Floats, bend: Floats) -> Floats:
    """Minus half the gradient (G, d) of the log determinant in Laplace's approximation."""
    tilt = np.empty(error_root.shape[:2])
    parts = zip(
        rows.batches(rows.exog), rows.batches(weighted), rows.batches(bend[None]), strict=True
    )
    for (run, columns), (_, heavy), (_, factor) in parts:
        moves = error_root[run].swapaxes(1, 2) @ columns
        variances = np.einsum("gqn,gqn->gn", moves, moves)
        tilt[run] = np.einsum("gdn,gn->gd", heavy, variances * factor[:, 0])
    return -0.5 * tilt


def _weighted_table(rows: GroupedRows) -> Floats:
    table = rows.table
    if rows.offset is not None:
        table = np.vstack([rows.exog, rows.endog - rows.offset])
    return table if rows.weights is None else table * np.sqrt(rows.weights)
