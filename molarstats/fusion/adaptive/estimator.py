"""Posterior means under a normal part plus a learned mixture for the cells."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from molarstats.arrays import TINY, Bools, Floats
from molarstats.fusion import normal
from molarstats.fusion.adaptive import errors
from molarstats.fusion.adaptive.learning import Prior, learn
from molarstats.fusion.adaptive.propagation import Sites, Sweep, settle
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.mixture import Mixture
from molarstats.fusion.molar.search import Search, search
from molarstats.fusion.uncertainty import scaled_like
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.hierarchy.equations import Pattern, Reduced
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.laplace import MOST_TILTED_PASSES, blur, settled
from molarstats.hierarchy.model import Effort, NormalPart, shape_of
from molarstats.hierarchy.posterior import embedded, normal_spread
from molarstats.hierarchy.quadrature import BLURRED, Integrated, integrate
from molarstats.hierarchy.relinearizing import Followed, follow
from molarstats.linalg.roots import apply, row_squares

_SWEEPS_PER_ITERATION = 5
# In deviance. Any quadratic errs a little, and curvature added for that would shrink the errors.
_SLACK = 3.0
_TOLERANCE = 1e-3  # of a GLM's last step, in squared standard errors


@dataclass(frozen=True)
class Answer:
    """The sites after settling on one quadratic likelihood."""

    groups: Groups
    sweep: Sweep
    cautious: Bools
    converged: bool

    @cached_property
    def user_scale(self) -> tuple[Floats, Floats]:
        """The shared vector (d,) and the coefficients (M, d)."""
        posterior, groups = self.sweep.posterior, self.groups
        deviations = np.zeros(groups.fits.target.shape)
        deviations[:, groups.coordinates.varying] = posterior.deviations
        return groups.params(groups.start + posterior.at.step, deviations)

    @property
    def params(self) -> Floats:
        return self.user_scale[1]


def adaptive(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    is_held, exact = settings.held is not None, None
    if is_held:
        start, prior, sites, part = _from_held(fits, settings, relinearize)
    else:
        best, exact = _searched(fits, settings, relinearize)
        start, prior, sites, part = _from_search(best, settings, exact is not None)

    def solve(groups: Groups, sites: Sites, cautious: Bools) -> Answer:
        most = _SWEEPS_PER_ITERATION * settings.maxiter
        found = settle(
            _reduced(groups, is_held),
            prior.covariance,
            prior.mixture,
            sites,
            groups.tail_df,
            cautious,
            most,
        )
        return Answer(groups, *found)

    def linearize(params: Floats, last: Answer, is_tilted: bool) -> Quadratic:
        assert relinearize is not None
        spread = None
        if is_tilted:
            spread = last.groups.coordinates.basis @ normal_spread(last.sweep.posterior.at)
        return within_reach(last.groups, relinearize(params, spread), params)

    answer = solve(start.answer, sites, np.zeros(fits.n_groups, dtype=bool))
    found = Followed(answer, start.point, start.quadratic, True, start.passes)
    if exact is not None and relinearize is not None:
        fusion = _fusion(found, prior, part)
        return _as_integrated(fusion, exact, relinearize)
    if relinearize is None:
        return _fusion(found, prior, part)

    def followed(is_tilted: bool, maxiter: int) -> Followed[Answer]:
        return follow(
            lambda at, last: solve(last.groups.at(at), last.sweep.posterior.sites, last.cautious),
            partial(linearize, is_tilted=is_tilted), found, answer.groups.noise.dispersion,
            _TOLERANCE, maxiter, settings.progress,
        )  # fmt: skip

    if prior.covariance.any() and not (is_held or settings.shared_precision):
        tilted = followed(True, min(settings.maxiter, MOST_TILTED_PASSES))
        if tilted.converged:
            return _fusion(tilted, prior, part)
    return _fusion(followed(False, settings.maxiter), prior, part)


def within_reach(groups: Groups, at: Quadratic, params: Floats) -> Quadratic:
    """Keep a quadratic at `params` from promising far more than the group's own fit.

    One event that was all but ruled out makes the usual approximation promise a huge gain from a
    huge step. Such a group gets more curvature in that direction, and keeps its slope.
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
    return replace(at, root=root, target=target, floor=at.floor + promised * (1 - 1 / excess))


def _reduced(groups: Groups, is_held: bool) -> Reduced:
    estimated = np.zeros(len(groups.start), dtype=bool) if is_held else None
    pattern = Pattern.of(groups.equations, None, estimated)
    return pattern.reduced(groups.coordinates.varying, keeps_all=True)


def _searched(
    fits: GroupFits, settings: Settings, relinearize: Relinearize | None
) -> tuple[Search, Integrated | None]:
    """The default method's search, and its fit by quadrature where Laplace's would be rough."""
    best = search(fits, settings, relinearize, with_means=True)
    if relinearize is None or settings.shared_precision or blur(best.chosen) <= BLURRED:
        return best, None
    effort = Effort(_TOLERANCE, settings.maxiter, settings.progress)
    found = settled(replace(best.start, answer=best.chosen), relinearize, effort)
    exact = None if best.chosen.at.reduced.pattern.blocks else integrate(found, relinearize, effort)
    if exact is not None:
        # On so few rows a group, the other fit's spread in the slopes is the approximation's doing.
        return Search(exact.found, best.cells, None, exact.found.answer), exact
    if best.chosen is best.spread:
        return replace(best, start=found, spread=found.answer), None
    return best, None


def _as_integrated(fusion: Fusion, exact: Integrated, relinearize: Relinearize) -> Fusion:
    """Move the levels from their means to their modes, and allow for their unknown variance."""
    fit, shared = exact.found.answer, fusion.shared_root
    if (observed := exact.shared_root(relinearize)) is not None and shared is not None:
        shared = scaled_like(shared, fit.groups.coordinates.basis @ fit.at.shared_root, observed)
    return replace(fusion, params=fusion.params + exact.modes - fit.params, shared_root=shared)


def _from_search(
    found: Search, settings: Settings, is_integrated: bool
) -> tuple[Followed[Groups], Prior, Sites, NormalPart]:
    groups, best = found.spread.groups, found.chosen
    groups = replace(groups, dispersions=groups.dispersions.scaled(best.at.scale))
    quadratic = found.start.quadratic
    if quadratic is not None and not is_integrated:
        quadratic = within_reach(groups, quadratic, found.start.point)
        groups = groups.at(quadratic)
    learned = learn(found, _reduced(groups, False), settings.variation in (None, "auto"))
    part = normal.finished(Followed(best, best.params, converged=True)).normal
    assert part is not None
    start = Followed(groups, found.start.point, quadratic, passes=found.start.passes)
    return start, learned.prior, learned.sites, part


def _from_held(
    fits: GroupFits, settings: Settings, relinearize: Relinearize | None
) -> tuple[Followed[Groups], Prior, Sites, NormalPart]:
    held = settings.held
    assert held is not None and held.prior_variances is not None and held.prior_weights is not None
    part = errors.normal_part(fits, held)
    groups, point = normal.held_groups(fits, replace(held, normal=part), relinearize)
    varying, sizes = part.varying, np.diag(part.basis)
    mixture = Mixture(
        (held.prior_variances / sizes[:, None] ** 2)[varying], held.prior_weights[varying]
    )
    # Wide sites leave each cell to its own data at first.
    variances = np.tile((mixture.variances * mixture.weights).sum(axis=1), (fits.n_groups, 1))
    prior = Prior(part.covariance[np.ix_(varying, varying)], mixture)
    return Followed(groups, point), prior, Sites(0 * variances, variances), part


def _fusion(found: Followed[Answer], prior: Prior, part: NormalPart) -> Fusion:
    answer, groups = found.answer, found.answer.groups
    fits, varying, basis = groups.fits, part.varying, part.basis
    root = embedded(prior.covariance, varying)
    converged = found.converged and answer.converged
    at = answer.sweep.posterior.at
    variation = shape_of(root @ root.T, fits.intercept)
    part = replace(
        part, covariance=root @ root.T, variation=variation, dispersions=groups.dispersions,
        record=replace(part.record, converged=converged, linearizations=found.passes),
        level_slopes=groups.level_slopes(groups.start + at.step),
    )  # fmt: skip
    variances, weights = np.zeros((2, fits.n_terms, prior.mixture.weights.shape[1]))
    weights[:, 0] = 1.0
    variances[varying], weights[varying] = prior.mixture.variances, prior.mixture.weights
    probability = np.zeros(fits.target.shape)
    probability[:, varying] = answer.sweep.probability * prior.mixture.variances.any(axis=1)
    shared, shared_df = errors.of_shared(groups, answer.sweep)
    return Fusion(
        answer.params,
        answer.user_scale[0],
        probability > 0.5,
        converged,
        noise_factor=normal.excess_noise(fits, groups.dispersions),
        level_variance=normal.level_variance(fits, part),
        quadratic=found.quadratic,
        covariance=errors.of_cells(groups, answer.sweep),
        probability=probability,
        prior_variances=variances * np.diag(basis)[:, None] ** 2,
        prior_weights=weights,
        prior_root=basis @ root,
        normal=part,
        shared_root=shared,
        shared_df=shared_df,
    )
