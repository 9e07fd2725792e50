"""From a schema and a source of rows to an Estimation."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from molarstats.arrays import TINY, Floats
from molarstats.deferred import convergence
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.errors import MolarError, count, name_some, warn
from molarstats.estimation import aliasing, bars, crossvalidation
from molarstats.estimation.constant import changed, changed_errors, recoded, with_constant
from molarstats.estimation.correlated import fit_correlated, is_correlated
from molarstats.estimation.methods import METHODS, Method, finitely_fused
from molarstats.estimation.options import Options
from molarstats.estimation.own import compact, jackknifed, own_fits
from molarstats.estimation.terms import check_varying, full_dummies
from molarstats.fusion.base import Covariance, Fusion, Settings
from molarstats.fusion.median import own_votes
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.families import is_linear
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.fitting import pooled_sandwich, relinearizer
from molarstats.groupfit.noise import own_variance, unmoderated
from molarstats.groupfit.serial import Series, WhitenedSource
from molarstats.groupfit.source import MemorySource, RowSource
from molarstats.groupfit.together import separated_together
from molarstats.inference import groupings
from molarstats.inference.calibration import as_tested
from molarstats.inference.uncertainty import Uncertainty
from molarstats.linalg.roots import row_squares
from molarstats.partitioned.source import PartitionSource


@dataclass(frozen=True)
class Estimation:
    """A finished fit. `design` is None where the rows are not at hand."""

    schema: Schema
    options: Options
    fits: GroupFits
    fusion: Fusion
    design: GroupedDesign | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle leaves out what was cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def method(self) -> Method:
        return METHODS[self.options.method]

    @property
    def has_intervals(self) -> bool:
        return self.method.uncertainty is not None

    @property
    def has_levels(self) -> bool:
        """Whether the intercept is a shrunken level rather than a term that may deviate."""
        return self.fusion.level_variance is not None and self.fits.intercept is not None

    @property
    def with_intercept(self) -> tuple["Estimation", Floats]:
        """The fit as its method saw it, and the matrix from its coefficients to the user's."""
        if self.fits.constant is None or self.fusion.level_variance is None:
            return self, np.eye(self.fits.n_terms)
        fits, change = recoded(self.fits, self.options.settings.varying)
        return replace(self, fits=fits, fusion=changed(self.fusion, np.linalg.inv(change))), change

    @cached_property
    def uncertainty(self) -> Uncertainty:
        if self.method.uncertainty is None:
            raise MolarError(
                f"method={self.options.method!r} has no calibrated standard errors, intervals or "
                "tests: a lasso estimate is biased by an unknown amount. Use method='adaptive', "
                "or conf_int(kind='individual') where groups have enough rows."
            )
        if self.fusion.joint is not None and self.method.is_one_fit:
            return groupings.of_one_fit(self.fusion)
        inner, change = self.with_intercept
        with np.errstate(all="ignore"):
            found = self.method.uncertainty(
                inner.fits, inner.fusion, inner.noise, inner.vote_shares
            )
            if inner is not self:
                found = changed_errors(found, change)
            if self.fusion.cross_root is not None and self.fits.design_df is not None:
                found = found.with_added(self.fusion.cross_root, self.fits.design_df.max(initial=1))
            if self.fusion.joint is not None:
                found = groupings.with_groupings(found, self.fusion, self.method.trusts_model)
            if self.fusion.normal is None:
                return found
            if self.fits.is_design_based:
                found = found.of_populations(self.fits, self.fusion.normal.dispersions.variances)
            return found.with_common(np.linalg.inv(change)[~self.fusion.normal.varying])

    @cached_property
    def own_errors(self) -> Floats:
        return np.sqrt(own_variance(self.fits) + row_squares(self.offset_root))

    @property
    def offset_root(self) -> Floats:
        """A root (d, r) of the error common to all own fits, which take crossing modes as known."""
        joint = self.fusion.joint
        return np.zeros((self.fits.n_terms, 0)) if joint is None else joint.added_root

    @cached_property
    def noise(self) -> Noise:
        """The noise levels that the method worked with."""
        return self._noise_of(self.fits)

    def _noise_of(self, fits: GroupFits) -> Noise:
        effects = self.fusion.normal
        return unmoderated(fits) if effects is None else effects.dispersions.noise(fits)

    @cached_property
    def residual_variance(self) -> Floats:
        """The rows' own noise (M,), without the design effect of any covariance or survey."""
        fits = self.fits
        if fits.working_dispersion is not None:
            return fits.working_dispersion
        if fits.noise is None:
            return self.noise.dispersion
        return self._noise_of(replace(fits, noise=None, noise_df=None)).dispersion

    @cached_property
    def vote_shares(self) -> Floats:
        """Each cell's share (M, d) of its term's weight in the median."""
        fits = self.fits
        sizes = fits.weight_sums if self.method.has_random_effects else fits.nobs
        cast = own_votes(fits, self.noise, self.options.settings.weights, sizes)
        return cast / np.maximum(cast.sum(axis=0), TINY)

    @cached_property
    def jackknifed(self) -> GroupFits:
        """The own fits with their jackknife, which rows in memory put off until it is needed."""
        fits = self.fits
        if self.design is None or fits.jackknife is not None or self.fusion.joint is not None:
            return fits
        source = MemorySource(self.design.rows, fits.n_groups, self.schema.family)
        if (rho := self.fusion.rho) is not None:
            source = WhitenedSource.of(
                source, Series.of(source.rows), rho.estimate, source.totals()
            )
        return jackknifed(fits, source, self.options) if fits.has_likelihood else fits

    @cached_property
    def tested(self) -> GroupFits:
        """The own fits as the tests between groups take them."""
        joint = self.fusion.joint
        return as_tested(self.jackknifed, None if joint is None else joint.score_dispersion)

    def rows(self, purpose: str) -> GroupedDesign:
        if self.design is None:
            raise MolarError(
                f"{purpose} needs the rows, which this result does not hold (it was loaded, "
                "extended, or fitted from summaries or partitions). Use predict(data), or refit "
                "on rows in memory."
            )
        return self.design


def estimate(
    schema: Schema, source: RowSource, options: Options, design: GroupedDesign | None
) -> Estimation:
    """Fit the groups, drop terms that nothing can estimate, and fuse."""
    if isinstance(source, MemorySource):
        source = compact(source, [bars.with_bars(options, schema)])
    fits = own_fits(source, schema, options)
    schema, kept = aliasing.estimable_schema(schema, options, fits, source)
    if not kept.all():
        source = source.take_terms(kept)
        fits = own_fits(source, schema, options)
    if design is not None:
        assert isinstance(source, MemorySource)
        design = replace(design, schema=schema, rows=source.rows)
    options = bars.with_bars(options, schema)
    if options.cross_validated:
        options = crossvalidation.tuned(options, schema, source, fits)
    if is_correlated(options, schema):
        fits = with_constant(fits, source)
        if not (bars.main_bars(schema) and bars.is_joint(options, schema)):
            check_varying(options, schema, fits)
        schema, source, own, fusion = fit_correlated(schema, source, options, fits)
        warn_about_fits(schema, options, own)
        warn_if_unconverged(options.method, fusion)
        estimation = Estimation(
            schema, options, own, fusion, design and replace(design, schema=schema)
        )
    else:
        is_one_pass = fits.noise is None and is_linear(schema.family)
        if isinstance(source, PartitionSource) and not is_one_pass:
            fits = jackknifed(fits, source, options)
        estimation = fuse(schema, options, fits, relinearizer(source), design, source)
    if estimation.method.is_one_fit and options.cov_type != "nonrobust":
        fusion = estimation.fusion
        root = (fusion.quadratic or estimation.fits.quadratic).root
        meat, basis = pooled_sandwich(
            source, estimation.fits, fusion.params, root, options.cov_type
        )
        fusion = replace(fusion, covariance=Covariance.common(meat, fits.n_groups, basis))
        estimation = replace(estimation, fusion=fusion)
    return with_common_separation(estimation, source, fits)


def fuse(
    schema: Schema,
    options: Options,
    fits: GroupFits,
    relinearize: Relinearize | None = None,
    design: GroupedDesign | None = None,
    source: RowSource | None = None,
) -> Estimation:
    """Fuse the groups' own fits, warning of whatever did not converge."""
    options = bars.with_bars(options, schema)
    if bars.is_joint(options, schema):
        raise MolarError(
            "With a survey or imputations, method='mixed' takes one bar with an intercept, as in "
            "(x | group). Use that, or remove the bars and give variation='diagonal'."
        )
    if METHODS[options.method].has_random_effects:
        fits = with_constant(fits, source, full_dummies(schema))
    check_varying(options, schema, fits)
    warn_about_fits(schema, options, fits)
    fusion = checked_fusion(options.method, fits, options.settings, relinearize)
    return Estimation(schema, options, fits, fusion, design)


def warn_about_fits(schema: Schema, options: Options, fits: GroupFits) -> None:
    """Warn of groups whose own fit has no finite maximum, or did not reach it."""
    if not fits.converged.all():
        warn(
            f"The own fit of {count((~fits.converged).sum(), 'group')} did not converge: "
            f"{name_some(schema.labels[~fits.converged])}. They have no vote in the shared "
            "estimate. Raise maxiter, or try a link that keeps the mean in range.",
            convergence.ConvergenceWarning,
        )
    if fits.separated.any() and not METHODS[options.method].is_lasso:
        warn(
            f"{count(fits.separated.sum(), 'group')} separated (some outcomes are predicted "
            f"perfectly): {name_some(schema.labels[fits.separated])}. The terms affected take "
            "their estimates from the other groups; see diagnostics()."
        )
    is_noisy = (~fits.perfect | fits.is_discrete) & (fits.rank > 0)
    is_noisy &= options.cov_type != "nonrobust"
    if fits.noise_df is not None and (lacking := (fits.noise_df <= 0) & is_noisy).any():
        warn(
            f"{count(lacking.sum(), 'group')} with a single cluster or no residuals cannot "
            f"estimate a robust covariance: {name_some(schema.labels[lacking])}. They borrow the "
            "other groups' design effect, and their individual_bse is NaN."
        )


def checked_fusion(
    method: str, fits: GroupFits, settings: Settings, relinearize: Relinearize | None
) -> Fusion:
    """Run a method, and warn if it did not converge."""
    fusion = finitely_fused(method, fits, settings, relinearize)
    warn_if_unconverged(method, fusion)
    return fusion


def warn_if_unconverged(method: str, fusion: Fusion) -> None:
    if not fusion.converged:
        warn(
            f"method={method!r} did not converge, so its estimates are approximate. "
            "Raise maxiter, or remove nearly collinear terms and very rare levels."
            + " With rare events, try variation='level'."
            * (fusion.normal is not None),
            convergence.ConvergenceWarning,
        )


def with_common_separation(
    estimation: Estimation, source: RowSource, fits: GroupFits
) -> Estimation:
    """Report terms that are separated in all rows together, which no sharing can mend."""
    if not fits.separated.any() or fits.estimable.any(axis=0).all() or not estimation.has_intervals:
        return estimation
    unbounded = separated_together(source, fits.intercept)
    return replace(estimation, schema=aliasing.with_unbounded(estimation.schema, unbounded))
