"""Empirical-Bayes shrinkage that learns how sparse, and how large, the deviations are."""

from dataclasses import replace
from functools import partial

import numpy as np

from molarstats.arrays import Floats
from molarstats.fusion.adaptive.correlation import Correlated
from molarstats.fusion.adaptive.propagation import Posterior, Sites, matching_sites, posterior_given
from molarstats.fusion.base import Covariance, Fusion, Settings, add_diagonal
from molarstats.fusion.centering import (
    centered_root,
    column_spreads,
    to_centered,
    to_user,
    to_user_matrix,
)
from molarstats.fusion.likelihood import iterate, within_reach
from molarstats.fusion.median import fill_unvoted, votes, weighted_median
from molarstats.fusion.mixture import Mixture
from molarstats.fusion.molar.search import molar
from molarstats.groupfit.effects import shape_at
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.groupfit.moderation import moderated
from molarstats.linalg.roots import apply, column_norms, row_squares
from molarstats.progress import track

_LEARNING_SWEEPS = 25  # the prior is then fixed, so that the sites can settle
_EM_STEPS = 20
_UNLIKELY = 0.3  # a cell's probability of deviating, below which its estimate fades to zero
_POOLINGS = (200.0, 20.0, 3.0)  # in groups: how firmly a term's weights lean on all terms'
_POOLING_SWEEP = 8  # by when the cavities are good enough to choose among those
_PSEUDO_COUNT_DECAY = 0.4  # where the data cannot tell scales apart, the smaller is likelier
_SMALLEST = 0.5  # the finest scale, in standard errors, at up to 30 groups
_PATIENCE = 25  # sweeps before the groups that will not settle get cautious sites
_TOLERANCE = 1e-3  # in posterior standard deviations
_SWEEPS_PER_ITERATION = 5
_FEWEST_RESIDUAL_DF = 50  # with fewer, the noise level is learned along with the prior
_GLM_RELEARNING_ROUNDS = 2


def adaptive(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    learner, start, anchor = _Learner(fits, settings), None, None
    modest = relinearize and partial(within_reach, fits, relinearize)
    if modest is not None and settings.shared_precision:
        start = learner.solve(modest(np.zeros_like(fits.target)))
    elif modest is not None and settings.held is None:
        # A GLM's own fits can be wild. The default method's are a safe place to begin.
        rough = molar(fits, settings, relinearize)
        learner.noise_factor = rough.noise_factor
        if rough.converged:
            anchor = rough.params, modest(rough.params)
        start = learner.solve(anchor[1] if anchor else rough.quadratic or fits.quadratic)
    dispersion = learner.noise.dispersion * learner.noise_factor
    return iterate(learner.solve, fits, dispersion, settings, modest, start, 1e-4, anchor)


class _Learner:
    """Keeps the prior and the sites from one approximation of a GLM's likelihood to the next.

    Works on centred columns of unit spread, and measures the shared vector from `start`.
    """

    sites: Sites
    mixture: Mixture
    correlated: Correlated

    def __init__(self, fits: GroupFits, settings: Settings) -> None:
        self.fits, self.settings, self.noise = fits, settings, moderated(fits)
        self.rounds, self.pooling = 0, _POOLINGS[0]
        self.cautious = np.zeros(fits.n_groups, dtype=bool)
        self.noise_factor = 1.0 if settings.held is None else settings.held.noise_factor
        self.is_slope = np.arange(fits.n_terms) != fits.intercept
        self.learns_noise = settings.held is None and fits.dispersion_df.sum() < _FEWEST_RESIDUAL_DF

    def solve(self, quadratic: Quadratic) -> Fusion:
        # The first approximations of a GLM are too rough to keep the prior they suggest.
        starts_afresh = self.rounds < _GLM_RELEARNING_ROUNDS
        self.rounds += 1
        if starts_afresh:
            self._choose_coordinates(quadratic)
        columns, target = self._least_squares(quadratic)
        if starts_afresh:
            self._start(columns, target)
        learning = _LEARNING_SWEEPS if starts_afresh and self.settings.held is None else 0
        rate = np.full(self.sites.mean.shape, 0.7)
        last_gap = np.zeros_like(rate)
        converged = False
        n_sweeps = learning + _SWEEPS_PER_ITERATION * self.settings.maxiter
        for sweep in track(range(n_sweeps), "Shrinking", self.settings.progress):
            sites, scale = self.sites, np.sqrt(self.noise_factor)
            correlated = self.correlated.root
            posterior = posterior_given(
                columns / scale, target / scale, sites, correlated, self.shared_prior
            )
            cavities = posterior.cavity_mean, posterior.cavity_precision
            likelihoods = self.mixture.likelihoods(*cavities)
            if sweep < learning:
                self._learn(posterior, likelihoods, sweep)
            mean, variance, probability = self.mixture.posterior(likelihoods, *cavities)
            probability *= self.is_slope
            reach = np.sqrt(variance + 1e-2 / np.maximum(posterior.cavity_precision, 1e-300))
            gap = (mean - posterior.cells) / np.maximum(reach, 1e-150)
            if sweep >= learning and np.abs(gap).max() < _TOLERANCE:
                converged = True
                break
            if sweep >= learning:  # slow down the cells that swing, and only those
                swings = (gap * last_gap < 0) & (np.abs(gap) > 0.5 * np.abs(last_gap))
                rate = np.clip(rate * np.where(swings, 0.6, 1.05), 0.02, 0.7)
                if (sweep - learning + 1) % _PATIENCE == 0:
                    self.cautious |= np.abs(gap).max(axis=1) > 0.3 * np.abs(gap).max()
            last_gap = gap
            wanted = matching_sites(posterior, mean, variance, self.cautious)
            self.sites = sites.moved_toward(wanted, rate)
        # A posterior mean smears every improbable deviation a little, which adds up in l1 error.
        fade = np.minimum(probability / _UNLIKELY, 1.0) ** 2
        faded = Sites(sites.mean * fade, sites.variance * fade)
        point = posterior_given(
            columns / scale, target / scale, faded, correlated, self.shared_prior
        )
        covariance = _covariance(posterior, sites, correlated, variance)
        return self._fusion(point, covariance, correlated, probability, converged)

    def _choose_coordinates(self, quadratic: Quadratic) -> None:
        fits, held = self.fits, self.settings.held
        self.spreads = column_spreads(quadratic.root, fits)
        self.shared_prior: Floats | None = None
        if held is not None:
            self.start = to_centered(held.shared, fits)
            return
        weights = votes(fits, self.noise, self.settings.weights, fits.weight_sums)
        # A median of a few barely estimable groups is wilder than a fit to all of them.
        is_voted = (weights > 0).T @ fits.nobs > fits.nobs.sum() / 2
        median = np.where(self.is_slope & is_voted, weighted_median(fits.solution, weights), np.nan)
        if self.settings.shared_precision:
            median[self.is_slope] = 0.0
        self.start = to_centered(fill_unvoted(median, quadratic, self.noise.dispersion), fits)
        precision = self.settings.shared_precision / np.where(self.is_slope, 1, fits.n_terms)
        equations = np.column_stack([np.eye(fits.n_terms), -self.start * self.spreads])
        self.shared_prior = np.sqrt(precision)[:, None] * equations

    def _least_squares(self, quadratic: Quadratic) -> tuple[Floats, Floats]:
        """Return columns (M, d, d) and targets (M, d) with unit noise."""
        deviation = np.sqrt(self.noise.dispersion)[:, None]
        columns = centered_root(quadratic.root, self.fits)
        target = (quadratic.target - apply(columns, self.start)) / deviation
        columns /= deviation[:, :, None] * self.spreads
        shape = shape_at(self.noise, self.fits, quadratic.root)
        if shape is None:
            return columns, target
        # A robust covariance from few rows or clusters has directions that look falsely precise.
        values, vectors = np.linalg.eigh(shape)
        trust = (1 / (1 + 2 * self.fits.n_terms / self.noise.df))[:, None]
        values = trust * values + (1 - trust) * np.maximum(values, 1.0)
        whiten = (vectors / np.sqrt(values)[:, None, :]).swapaxes(1, 2)
        return whiten @ columns, apply(whiten, target)

    def _start(self, columns: Floats, target: Floats) -> None:
        """Begin with wide sites: each as wide as its cell's own distance from the median."""
        fits, held = self.fits, self.settings.held
        norms = column_norms(columns)
        typical_error = 1 / np.median(norms[norms > 0]) if norms.any() else 1.0
        explained = (
            np.abs(np.einsum("gij,gi->gj", columns, target)) / np.maximum(norms, 1e-150) ** 2
        )
        own = np.abs(to_centered(fits.solution, fits) - self.start) * self.spreads
        error = np.sqrt(self.noise.variance) * self.spreads
        distance = np.where(fits.estimable & self.is_slope, own, explained)
        variance = distance**2 + typical_error**2
        self.sites = Sites(np.zeros_like(distance), variance * self.is_slope)
        if held is not None:
            assert held.prior_variances is not None and held.prior_weights is not None
            assert held.prior_root is not None
            variances = held.prior_variances * self.spreads[:, None] ** 2
            self.mixture = Mixture(variances, held.prior_weights)
            root = to_centered(held.prior_root.T, fits).T * self.spreads[:, None]
            self.correlated = Correlated(root, np.eye(root.shape[1]))
            return
        # The grid must reach the clearest single deviation, and a whole group's distance.
        clearest = np.where(fits.estimable & self.is_slope, own - 4 * error, 0.0).max()
        squares = np.mean(norms**2, axis=1)
        farthest = np.sqrt(
            np.max(row_squares(target) / np.maximum(squares, 0.1 * typical_error**-2))
        )
        largest = 2 * max(clearest, farthest, typical_error)
        smallest = _SMALLEST * typical_error * min(1.0, (30 / fits.n_groups) ** 0.25)
        self.mixture = Mixture.spanning(smallest, largest, 1.0 * self.is_slope)
        level_variance = float(np.mean(variance[:, fits.intercept or 0]))
        self.correlated = Correlated.start(
            self.start * self.spreads, fits.intercept, level_variance
        )

    def _learn(self, posterior: Posterior, likelihoods: Floats, sweep: int) -> None:
        fits, slopes = self.fits, self.is_slope
        if slopes.any():
            counts = _PSEUDO_COUNT_DECAY ** np.arange(likelihoods.shape[2])
            prior = Mixture(self.mixture.variances[slopes], self.mixture.weights[slopes])
            likelihoods, weights = likelihoods[slopes], self.mixture.weights.copy()
            # A bandit's refits are many and thin on data, so they keep the firm pooling.
            if sweep == _POOLING_SWEEP and not self.settings.shared_precision:
                self.pooling = prior.best_pooling(likelihoods, _POOLINGS, counts)
            weights[slopes] = prior.refitted(likelihoods, _EM_STEPS, self.pooling, counts).weights
            self.mixture = replace(self.mixture, weights=weights)
        self.correlated = self.correlated.improved(posterior)
        if self.learns_noise:
            floor = np.sum(fits.pearson / self.noise.dispersion)
            misfit = floor + posterior.misfit * self.noise_factor
            spare = max(fits.nobs.sum() - posterior.effective_terms, 0.0)
            # The first guess counts as one observation, which keeps the level away from zero.
            self.noise_factor = float(min((misfit + 1) / (spare + 1), 10.0))

    def _fusion(
        self,
        posterior: Posterior,
        covariance: Covariance,
        correlated: Floats,
        probability: Floats,
        converged: bool,
    ) -> Fusion:
        fits = self.fits
        shared = self.start + posterior.shared / self.spreads
        deviation = posterior.cells + posterior.score @ correlated @ correlated.T
        scale = to_user_matrix(fits) / self.spreads
        level_variance = None
        if fits.intercept is not None:
            level_variance = float(
                np.sum((correlated[fits.intercept] / self.spreads[fits.intercept]) ** 2)
            )
        return Fusion(
            to_user(shared + deviation / self.spreads, fits),
            to_user(shared, fits),
            probability > 0.5,
            converged,
            noise_factor=self.noise_factor,
            level_variance=level_variance,
            covariance=Covariance(
                scale @ covariance.shared @ scale.T,
                scale @ covariance.loading @ np.linalg.inv(scale),
                scale @ covariance.own @ scale.T,
            ),
            probability=probability,
            prior_variances=self.mixture.variances / self.spreads[:, None] ** 2,
            prior_weights=self.mixture.weights,
            prior_root=scale @ correlated,
        )


def _covariance(
    posterior: Posterior, sites: Sites, correlated: Floats, variance: Floats
) -> Covariance:
    """Where a site was kept stable, the true prior's `variance` is wider than the site's."""
    normal = posterior.covariance(sites, correlated)
    matched = sites.variance / (1 + sites.variance * posterior.cavity_precision)
    return replace(normal, own=add_diagonal(normal.own, np.maximum(variance - matched, 0.0)))
