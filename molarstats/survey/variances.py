"""Every imputation's own fits, each with the covariance of its target as `noise`."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.groupfit import families
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.fitting import fit_groups
from molarstats.groupfit.irls import fisher_scoring
from molarstats.groupfit.moderation import moderated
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
    """K fits, and for a survey what else their covariances showed.

    Attributes
    ----------
    corrected : list of (M, d, d)
        Each fit's `noise`, made up for what it is known to miss.
    usable : (M, R) or None
        The replicates that every imputation could fit.
    n_spanning : int
        How many clusters hold rows of several groups.
    """

    each: list[GroupFits]
    corrected: list[Floats] = field(default_factory=list)
    usable: Bools | None = None
    n_spanning: int = 0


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
        return Variances([_with_model_noise(fits) for fits in each])
    if survey.replicates is not None:
        return _by_replicates(sample, each, how)
    found = [
        linearized(sample, which, _final_params(sample, which, fits, how), fits.inverse)
        for which, fits in enumerate(each)
    ]
    each = [_with_noise(fits, f.covariance, f.df) for fits, f in zip(each, found, strict=True)]
    return Variances(each, [f.corrected for f in found], None, found[0].n_spanning)


def _by_replicates(sample: Sample, each: list[GroupFits], how: Fitting) -> Variances:
    df = replicate_df(sample)
    if not families.is_linear(sample.layout.schema.family):
        found = [
            replicated_scoring(
                sample, which, fits, _final_params(sample, which, fits, how),
                moderated(fits).dispersion, how.maxiter,
            )
            for which, fits in enumerate(each)
        ]  # fmt: skip
    elif sample.layout.shares_columns:
        found = replicated_least_squares(sample, 0, each)
    else:
        found = [replicated_least_squares(sample, k, [fits])[0] for k, fits in enumerate(each)]
    each = [
        _with_noise(fits, f.covariance, np.minimum(df, f.usable.sum(axis=1)))
        for fits, f in zip(each, found, strict=True)
    ]
    corrected = [_corrected(sample, fits, f.usable) for fits, f in zip(each, found, strict=True)]
    return Variances(each, corrected, np.all([f.usable for f in found], axis=0))


def _corrected(sample: Sample, fits: GroupFits, usable: Bools) -> Floats:
    """Make up for replicates that were left out, and for residuals being smaller than errors.

    Replicates that drop rows feel those rows' leverage already; Fay's move too little for that.
    """
    survey, rscales = sample.layout.survey, sample.layout.rscales
    assert survey is not None and rscales is not None and fits.noise is not None
    factor = 1 / np.maximum(usable @ rscales / rscales.sum(), 1 / len(rscales))
    if survey.rho:
        factor *= np.maximum(fits.nobs - 1, 1) / np.maximum(fits.df_resid, 1)
    return fits.noise * factor[:, None, None]


def _final_params(sample: Sample, which: int, fits: GroupFits, how: Fitting) -> Floats:
    """A separated group's solution ignores the saturated rows, and can give them any score."""
    if not fits.separated.any():
        return fits.solution
    source = sample.source(which)
    scored = fisher_scoring(source, source.totals(), fits.intercept, how.maxiter, False)
    return np.where(fits.separated[:, None], scored.params, fits.solution)


def _with_noise(fits: GroupFits, covariance: Floats, df: Floats) -> GroupFits:
    has_residuals = (fits.df_resid > 0) & ~fits.perfect
    return replace(fits, noise=covariance, noise_df=np.where(has_residuals, df, 0.0))


def _with_model_noise(fits: GroupFits) -> GroupFits:
    if fits.noise is not None:
        return fits
    inside = np.arange(fits.n_terms) < fits.rank[:, None]
    diagonal = inside * np.nan_to_num(fits.dispersion)[:, None]
    noise = diagonal[:, :, None] * np.eye(fits.n_terms)
    return replace(fits, noise=noise, noise_df=fits.dispersion_df)
