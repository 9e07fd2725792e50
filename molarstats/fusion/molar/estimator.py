"""The default: weighted median, thresholding, then re-estimation around a normal part."""

from dataclasses import replace

import numpy as np

from molarstats.fusion import normal
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.molar import levels
from molarstats.fusion.molar.cells import Cells
from molarstats.fusion.molar.evidence import beyond
from molarstats.fusion.molar.search import search
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.hierarchy.laplace import blur, laplace_root, settled
from molarstats.hierarchy.model import Effort, Fit
from molarstats.hierarchy.quadrature import BLURRED, integrate

_FINE = 1e-3  # in deviance, which leaves a variance within 0.03 of its standard error


def molar(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    if _is_level_only(settings):
        return levels.molar(fits, settings, relinearize)
    if settings.held is not None:
        return _for_newcomers(fits, settings, relinearize)
    best = search(fits, settings, relinearize)
    effort = Effort(_FINE, settings.maxiter, settings.progress)
    found = replace(best.start, answer=best.chosen, converged=True)
    if relinearize is not None:
        found = settled(found, relinearize, effort)
    elif best.chosen.record.remaining > _FINE:
        found = replace(found, answer=best.chosen.changed(effort))
    threshold = (
        _in_effect(found.answer, best.cells) if settings.threshold is None else settings.threshold
    )
    if relinearize is None or blur(found.answer) <= BLURRED:
        return normal.finished(found, threshold)
    if (better := integrate(found, relinearize, effort)) is None:
        observed = laplace_root(found.answer, relinearize)
        return replace(normal.finished(found, threshold), shared_root=observed)
    fusion = normal.finished(better.found, threshold)
    return replace(fusion, params=better.modes, shared_root=better.shared_root(relinearize))


def _is_level_only(settings: Settings) -> bool:
    """A threshold given alone means the model in which only the level varies normally."""
    if settings.held is not None:
        return settings.held.normal is None
    if settings.variation is None:
        return settings.threshold is not None
    return settings.variation == "level"


def _in_effect(fit: Fit, cells: Cells) -> float:
    """The threshold that the free cells just pass."""
    free = fit.at.reduced.pattern.free
    if not free.any():
        return np.inf
    scores = cells.scores(np.diag(fit.covariance) * fit.at.scale)[free]
    return float(scores[scores > 0].min(initial=np.inf))


def _for_newcomers(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    held = settings.held
    assert held is not None and held.normal is not None and settings.threshold is not None
    groups = normal.resumed(fits, held)
    scores = Cells.around(groups, groups.start, None).scores(np.diag(held.normal.covariance))
    found = normal.for_newcomers(fits, settings, relinearize, beyond(scores, settings.threshold))
    return normal.finished(found, settings.threshold)
