"""The plain mixed model: one dispersion, random effects as asked, and no outlying cells."""

from dataclasses import replace
from functools import partial

import numpy as np

from molarstats.arrays import Floats
from molarstats.fusion import random_effects
from molarstats.fusion.base import Fusion, Settings
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.groupfit.likelihoods import pearson_excess
from molarstats.groupfit.noise import own_or_pooled
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.dispersions import Dispersions, is_estimated
from molarstats.hierarchy.glm.iteration import IterationState
from molarstats.hierarchy.glm.laplace import (
    laplace,
    laplace_root,
    maximum_or_pql,
    predictor_variance,
)
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Objective
from molarstats.hierarchy.model import Fit, Model
from molarstats.hierarchy.optimizer import OptimizerSettings
from molarstats.hierarchy.posterior import mode_scores

TOLERANCE = 1e-9  # in deviance, which leaves estimates within 1e-4 standard errors
# With less variance of the linear predictor, the expected curvature is within 0.1% of the observed.
SHARP = 2e-3
_SHAPES = ("full", "diagonal", "level")


def mixed(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    if settings.held is not None:
        return random_effects.finished(random_effects.for_new_groups(fits, settings, relinearize))
    if fits.infers_dispersion:  # one dispersion would rescale the covariances that were given
        fits = fits.with_known_dispersion(own_or_pooled(fits)[0])
    fusion = _fitted(fits, settings, relinearize)
    assert fusion.normal is not None
    if fusion.converged or settings.variation not in (None, "auto"):
        return fusion
    # The shape was left to us, and the data may be too thin to give this one a maximum.
    for simpler in _SHAPES[_SHAPES.index(fusion.normal.variation) + 1 :]:
        if (other := _fitted(fits, replace(settings, variation=simpler), relinearize)).converged:
            return other
    return fusion


def _fitted(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    if settings.variation == "diagonal":  # lme4's model: the centred columns as they are
        settings = replace(settings, parents=None)
    groups, point = random_effects.first_groups(fits, settings, relinearize, is_single=True)
    model, variation = plain_model(groups, settings, relinearize)
    groups = replace(groups, coordinates=replace(groups.coordinates, varying=model.random))
    control = OptimizerSettings(TOLERANCE, settings.maxiter, settings.progress)
    state = IterationState(Fit.of(groups, model, control), point, converged=True)
    root = None
    if relinearize is not None:
        renoise = _dispersions if is_estimated(fits) else None
        state = maximum_or_pql(partial(laplace, state, relinearize, control, renoise))
        root = _shared_root(state.answer, relinearize, control)
    fusion = random_effects.finished(state)
    assert fusion.normal is not None
    return replace(fusion, normal=replace(fusion.normal, variation=variation), shared_root=root)


def plain_model(
    groups: Groups, settings: Settings, relinearize: Relinearize | None
) -> tuple[Model, str]:
    """The model that the settings ask for, and the name of its covariance's shape."""
    fits = groups.fits
    terms = groups.coordinates.varying
    variation = _variation(settings.variation, int(terms.sum()), fits.n_groups)
    reml = relinearize is None if settings.reml is None else settings.reml
    objective = Objective(reml, random_effects.estimates_scale(fits, relinearize))
    penalty = 0.0 if variation == "full" else None
    return Model(
        is_level(fits) if variation == "level" else terms, objective, None, penalty
    ), variation


def _dispersions(fit: Fit, quadratic: Quadratic) -> Dispersions:
    """The dispersion that maximises Laplace's approximation; Pearson's without a likelihood.

    With Sigma / dispersion held, neither the modes u nor the determinant move. What is left to
    minimise is (deviance + dispersion u' Sigma^-1 u) / dispersion + C(dispersion), less the log of
    the dispersion for each shared coefficient under REML.
    """
    fits = fit.groups.fits
    pearson = fit.joint_dispersions(quadratic, is_single=True)
    scores = mode_scores(fit.at)
    deviance = quadratic.deviance(fit.params).sum(keepdims=True)
    deviance += np.vdot(scores @ fit.at.covariance, scores) * fit.groups.noise.dispersion[0]
    if fits.shapes is None or not random_effects.estimates_scale(fits, None) or not deviance > 0:
        return pearson
    best = fits.shapes.best_dispersion(deviance, fit.model.objective.reml * len(fit.at.solution))
    return pearson.scaled(best[0] / pearson.variances[0])


def _shared_root(fit: Fit, relinearize: Relinearize, control: OptimizerSettings) -> Floats | None:
    """From the observed Hessian; at Pearson's dispersion if the likelihood's is too small."""
    groups = fit.groups
    excess = pearson_excess(groups.fits, groups.quadratic, fit.params, groups.noise.dispersion)
    if excess == 1 or groups.fits.noise is not None:
        return laplace_root(fit, relinearize) if predictor_variance(fit) > SHARP else None
    groups = replace(groups, dispersions=groups.dispersions.scaled(excess))
    return groups.coordinates.basis @ Fit.of(groups, fit.model, control).at.shared_root


def _variation(asked: str | None, n_varying: int, n_groups: int) -> str:
    """Left to us, terms are correlated if the groups outnumber the covariance's parameters."""
    if asked == "full":
        random_effects.check_correlated(n_varying)
    if asked not in (None, "auto"):
        return str(asked)
    is_small = n_varying <= random_effects.MOST_CORRELATED
    return "full" if is_small and n_varying * (n_varying + 1) / 2 < n_groups else "diagonal"
