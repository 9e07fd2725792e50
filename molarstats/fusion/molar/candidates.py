"""Fit the candidate models: slopes common but for outlying cells, or random slopes."""

from dataclasses import dataclass, replace

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.fusion import random_effects
from molarstats.fusion.base import Settings
from molarstats.fusion.molar.criterion import criterion
from molarstats.fusion.molar.screen import Screen, estimated_terms, forward_step
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.dispersions import is_estimated
from molarstats.hierarchy.glm.driver import laplace_or_pql
from molarstats.hierarchy.glm.iteration import IterationState
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Objective
from molarstats.hierarchy.model import Fit, Model
from molarstats.hierarchy.moderators import with_column_means
from molarstats.hierarchy.optimizer import OptimizerSettings

ROUGH = 0.1  # in deviance: near enough to a minimum to choose between models
_MOSTLY_OWN = 0.8  # if the own fits keep this share of the rows as residuals, they set the noise
CORRELATION_PENALTY = 0.5  # in groups, for each varying term
# In deviance, for groups that vary as much as one trial does. With a few binary rows a group, the
# likelihood alone may rise without end.
_BINOMIAL_PENALTY = 0.25


@dataclass(frozen=True)
class Pilot:
    """The noise and approximation that all candidates share, and the `fit` that gave them."""

    groups: Groups
    model: Model
    fit: Fit | None = None

    @property
    def shared(self) -> Floats:
        return self.groups.start if self.fit is None else self.fit.working_shared


def pilot(
    fits: GroupFits, settings: Settings, relinearize: Relinearize | None
) -> IterationState[Pilot]:
    """Let every term vary, so that no difference between groups passes for noise.

    No fit is needed where the own fits give the noise, and a median for every term.
    """
    groups, point = random_effects.first_groups(fits, settings, relinearize)
    # The likelihood would scale a bandit's prior along with the noise.
    has_scale = random_effects.estimates_scale(fits, relinearize) and not settings.shared_precision
    model = Model(groups.coordinates.varying, Objective(True, has_scale, variance_penalty(fits)))
    # A given threshold is in the own fits' standard errors.
    learns_noise = is_estimated(fits) and settings.threshold is None
    lacks_noise = learns_noise and fits.df_resid.sum() < _MOSTLY_OWN * fits.nobs.sum()
    if relinearize is None and not lacks_noise and model.random.all():
        return IterationState(Pilot(groups, model), point)
    control = OptimizerSettings(ROUGH, settings.maxiter, settings.progress)
    fit = Fit.of(groups, model, replace(control, tolerance=ROUGH * max(fits.n_groups / 100, 1)))
    state = IterationState(fit, point)
    if relinearize is not None:
        state = laplace_or_pql(state, relinearize, control, Fit.joint_dispersions)
        fit = state.answer
    elif learns_noise:
        groups = replace(groups, dispersions=fit.joint_dispersions(groups.quadratic))
        fit = Fit.of(groups, model, control, fit.covariance * fit.at.scale)
    return state.at(Pilot(fit.groups, model, fit))


def variance_penalty(fits: GroupFits) -> float:
    """`Objective.penalty`: a weak half-normal prior for proportions, in units of one trial."""
    return fits.are_proportions * _BINOMIAL_PENALTY * fits.nobs.sum() / fits.weight_sums.sum()


def candidates(start: Pilot, screen: Screen, settings: Settings, with_means: bool) -> list[Fit]:
    """Every model that the settings allow. `with_means` lets levels follow their column means."""
    control = OptimizerSettings(ROUGH, settings.maxiter, settings.progress)
    groups = replace(start.groups, start=screen.center)
    level = is_level(groups.fits)
    varying = start.model.random
    is_open = settings.variation in (None, "auto")

    def fitted(random: Bools, outlying: Bools, like: Fit | None = None) -> Fit:
        estimated = estimated_terms(outlying, groups.fits, len(groups.start))
        model = replace(start.model, random=random, outlying=outlying, estimated=estimated)
        if like is None:
            return Fit.of(groups, model, control)
        pattern = like.pattern if np.array_equal(outlying, like.pattern.outlying) else None
        return Fit.of(like.groups if pattern else groups, model, control, like.covariance, pattern)

    def common_slopes(random: Bools, outlying: Bools, like: Fit | None) -> list[Fit]:
        fit = fitted(random, outlying, like)
        if settings.threshold is not None or not outlying.any():
            return [fit]
        more = forward_step(fit, screen)
        return [fit] if (more == outlying).all() else [fit, fitted(random, more, fit)]

    def cells(variances: Floats, found: Bools) -> Bools:
        return found if settings.threshold is None else screen.beyond(settings.threshold, variances)

    if settings.variation == "level":
        return common_slopes(level, cells(np.zeros(len(level)), screen.among_common_slopes()), None)

    outlying = cells(*screen.among_random_slopes())
    found = [] if start.fit is None or settings.threshold is not None else [start.fit]
    if outlying.any() or not found:
        found.append(fitted(varying, outlying))
    independent = min(found, key=lambda fit: criterion(fit, screen.count))
    if with_means:
        independent = with_column_means(independent, control)
        groups = independent.groups
    found = [independent]

    n_varying = int(varying.sum())
    if settings.variation == "full":
        random_effects.check_correlated(n_varying)
        return [independent.continued(control, n_varying * CORRELATION_PENALTY)]
    if is_open and 1 < n_varying <= random_effects.MOST_CORRELATED:
        found.append(independent.continued(control, n_varying * CORRELATION_PENALTY))
    if is_open:
        # A median means nothing where most cells differ from it: such a term has random slopes.
        sparse = cells(np.zeros(len(level)), screen.among_common_slopes())
        is_random = level | (2 * sparse.sum(axis=0) > screen.counted.sum(axis=0))
        if (is_random != varying).any():
            found += common_slopes(is_random, np.where(is_random, outlying, sparse), independent)
    return found
