"""The maximum of the joint likelihood, with any rho, dispersion or alpha that it also has."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import Floats
from molarstats.deferred import sm_families
from molarstats.design.limits import allowed_memory, in_bytes
from molarstats.design.response import Family
from molarstats.design.rows import GroupedRows
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, name_some, quote
from molarstats.estimation import turns
from molarstats.estimation.joint.terms import Columns
from molarstats.estimation.methods import METHODS
from molarstats.estimation.options import Options
from molarstats.estimation.serial import profile_rho
from molarstats.groupfit import families
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.likelihoods import exact_constant
from molarstats.groupfit.serial import Rho, Series
from molarstats.groupfit.source import MemorySource, RowSource, Totals
from molarstats.hierarchy.dispersions import Dispersions, is_overdispersed
from molarstats.hierarchy.glm.iteration import IterationState
from molarstats.hierarchy.joint.design import Design, Layout, Term
from molarstats.hierarchy.joint.laplace import RowFit, RowModel, laplace
from molarstats.hierarchy.joint.marginal import JointMarginal
from molarstats.hierarchy.joint.model import JointModel, Summed
from molarstats.hierarchy.marginal import Objective
from molarstats.hierarchy.optimizer import OptimizerSettings, Record
from molarstats.partitioned.source import PartitionSource

_NO_NOISE = 1e-11  # relative to the residual variance that ignores further groupings


@dataclass(frozen=True)
class Nuisance:
    """The family with any alpha, any rho, and a GLM's last iteration."""

    family: Family | None
    rho: Rho | None = None
    state: IterationState[RowFit] | None = None
    log_alpha_error: float | None = None


@dataclass(frozen=True, kw_only=True)
class Maximum(Nuisance):
    """A fitted `model`. `summed` reaches its linear rows, which for a GLM are the working ones."""

    model: JointModel
    at: JointMarginal
    record: Record
    summed: Summed

    @property
    def dispersion(self) -> Floats:
        """Each main group's (M,)."""
        return self.model.design.dispersion * self.at.scale

    @property
    def covariance(self) -> Floats:
        return self.at.covariance * self.at.scale

    def with_expected_weights(self) -> "Maximum":
        """Fisher scoring's working model at these variances; its residuals are Pearson's."""
        if self.state is None or not families.takes_observed(self.family):
            return self
        source = self.state.answer.source
        quadratic = source.linearize(self.state.answer.params, None)
        fit = source.solve(quadratic, self.at.covariance, OptimizerSettings(0.0, maxiter=0))
        return replace(self, at=fit.at, summed=lambda function: function(fit.working))


@dataclass(frozen=True)
class Problem:
    """The rows, and the `plain` own fits, which ignore the further groupings."""

    schema: Schema
    source: RowSource
    options: Options
    plain: GroupFits

    def summed(self, function: Callable[[GroupedRows], tuple]) -> tuple:
        assert isinstance(self.source, MemorySource | PartitionSource)
        return self.source.summed(function)

    @cached_property
    def totals(self) -> Totals:
        return self.source.totals()

    @cached_property
    def columns(self) -> Columns:
        return Columns.of(self.schema, self.summed)

    @property
    def is_linear(self) -> bool:
        return families.is_linear(self.schema.family)

    @property
    def estimates_dispersion(self) -> bool:
        scale = self.options.scale
        return isinstance(scale, str) or (
            scale is None and not families.has_unit_dispersion(self.schema.family)
        )

    @property
    def assumes_dispersion(self) -> bool:
        return self.options.scale is None and not self.estimates_dispersion

    def model(self, terms: list[Term], reml: bool) -> JointModel:
        """With one dispersion, unless they were given."""
        basis, start = self.columns.shared_basis()
        scale = self.options.scale
        dispersion = scale if isinstance(scale, np.ndarray) else np.ones(len(self.schema.labels))
        if self.estimates_dispersion:  # so that the engine's scale is free of the response's units
            dispersion = dispersion * Dispersions.own(self.plain, True).variances.mean()
        design = Design(tuple(terms), basis, start * self.is_linear, dispersion)
        layout = Layout.of(design, self.summed(design.meetings)[0], self._check_memory)
        objective = Objective(reml, self.is_linear and self.estimates_dispersion)
        return JointModel(design, layout, objective, float(self.totals.nobs.sum()))

    def maximize(
        self,
        model: JointModel,
        tolerance: float,
        start: Floats | None = None,
        last: Nuisance | None = None,
    ) -> Maximum:
        """From a covariance `start`. A `last` fit supplies rho and the family as they are."""
        settings = self.options.settings
        control = OptimizerSettings(tolerance, settings.maxiter, settings.progress)
        if not self.is_linear:
            return self._of_glm(model, control, start, last)
        rho = last.rho if last else None
        if self.schema.ar1 is not None and rho is None:
            starts = [start]

            def deviance(value: float) -> float:
                trial = replace(model, design=replace(model.design, rho=value))
                at = trial.fit(
                    trial.products(self.summed), replace(control, tolerance=1e-5), starts[-1]
                )[0]
                starts.append(at.covariance)
                return at.deviance

            assert isinstance(self.source, MemorySource)
            rho = profile_rho(self.schema, Series.of(self.source.rows), deviance)
            start = starts[-1]
        model = replace(model, design=replace(model.design, rho=rho.estimate if rho else None))
        at, record = model.fit(model.products(self.summed), control, start)
        if last is None and model.objective.estimates_scale:
            self._check_noise(at.scale * model.design.dispersion[0])
        return Maximum(
            self.schema.family, rho, model=model, at=at, record=record, summed=self.summed
        )

    def _of_glm(
        self,
        model: JointModel,
        control: OptimizerSettings,
        start: Floats | None,
        last: Nuisance | None,
    ) -> Maximum:
        family = self.schema.family if last is None else last.family
        assert isinstance(self.source, MemorySource) and family is not None
        rows = RowModel.of(model, self.source.rows, family)
        states = [laplace(rows, last.state if last else None, control, start)]

        def objective_at(point: float) -> Callable[[float], float]:
            source = self._at(states[-1].answer.source, point)
            states.append(laplace(source, states[-1], control, states[-1].answer.at.covariance))
            return self._objective(states[-1].answer)

        converged = True
        error = last.log_alpha_error if last else None
        if last is None and self.options.estimates_alpha:
            shape = turns.estimate_alpha(objective_at, self.totals)
            converged = shape.converged
            error = shape.log_error
            del states[len(states) - (not shape.is_poisson) :]  # that one was for the error
        elif last is None and (first := self.pearson(states[-1].answer)) is not None:
            point = np.log(first)
            converged = turns.fixed_point(objective_at, point, point + np.array([-20.0, 20.0]))[1]
        state = states[-1]
        fit = state.answer
        converged = converged and state.converged and fit.record.converged
        record = replace(fit.record, converged=converged, linearizations=state.passes)
        nuisance = fit.source.family, None, state, error
        return Maximum(
            *nuisance,
            model=fit.source.model,
            at=fit.at,
            record=record,
            summed=lambda function: function(fit.working),
        )

    def _at(self, source: RowModel, point: float) -> RowModel:
        """At this log of alpha, or else of the dispersion."""
        if self.options.estimates_alpha:
            return replace(source, family=sm_families.NegativeBinomial(alpha=float(np.exp(point))))
        dispersion = np.full(len(self.schema.labels), np.exp(point))
        design = replace(source.model.design, dispersion=dispersion)
        return replace(source, model=replace(source.model, design=design))

    def pearson(self, fit: RowFit) -> float | None:
        """Pearson's dispersion; None where the family has its own, unless that is clearly low."""
        source = fit.source
        rows = source.rows
        terms = families.row_terms(source.family, rows.endog, fit.params[:, 0])
        spent = fit.variances @ (fit.working.weights / source.dispersion) + len(fit.at.solution)
        df = max(source.model.nobs - float(spent), 1.0)
        squares = terms.deviance if self.options.scale == "dev" else terms.pearson**2
        pearson = float(source.weights @ squares / df)
        if self.estimates_dispersion:
            return pearson
        is_binary = families.is_binomial(source.family) and rows.weights is None
        is_allowed = METHODS[self.options.method].allows_overdispersion
        is_open = is_allowed and self.options.scale is None and not is_binary
        return pearson if is_open and is_overdispersed(pearson * df, df) else None

    def _objective(self, fit: RowFit) -> Callable[[float], float]:
        """Laplace's approximation by the log of alpha or of the dispersion, near this fit.

        It is the rows' deviance and constant, plus sum(h w - 2 shift score) for the variances h:
        the log determinant, and its change as the modes move. A quasi-likelihood has Pearson's.
        """
        if families.has_unit_dispersion(fit.source.family) and not self.options.estimates_alpha:
            pearson = np.log(self.pearson(fit) or 1.0)
            return lambda point: fit.source.model.nobs * (point - pearson) ** 2
        rows = fit.source.rows
        shift = fit.shift
        variances = fit.variances * families.laplace_ratio(
            fit.source.family, rows.endog, fit.params[:, 0]
        )

        def objective(point: float) -> float:
            source = self._at(fit.source, point)
            terms = families.row_terms(source.family, rows.endog, fit.params[:, 0])
            moved = terms.root_weight * (variances * terms.root_weight - 2 * shift * terms.pearson)
            dispersion = source.model.design.dispersion
            constant = exact_constant(source.family, rows, dispersion)
            return float(source.weights @ (terms.deviance + moved) / dispersion[0] + constant)

        return objective

    def _check_noise(self, dispersion: float) -> None:
        """Without noise the likelihood has no maximum; near that, rounding hides it."""
        plain = self.plain
        if dispersion * plain.nobs.sum() < _NO_NOISE * plain.pearson[~plain.perfect].sum():
            raise MolarError(
                f"The terms and groupings explain {quote(self.schema.response_name)} exactly, so "
                "no residual is left. If it is measured once for each level of "
                f"{name_some(each.name for each in self.schema.further)}, keep one row a level "
                "and remove that grouping."
            )

    def _check_memory(self, width: int, needed: float) -> None:
        allowed = self.options.settings.memory_limit or allowed_memory()
        if needed > allowed:
            sizes = [f"{each.name} ({len(each.labels):,} levels)" for each in self.schema.further]
            raise MolarError(
                f"Crossing {self.schema.main_name} ({len(self.schema.labels):,} levels) with "
                f"{', '.join(sizes)} leaves {width:,} random effects that are all tied together. "
                f"That needs about {in_bytes(needed)} of memory, over the limit of "
                f"{in_bytes(allowed)}. Remove slopes or a grouping, or merge rare levels. "
                "To go ahead anyway, raise memory_limit= (in bytes)."
            )
