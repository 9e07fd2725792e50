"""A fit's log likelihood and information criteria, or the reason why it has none."""

from dataclasses import replace

import numpy as np

from molarstats.errors import MolarError, name_some, warn
from molarstats.estimation.correlated import is_correlated
from molarstats.estimation.methods import METHODS
from molarstats.estimation.pipeline import Estimation, checked_fusion, estimate
from molarstats.groupfit.densities import Shapes
from molarstats.groupfit.families import is_linear, variance_power
from molarstats.groupfit.fitting import relinearizer
from molarstats.groupfit.source import MemorySource
from molarstats.hierarchy.dispersions import is_estimated
from molarstats.inference.likelihoods import Likelihood


def require(estimation: Estimation, purpose: str) -> None:
    if reason := _why_none(estimation):
        raise MolarError(f"{purpose} needs a likelihood, and this fit has none: {reason}")


def _why_none(estimation: Estimation) -> str | None:
    """The reason that a fit has no likelihood, with the remedy."""
    fits, options = estimation.fits, estimation.options
    wald = "Use wald_test or wald_test_terms on the larger model."
    if fits.is_design_based:
        return f"a survey's weighted fit is not the likelihood of its rows. {wald}"
    if fits.is_imputed:
        return f"a fit to imputed data combines several sets of rows. {wald}"
    if fits.constants is None and estimation.schema.is_from_sites:
        instead = wald if estimation.has_intervals else "Fit the rows, if you have them."
        return f"estimates made elsewhere do not hold the likelihood of their rows. {instead}"
    if fits.noise is not None:
        return f"cov_type={options.cov_type!r} says that the family's does not hold. {wald}"
    if fits.is_discrete and (is_estimated(fits) or (fits.dispersion != 1).any()):
        return f"with scale= this family has only a quasi-likelihood. {wald}"
    if estimation.method.likelihood is None:
        having = [name for name, method in METHODS.items() if method.likelihood is not None]
        reason = "does not maximise one"
        if estimation.fusion.probability is not None:
            reason = "averages over which cells deviate, and only approximates that sum"
        return (
            f"method={options.method!r} {reason}. Fit the rows by one of {name_some(having)}, "
            f"or use compare{' or wald_test' * estimation.has_intervals}."
        )
    if estimation.fusion.joint is not None and estimation.fusion.joint.llf is None:
        return f"separate fits are made given the further groupings, not with them. {wald}"
    if fits.constants is None:
        return (
            "it was first saved in format 1, which did not keep the likelihood's constants. Fit "
            "the rows again, or use wald_test or wald_test_terms, which work on it as it is."
        )
    if not np.isfinite(fits.constants).all():
        return f"the family gives some responses no density that can be computed. {wald}"
    return None


def likelihood(estimation: Estimation, purpose: str) -> Likelihood:
    """That of the fit as it is, which under REML is the restricted one."""
    require(estimation, purpose)
    estimation = estimation.with_intercept[0]
    fits, fusion, method = estimation.fits, estimation.fusion, estimation.method
    assert method.likelihood is not None
    power = variance_power(estimation.schema.family)
    if fits.shapes is None and power == 2:  # a file of format 2 has only each group's mean weight
        logs = np.log(fits.weight_sums / fits.nobs)
        fits = replace(fits, shapes=Shapes(np.arange(fits.n_groups), logs, fits.nobs, power))
    if not (fits.is_discrete or fits.shapes or power in (0, 3)):
        warn(
            f"The family's density is not at hand, so {purpose[0].lower()}{purpose[1:]} rests on "
            "the extended quasi-likelihood. For tests, use wald_test."
        )
    further = estimation.options.estimates_alpha + (fusion.rho is not None)
    if fusion.joint is not None and fusion.joint.llf is not None:
        if np.isnan(fusion.joint.llf):
            raise MolarError(
                f"{purpose} needs a likelihood, and some fitted means lie outside the family's "
                "range. Use a link that keeps the mean in range, such as the log or the logit."
            )
        return Likelihood(
            fusion.joint.llf, fusion.joint.n_params + further, estimation.noise.dispersion
        )
    with np.errstate(all="ignore"):
        found = method.likelihood(fits, fusion)
    if not np.isfinite(found.llf):
        raise MolarError(
            f"{purpose} needs a likelihood, and this one has no finite maximum: some groups are "
            "fitted without any residual; see diagnostics(). Use method='mixed', or fewer terms."
        )
    if method.is_one_fit and _is_restricted(estimation):  # integrate the coefficients out
        nobs = fits.nobs.sum()
        volume = np.linalg.slogdet(estimation.uncertainty.shared_root * np.sqrt(2 * np.pi))[1]
        gain = volume + (fits.n_terms + nobs * np.log1p(-fits.n_terms / nobs)) / 2
        found = replace(found, llf=found.llf + float(gain))
    return replace(found, n_params=found.n_params + further)


def comparable(estimation: Estimation, purpose: str) -> Likelihood:
    """One that can be set against another formula's."""
    require(estimation, purpose)
    if _is_restricted(estimation):
        estimation = refitted(estimation, purpose)
    found = likelihood(estimation, purpose)
    if estimation.fits.is_discrete and estimation.fusion.noise_factor > 1:
        warn(
            f"The responses vary {estimation.fusion.noise_factor:.3g} times as much as the family "
            "allows, so AIC and BIC favour models that are too large. For counts, use "
            "negativebinomial."
        )
    return found


def criteria(found: Likelihood, estimation: Estimation) -> dict[str, float]:
    """Akaike's and Schwarz's. As in lme4, the sample size is the number of rows."""
    penalties = {"aic": 2.0, "bic": float(np.log(estimation.fits.nobs.sum()))}
    return {name: each * found.n_params - 2 * found.llf for name, each in penalties.items()}


def _is_restricted(estimation: Estimation) -> bool:
    normal = estimation.fusion.normal
    if estimation.method.is_one_fit:  # as in gls and lmer
        is_default = estimation.fusion.quadratic is None and is_linear(estimation.schema.family)
        reml = estimation.options.settings.reml
        return is_correlated(estimation.options, estimation.schema) and (
            is_default if reml is None else reml
        )
    return estimation.method.trusts_model and normal is not None and normal.reml


def refitted(estimation: Estimation, purpose: str) -> Estimation:
    """Fit all groups again by maximum likelihood. Least squares needs no rows for that."""
    options, fits, family = estimation.options, estimation.fits, estimation.schema.family
    options = replace(options, settings=replace(options.settings, reml=False))
    relinearize = None
    needs_rows = is_correlated(options, estimation.schema)
    if estimation.fusion.quadratic is not None or needs_rows:
        if estimation.design is None:
            raise MolarError(
                f"{purpose} needs the rows, to refit this model by maximum likelihood, and the "
                "result does not hold them. Fit the rows of all groups at once, with reml=False."
            )
        source = MemorySource(estimation.design.rows, fits.n_groups, family)
        if needs_rows:
            return estimate(estimation.schema, source, options, estimation.design)
        relinearize = relinearizer(source)
    fusion = checked_fusion(options.method, fits, options.settings, relinearize)
    return replace(estimation, options=options, fusion=fusion)
