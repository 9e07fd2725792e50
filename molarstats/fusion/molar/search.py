"""Search from the sparse end and from the dense end, and judge both by one criterion."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from molarstats.arrays import Bools
from molarstats.fusion import normal
from molarstats.fusion.base import Settings
from molarstats.fusion.molar.cells import Cells, price, revised
from molarstats.fusion.molar.evidence import beyond
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.hierarchy import moderators
from molarstats.hierarchy.dispersions import is_estimated
from molarstats.hierarchy.laplace import settled
from molarstats.hierarchy.marginal import Objective
from molarstats.hierarchy.model import Effort, Fit, Model
from molarstats.hierarchy.relinearizing import Followed

_ROUGH = 0.1  # in deviance: near enough to a minimum to choose between models
_MOSTLY_OWN = 0.8  # if the own fits keep this share of the rows as residuals, they set the noise
PRICE_OF_A_PARAMETER = 2.0  # Akaike's
# Free cells, varying slopes and column means each pay this much once, for being there at all.
_PRICE_OF_A_PART = 2 * PRICE_OF_A_PARAMETER
# More for a variance: where some cells stand out, it may only stand in for smaller ones like them.
_PRICE_BESIDE_CELLS = 1.0
_GROUPS_FOR_A_MEAN = 10  # with fewer, a regression of the levels on their means is mostly luck
_PULL = 0.5  # groups for each varying term, with which correlations are pulled toward zero


@dataclass(frozen=True)
class Search:
    """The best fit of each kind, on the approximation that `start` reached.

    Attributes
    ----------
    ties : Fit or None
        With slopes that are equal or free; None if the settings or the cells rule that out.
    spread : Fit
        With slopes that also vary normally.
    lead : float
        By how much the criterion prefers `spread`.
    """

    start: Followed[Fit]
    cells: Cells
    ties: Fit | None
    spread: Fit
    lead: float = np.inf

    @property
    def chosen(self) -> Fit:
        return self.spread if self.ties is None or self.lead > 0 else self.ties


def search(
    fits: GroupFits, settings: Settings, relinearize: Relinearize | None, with_means: bool = False
) -> Search:
    """`with_means` lets the levels follow the groups' column means."""
    groups, point = normal.first_groups(fits, settings, relinearize)
    varying, level = groups.coordinates.varying, normal.is_level(fits)
    effort = Effort(_ROUGH, settings.maxiter, settings.progress)
    model = Model(varying, normal.objective(fits, relinearize))
    if settings.shared_precision:  # the likelihood would scale that prior along with the noise
        model = Model(varying, Objective())
    pilot, shared = None, groups.start
    lacks_noise = is_estimated(fits) and has_few_rows(fits)
    if relinearize is not None or lacks_noise or not varying.all():
        first = Fit.of(groups, model, _first_effort(fits, effort, relinearize))
        pilot = _pilot(Followed(first, point), relinearize, effort)
        groups, shared = pilot.answer.groups, groups.start + pilot.answer.at.step
    cells = Cells.around(groups, shared, settings.weights)

    def judged(fit: Fit) -> float:
        return criterion(fit, cells.count)

    free, variances = cells.with_spread()
    candidates = [] if pilot is None else [pilot.answer]
    if settings.threshold is not None:
        free = beyond(cells.scores(variances), settings.threshold)
        groups, candidates = replace(groups, start=cells.center), []
    if free.any() or not candidates:
        start = np.diag(variances) if fits.intercept is None else None
        start = start if pilot is None or free.any() else pilot.answer.covariance
        candidates.append(Fit.of(groups, replace(model, free=free), effort, start))
    spread = min(candidates, key=judged) if len(candidates) > 1 else candidates[0]
    if with_means and relinearize is None:
        spread = _with_means(spread, effort)

    ties, is_open = None, settings.variation in (None, "auto")
    if is_open or settings.variation == "level":
        tied = free if settings.threshold is not None else cells.with_ties()
        if 2 * tied.sum() <= cells.count or not is_open:  # or the median would mean nothing
            ties = spread.changed(effort, normal=level, free=tied)
    if settings.variation == "level":
        assert ties is not None
        return Search(pilot or Followed(ties, point), cells, None, ties)
    if is_open:
        spread = _pruned(spread, effort)
    # Correlations and second looks cost time, which only a close race repays.
    least = judged(spread)
    is_close = ties is None or least < judged(ties) + _PRICE_OF_A_PART
    if (
        is_close
        and ties is not None
        and ties.at.reduced.pattern.blocks
        and settings.threshold is None
    ):
        ties = min(ties, ties.changed(effort, free=revised(ties, cells)), key=judged)
    n_varying = int(spread.model.normal.sum())
    if settings.variation == "full":
        normal.check_correlated(n_varying)
    if settings.variation == "full" or (
        is_open and is_close and 1 < n_varying <= normal.MOST_CORRELATED
    ):
        correlated = spread.changed(effort, pull=n_varying * _PULL)
        # The pull already shrinks doubtful correlations, so they go only if clearly idle.
        if not is_open or judged(correlated) < least + _PRICE_OF_A_PART:
            spread, least = correlated, min(least, judged(correlated))
    lead = np.inf if ties is None else judged(ties) - least
    if spread.at.reduced.pattern.blocks:
        slopes = np.count_nonzero(np.diag(spread.covariance)[~level])
        lead -= _PRICE_BESIDE_CELLS * slopes
    return Search(pilot or Followed(spread, point), cells, ties, spread, lead)


def has_few_rows(fits: GroupFits) -> bool:
    return bool(fits.df_resid.sum() < _MOSTLY_OWN * fits.nobs.sum())


def criterion(fit: Fit, n_cells: int) -> float:
    """The restricted deviance, plus the prices of the free cells and of the varying slopes."""
    reduced, pattern = fit.at.reduced, fit.at.reduced.pattern
    if reduced.directions.shape[1] < pattern.equations.whole.shape[1]:
        return np.inf  # the free cells have taken all that was known of some shared term
    total = fit.at.deviance
    if pattern.blocks:
        squares = (fit.deviations**2 * pattern.information)[pattern.free]
        total += price(squares, n_cells) + _PRICE_OF_A_PART
    slopes = ~normal.is_level(fit.groups.fits)
    if (varying := fit.model.normal & slopes).any():
        possible = int((fit.groups.coordinates.varying & slopes).sum())
        parameters = np.count_nonzero(np.diag(fit.covariance)[varying]) + fit.correlations_spent()
        total += PRICE_OF_A_PARAMETER * parameters + _PRICE_OF_A_PART
        total += float(_naming(int(varying.sum()), possible))
    return total


def _naming(count: int | np.ndarray, total: int) -> np.ndarray:
    """The cost of saying which `count` of `total` terms vary."""
    return np.asarray(-2 * (special.betaln(count + 1, total - count + 1) + np.log(total + 1)))


def _first_effort(fits: GroupFits, effort: Effort, relinearize: Relinearize | None) -> Effort:
    """A fit that only serves to learn the noise need not be as exact as many groups allow."""
    is_last = relinearize is None and not is_estimated(fits)
    return effort if is_last else replace(effort, tolerance=_ROUGH * max(fits.n_groups / 100, 1))


def _pilot(start: Followed[Fit], relinearize: Relinearize | None, effort: Effort) -> Followed[Fit]:
    """Learn the noise from a fit that lets every term vary, so that no difference passes for it."""
    if relinearize is not None:
        return settled(start, relinearize, effort, Fit.joint_dispersions)
    fit = start.answer
    if not is_estimated(fit.groups.fits):
        return start
    groups = replace(fit.groups, dispersions=fit.joint_dispersions(fit.groups.quadratic))
    return replace(start, answer=Fit.of(groups, fit.model, effort, fit.covariance * fit.at.scale))


def _pruned(fit: Fit, effort: Effort) -> Fit:
    """Keep the slopes that vary most clearly, if the rest are worth less than naming those."""
    level: Bools = normal.is_level(fit.groups.fits)
    gains = np.zeros(len(level))
    gains[fit.model.normal] = fit.at.falls()
    slopes = np.flatnonzero(fit.model.normal & ~level)
    slopes = slopes[np.argsort(-gains[slopes], kind="stable")]
    if len(slopes) < 2:
        return fit
    counts = np.arange(1, len(slopes) + 1)
    costs = PRICE_OF_A_PARAMETER * counts + _naming(counts, len(slopes)) - np.cumsum(gains[slopes])
    count = counts[costs.argmin()]
    if (
        count == len(slopes)
        or costs.min() > costs[-1] - _PRICE_OF_A_PART
        or costs.min() > -_PRICE_OF_A_PART
    ):
        return fit
    return fit.changed(effort, normal=level | np.isin(np.arange(len(level)), slopes[:count]))


def _with_means(fit: Fit, effort: Effort) -> Fit:
    """Let the levels follow the groups' column means, if they clearly do."""
    groups, fits = fit.groups, fit.groups.fits
    # A GLM's working weights follow its responses, and would leak them into the means.
    if fits.intercept is None or fits.is_discrete or fits.may_be_noisier or groups.shared_precision:
        return fit
    if not fits.has_likelihood:  # so would a design's covariance
        return fit
    found = moderators.combinations(fits.root @ groups.coordinates.basis, fits.intercept)
    count = found.shape[1]
    if not 0 < _GROUPS_FOR_A_MEAN * count <= fits.n_groups:
        return fit
    groups = replace(groups, moderators=found, start=np.append(groups.start, np.zeros(count)))
    wider = Fit.of(groups, fit.model, replace(effort, maxiter=0), fit.covariance)
    needed = PRICE_OF_A_PARAMETER * count + _PRICE_OF_A_PART
    # The levels' variance still includes the means' part, which shrinks this first statistic.
    if _wald(wider, count) * (1 + 2 * needed / fits.n_groups) < needed:
        return fit
    wider = wider.changed(effort)
    return wider if _wald(wider, count) > needed else fit


def _wald(fit: Fit, count: int) -> float:
    """Wald's statistic for the last `count` shared coefficients."""
    slopes, root = fit.at.step[-count:], fit.at.shared_root[-count:]
    return float(slopes @ np.linalg.lstsq(root @ root.T, slopes, rcond=None)[0] / fit.at.scale)
