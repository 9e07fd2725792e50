"""What the methods built on the mixed model share: how they start, finish and resume."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.errors import MolarError
from molarstats.fusion.base import Fusion, Settings
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.hierarchy.coordinates import Coordinates, between_terms, is_level
from molarstats.hierarchy.dispersions import Dispersions, is_estimated
from molarstats.hierarchy.glm.iteration import IterationState
from molarstats.hierarchy.glm.laplace import laplace
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Objective
from molarstats.hierarchy.model import Fit, Model, RandomEffects, shape_of
from molarstats.hierarchy.optimizer import OptimizerSettings
from molarstats.hierarchy.posterior import embedded
from molarstats.linalg.roots import row_squares

MOST_CORRELATED = 24  # terms; the cost of a step grows as the sixth power of their number


def first_groups(
    fits: GroupFits, settings: Settings, relinearize: Relinearize | None, is_single: bool = False
) -> tuple[Groups, Floats]:
    """The groups at a first approximation, and coefficients (M, d) that are sure to be possible."""
    quadratic = fits.quadratic
    point = fits.solution
    if relinearize is not None and (fits.separated | ~fits.converged).any():
        quadratic = relinearize(None)  # the own fits of such groups leave rows out
        if fits.intercept is not None:
            level = quadratic.root[:, :, fits.intercept]
            point = np.zeros_like(point)
            point[:, fits.intercept] = np.vdot(level, quadratic.target) / row_squares(level).sum()
    varying = ~between_terms(fits, quadratic.root)
    if settings.varying is not None:
        varying &= settings.varying | is_level(fits)
    coordinates = Coordinates.choose(fits, quadratic.root, varying, settings.parents)
    groups = Groups.from_pooled(fits, coordinates, quadratic, Dispersions.own(fits, is_single))
    return replace(groups, shared_precision=settings.shared_precision), point


def check_correlated(n_varying: int) -> None:
    if n_varying > 2 * MOST_CORRELATED:
        raise MolarError(
            f"variation='full' takes at most {2 * MOST_CORRELATED} varying terms, not "
            f"{n_varying}. Use variation='diagonal', or name fewer terms in varying=."
        )


def estimates_scale(fits: GroupFits, relinearize: Relinearize | None) -> bool:
    """The likelihood itself sets the scale of least squares, if its noise is unknown and plain."""
    is_noisy = not (fits.perfect.all() and fits.df_resid.any())
    return relinearize is None and fits.noise is None and is_estimated(fits) and is_noisy


def finished(state: IterationState[Fit]) -> Fusion:
    fit = state.answer
    groups = fit.groups
    covariance = fit.covariance * fit.at.scale
    effects = RandomEffects(
        groups.coordinates.basis,
        groups.coordinates.varying,
        covariance,
        groups.dispersions.scaled(fit.at.scale),
        shape_of(covariance, groups.fits.intercept),
        fit.model.objective.reml,
        fit.model.objective.estimates_scale,
        replace(
            fit.record,
            converged=state.converged and fit.record.converged,
            linearizations=state.passes,
        ),
    )
    shared = groups.coordinates.basis @ fit.working_shared[: groups.fits.n_terms]
    outlying = fit.pattern.outlying & ~is_level(groups.fits)
    fusion = Fusion(fit.params, shared, outlying, quadratic=state.quadratic)
    return with_effects(fusion, groups.fits, effects)


def with_effects(fusion: Fusion, fits: GroupFits, effects: RandomEffects) -> Fusion:
    """Fill in what follows from the random effects."""
    variances = np.diag(effects.covariance) * np.diag(effects.basis) ** 2
    excess = 1.0  # how many times noisier the groups are than their family assumes
    if np.isinf(fits.dispersion_df).all():
        excess = np.average(effects.dispersions.variances / fits.dispersion, weights=fits.nobs)
    return replace(
        fusion,
        converged=effects.record.converged,
        noise_factor=float(excess),
        level_variance=None if fits.intercept is None else float(variances[fits.intercept]),
        normal=effects,
    )


def reported_rows(fits: GroupFits, basis: Floats) -> Floats:
    """The combinations (d, d) of working coefficients that are the user's slopes, and the level."""
    return np.where(is_level(fits)[:, None], np.diag(np.diag(basis)), basis)


def standard_deviations(fits: GroupFits, effects: RandomEffects) -> Floats:
    """Between groups (d,), with the level's in the intercept's place."""
    rows = reported_rows(fits, effects.basis)
    return np.sqrt(row_squares(rows @ embedded(effects.covariance)))


def deviation_root(fits: GroupFits, fusion: Fusion) -> Floats:
    """A root (d, q) of the random effects' covariance, on the user's scale; q is 0 without any."""
    if fusion.normal is None:
        return np.zeros((fits.n_terms, 0))
    return fusion.normal.basis @ embedded(fusion.normal.covariance)


def resumed(fits: GroupFits, fusion: Fusion) -> Groups:
    """The groups as a finished fit left them, with residuals measured from its shared vector."""
    effects = fusion.normal
    assert effects is not None
    coordinates = Coordinates(effects.basis, effects.varying)
    start = coordinates.inverse @ fusion.shared
    quadratic = fusion.quadratic or fits.quadratic
    groups = Groups(fits, coordinates, quadratic, effects.dispersions, start)
    if effects.level_slopes is None:
        return groups
    return replace(groups, start=np.append(start, 1.0), moderators=effects.level_slopes[:, None])


def for_new_groups(
    fits: GroupFits,
    settings: Settings,
    relinearize: Relinearize | None,
    outlying: Bools | None = None,
    added_variances: Floats | float = 0.0,
) -> IterationState[Fit]:
    """Fit all groups with the shared vector and the random effects' covariance held."""
    held = settings.held
    assert held is not None and held.normal is not None
    groups = resumed(fits, replace(held, quadratic=None))
    covariance = held.normal.covariance + np.eye(fits.n_terms) * added_variances
    estimated = np.zeros(len(groups.start), dtype=bool)
    objective = Objective(held.normal.reml)
    model = Model(np.diag(covariance) > 0, objective, outlying, None, estimated, covariance)
    control = OptimizerSettings(1e-8, settings.maxiter, settings.progress)
    if relinearize is None:
        return IterationState(Fit.of(groups, model, control), fits.solution, converged=True)
    is_sound = fits.converged & ~fits.separated
    point = np.where(is_sound[:, None], fits.solution, held.shared)
    fit = Fit.of(groups.at(relinearize(None)), model, control)
    return laplace(IterationState(fit, point), relinearize, control, is_tilted=False)
