"""Take a fit to the maximum of its marginal likelihood, by the best approximation that holds."""

from dataclasses import dataclass, replace
from functools import partial

from molarstats.arrays import Floats
from molarstats.groupfit.fits import Quadratic, Relinearize
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.glm.iteration import IterationState, follow
from molarstats.hierarchy.glm.laplace import (
    Renoise,
    laplace,
    laplace_root,
    observed_root,
    predictor_variance,
)
from molarstats.hierarchy.glm.quadrature import matched
from molarstats.hierarchy.model import Fit
from molarstats.hierarchy.optimizer import OptimizerSettings

MOST_PASSES = 25  # after which an approximation is taken to have no maximum
ROUGH = 0.25  # the variance of the linear predictor beyond which Laplace's approximation is rough


@dataclass(frozen=True)
class Maximum:
    """The last `state`, the posterior `modes` (M, d), and any root of the observed covariance."""

    state: IterationState[Fit]
    modes: Floats
    shared_root: Floats | None = None
    by_quadrature: bool = False


def maximize(
    start: IterationState[Fit], relinearize: Relinearize | None, control: OptimizerSettings
) -> Maximum:
    """Least squares needs no approximation. A GLM takes Laplace's, or quadrature if it can."""
    fit = start.answer
    if relinearize is None:
        if fit.record.remaining > control.tolerance:
            fit = fit.continued(control, fit.model.correlation_penalty)
        return Maximum(replace(start, answer=fit, converged=True), fit.params)
    state = laplace_or_pql(start, relinearize, control)
    fit = state.answer
    # A bandit's prior on the shared vector has no part in an observed Hessian.
    if predictor_variance(fit) <= ROUGH or fit.groups.shared_precision:
        return Maximum(state, fit.params)
    integrated = _by_quadrature(state, relinearize, control)
    return integrated or Maximum(state, fit.params, laplace_root(fit, relinearize))


def laplace_or_pql(
    start: IterationState[Fit],
    relinearize: Relinearize,
    control: OptimizerSettings,
    renoise: Renoise | None = None,
) -> IterationState[Fit]:
    """Laplace's approximation has no maximum where groups are all but separated.

    Penalised quasi-likelihood (Breslow and Clayton 1993) then takes its place.
    """
    state = laplace(start, relinearize, _brief(control), renoise)
    if state.converged and state.answer.record.converged:  # the variances may still be rising
        return state
    return laplace(replace(start, passes=state.passes), relinearize, control, renoise, False)


def _by_quadrature(
    start: IterationState[Fit], relinearize: Relinearize, control: OptimizerSettings
) -> Maximum | None:
    """None unless the level alone varies, and the rule has nodes enough for its variance."""
    groups = start.answer.groups
    has_interior_modes = groups.quadratic.tilt is not None or groups.fits.are_proportions
    is_plain = has_interior_modes and groups.shape is None
    if not is_plain or (start.answer.model.random != is_level(groups.fits)).any():
        return None

    def solve(quadratic: Quadratic, last: Fit) -> Fit:
        return Fit.of(groups.at(quadratic), last.model, control, last.covariance)

    def approximate(fit: Fit) -> Fit:
        return Fit.of(fit.groups.at(matched(relinearize, fit.params, fit)), fit.model, control)

    first = replace(start, quadratic=None)
    fine = replace(_brief(control), tolerance=10 * control.tolerance / len(start.point))
    state = follow(solve, partial(matched, relinearize), first, groups.noise.dispersion, fine)
    if not state.converged:
        return None
    # The fit's own coefficients are posterior means. The modes predict better.
    held = IterationState(state.answer.held(), start.point)
    modes = laplace(held, relinearize, control, is_tilted=False)
    root = observed_root(state.answer, approximate, knows_shared=True)
    return Maximum(replace(state, converged=modes.converged), modes.answer.params, root, True)


def _brief(control: OptimizerSettings) -> OptimizerSettings:
    return replace(control, maxiter=min(control.maxiter, MOST_PASSES))
