"""The fit without one group: by the method itself, or in a few steps from the full fit."""

import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy import linalg

from molarstats.arrays import Bools, Floats
from molarstats.errors import MolarWarning
from molarstats.estimation.constant import changed
from molarstats.estimation.crossvalidation import for_kept
from molarstats.estimation.joint.fitting import at_chosen_model
from molarstats.estimation.joint.maximum import Maximum, Nuisance, Problem
from molarstats.estimation.methods import finitely_fused
from molarstats.estimation.pipeline import Estimation, estimate
from molarstats.fusion.base import Fusion
from molarstats.fusion.molar.candidates import variance_penalty
from molarstats.groupfit.fitting import relinearizer
from molarstats.groupfit.source import MemorySource
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.glm.iteration import IterationState
from molarstats.hierarchy.glm.laplace import laplace
from molarstats.hierarchy.groups import column_means
from molarstats.hierarchy.model import Fit
from molarstats.hierarchy.optimizer import OptimizerSettings
from molarstats.inference.linear import Linear
from molarstats.results.postestimation.groupings import fitted_terms

# The shared vector (d,) of the groups that are kept (M,), and whether its fit converged.
Resumed = Callable[[Bools], tuple[Floats, bool]]

_CONTROL = OptimizerSettings(tolerance=3e-4)


def refitted(estimation: Estimation, kept: Bools) -> Fusion:
    """Run the method on the groups that are `kept` (M,). Least squares needs no rows for that."""
    options = replace(for_kept(estimation.options, kept), cross_validated=None)
    if estimation.fusion.joint is not None or estimation.fusion.quadratic is not None:
        schema = replace(estimation.schema, labels=estimation.schema.labels[kept])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MolarWarning)  # the caller reads `converged`
            return estimate(schema, _source(estimation, kept), options, None).fusion
    inner, change = estimation.with_intercept
    fits = replace(_of_kept(inner.fits, kept), shapes=None)
    if fits.intercept is not None:
        means = column_means(inner.fits.working.root, fits.intercept) * ~is_level(fits)
        lost = inner.fits.weight_sums[~kept] @ (means[~kept] - fits.center)
        fits = replace(fits, center=fits.center - lost / fits.weight_sums.sum())
    return changed(finitely_fused(options.method, fits, options.settings, None), change)


def has_rows(estimation: Estimation) -> bool:
    """Whether a GLM's likelihood can be taken again."""
    return estimation.design is not None and estimation.fits.has_likelihood


def resumed_glm(estimation: Estimation, linear: Linear) -> Resumed | None:
    """For `mixed` at a known dispersion; and for a GLM without rows, which stays linearised."""
    is_plain = estimation.method.trusts_model and np.isinf(estimation.fits.dispersion_df).all()
    if estimation.fusion.quadratic is None or (has_rows(estimation) and not is_plain):
        return None
    covariance = linear.effects.covariance
    random = linear.model.random & ((np.diag(covariance) > 0) | estimation.method.trusts_model)
    model = replace(linear.model, random=random, estimated=linear.pattern.estimated)
    inner, change = estimation.with_intercept

    def shared(kept: Bools) -> tuple[Floats, bool]:
        names = ("fits", "quadratic", "dispersions")
        parts = {name: _of_kept(getattr(linear.groups, name), kept) for name in names}
        own = replace(model, outlying=linear.pattern.outlying[kept])
        fit = Fit.of(replace(linear.groups, **parts), own, _CONTROL, covariance)
        state = IterationState(fit, inner.fusion.params[kept], converged=True)
        if has_rows(estimation):
            source = _source(estimation, kept)
            table = np.vstack([change.T @ source.rows.exog, source.rows.endog])
            relinearize = relinearizer(replace(source, rows=replace(source.rows, table=table)))
            assert relinearize is not None
            is_tilted = linear.groups.quadratic.tilt is not None
            state = laplace(state, relinearize, _CONTROL, None, is_tilted)
        fit = state.answer
        return linear.effects.basis @ fit.working_shared, state.converged and fit.record.converged

    return shared


def joint_maximum(estimation: Estimation, linear: Linear) -> tuple[Maximum, Resumed | None]:
    """The fit of all groupings, again from the rows. `mixed` resumes it with weights of zero."""
    fits = estimation.fits
    every = np.ones(fits.n_groups, dtype=bool)
    source = _source(estimation, every)
    problem = Problem(estimation.schema, source, for_kept(estimation.options, every), fits)
    terms = fitted_terms(estimation)
    model = problem.model(list(terms), linear.effects.reml)
    design = replace(model.design, dispersion=linear.effects.dispersions.variances)
    penalty = 0.0 if estimation.method.trusts_model else variance_penalty(fits)
    model = replace(model, design=design, objective=replace(model.objective, penalty=penalty))
    covariance = linalg.block_diag(*(term.covariance for term in terms))
    nuisance = Nuisance(estimation.schema.family, estimation.fusion.rho)
    maximum = problem.maximize(model, _CONTROL.tolerance, covariance, nuisance)
    if not estimation.method.trusts_model:
        level = is_level(linear.groups.fits)
        return at_chosen_model(problem, maximum, fits, estimation.fusion, level), None

    def shared(kept: Bools) -> tuple[Floats, bool]:
        rows = source.rows
        weights = rows.repeat(kept[rows.groups]) * (1.0 if rows.weights is None else rows.weights)
        left = replace(problem, source=replace(source, rows=replace(rows, weights=weights)))
        model = replace(maximum.model, nobs=float(fits.nobs @ kept))
        found = left.maximize(model, _CONTROL.tolerance, maximum.at.covariance, maximum)
        return found.at.shared, found.record.converged

    return maximum, shared if problem.is_linear or not problem.estimates_dispersion else None


def _source(estimation: Estimation, kept: Bools) -> MemorySource:
    rows = estimation.rows("get_influence").rows
    rows = rows.take_groups(kept[rows.groups])
    rows = replace(rows, groups=np.cumsum(kept)[rows.groups] - 1)
    return MemorySource(rows, int(kept.sum()), estimation.schema.family)


def _of_kept(record: Any, kept: Bools) -> Any:
    """A dataclass whose arrays by group hold only those `kept`."""
    names = {field.name for field in fields(record)} - {"center", "constant", "prior"}
    values = {name: getattr(record, name) for name in names}
    return replace(record, **{k: v[kept] for k, v in values.items() if isinstance(v, np.ndarray)})
