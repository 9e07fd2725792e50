"""Threshold 0: every group keeps its own fit, and the shared slopes stay at the median."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.fusion import random_effects
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.iteration import iterate
from molarstats.fusion.median import fill_unvoted
from molarstats.fusion.molar.screen import Screen, estimated_terms
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.groupfit.moderation import OWN_PRIOR_DF, moderated_dispersions
from molarstats.hierarchy.coordinates import Coordinates, is_level
from molarstats.hierarchy.dispersions import Dispersions
from molarstats.hierarchy.glm.iteration import IterationState
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Objective
from molarstats.hierarchy.model import Fit, Model
from molarstats.hierarchy.optimizer import OptimizerSettings


def separate_fits(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    """Nothing is chosen. Groups with a positive threshold of their own are screened by it."""
    threshold = settings.threshold
    assert threshold is not None
    groups = own_groups(fits, np.zeros(fits.n_terms), fits.root)
    basis = groups.coordinates.basis
    first = Screen.around(groups, groups.start, settings.weights)
    median = np.where(first.precision.any(axis=0), basis @ first.center, np.nan)
    median = fill_unvoted(median, fits.quadratic, groups.noise.dispersion)
    groups = replace(groups, start=groups.coordinates.inverse @ median)
    outlying = Screen.around(groups, groups.start, None).beyond(threshold, np.zeros(fits.n_terms))
    if settings.varying is not None:
        outlying &= settings.varying
    model = Model(is_level(fits), Objective(), outlying, None, estimated_terms(outlying, fits))

    def solve(quadratic: Quadratic) -> Fusion:
        fit = Fit.of(groups.at(quadratic), model, OptimizerSettings(1e-12, settings.maxiter))
        unshrunk = replace(model, outlying=with_own_levels(fits, outlying, threshold))
        fusion = random_effects.finished(IterationState(fit, fit.params, converged=True))
        params = replace(fit, model=unshrunk).held().params
        return replace(fusion, params=params, threshold=threshold)

    return iterate(solve, fits, groups.noise.dispersion, settings, relinearize)


def own_groups(fits: GroupFits, shared: Floats, root: Floats) -> Groups:
    """The groups with the noise of their own fits, on centred columns that all may differ in."""
    coordinates = Coordinates.choose(fits, root, np.ones(fits.n_terms, dtype=bool), None)
    dispersions = Dispersions(*moderated_dispersions(fits, OWN_PRIOR_DF), working_independence=True)
    return Groups(fits, coordinates, fits.quadratic, dispersions, coordinates.inverse @ shared)


def with_own_levels(fits: GroupFits, outlying: Bools, threshold: float | Floats) -> Bools:
    """Add the levels to the `outlying` cells (M, d) where threshold 0 asks for separate fits."""
    is_separate = (np.asarray(threshold) == 0) & ~fits.separated & (fits.rank > 0)
    return np.asarray(outlying | (is_separate[:, None] & is_level(fits)))
