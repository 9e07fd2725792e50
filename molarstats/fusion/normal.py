"""What the methods built on the normal model share: how they start, finish and resume."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.errors import MolarError
from molarstats.fusion.base import Fusion, Settings
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.moderation import moderated
from molarstats.hierarchy.coordinates import Coordinates, between_terms
from molarstats.hierarchy.dispersions import Dispersions, is_estimated
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.laplace import laplace
from molarstats.hierarchy.marginal import Objective
from molarstats.hierarchy.model import Effort, Fit, Model, NormalPart, shape_of
from molarstats.hierarchy.posterior import embedded
from molarstats.hierarchy.relinearizing import Followed
from molarstats.linalg.roots import row_squares

MOST_CORRELATED = 24  # terms; the cost of a step grows as the sixth power of their number
# In deviance, for groups that vary as much as one trial does. With a few binary rows a group, the
# likelihood alone may rise without end.
_PRICE_OF_SPREAD = 0.25


def first_groups(
    fits: GroupFits, settings: Settings, relinearize: Relinearize | None, is_single: bool = False
) -> tuple[Groups, Floats]:
    """The groups at a first approximation, and coefficients (M, d) that are sure to be possible."""
    quadratic, point = fits.quadratic, fits.solution
    if relinearize is not None and (fits.separated | ~fits.converged).any():
        quadratic = relinearize(None)  # the own fits of such groups leave rows out
        if fits.intercept is not None:
            level, point = quadratic.root[:, :, fits.intercept], np.zeros_like(point)
            point[:, fits.intercept] = np.vdot(level, quadratic.target) / row_squares(level).sum()
    varying = ~between_terms(fits, quadratic.root)
    if settings.varying is not None:
        varying &= settings.varying | is_level(fits)
    coordinates = Coordinates.choose(fits, quadratic.root, varying, settings.parents)
    dispersions = Dispersions.own(fits, is_single)
    groups = Groups.from_pooled(fits, coordinates, quadratic, dispersions)
    return replace(groups, shared_precision=settings.shared_precision), point


def noise(fits: GroupFits, fusion: Fusion) -> Noise:
    """The noise that a fusion worked with."""
    return moderated(fits) if fusion.normal is None else fusion.normal.dispersions.noise(fits)


def check_correlated(n_varying: int) -> None:
    if n_varying > 2 * MOST_CORRELATED:
        raise MolarError(
            f"variation='full' takes at most {2 * MOST_CORRELATED} varying terms, not "
            f"{n_varying}. Use variation='diagonal', or name fewer terms in varying=."
        )


def is_level(fits: GroupFits) -> Bools:
    return np.asarray(np.arange(fits.n_terms) == fits.intercept)


def objective(fits: GroupFits, relinearize: Relinearize | None) -> Objective:
    """The likelihood itself sets the scale of least squares, if its noise is unknown and plain."""
    is_noisy = not (fits.perfect.all() and fits.df_resid.any())
    withheld = 0.0 if fits.df_resid.any() else 1 + fits.n_terms / 4
    is_plain = relinearize is None and fits.noise is None
    price = fits.are_proportions * _PRICE_OF_SPREAD * fits.nobs.sum() / fits.weight_sums.sum()
    return Objective(True, is_plain and is_estimated(fits) and is_noisy, withheld, price)


def finished(found: Followed[Fit], threshold: float | Floats | None = None) -> Fusion:
    fit, groups = found.answer, found.answer.groups
    fits, scale, basis = groups.fits, fit.at.scale, groups.coordinates.basis
    covariance, objective = fit.covariance * scale, fit.model.objective
    converged = found.converged and fit.record.converged
    normal = NormalPart(
        basis, groups.coordinates.varying, covariance, groups.dispersions.scaled(scale),
        shape_of(covariance, fits.intercept), objective.reml, objective.estimates_scale,
        replace(fit.record, converged=converged, linearizations=found.passes),
    )  # fmt: skip
    return Fusion(
        fit.params,
        fit.shared,
        fit.at.reduced.pattern.free,
        converged,
        threshold,
        noise_factor=excess_noise(fits, normal.dispersions),
        level_variance=level_variance(fits, normal),
        quadratic=found.quadratic,
        normal=normal,
    )


def level_variance(fits: GroupFits, normal: NormalPart) -> float | None:
    level = fits.intercept
    return (
        None
        if level is None
        else float(normal.covariance[level, level] * normal.basis[level, level] ** 2)
    )


def spread_rows(fits: GroupFits, basis: Floats) -> Floats:
    """The combinations (d, d) of working coefficients that are the user's slopes, and the level."""
    return np.where(is_level(fits)[:, None], np.diag(np.diag(basis)), basis)


def spreads(fits: GroupFits, fusion: Fusion) -> Floats:
    """The normal part's standard deviations (d,), with the level's in the intercept's place."""
    if fusion.normal is not None:
        rows = spread_rows(fits, fusion.normal.basis)
        return np.sqrt(np.einsum("ij,ij->i", rows @ fusion.normal.covariance, rows).clip(0))
    slopes = 0.0 if fusion.prior_root is None else row_squares(fusion.prior_root)
    return np.sqrt(np.where(is_level(fits), fusion.level_variance or 0.0, slopes))


def deviation_root(fits: GroupFits, fusion: Fusion) -> Floats:
    """A root (d, q) of the normal part's covariance, on the user's scale; q is 0 without one."""
    if fusion.normal is not None:
        every = np.ones(fits.n_terms, dtype=bool)
        return fusion.normal.basis @ embedded(fusion.normal.covariance, every)
    if fusion.prior_root is not None:
        return fusion.prior_root
    root = is_level(fits)[:, None] * np.sqrt(fusion.level_variance or 0.0)
    return root[:, root.any(axis=0)]


def excess_noise(fits: GroupFits, dispersions: Dispersions) -> float:
    """How many times noisier the groups turned out than their family assumes."""
    if np.isfinite(fits.dispersion_df).any():
        return 1.0
    return float(np.average(dispersions.variances / fits.dispersion, weights=fits.nobs))


def resumed(fits: GroupFits, fusion: Fusion) -> Groups:
    """The groups as a finished fit left them, with residuals measured from its shared vector."""
    assert fusion.normal is not None
    coordinates = Coordinates(fusion.normal.basis, fusion.normal.varying)
    start, slopes = coordinates.inverse @ fusion.shared, fusion.normal.level_slopes
    groups = Groups(
        fits, coordinates, fusion.quadratic or fits.quadratic, fusion.normal.dispersions, start
    )
    if slopes is None:
        return groups
    return replace(groups, start=np.append(start, 1.0), moderators=slopes[:, None])


def held_groups(
    fits: GroupFits, held: Fusion, relinearize: Relinearize | None
) -> tuple[Groups, Floats]:
    """As `first_groups`, with the coordinates, noise and shared vector of an earlier fit."""
    groups = resumed(fits, replace(held, quadratic=None))
    if relinearize is None:
        return groups, fits.solution
    is_sound = fits.converged & ~fits.separated
    return groups.at(relinearize(None)), np.where(is_sound[:, None], fits.solution, held.shared)


def held_model(normal: NormalPart, free: Bools | None, moves_shared: bool) -> Model:
    """The model with the covariance of a finished fit."""
    estimated = None if moves_shared else np.zeros_like(normal.varying)
    varies = np.diag(normal.covariance) > 0
    return Model(varies, Objective(normal.reml), free, None, estimated, normal.covariance)


def for_newcomers(
    fits: GroupFits, settings: Settings, relinearize: Relinearize | None, free: Bools | None
) -> Followed[Fit]:
    """Fit all groups with the shared vector and the normal part held as they are."""
    held = settings.held
    assert held is not None and held.normal is not None
    groups, point = held_groups(fits, held, relinearize)
    effort = Effort(1e-8, settings.maxiter, settings.progress)
    fit = Fit.of(groups, held_model(held.normal, free, moves_shared=False), effort)
    if relinearize is None:
        return Followed(fit, point, converged=True)
    return laplace(Followed(fit, point), relinearize, effort, is_tilted=False)
