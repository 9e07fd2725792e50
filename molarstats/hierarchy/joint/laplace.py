"""Laplace's approximation with several groupings: `glm.iteration`, with each row as a group."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import TINY, Floats, Ints
from molarstats.design.response import Family
from molarstats.design.rows import GroupedRows
from molarstats.groupfit import families
from molarstats.groupfit.fits import Quadratic
from molarstats.hierarchy.glm.iteration import IterationState, follow
from molarstats.hierarchy.glm.laplace import maximum_or_pql, trusted_share
from molarstats.hierarchy.hessian import RootParameters
from molarstats.hierarchy.joint.marginal import JointMarginal
from molarstats.hierarchy.joint.model import JointModel
from molarstats.hierarchy.optimizer import OptimizerSettings, Record


@dataclass(frozen=True)
class RowModel:
    """A GLM's rows, and where the entries are that each one's variance is made of."""

    model: JointModel
    rows: GroupedRows
    family: Family
    slots: tuple[Ints, Floats]
    pairs: list[tuple[Ints, Floats]]

    @classmethod
    def of(cls, model: JointModel, rows: GroupedRows, family: Family) -> "RowModel":
        layout = model.layout
        positions, values = model.design.slots(rows)
        order = np.argsort(layout.places)
        pairs = []
        for i, j in zip(*np.triu_indices(values.shape[1]), strict=True):
            places = layout.plan.places(positions[:, i], positions[:, j])
            entries = order[np.searchsorted(layout.places, places, sorter=order)]
            pairs.append((entries, values[:, i] * values[:, j] * (1 + (i != j))))
        return cls(model, rows, family, (positions, values), pairs)

    @cached_property
    def weights(self) -> Floats:
        return np.ones(len(self.rows.endog)) if self.rows.weights is None else self.rows.weights

    @cached_property
    def dispersion(self) -> Floats:
        return self.rows.repeat(self.model.design.dispersion[self.rows.groups])

    @cached_property
    def mean_squares(self) -> Floats:
        """Of the random terms' columns (q,)."""
        return np.mean(self.slots[1] ** 2, axis=0)

    def times(self, effects: Floats) -> Floats:
        """Z times `effects` (Q,)."""
        return np.einsum("ns,ns->n", effects[self.slots[0]], self.slots[1])

    def linearize(self, predictor: Floats, last: "RowFit | None") -> Quadratic:
        """Each row's quadratic at its `predictor` (N, 1), tilted by the `last` fit."""
        at = self.family, self.rows.endog, predictor[:, 0]
        terms, is_held = families.held_at_edge(*at[:2], self.weights, families.row_terms(*at))
        ratio = 1.0 if last is None else families.laplace_ratio(*at)
        root = np.nan_to_num(terms.root_weight * np.sqrt(self.weights * ratio))
        residual = np.nan_to_num(terms.pearson * np.sqrt(self.weights / ratio))
        skew = None
        if last is not None:
            skew = -0.5 * last.variances * families.log_weight_slope(*at)
            if not families.is_newton(self.family):  # the modes move by the observed information
                skew -= (families.curvature_ratio(*at) - 1) * last.shift
            skew[is_held] = 0.0
        return Quadratic(
            root[:, None, None],
            (residual + root * predictor[:, 0])[:, None],
            terms.deviance * self.weights - residual**2,
            np.zeros(len(root)),
            np.zeros((len(root), 2)),
            skew,
        )

    def solve(
        self, quadratic: Quadratic, start: Floats | None, control: OptimizerSettings
    ) -> "RowFit":
        """Fit the working linear model, from a covariance `start`."""
        root = quadratic.root[:, 0, 0]
        working = quadratic.target[:, 0] / np.where(root == 0, np.inf, root)
        rows = replace(self.rows, table=np.vstack([self.rows.exog, working]), weights=root**2)
        products = self.model.products(lambda function: function(rows), quadratic.tilt)
        at, record = self.model.fit(products, replace(control, progress=False), start)
        if start is not None:
            unit = families.squared_unit(self.family, quadratic.target, root**2)
            sizes = self.mean_squares / unit
            share = trusted_share(sizes @ np.diag(start), sizes @ np.diag(at.covariance))
            at = at if share == 1 else at.moved(start + share * (at.covariance - start))
        return RowFit(self, rows, at, record)


@dataclass(frozen=True)
class RowFit:
    """A fit of the `working` rows."""

    source: RowModel
    working: GroupedRows
    at: JointMarginal
    record: Record

    @cached_property
    def params(self) -> Floats:
        """The linear predictor (N, 1)."""
        rows = self.working
        predictor = self.at.shared @ rows.exog + self.source.times(self.at.modes)
        return (predictor if rows.offset is None else predictor + rows.offset)[:, None]

    @cached_property
    def variances(self) -> Floats:
        """Of each row's linear predictor (N,), given the shared vector."""
        posterior = self.at.posterior()
        return np.sum([posterior[at] * products for at, products in self.source.pairs], axis=0)

    @property
    def shift(self) -> Floats:
        """How far (N,) the skew would move the linear predictor, if the modes followed it."""
        return self.source.times(self.at.times_root(self.at.spherical)[:, 1:].sum(axis=1))


def laplace(
    source: RowModel,
    start: IterationState[RowFit] | None,
    control: OptimizerSettings,
    covariance: Floats | None = None,
) -> IterationState[RowFit]:
    """As `glm.laplace.laplace`, from an earlier state's linear predictor or from the responses."""
    if start is None:
        typical = np.full(
            len(source.weights), np.average(source.rows.endog, weights=source.weights)
        )
        point = families.starting_predictor(source.family, source.rows.endog, typical)[:, None]
    else:
        point = start.point

    def fit(is_tilted: bool) -> IterationState[RowFit]:
        quadratic = source.linearize(point, start.answer if start and is_tilted else None)
        first = source.solve(quadratic, covariance, control)
        return follow(
            lambda quadratic, last: source.solve(quadratic, last.at.covariance, control),
            lambda predictor, last: source.linearize(predictor, last if is_tilted else None),
            IterationState(first, point, quadratic, passes=start.passes if start else 0),
            source.dispersion,
            replace(control, tolerance=control.tolerance / 100),
        )

    return maximum_or_pql(fit)


def observed_root(fit: RowFit) -> Floats | None:
    """As `glm.laplace.observed_root`: a root (p, p), in directions of unit expected covariance."""
    at = fit.at
    model = fit.source.model
    structure = model.structure(at.products)

    def gradients(change: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        design = replace(model.design, start=at.shared + at.shared_root @ change)
        source = replace(fit.source, model=replace(model, design=design, is_held=True))
        there = fit
        for _ in range(3):  # for the modes, for their covariance, and for the gradient there
            quadratic = source.linearize(there.params, there)
            there = source.solve(quadratic, covariance, OptimizerSettings(TINY))
        of_shared = -there.at.shared_score @ at.inverse
        return of_shared, there.at.gradient + structure.penalty_slope(covariance)

    parameters = RootParameters.of(at.covariance, at.information_sums, model.blocks)
    return parameters.shared_root(gradients, len(at.solution))
