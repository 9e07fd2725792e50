"""Posterior means under the default's random effects, plus an estimated mixture for the cells.

The mixture is estimated at the default's fit. A GLM's likelihood is then followed from there.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import TINY, Bools, Floats
from molarstats.fusion import random_effects
from molarstats.fusion.adaptive.moderation import moderated_slopes
from molarstats.fusion.adaptive.propagation import Sites, Sweep, estimate_mixture, propagate
from molarstats.fusion.base import Covariance, Fusion, Settings
from molarstats.fusion.mixture import Mixture
from molarstats.fusion.molar.estimator import FINE, chosen_fit
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.hierarchy import posterior
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.equations import Pattern
from molarstats.hierarchy.glm.driver import Maximum
from molarstats.hierarchy.glm.iteration import follow
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Marginal
from molarstats.hierarchy.optimizer import OptimizerSettings
from molarstats.linalg import stacks
from molarstats.linalg.roots import apply, row_squares

# In deviance. Any quadratic errs a little, and curvature added for that would shrink the errors.
_SLACK = 3.0


@dataclass(frozen=True)
class Answer:
    """The last sweep on one quadratic likelihood."""

    groups: Groups
    sweep: Sweep
    cautious: Bools
    converged: bool

    @property
    def shared(self) -> Floats:
        return self.groups.start + self.sweep.posterior.at.step

    @cached_property
    def params(self) -> Floats:
        deviations = np.zeros(self.groups.fits.estimable.shape)
        deviations[:, self.groups.coordinates.varying] = self.sweep.posterior.deviations
        return self.groups.params(self.shared, deviations)


def adaptive(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    if settings.held is None:
        maximum = chosen_fit(fits, settings, relinearize, with_means=True)[0]
        effects = random_effects.finished(maximum.state).normal
        effects = effects and moderated_slopes(maximum.state.answer, effects)
        mixture = None
    else:
        maximum, mixture = _for_new_groups(fits, settings, relinearize)
        effects = settings.held.normal
    assert effects is not None
    fit = maximum.state.answer
    varying = effects.varying
    groups = replace(fit.groups, dispersions=effects.dispersions)
    is_followed = relinearize is not None and not maximum.by_quadrature
    if is_followed:
        groups = groups.at(_within_reach(groups, groups.quadratic, maximum.state.point))
    estimated = None if mixture is None else fit.model.estimated
    reduced = Pattern.of(groups.equations, None, estimated).reduced(varying)
    covariance = effects.covariance[np.ix_(varying, varying)]
    if mixture is None:
        outlying = (fit.deviations * fit.pattern.outlying)[:, varying]
        mixture, sites = estimate_mixture(groups, reduced, covariance, outlying)
    else:  # wide sites leave each cell to its own data at first
        variances = np.tile(mixture.total_variances, (fits.n_groups, 1))
        sites = Sites(0 * variances, variances)

    def solve(groups: Groups, sites: Sites, cautious: Bools) -> Answer:
        reduced = Pattern.of(groups.equations, None, estimated).reduced(varying)
        return Answer(
            groups,
            *propagate(reduced, covariance, mixture, sites, groups.tail_df, cautious, settings),
        )

    state = maximum.state.at(solve(groups, sites, np.zeros((fits.n_groups, 1), dtype=bool)))
    if relinearize is not None and is_followed:
        state = follow(
            lambda quadratic, last: solve(
                groups.at(quadratic), last.sweep.posterior.sites, last.cautious
            ),
            lambda params, _: _within_reach(groups, relinearize(params), params),
            replace(state, quadratic=groups.quadratic),
            groups.noise.dispersion,
            OptimizerSettings(FINE, settings.maxiter, settings.progress),
        )
    answer = state.answer
    converged = state.converged and answer.converged
    record = replace(effects.record, converged=converged, linearizations=state.passes)
    effects = replace(effects, record=record, level_slopes=groups.level_slopes(answer.shared))
    fusion = replace(
        _fusion(answer, mixture),
        params=answer.params + maximum.modes - fit.params,
        quadratic=state.quadratic,
        shared_root=maximum.shared_root,
    )
    return random_effects.with_effects(fusion, fits, effects)


def _within_reach(groups: Groups, at: Quadratic, params: Floats) -> Quadratic:
    """Keep a quadratic at `params` from promising far more than the group's own fit.

    One event that was all but ruled out makes the usual approximation promise a huge gain from a
    huge step. Such a group keeps its score s, and the curvature along it grows by the factor
    |s|² / (deviance - own deviance + 3): a trust region. The tilt stays that of the default's fit.
    """
    fits = groups.fits
    score = at.target - apply(at.root, params)
    promised = row_squares(score)
    best = np.where(fits.converged, np.nan_to_num(fits.deviance), 0.0)
    possible = np.maximum(at.floor + promised - best, 0.0) + _SLACK * groups.dispersions.variances
    excess = np.fmax(promised / possible, 1.0)
    stretch = (np.sqrt(excess) - 1) / np.maximum(promised, TINY)
    root = at.root + (stretch[:, None] * score)[:, :, None] * (score[:, None, :] @ at.root)
    target = score / np.sqrt(excess)[:, None] + apply(root, params)
    floor = at.floor + promised * (1 - 1 / excess)
    return replace(at, root=root, target=target, floor=floor, tilt=groups.quadratic.tilt)


def _for_new_groups(
    fits: GroupFits, settings: Settings, relinearize: Relinearize | None
) -> tuple[Maximum, Mixture]:
    """The held mixture, and the fit in which a normal of its variance stands in for it."""
    held = settings.held
    assert held is not None and held.normal is not None
    assert held.prior_variances is not None and held.prior_weights is not None
    variances = held.prior_variances / np.diag(held.normal.basis)[:, None] ** 2
    added = Mixture(variances, held.prior_weights).total_variances
    state = random_effects.for_new_groups(fits, settings, relinearize, None, added)
    varying = held.normal.varying
    mixture = Mixture(variances[varying], held.prior_weights[varying])
    return Maximum(state, state.answer.params), mixture


def _fusion(answer: Answer, mixture: Mixture) -> Fusion:
    groups = answer.groups
    sweep = answer.sweep
    fits = groups.fits
    basis = groups.coordinates.basis
    varying = groups.coordinates.varying
    variances, weights = np.zeros((2, fits.n_terms, mixture.weights.shape[1]))
    weights[:, 0] = 1.0
    weights[varying] = mixture.weights
    variances[varying] = mixture.variances
    mean, precision = sweep.posterior.cavity
    probability = np.zeros(fits.estimable.shape)
    probability[:, varying] = mixture.exceptional(mean, precision, groups.tail_df)
    sites = np.zeros((*probability.shape, 2))
    sites[:, varying] = np.dstack([sweep.posterior.sites.mean, sweep.posterior.sites.variance])
    return Fusion(
        answer.params,
        basis @ answer.shared[: fits.n_terms],
        probability > 0.5,
        sites=sites,
        covariance=_covariance(groups, sweep.posterior.at, sweep.posterior.sites.variance),
        probability=probability,
        prior_variances=variances * np.diag(basis)[:, None] ** 2,
        prior_weights=weights,
        prior_root=basis @ posterior.embedded(sweep.posterior.at.covariance, varying),
    )


def _covariance(groups: Groups, at: Marginal, cells: Floats) -> Covariance:
    """G G' + L S L' under the sites' variances `cells` (M, q), plus Kackar and Harville's term."""
    fits = groups.fits
    n_terms = fits.n_terms
    varying = at.reduced.varying
    missed = posterior.kackar_harville_cells(at, ~is_level(fits))
    if groups.shared_precision:  # a bandit, which allows for unknown slopes in its own way
        missed *= is_level(fits)[varying]
    gain, loading = posterior.gains(at.reduced.pattern, varying, at.covariance, cells)
    own = stacks.product(gain, gain.swapaxes(1, 2))
    own += posterior.carried(loading, varying, at.covariance, cells + missed)
    shared = at.shared_root @ at.shared_root.T
    if groups.moderators is not None:
        # Split the moderators' error into what follows the terms' error, and the groups' own.
        cross = shared[n_terms:, :n_terms]
        slopes = cross @ np.linalg.pinv(shared[:n_terms, :n_terms], hermitian=True)
        extra = loading[:, :, fits.intercept, None] * groups.features[:, None]
        own += extra @ (shared[n_terms:, n_terms:] - slopes @ cross.T) @ extra.swapaxes(1, 2)
        loading = loading + extra @ slopes
    return Covariance(shared[:n_terms, :n_terms], loading, own, groups.coordinates.basis, varying)
