"""The default: weighted median, thresholding, then re-estimation around the random effects."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import Floats
from molarstats.fusion import random_effects
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.molar.candidates import candidates, pilot
from molarstats.fusion.molar.criterion import criterion, criterion_cutoff
from molarstats.fusion.molar.evidence import standard_cutoffs
from molarstats.fusion.molar.screen import Screen
from molarstats.fusion.molar.separate import separate_fits, with_own_levels
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.hierarchy.glm.driver import Maximum, maximize
from molarstats.hierarchy.optimizer import OptimizerSettings

FINE = 1e-3  # in deviance, which leaves a variance within 0.03 of its standard error


def molar(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    if settings.held is not None:
        return _for_new_groups(fits, settings, relinearize)
    if settings.threshold is not None and not np.all(settings.threshold):
        return separate_fits(fits, settings, relinearize)
    maximum, screen = chosen_fit(fits, settings, relinearize)
    fit = maximum.state.answer
    threshold = settings.threshold
    cutoff = None
    if fit.pattern.blocks:
        cutoff = criterion_cutoff(fit.pattern.n_outlying / screen.count)
        if threshold is None:  # the one that the outlying cells just pass
            scores = screen.scores(np.diag(fit.covariance) * fit.at.scale)[fit.pattern.outlying]
            threshold = float(scores[scores > 0].min(initial=np.inf))
        else:
            cutoff = float(np.median(threshold * standard_cutoffs(fits)))
    return replace(
        random_effects.finished(maximum.state),
        params=maximum.modes,
        threshold=np.inf if threshold is None else threshold,
        cutoff=cutoff,
        shared_root=maximum.shared_root,
    )


def chosen_fit(
    fits: GroupFits, settings: Settings, relinearize: Relinearize | None, with_means: bool = False
) -> tuple[Maximum, Screen]:
    """From the own fits: screen the cells, fit the candidates, and choose by one criterion.

    The covariance follows in `inference`. `with_means` lets levels follow their column means.
    """
    if settings.variation is None and settings.threshold is not None:
        settings = replace(settings, variation="level")
    if settings.variation == "level":  # a cell is then the user's own coefficient
        settings = replace(settings, parents=None)
    start = pilot(fits, settings, relinearize)
    screen = Screen.around(start.answer.groups, start.answer.shared, settings.weights)
    fitted = candidates(
        start.answer, screen, settings, with_means and settings.allows_means and relinearize is None
    )
    best = min(fitted, key=lambda fit: criterion(fit, screen.count))
    control = OptimizerSettings(FINE, settings.maxiter, settings.progress)
    return maximize(start.at(best), relinearize, control), screen


def threshold_grid(fits: GroupFits) -> Floats:
    """The thresholds worth trying, from common slopes down to separate fits."""
    cutoffs = np.array([np.inf, 10.0, 6.0, 5.0, 4.5, 4.0, 3.5, 3.0, 2.5, 2.0, 1.5, 0.0])
    return cutoffs / np.median(standard_cutoffs(fits))


def _for_new_groups(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    held = settings.held
    assert held is not None and held.normal is not None and settings.threshold is not None
    groups = random_effects.resumed(fits, held)
    screen = Screen.around(groups, groups.start, None)
    outlying = screen.beyond(settings.threshold, np.diag(held.normal.covariance))
    outlying = with_own_levels(fits, outlying, settings.threshold)
    state = random_effects.for_new_groups(fits, settings, relinearize, outlying)
    return replace(random_effects.finished(state), threshold=settings.threshold)
