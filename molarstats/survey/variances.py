"""Every imputation's own fits, each with the covariance of its target as `noise`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from molarstats.arrays import Floats
from molarstats.groupfit import families
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.fitting import fit_groups
from molarstats.groupfit.irls import fisher_scoring
from molarstats.survey.covariance import DesignCovariance
from molarstats.survey.linearization import linearized
from molarstats.survey.parts import Sample
from molarstats.survey.replicates import replicate_df
from molarstats.survey.replication import replicated_least_squares, replicated_scoring


@dataclass(frozen=True)
class Fitting:
    """The arguments of `MOLAR.fit` that the own fits need."""

    scale: str | Floats | None = None
    cov_type: str = "nonrobust"
    clusters: Any = None
    maxiter: int = 100
    progress: bool | None = False


@dataclass(frozen=True)
class Variances:
    """K imputations' fits, and for a survey what its design says of each."""

    each: list[GroupFits]
    designs: list[DesignCovariance]


def weighted_fits(sample: Sample, which: int, how: Fitting) -> GroupFits:
    """One imputation's fits, with no regard yet to the design."""
    source, intercept = sample.source(which, how.clusters), sample.layout.schema.intercept_position
    if sample.layout.survey is None:
        return fit_groups(source, intercept, how.scale, how.cov_type, how.maxiter, how.progress)
    return fit_groups(source, intercept, "X2", "nonrobust", how.maxiter, how.progress)


def variances(sample: Sample, each: list[GroupFits], how: Fitting) -> Variances:
    """Give every imputation's `weighted_fits` their covariance."""
    survey = sample.layout.survey
    if survey is None:
        return Variances([_with_model_noise(fits) for fits in each], [])
    if survey.replicates is not None:
        found = _by_replicates(sample, each, how)
    else:
        found = [
            linearized(sample, which, _final_params(sample, which, fits, how), fits.inverse)
            for which, fits in enumerate(each)
        ]
    return Variances([_with_noise(*pair) for pair in zip(each, found, strict=True)], found)


def _by_replicates(sample: Sample, each: list[GroupFits], how: Fitting) -> list[DesignCovariance]:
    df = replicate_df(sample)
    if not families.is_linear(sample.layout.schema.family):
        return [
            replicated_scoring(sample, k, own, _final_params(sample, k, own, how), df, how.maxiter)
            for k, own in enumerate(each)
        ]
    if sample.layout.shares_columns:
        return replicated_least_squares(sample, 0, each, df)
    return [replicated_least_squares(sample, k, [own], df)[0] for k, own in enumerate(each)]


def _final_params(sample: Sample, which: int, fits: GroupFits, how: Fitting) -> Floats:
    """A separated group's solution ignores the saturated rows, and can give them any score."""
    if not fits.separated.any():
        return fits.solution
    source = sample.source(which)
    scored = fisher_scoring(source, source.totals(), fits.intercept, how.maxiter, False)
    return np.where(fits.separated[:, None], scored.params, fits.solution)


def _with_noise(fits: GroupFits, design: DesignCovariance) -> GroupFits:
    has_residuals = (fits.df_resid > 0) & ~fits.perfect
    return replace(fits, noise=design.covariance, noise_df=np.where(has_residuals, design.df, 0.0))


def _with_model_noise(fits: GroupFits) -> GroupFits:
    if fits.noise is not None:
        return fits
    inside = np.arange(fits.n_terms) < fits.rank[:, None]
    diagonal = inside * np.nan_to_num(fits.dispersion)[:, None]
    noise = diagonal[:, :, None] * np.eye(fits.n_terms)
    return replace(fits, noise=noise, noise_df=fits.dispersion_df)
