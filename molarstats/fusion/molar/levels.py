"""`molar` with only the level varying normally: every slope equals the shared one, or is free."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from molarstats.arrays import Bools, Floats
from molarstats.fusion import normal
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.likelihood import iterate
from molarstats.fusion.median import fill_unvoted, votes, weighted_median
from molarstats.fusion.molar.evidence import beyond, evidence, standard_cutoffs
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.groupfit.moderation import moderated
from molarstats.groupfit.overdispersion import excess_dispersion
from molarstats.hierarchy.coordinates import Coordinates
from molarstats.hierarchy.dispersions import Dispersions
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Marginal, Objective
from molarstats.hierarchy.model import Effort, Fit, Model
from molarstats.progress import track

# Candidate cut-offs, in standard errors of a typical group.
_CUTOFFS = (np.inf, 10.0, 6.0, 5.0, 4.5, 4.0, 3.5, 3.0, 2.5, 2.0, 1.5, 0.0)
_PRICE_OF_A_CELL = 3.0
_MOST_FITS = 5


def molar(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    search = Search.start(fits, settings)

    def fit_at(threshold: float | Floats, quadratic: Quadratic) -> Fusion:
        return iterate(
            lambda at: search.estimate(at, threshold),
            fits, search.noise.dispersion, settings, relinearize,
            start=search.estimate(quadratic, threshold),
        )  # fmt: skip

    if settings.threshold is not None:
        return fit_at(settings.threshold, fits.quadratic)
    tried: dict[float, Fusion] = {}
    quadratic, excess = fits.quadratic, 1.0
    # Over-dispersion looks like deviations, so it is measured first where there are none.
    doubts_noise = fits.may_be_noisier and relinearize is not None
    threshold = np.inf if doubts_noise else search.best_threshold(quadratic, excess)
    # The own fits describe a small group's likelihood badly, so choose again near each answer.
    while len(tried) < _MOST_FITS:
        fusion = fit_at(threshold, quadratic)
        if not fusion.converged and tried:  # the last answer was too far off to start from
            fusion = fit_at(threshold, fits.quadratic)
        tried[threshold] = fusion
        if fusion.quadratic is None:
            return fusion
        if fusion.converged:  # otherwise it may have run away, and says nothing of the data
            excess, quadratic = search.excess_dispersion(fusion), fusion.quadratic
        threshold = search.best_threshold(quadratic, excess)
        if any((search.free(threshold) == fit.deviates).all() for fit in tried.values()):
            break
    if len(tried) > 1:
        fusion = min(tried.values(), key=lambda fit: search.criterion_of(fit, excess))
    return replace(fusion, noise_factor=excess)


def threshold_grid(fits: GroupFits) -> Floats:
    """The thresholds worth trying, from common slopes down to separate fits."""
    return np.array(_CUTOFFS) / np.median(standard_cutoffs(fits))


def estimated_terms(free: Bools, estimable: Bools) -> Bools:
    """A term whose every estimable cell is free keeps the median as its shared value."""
    return np.asarray((estimable & ~free).any(axis=0) | ~estimable.any(axis=0))


def unshrunk(fits: GroupFits, free: Bools, threshold: float | Floats) -> Bools:
    """Add the levels to the `free` cells where threshold 0 asks for separate fits."""
    is_separate = (np.asarray(threshold) == 0) & ~fits.separated & (fits.rank > 0)
    return np.asarray(free | (is_separate[:, None] & normal.is_level(fits)))


def groups_around(fits: GroupFits, noise: Noise, shared: Floats, quadratic: Quadratic) -> Groups:
    """The groups on centred columns, with residuals measured from `shared`."""
    coordinates = Coordinates.choose(fits, quadratic.root, np.ones(fits.n_terms, dtype=bool), None)
    dispersions = Dispersions(noise.dispersion, noise.df, np.array([np.nan, np.inf]))
    return Groups(
        fits, coordinates, quadratic, dispersions, coordinates.inverse @ shared, given_noise=noise
    )


def level_covariance(groups: Groups, variance: float | None) -> Floats:
    """The working covariance (d, d) in which the levels have this `variance`."""
    sizes = np.diag(groups.coordinates.basis)
    return np.diag(normal.is_level(groups.fits) * (variance or 0.0) / sizes**2)


@dataclass(frozen=True)
class Search:
    """The median and each cell's evidence, from which any threshold's fit follows."""

    fits: GroupFits
    noise: Noise
    median: Floats
    scores: Floats
    held: Fusion | None
    progress: bool | None

    @classmethod
    def start(cls, fits: GroupFits, settings: Settings) -> "Search":
        noise = moderated(fits)
        if settings.held is None:
            weights = votes(fits, noise, settings.weights, fits.weight_sums)
            median = weighted_median(fits.solution, weights)
            if fits.intercept is not None:
                median[fits.intercept] = np.nan  # its median would depend on the columns' origin
            median = fill_unvoted(median, fits.quadratic, noise.dispersion)
        else:
            median = settings.held.shared
        scores = evidence(fits, noise, median)
        if settings.varying is not None:
            scores[:, ~settings.varying] = -1.0
        return cls(fits, noise, median, scores, settings.held, settings.progress)

    def free(self, threshold: float | Floats) -> Bools:
        return beyond(self.scores, threshold)

    def excess_dispersion(self, fusion: Fusion) -> float:
        fits = self.fits
        n_params = (
            fits.n_terms + fusion.deviates.sum() + fits.n_groups * (fits.intercept is not None)
        )
        return excess_dispersion(
            fits, self.noise.dispersion, fusion.quadratic, fusion.params, n_params
        )

    def best_threshold(self, quadratic: Quadratic, excess: float) -> float:
        """Minimise the criterion over the grid; of equal patterns, the largest threshold wins."""
        groups = self._groups(quadratic, excess)
        criteria: dict[float, float] = {}
        n_free = -1
        grid = threshold_grid(self.fits) * np.sqrt(excess)
        for threshold in track(grid, "Choosing the threshold", self.progress):
            free = self.free(threshold)
            if free.sum() > n_free:
                n_free = free.sum()
                if not criteria or self._price(free) + groups.equations.floor < min(
                    criteria.values()
                ):
                    criteria[float(threshold)] = self._criterion(groups, free)
        return min(criteria, key=lambda threshold: criteria[threshold])

    def criterion_of(self, fusion: Fusion, excess: float) -> float:
        if not fusion.converged or fusion.quadratic is None:
            return np.inf
        return self._criterion(self._groups(fusion.quadratic, excess), fusion.deviates)

    def estimate(self, quadratic: Quadratic, threshold: float | Floats) -> Fusion:
        fits, free, groups = self.fits, self.free(threshold), self._groups(quadratic)
        fit, held = None, self.held
        if held is None:
            fit = self._fit(groups, free, 1e-12)
            groups, covariance = replace(groups, start=groups.start + fit.at.step), fit.covariance
        else:
            covariance = level_covariance(groups, held.level_variance)
        if fit is None or (unshrunk(fits, free, threshold) != free).any():
            model = Model(
                normal.is_level(fits), Objective(), unshrunk(fits, free, threshold),
                estimated=np.zeros(fits.n_terms, dtype=bool), covariance=covariance,
            )  # fmt: skip
            fit = Fit.of(groups, model, Effort(0.0))
        variance = float(np.diag(covariance) @ np.diag(groups.coordinates.basis) ** 2)
        return Fusion(
            fit.params,
            fit.shared,
            free,
            threshold=threshold,
            level_variance=None if fits.intercept is None else variance,
        )

    def _groups(self, quadratic: Quadratic, excess: float = 1.0) -> Groups:
        noise = replace(self.noise, dispersion=self.noise.dispersion * excess)
        return groups_around(self.fits, noise, self.median, quadratic)

    def _fit(self, groups: Groups, free: Bools, tolerance: float) -> Fit:
        estimated = estimated_terms(free, self.fits.estimable)
        model = Model(normal.is_level(self.fits), Objective(), free, estimated=estimated)
        return Fit.of(groups, model, Effort(tolerance))

    def _criterion(self, groups: Groups, free: Bools) -> float:
        """The deviance with the levels integrated out, plus the price of the free cells."""
        at = self._fit(groups, free, 1e-6).at
        deviance = Marginal.at(at.reduced, Objective(reml=False), at.covariance).deviance
        return deviance - groups.equations.nobs * np.log(2 * np.pi) + self._price(free)

    def _price(self, free: Bools) -> float:
        """The cost of estimating the free cells, and of saying which they are."""
        n_free, n_cells = int(free.sum()), int((self.scores >= 0).sum())
        if not n_free:
            return 0.0
        naming = special.entr(n_free / n_cells) + special.entr(1 - n_free / n_cells)
        price = _PRICE_OF_A_CELL * n_free + 2 * n_cells * float(naming)
        if self.noise.shape is None:
            return price
        # Freeing a cell with a large design effect lowers the deviance that much more by chance.
        working = self.fits.unscaled_variance * self.noise.dispersion[:, None]
        return price * float(np.nan_to_num(self.noise.variance / working, nan=1.0)[free].mean())
