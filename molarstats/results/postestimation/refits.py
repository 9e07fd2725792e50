"""The same model without one group: its derivatives, and a refit in a few steps from the full fit.

What the data chose stays chosen: the shape of the covariance, and the outlying cells.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from molarstats.arrays import Bools, Floats
from molarstats.design.rows import GroupedRows
from molarstats.estimation.joint.fitting import FLAT
from molarstats.estimation.joint.maximum import Nuisance, Problem
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.molar.candidates import CORRELATION_PENALTY, pilot, variance_penalty
from molarstats.groupfit.fits import Quadratic
from molarstats.groupfit.fitting import relinearizer
from molarstats.groupfit.source import MemorySource
from molarstats.hierarchy import curvature, posterior
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.dispersions import Dispersions
from molarstats.hierarchy.glm import driver, iteration, laplace, quadrature
from molarstats.hierarchy.marginal import Marginal
from molarstats.hierarchy.model import Fit, Model
from molarstats.hierarchy.optimizer import OptimizerSettings
from molarstats.inference.linear import Linear
from molarstats.inference.sandwich import Sandwich
from molarstats.linalg.roots import apply, row_squares
from molarstats.results.postestimation.groupings import fitted_terms

_CONTROL = OptimizerSettings(tolerance=3e-4, maxiter=15)


@dataclass(frozen=True)
class Derivatives:
    """For the n parameters of the random effects' covariance.

    Attributes
    ----------
    held : (M, d)
        What each group adds to the shared vector while they are held.
    gradients, hessian : (M, n) and (n, n)
        What each group adds to the deviance's gradient in them, and its curvature.
    slopes : (d, n)
        How the shared vector falls with them.
    is_free : (n,)
        Those that are not at zero.
    """

    held: Floats
    gradients: Floats
    hessian: Floats
    slopes: Floats
    is_free: Bools


def with_variances_held(at: Marginal) -> tuple[Floats, Floats]:
    """(I - A)^-1 g (M, r) and that inverse, for a group's score g and share A of information."""
    sandwich = Sandwich.of(at)
    inverse = np.linalg.inv((1 + 1e-10) * np.eye(len(at.solution)) - sandwich.leverage)
    return apply(inverse, sandwich.scores), inverse


class Refits:
    """With one grouping. Without its rows, a GLM stays linearised."""

    def __init__(self, estimation: Estimation, linear: Linear) -> None:
        self.estimation = estimation
        self.linear = linear
        self.groups = linear.groups
        self.settings = replace(estimation.options.settings, progress=False)
        self.is_chosen = not estimation.method.trusts_model
        model = replace(linear.model, estimated=linear.pattern.estimated)
        if self.is_chosen:
            objective = replace(model.objective, penalty=variance_penalty(self.groups.fits))
            model = replace(model, objective=objective)
            if linear.effects.variation == "level":
                model = replace(model, random=is_level(self.groups.fits))
            elif model.correlation_penalty is not None:
                model = replace(model, correlation_penalty=CORRELATION_PENALTY * model.random.sum())
        self.model = model
        is_linearised = estimation.fusion.quadratic is not None and estimation.fits.has_likelihood
        self.rows = estimation.design.rows if is_linearised and estimation.design else None
        if self.rows is not None and estimation.fusion.sites is not None:
            # Outlying cells take the mixture's place, which moves the point of linearisation.
            whole = self._fit(np.ones(self.groups.fits.n_groups, dtype=bool))
            self.linear = replace(linear, groups=whole.groups, pattern=whole.pattern)
            self.groups = whole.groups

    def derivatives(self) -> Derivatives:
        at = self.linear.at
        held = with_variances_held(at)[0]
        structure = self.model.structure(at.reduced)
        scores = at.scores[:, :, 0]
        deleted = scores + apply(at.overlap.swapaxes(1, 2), held)
        shares = at.information - deleted[:, :, None] * deleted[:, None, :]
        if at.objective.estimates_scale:
            floors = self.groups.quadratic.floor / self.groups.noise.dispersion
            excess = floors + row_squares(Sandwich.of(at).residual[:, :, 0]) - self.groups.fits.nobs
            shares += np.multiply.outer(excess / at.df, scores.T @ scores)
        moves = np.tensordot(at.overlap, scores, (0, 0))
        slopes = np.array([structure.sums(move + move.T) / 2 for move in moves])
        return Derivatives(
            held @ self.linear.shared_root.T,
            np.array([structure.sums(share) for share in shares]) + 2 * held @ slopes,
            curvature.step_curvature(at, structure, 0.0),
            self.linear.shared_root @ slopes,
            structure.sums(np.outer(np.diag(at.covariance), np.diag(at.covariance))) > 0,
        )

    def shared(self, kept: Bools) -> Floats:
        """The shared vector (d,) of the groups that are `kept` (M,)."""
        basis = self.linear.effects.basis
        return basis @ self._fit(kept).working_shared[: len(basis)]

    def _fit(self, kept: Bools) -> Fit:
        groups = self.groups
        groups = replace(
            groups,
            fits=_of_kept(groups.fits, kept),
            quadratic=_of_kept(groups.quadratic, kept),
            dispersions=_of_kept(replace(groups.dispersions, variances=self._noise(kept)), kept),
        )
        model = replace(self.model, outlying=self.linear.pattern.outlying[kept])
        fit = Fit.of(groups, model, _CONTROL, self.linear.effects.covariance)
        return fit if self.rows is None else self._followed(fit, self.rows, kept)

    def _followed(self, fit: Fit, rows: GroupedRows, kept: Bools) -> Fit:
        """Go on to a GLM's likelihood, by the approximation that the full fit took."""
        inner, change = self.estimation.with_intercept
        groups = fit.groups
        rows = rows.take_groups(kept[rows.groups])
        table = np.vstack([change.T @ rows.exog, rows.endog])
        rows = replace(rows, table=table, groups=np.cumsum(kept)[rows.groups] - 1)
        relinearize = relinearizer(MemorySource(rows, groups.fits.n_groups, inner.schema.family))
        assert relinearize is not None
        state = iteration.IterationState(fit, inner.fusion.params[kept])
        is_tilted = groups.quadratic.tilt is not None
        is_rough = self.is_chosen and laplace.predictor_variance(fit) > driver.ROUGH
        if is_tilted or not is_rough or (fit.model.random != is_level(groups.fits)).any():
            return laplace.laplace(state, relinearize, _CONTROL, None, is_tilted).answer

        def solve(quadratic: Quadratic, last: Fit) -> Fit:
            return Fit.of(groups.at(quadratic), last.model, _CONTROL, last.covariance)

        matched = partial(quadrature.matched, relinearize)
        return iteration.follow(solve, matched, state, groups.noise.dispersion, _CONTROL).answer

    def _noise(self, kept: Bools) -> Floats:
        """The dispersions (M,), moved in proportion to their estimates from the `kept` groups."""
        variances = self.groups.dispersions.variances.copy()
        variances[kept] *= self._estimated_noise(kept) / self._first_noise[kept]
        return variances

    @cached_property
    def _first_noise(self) -> Floats:
        return self._estimated_noise(np.ones(self.groups.fits.n_groups, dtype=bool))

    def _estimated_noise(self, kept: Bools) -> Floats:
        fits = _of_kept(self.groups.fits, kept)
        if self.is_chosen and self.estimation.fusion.quadratic is None:
            return pilot(fits, self.settings, None).answer.groups.dispersions.variances
        quadratic = _of_kept(self.groups.quadratic, kept)
        spent = posterior.spent_df(self._widest.at, self.groups.fits.nobs)[kept]
        params = self._widest.params[kept]
        return Dispersions.joint(fits, quadratic, params, spent, not self.is_chosen).variances

    @cached_property
    def _widest(self) -> Fit:
        """The fit whose residuals give the noise: as in `pilot`, every term varies."""
        model = Model(self.linear.effects.varying, self.model.objective)
        return Fit.of(self.groups, model, _CONTROL, self.linear.effects.covariance)


class JointRefits(Refits):
    """With all groupings together, from the rows. A group is left out by weights of zero."""

    def __init__(self, estimation: Estimation, linear: Linear) -> None:
        super().__init__(estimation, linear)
        schema = estimation.schema
        rows = estimation.rows("get_influence").rows
        self.source = MemorySource(rows, len(schema.labels), schema.family)
        options = replace(estimation.options, settings=self.settings)
        self.problem = Problem(schema, self.source, options, estimation.fits)
        terms = fitted_terms(estimation)
        model = self.problem.model(list(terms), linear.effects.reml)
        design = replace(model.design, dispersion=linear.effects.dispersions.variances)
        varying = linear.effects.varying
        cells = None
        if (sites := estimation.fusion.sites) is not None:
            design = design.with_main_means(sites[:, varying, 0])
            cells = sites[:, varying, 1]
        elif linear.pattern.blocks:  # outlying cells get an all but flat prior
            cells = np.where(linear.pattern.outlying, FLAT / linear.pattern.information, 0.0)
            cells = cells[:, varying]
        model = replace(
            model,
            design=design,
            cells=cells,
            objective=replace(model.objective, penalty=self.model.objective.penalty),
            correlation_penalty=self.model.correlation_penalty or 0.0,
        )
        covariance = linalg.block_diag(*(term.covariance for term in terms))
        nuisance = Nuisance(schema.family, estimation.fusion.rho)
        self.maximum = self.problem.maximize(model, _CONTROL.tolerance, covariance, nuisance)

    def shared(self, kept: Bools) -> Floats:
        rows = self.source.rows
        weights = rows.repeat(kept[rows.groups]) * (1.0 if rows.weights is None else rows.weights)
        source = replace(self.source, rows=replace(rows, weights=weights))
        model = self.maximum.model
        design = replace(model.design, dispersion=self._noise(kept))
        model = replace(model, design=design, nobs=float(self.groups.fits.nobs @ kept))
        start = self.maximum.at.covariance
        problem = replace(self.problem, source=source)
        return problem.maximize(model, _CONTROL.tolerance, start, self.maximum).at.shared

    def derivatives(self) -> Derivatives:
        """The infinitesimal jackknife, but exact in a group's own effects and its leverage.

        Leaving a group out is like subtracting from its responses their residual d, in which its
        own effects count as noise. That moves the shared vector by d' V^-1 X, and the gradient by
        2 d' P v, for the working variates v (Gilmour, Thompson and Cullis 1995).
        """
        at = self.maximum.at
        design = at.design
        rows = self.maximum.summed(lambda working: (working,))[0]
        response = rows.endog if rows.offset is None else rows.endog - rows.offset
        effects, table = design.weighted(rows, np.column_stack([rows.exog.T, response]))
        residual = table @ np.append(-at.shared, 1.0) - effects @ at.modes
        is_own = np.repeat([t.is_main or t.is_nested for t in design.terms], np.diff(design.firsts))
        deleted = residual + effects @ (at.times_root(at.spherical)[:, 0] * is_own)
        scores = effects.T @ residual
        moves, shares = self._by_parameter(scores)

        root = design.basis @ at.inverse
        columns = table[:, :-1] @ root
        table = np.hstack([columns, effects @ moves])
        table -= effects @ at.times_root(at.factor.solve(at.times_root(effects.T @ table, True)))
        slopes = columns.T @ table[:, root.shape[1] :]
        sums = rows.sum(np.vstack([table.T, residual]) * deleted).T[np.argsort(rows.groups)]
        held, along, squares = np.split(sums, [root.shape[1], -1], axis=1)
        gradients = shares - 2 * (along - held @ slopes) / at.scale
        if at.objective.estimates_scale:
            excess = squares / at.scale - self.groups.fits.nobs[:, None]
            gradients += excess * (scores @ moves) / (at.df * at.scale)

        given = self.linear.at
        leverage = with_variances_held(given)[0] - Sandwich.of(given).scores
        structure = self.maximum.model.structure(at.products)
        return Derivatives(
            (held - held.mean(axis=0)) @ root.T + leverage @ self.linear.shared_root.T,
            gradients - gradients.mean(axis=0),
            at.curvature(structure),
            root @ slopes,
            structure.sums(np.outer(np.diag(at.covariance), np.diag(at.covariance))) > 0,
        )

    def _by_parameter(self, scores: Floats) -> tuple[Floats, Floats]:
        """E s (Q, n) for each parameter's change E; and tr(E I) + s'E s (M, n) of own levels."""
        at = self.maximum.at
        design = at.design
        rows = self.source.rows
        first, second = self.maximum.model.structure(at.products).entries
        moves = np.zeros((len(scores), len(first)))
        shares = np.zeros((len(design.dispersion), len(first)))
        for k, (term, span) in enumerate(zip(design.terms, design.spans, strict=True)):
            score = design.split(scores[:, None])[k][:, :, 0]
            parents = np.zeros(term.n_levels, dtype=int)
            parents[design.parts(rows)[k].codes] = rows.repeat(rows.groups)
            for n in np.flatnonzero((span.start <= first) & (first < span.stop)):
                entry = [first[n] - span.start, second[n] - span.start]
                design.split(moves)[k][:, entry, n] = score[:, entry[::-1]]
                if term.is_main or term.is_nested:
                    each = at.information[k][:, *entry] + score[:, entry].prod(axis=1) / at.scale
                    shares[:, n] = np.bincount(parents, each * len(set(entry)), len(shares))
        return moves, shares


def _of_kept(record: Any, kept: Bools) -> Any:
    """A dataclass whose arrays by group hold only those `kept`."""
    names = {field.name for field in fields(record)} - {"center", "constant", "prior"}
    values = {name: getattr(record, name) for name in names}
    return replace(record, **{k: v[kept] for k, v in values.items() if isinstance(v, np.ndarray)})
