"""The groups' levels: their errors and ranks, and their share of the variance."""

from dataclasses import replace

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.errors import MolarError
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion import random_effects
from molarstats.fusion.base import Covariance
from molarstats.groupfit import families
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.moderation import moderated
from molarstats.hierarchy.coordinates import Coordinates, is_level
from molarstats.inference.calibration import level_noise
from molarstats.inference.levels import LevelEvidence, Slopes, level_row, shared_level
from molarstats.inference.ranks import ranks
from molarstats.linalg.roots import row_squares, square_root
from molarstats.results.postestimation import intervals
from molarstats.results.postestimation.groupings import further_variance
from molarstats.results.postestimation.prediction import t_over_normal

# The variance of the latent noise that, cut at zero, gives a binary outcome under each link.
_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6, "loglog": np.pi**2 / 6}


def check_levels(estimation: Estimation) -> int:
    """Return the intercept's position."""
    if estimation.fits.intercept is None:
        raise MolarError("A model without an intercept has no levels. Add one to the model.")
    return estimation.fits.intercept


def levels(estimation: Estimation) -> pd.Series:
    estimation = estimation.with_intercept[0]
    check_levels(estimation)
    values = estimation.fusion.params @ level_row(estimation.fits)
    return pd.Series(values, estimation.schema.labels.copy(), name="level")


def evidence(estimation: Estimation, root: Floats | None = None) -> LevelEvidence:
    """Slopes vary as in the fit, or else with a covariance that has this `root` (d, q)."""
    check_levels(estimation)
    fits, fusion = estimation.fits, estimation.fusion
    tested = estimation.tested
    noise = estimation.noise
    if not fits.has_likelihood and fusion.quadratic is None:  # a survey's weighted fits
        fits = tested
        noise = moderated(tested)
    elif fusion.joint is not None and fusion.joint.score_dispersion is not None:
        noise = moderated(fits.with_known_dispersion(tested.dispersion))
    elif fusion.normal is None:  # own variances would favour the groups that are quiet by chance
        noise = moderated(tested if tested.noise is None else fits)
    noise = level_noise(fits, tested, with_sites_df(estimation, noise))
    quadratic = fusion.quadratic or fits.quadratic  # at the final fit, so separated groups count
    basis = Coordinates.choose(fits, quadratic.root, ~is_level(fits), None).basis
    root = random_effects.deviation_root(fits, fusion) if root is None else root
    slopes = Slopes(basis, root, fusion.deviates)
    return LevelEvidence.of(fits, quadratic, noise, fusion.shared, slopes)


@np.errstate(all="ignore")
def skewness(estimation: Estimation, error: Floats) -> Floats:
    """Of a GLM's levels (M,): how much log V(mu) rises over one standard `error` of the level."""
    family = estimation.schema.family
    if family is None:
        return np.zeros(len(error))
    level = shared_level(estimation.fits, estimation.fusion)
    above, below = (family.variance(family.link.inverse(level + e / 2)) for e in (error, -error))
    return np.nan_to_num(np.log(above / below), posinf=0.0, neginf=0.0)


def error_parts(
    covariance: Covariance, rows: Floats, groups: Ints | slice = slice(None)
) -> tuple[Floats, Floats]:
    """The own variance (M,) of combinations (d,) or (M, d), and a root (M, r) of the rest."""
    own, passed = covariance.parts(rows, groups)
    return own, passed @ square_root(covariance.shared)


def level_intervals(
    estimation: Estimation, alpha: float, groups: Ints | slice = slice(None)
) -> pd.DataFrame:
    intercept, uncertainty = check_levels(estimation), estimation.uncertainty
    row = level_row(estimation.fits)
    own, shared = error_parts(uncertainty.cells, row, groups)
    estimate, error = estimation.fusion.params[groups] @ row, np.sqrt(own + row_squares(shared))
    lower, upper = intervals.t_limits(
        estimate, error, uncertainty.cell_df[groups, intercept], alpha
    )
    columns = {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, estimation.schema.labels[groups].copy())


def level_table(estimation: Estimation, alpha: float) -> pd.DataFrame:
    estimation = estimation.with_intercept[0]
    table = level_intervals(estimation, alpha)
    own, shared = error_parts(estimation.uncertainty.cells, level_row(estimation.fits))
    # The draws are normal, so they are widened to the reach of the t intervals.
    df = estimation.uncertainty.cell_df[:, estimation.fits.intercept]
    widening = t_over_normal(df, alpha)
    found = ranks(table["estimate"].to_numpy(), np.sqrt(own) * widening, shared, alpha)
    return table.assign(**dict(zip(("rank", "rank_lower", "rank_upper"), found, strict=True)))


def noise_of_a_row(estimation: Estimation) -> float:
    """The variance of a typical row on the scale of the linear predictor, by the delta method."""
    fits, fusion = estimation.fits, estimation.fusion
    if fusion.joint is not None:
        return fusion.joint.row_variance
    if fusion.rho is not None:
        return float(fits.nobs @ estimation.residual_variance / fits.weight_sums.sum())
    root = fits.working_root
    root = (fusion.quadratic or fits.quadratic).root if root is None else root
    weights = row_squares(root[:, :, check_levels(estimation)])
    return float(fits.nobs @ estimation.residual_variance / weights.sum())


def knows_noise(estimation: Estimation) -> bool:
    """Not so for least-squares estimates from elsewhere that came with standard errors alone."""
    fits = estimation.fits
    is_given = estimation.options.scale is not None or not fits.has_likelihood
    is_estimated = bool(np.isfinite(fits.dispersion_df).any())
    return is_given or is_estimated or not families.is_linear(estimation.schema.family)


def with_sites_df(estimation: Estimation, noise: Noise) -> Noise:
    """A site's standard errors are estimates all the same, on its rows less its terms."""
    df = estimation.fits.df_resid
    return noise if knows_noise(estimation) else replace(noise, df=np.where(df > 0, df, noise.df))


def intraclass_correlation(estimation: Estimation) -> float:
    estimation = estimation.with_intercept[0]
    check_levels(estimation)
    between, family = estimation.fusion.level_variance, estimation.schema.family
    if between is None:
        raise MolarError(
            f"method={estimation.options.method!r} gives the levels no variance, so there is no "
            "intraclass correlation. Use the default method, 'adaptive' or 'mixed'."
        )
    if not knows_noise(estimation):
        raise MolarError("icc needs the residual variance. Pass scale= to from_estimates.")
    latent = _LATENT.get(families.link_name(family)) if families.is_binomial(family) else None
    within = (latent or noise_of_a_row(estimation)) + further_variance(estimation)
    return 1.0 if np.isinf(between) else float(between / (between + within))
