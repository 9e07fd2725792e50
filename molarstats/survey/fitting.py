"""From every imputation's weighted fits to GroupFits whose roots hold the design's information."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

from molarstats.arrays import TINY, Bools, Floats
from molarstats.groupfit.effects import sandwich_variance
from molarstats.groupfit.families import is_linear
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.irls import fisher_scoring
from molarstats.groupfit.moderation import moderated
from molarstats.survey import rubin
from molarstats.survey.covariance import DesignCovariance
from molarstats.survey.information import moderated_covariance, with_information
from molarstats.survey.likelihood import events
from molarstats.survey.linearization import linearized
from molarstats.survey.parts import Sample
from molarstats.survey.replicates import replicate_df
from molarstats.survey.replication import replicated_least_squares, replicated_scoring

# A group sampled in full keeps this share of its variance, so that its precision is finite.
_LEAST_UNSAMPLED = 1e-6


def design_covariances(
    sample: Sample, each: list[GroupFits], maxiter: int
) -> list[DesignCovariance]:
    """What a survey's design says of `each` imputation's weighted fits; nothing without one."""
    layout = sample.layout
    if layout.survey is None:
        return []
    points = [_final_params(sample, k, fits, maxiter) for k, fits in enumerate(each)]
    if layout.structure is not None:
        return [linearized(sample, k, points[k], fits.inverse) for k, fits in enumerate(each)]
    df = replicate_df(sample)
    if not is_linear(layout.schema.family):
        return [
            replicated_scoring(sample, k, fits, points[k], df, maxiter)
            for k, fits in enumerate(each)
        ]
    if layout.shares_columns:
        return replicated_least_squares(sample, 0, each, df)
    return [replicated_least_squares(sample, k, [fits], df)[0] for k, fits in enumerate(each)]


def sample_fits(
    sample: Sample,
    each: list[GroupFits],
    designs: list[DesignCovariance],
    parents: Bools | None,
    earlier: GroupFits | None = None,
) -> tuple[GroupFits, Floats]:
    """Combine the imputations and moderate the covariances. New groups also use `earlier`.

    Also gives the dispersions (M,) without the finite-population correction.
    """
    is_robust = each[0].noise is not None
    each = [_with_noise(*pair) for pair in zip_longest(each, designs)]
    combined = rubin.combined(each) if len(each) > 1 else None
    fits = each[0] if combined is None else combined.fits
    expected = dispersion = _residual_variance(fits, earlier)
    left_out = np.zeros(fits.n_groups)  # of the covariance's trace, by that correction
    if sample.layout.weight_effects is not None:
        weighting, unsampled = sample.layout.weight_effects
        fits = _with_design_effects(fits, unsampled < _LEAST_UNSAMPLED)
        expected = dispersion * np.maximum(weighting, _usual_effect(earlier))
        covariance = designs[0].corrected
        if combined is not None:
            corrected = np.array([design.corrected for design in designs])
            covariance = rubin.mean_covariance(combined.turns, corrected)
        fits = replace(fits, jackknife=covariance)
        df = _trusted_df(sample, fits, dispersion)
        unsampled = np.maximum(unsampled, _LEAST_UNSAMPLED)
        covariance = moderated_covariance(fits, covariance, df, expected * unsampled, parents)
        left_out = np.einsum("gii->g", covariance) * (1 / unsampled - 1)
    elif not is_robust:
        assert combined is not None
        covariance = rubin.mean_covariance(
            combined.turns, np.eye(fits.n_terms) * dispersion[:, None, None]
        )
        fits = replace(fits, jackknife=covariance)  # which leverage does not bias
    else:
        assert fits.noise is not None and fits.noise_df is not None
        covariance = moderated_covariance(fits, fits.noise, fits.noise_df, expected, parents)
    if combined is None:
        assert fits.noise_df is not None
        fits = replace(fits, own_df=np.repeat(fits.noise_df[:, None], fits.n_terms, axis=1))
    else:
        covariance = covariance + _moderated_between(combined, expected, parents)
        fits = _with_imputing(fits, combined)
    fits = with_information(fits, covariance, dispersion)
    return fits, fits.dispersion * (1 + left_out / np.einsum("gii->g", covariance).clip(TINY))


def _final_params(sample: Sample, which: int, fits: GroupFits, maxiter: int) -> Floats:
    """A separated group's solution ignores the saturated rows, and can give them any score."""
    if not fits.separated.any():
        return fits.solution
    source = sample.source(which)
    scored = fisher_scoring(source, source.totals(), fits.intercept, maxiter, False)
    return np.where(fits.separated[:, None], scored.params, fits.solution)


def _with_noise(fits: GroupFits, design: DesignCovariance | None) -> GroupFits:
    """Give the target a covariance: the design's, or else a robust one, or else the model's."""
    if design is not None:
        has_residuals = (fits.df_resid > 0) & ~fits.perfect
        df = np.where(has_residuals, design.df, 0.0)
        return replace(fits, noise=design.covariance, noise_df=df)
    if fits.noise is not None:
        return fits
    inside = np.arange(fits.n_terms) < fits.rank[:, None]
    diagonal = inside * np.nan_to_num(fits.dispersion)[:, None]
    noise = diagonal[:, :, None] * np.eye(fits.n_terms)
    return replace(fits, noise=noise, noise_df=fits.dispersion_df)


def _residual_variance(fits: GroupFits, earlier: GroupFits | None) -> Floats:
    """Each group's dispersion (M,), moderated as without a design."""
    plain = replace(fits, noise=None, noise_df=None)
    if earlier is not None:
        plain = plain.joined(earlier.working, np.arange(fits.n_groups + earlier.n_groups))
    return moderated(plain).dispersion[: fits.n_groups]


def _usual_effect(earlier: GroupFits | None) -> float:
    if earlier is None or earlier.design_effect is None or np.isnan(earlier.design_effect).all():
        return 1.0
    return float(np.nanmedian(earlier.design_effect))


def _trusted_df(sample: Sample, fits: GroupFits, dispersion: Floats) -> Floats:
    """What a design's covariance is worth (M,): a few events can be fitted almost perfectly."""
    assert fits.noise_df is not None
    df = np.minimum(fits.noise_df, fits.df_resid) * fits.converged
    return np.minimum(df, np.maximum(events(sample, fits, dispersion) - fits.rank, 1.0))


def _with_design_effects(fits: GroupFits, is_census: Bools) -> GroupFits:
    """Compare the design's covariance with that of a simple random sample of as many rows."""
    assert fits.noise is not None and fits.noise_df is not None
    df = np.maximum(fits.noise_df, is_census)  # a census needs no second cluster
    simple = np.where((df > 0) & (fits.rank > 0), fits.dispersion, np.nan)
    return replace(
        fits,
        noise_df=df,
        design_df=df,
        design_effect=np.trace(fits.noise, axis1=1, axis2=2) / (fits.rank * simple),
        term_effects=sandwich_variance(fits, fits.noise) / fits.unscaled_variance / simple[:, None],
    )


def _moderated_between(combined: rubin.Combined, expected: Floats, parents: Bools | None) -> Floats:
    """A group whose imputations all agree had nothing missing, and borrows nothing."""
    rank, sizes = combined.fits.rank, np.trace(combined.added, axis1=1, axis2=2) / expected
    varies = sizes > 1e-12
    if not varies.any():
        return np.zeros_like(combined.added)
    usual = expected * sizes[varies].sum() / rank[varies].sum()
    df = varies * (combined.n_imputations - 1.0)
    added = moderated_covariance(combined.fits, combined.added, df, usual, parents)
    return added * varies[:, None, None]


def _with_imputing(fits: GroupFits, combined: rubin.Combined) -> GroupFits:
    """Add the imputations' variance to `noise`, and work out what it costs."""
    assert fits.noise is not None and fits.noise_df is not None
    n, complete = combined.n_imputations, fits.noise_df
    within, between = (sandwich_variance(fits, each) for each in (fits.noise, combined.between))
    df = rubin.degrees_of_freedom(within, between, complete[:, None], n)
    missing = rubin.missing_information(within, between, df, n)
    traces = np.einsum("kgii->kg", np.stack([fits.noise, combined.between]))
    return replace(
        fits,
        noise=fits.noise + combined.added,
        jackknife=None if fits.jackknife is None else fits.jackknife + combined.added,
        noise_df=rubin.degrees_of_freedom(traces[0], traces[1], complete, n),
        own_df=np.nan_to_num(df),
        missing_information=np.where(complete[:, None] > 0, missing, np.nan),
    )
