"""Laplace's approximation to a GLM's marginal likelihood: its maximum, and its curvature there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from molarstats.arrays import TINY, Floats
from molarstats.groupfit.fits import Quadratic, Relinearize
from molarstats.hierarchy import posterior
from molarstats.hierarchy.dispersions import Dispersions
from molarstats.hierarchy.glm.iteration import Held, IterationState, follow
from molarstats.hierarchy.hessian import RootParameters
from molarstats.hierarchy.model import Fit
from molarstats.hierarchy.optimizer import OptimizerSettings

Renoise = Callable[[Fit, Quadratic], Dispersions]

_GROWTH = 1.5  # in one pass, of 1 plus the variance of the linear predictor between groups


def laplace(
    start: IterationState[Fit],
    relinearize: Relinearize,
    control: OptimizerSettings,
    renoise: Renoise | None = None,
    is_tilted: bool = True,
) -> IterationState[Fit]:
    """Minimise deviance + u' Sigma^-1 u + log det(I + Sigma Z'WZ) at the modes u.

    Each pass takes the deviance's quadratic at the modes, and the tilt: the gradient there of the
    log determinant. Where nothing moves, both objectives have the same, zero, gradient. Without the
    tilt this is penalised quasi-likelihood. `renoise` may also change the noise on the way.
    """

    def solve(quadratic: Quadratic, last: Fit) -> Fit:
        groups = last.groups.at(quadratic)
        if renoise is not None:
            groups = replace(groups, dispersions=renoise(last, quadratic))
        fit = Fit.of(groups, last.model, control, last.covariance)
        weight = max(quadratic.scatter[:, 1].sum() / groups.fits.nobs.sum(), TINY)
        share = trusted_share(np.trace(last.covariance) / weight, np.trace(fit.covariance) / weight)
        if quadratic.tilt is None or share == 1:
            return fit
        nearer = last.covariance + share * (fit.covariance - last.covariance)
        return Fit.of(groups, last.model, replace(control, maxiter=0), nearer)

    def linearize(params: Floats, last: Fit) -> Quadratic:
        return _tilted(relinearize, params, last) if is_tilted else relinearize(params)

    # Many groups that move together move the shared vector by more of its error than of theirs.
    tolerance = control.tolerance * (1.0 if renoise else min(1.0, 10 / len(start.point)))
    dispersion = start.answer.groups.noise.dispersion
    return follow(solve, linearize, start, dispersion, replace(control, tolerance=tolerance))


def maximum_or_pql(fit: Callable[[bool], IterationState[Held]]) -> IterationState[Held]:
    """`fit` with the tilt; failing that, without it, which is not the maximum that was asked for.

    There is none where groups are all but separated, or a mean lies on the edge of its range.
    """
    state = fit(True)
    return state if state.converged else replace(fit(False), converged=False)


def trusted_share(before: float, after: float) -> float:
    """How much of a step in the linear predictor's variance to take.

    The tilt holds near the last covariance. Far from it, it promises a gain without end.
    """
    return min((_GROWTH - 1) * (before + 1) / max(after - before, TINY), 1.0)


def _tilted(relinearize: Relinearize, params: Floats, fit: Fit) -> Quadratic:
    """The rows' information is that at a dispersion of 1, so the posterior's root must be too."""
    dispersion = fit.groups.noise.dispersion[:, None]
    root = fit.groups.coordinates.basis @ posterior.posterior_root(fit.at)
    quadratic = relinearize(params, root / np.sqrt(dispersion)[:, :, None])
    if quadratic.tilt is None:
        return quadratic
    return replace(quadratic, tilt=quadratic.tilt * dispersion)


def predictor_variance(fit: Fit) -> float:
    """The posterior variance of a row's linear predictor, on average over working weights.

    Where it is small the likelihood is as good as quadratic.
    """
    weights = fit.groups.quadratic.scatter[:, 1] / fit.groups.noise.dispersion
    spent = np.vdot(fit.at.information_sums, fit.at.covariance)
    return float(spent / weights.sum()) if weights.any() else 0.0


def observed_root(
    fit: Fit, approximate: Callable[[Fit], Fit], knows_shared: bool = False
) -> Floats | None:
    """A root (d, r) of the shared covariance from the objective's Hessian, as glmer gives it.

    The quadratic's curvature leaves out that the working weights move with every parameter, and
    that the variances are uncertain. `approximate` takes the likelihood anew, at a fit whose
    parameters are held; `knows_shared` says that the curvature in the shared vector is exact.
    """
    rank = len(fit.at.solution)
    block = np.ix_(fit.model.random, fit.model.random)
    structure = fit.model.structure(fit.at.reduced)

    def gradients(change: Floats, moved: Floats) -> tuple[Floats, Floats]:
        covariance = np.zeros_like(fit.covariance)
        covariance[block] = moved
        at = approximate(fit.held(fit.at.shared_root @ change, covariance)).at
        of_shared = -posterior.shared_scores(at).sum(axis=0) @ fit.at.shared_root
        return of_shared, at.gradient + structure.penalty_slope(moved)

    parameters = RootParameters.of(fit.at.covariance, fit.at.information_sums, fit.model.blocks)
    inner = parameters.shared_root(gradients, rank, rank * knows_shared)
    return None if inner is None else fit.groups.coordinates.basis @ fit.at.shared_root @ inner


def laplace_root(fit: Fit, relinearize: Relinearize) -> Floats | None:
    """The `observed_root` of Laplace's approximation, where that has a tilt."""

    def approximate(at: Fit) -> Fit:
        for _ in range(2):  # once for the modes, and again for their covariance
            quadratic = _tilted(relinearize, at.params, at)
            at = Fit.of(at.groups.at(quadratic), at.model, OptimizerSettings(0.0))
        return at

    return None if fit.groups.quadratic.tilt is None else observed_root(fit, approximate)
