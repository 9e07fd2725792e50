"""The groups' own estimates as the tests between groups see them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import TINY, Bools, Floats, Ints
from molarstats.groupfit.effects import Noise, sandwiched
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.moderation import ROBUST_PRIOR_DF, moderated
from molarstats.hierarchy.coordinates import Coordinates, between_terms
from molarstats.hierarchy.dispersions import CLEAR_EXCESS
from molarstats.inference.deviations import Estimates
from molarstats.linalg.roots import apply, row_squares
from molarstats.linalg.solve import estimable_columns

_MOST_KURTOSIS = 6.0  # design effects that scatter more than this explains do truly differ


@dataclass(frozen=True)
class OwnEstimates:
    """Each group's own estimates of `loading` (M, d, d) times its coefficients.

    `value` (M, d) is NaN where there is none. `covariance` (M, d, d) has `df` (M, d).
    """

    value: Floats
    covariance: Floats
    df: Floats
    loading: Floats

    @classmethod
    def of(cls, fits: GroupFits, noise: Noise, parents: Bools | None = None) -> "OwnEstimates":
        """With `parents`, a term that is part of a product is taken at the other part's mean."""
        between = between_terms(fits, fits.root)
        loading, estimable = _absorbing(fits, between)
        if parents is not None:
            change = _free_of_origins(fits, ~between, parents)
            loading = change @ loading
            estimable = ~(~estimable @ (change != 0).T)
        gain = loading @ fits.inverse
        value = np.where(estimable & fits.converged[:, None], apply(gain, fits.target), np.nan)
        covariance = sandwiched(gain, noise.shape) * noise.dispersion[:, None, None]
        df = np.broadcast_to(np.minimum(noise.df, 1e9)[:, None], value.shape)
        return cls(value, covariance, df, loading)

    @cached_property
    def variance(self) -> Floats:
        """Of each `value` (M, d)."""
        variance = np.diagonal(self.covariance, axis1=1, axis2=2).clip(TINY)
        return np.where(np.isnan(self.value), np.nan, variance)

    def design(self, columns: Ints | list[int]) -> Floats:
        """How the means of k `columns` depend on the p shared coefficients in them: (M, k, p)."""
        rows = self.loading[:, columns]
        return rows[:, :, rows.any(axis=(0, 1))]

    def term(self, k: int) -> Estimates:
        return Estimates(
            self.value[:, k], self.variance[:, k], self.df[:, k], self.design([k])[:, 0]
        )

    def with_jackknife(self, fits: GroupFits, jackknife: Floats | None) -> "OwnEstimates":
        """Raise each variance to that from this covariance (M, k, k) of the targets, if any."""
        if jackknife is None:
            return self
        gain = self.loading @ fits.inverse
        floor = np.einsum("gij,gij->gi", gain @ jackknife, gain)
        return self._rescaled(np.fmax(self.variance, floor))

    def with_term_effects(self, fits: GroupFits, cov_type: str) -> "OwnEstimates":
        """Allow for a sandwich that is noisier, and smaller, where a term rests on few units.

        With weights a on n rows or clusters, a term's kurtosis is k = n sum(a⁴) / sum(a²)². Its
        sandwich varies as a chi-squared on n / k (Kauermann and Carroll, 2001), so k is read from
        how the design effect scatters between groups. The sandwich is too small by the units' mean
        leverage under the weights a², which is (p + k - 1) / n with p columns that describe units.
        """
        if fits.noise is None or fits.noise_df is None:
            return self
        df = np.where(np.isnan(self.value), 0.0, np.minimum(fits.noise_df, 1e9)[:, None])
        effect, model, typical = _design_effects(fits, self.loading, df)
        between = _describing_clusters(fits, typical)
        scatter = (df * (effect / typical - 1) ** 2).sum(axis=0)
        kurtosis = scatter / (2 * np.count_nonzero(df, axis=0) - 2).clip(1)
        kurtosis = np.clip(kurtosis, 1 + 2 * between, _MOST_KURTOSIS)
        own_df = df / kurtosis
        found = replace(self, df=own_df + ROBUST_PRIOR_DF)
        if fits.design_df is not None:  # already shrunk, and corrected for p
            bias = np.exp((kurtosis - 1) / fits.design_df.clip(3)[:, None])
            return found._rescaled(self.variance * bias)
        if cov_type == "nonrobust":  # the variance between imputations has no such bias
            return found
        bias = _bias(fits, cov_type, between, between, kurtosis)
        shrunk = (own_df * effect + ROBUST_PRIOR_DF * typical) / found.df
        least = 1 / typical  # on average no less than the plain variance
        return found._rescaled(model * shrunk * np.maximum(bias, least))

    def _rescaled(self, variance: Floats) -> "OwnEstimates":
        """With this `variance` (M, d), and the same correlations."""
        factor = np.nan_to_num(np.sqrt(variance / self.variance), nan=1.0)
        return replace(self, covariance=self.covariance * factor[:, :, None] * factor[:, None, :])


def with_overdispersion(fits: GroupFits) -> GroupFits:
    """Raise an assumed dispersion to that of the own fits' residuals, if that is clearly more."""
    if fits.noise is not None or not fits.may_be_noisier or np.isfinite(fits.dispersion_df).any():
        return fits
    usable = fits.converged & ~fits.separated
    pearson = np.nansum((fits.pearson / fits.dispersion)[usable])
    df = max(fits.df_resid[usable].sum(), 1)
    if pearson <= df + CLEAR_EXCESS * np.sqrt(2 * df):
        return fits
    return fits.with_known_dispersion(fits.dispersion * pearson / df)


def with_level_effects(fits: GroupFits, noise: Noise, cov_type: str) -> Noise:
    """Give a sandwich at least the variance that `with_term_effects` would give a group's mean.

    `noise` is shrunk toward the mean design effect of all terms, and a level's is the largest.
    """
    if fits.noise_df is None or not fits.has_likelihood:
        return noise
    df = np.minimum(fits.noise_df, 1e9)[:, None]
    of_terms = _design_effects(fits, np.eye(fits.n_terms), df * fits.estimable)[2]
    bias = _bias(fits, cov_type, _describing_clusters(fits, of_terms), 1.0, 1.0)
    means = _group_means(fits)
    effect, model, typical = _design_effects(fits, means, df)
    least = model * (df * effect + ROBUST_PRIOR_DF * typical) / (df + ROBUST_PRIOR_DF)
    unscaled = sandwiched(means @ fits.inverse, noise.shape)[:, 0, 0]
    dispersion = np.fmax(noise.dispersion, least[:, 0] / unscaled.clip(TINY))
    return replace(noise, dispersion=dispersion * bias[:, 0])


def _group_means(fits: GroupFits) -> Floats:
    """The combinations (M, 1, d) that are multiples of each group's fit at its own means."""
    root = fits.working.root
    return root[:, None, :, fits.intercept] @ root


def _bias(
    fits: GroupFits, cov_type: str, between: Floats, own: Floats | float, kurtosis: Floats | float
) -> Floats:
    """The factor (M, 1 or d) for the part of (p + k - 1) / n that a sandwich does not correct.

    HC0 first becomes HC1. With clusters, p counts the slopes that lie `between` them, as far as
    the tested term does so on its `own`.
    """
    assert fits.noise_df is not None
    df = fits.noise_df.clip(3)[:, None]
    if cov_type == "HC3":
        return np.ones_like(df)
    bias = np.exp((kurtosis - 1) / df)
    if cov_type == "HC0":
        return bias * (1 + fits.rank[:, None] / df)
    if cov_type in ("HC1", "HC2"):
        return bias
    return bias * np.exp(own * between[np.arange(fits.n_terms) != fits.intercept].sum() / df)


def _describing_clusters(fits: GroupFits, typical: Floats) -> Floats:
    """How far each column (d,) describes clusters, from 0 to 1.

    A column that does has the largest `typical` design effect (d,), and kurtosis 3 if it is normal.
    One that does not has a design effect and a kurtosis of 1.
    """
    assert fits.noise_df is not None
    is_slope = np.arange(fits.n_terms) != fits.intercept
    largest = typical[is_slope].max(initial=1.0)
    if fits.intercept is not None:
        df = np.minimum(fits.noise_df, 1e9)[:, None]
        [of_levels] = _design_effects(fits, _group_means(fits), df)[2]
        largest = max(largest, of_levels)
    bias = np.ones(fits.n_terms)
    for _ in range(3):  # the design effects have the bias that is read from them
        between = ((typical * bias - 1) / max(largest - 1, 1e-9)).clip(0, 1)
        bias = np.exp(between * (between[is_slope].sum() + 2) / np.median(fits.noise_df.clip(3)))
    return between


def _design_effects(fits: GroupFits, rows: Floats, df: Floats) -> tuple[Floats, Floats, Floats]:
    """For combinations (M, k, d): the design effect, the plain variance, and the mean effect."""
    plain = replace(fits.working, noise=None, noise_df=None)
    model = row_squares(rows @ plain.inverse) * moderated(plain).dispersion[:, None]
    gain = rows @ fits.inverse
    sandwich = np.einsum("gij,gij->gi", gain @ fits.noise, gain)
    effect = sandwich / np.where((df > 0) & (model > 0), model, np.inf)
    typical = (df * effect).sum(axis=0) / df.sum(axis=0).clip(TINY)
    return effect, model, np.where(typical > 1e-12, typical, 1.0)


def _absorbing(fits: GroupFits, between: Bools) -> tuple[Floats, Bools]:
    """The map (M, d, d) to own fits without the terms `between` groups, and what those estimate.

    Within a group each such column is a multiple of another, whose coefficient takes it up: a
    treated subject's slope is that of time plus that of time by treatment.
    """
    loading = np.broadcast_to(np.diag(1.0 * ~between), (fits.n_groups, *2 * between.shape))
    if not between.any():
        return loading, fits.estimable
    loading = loading.copy()
    root = fits.root * ~between
    squares = row_squares(root.swapaxes(1, 2))
    for term in np.flatnonzero(between):
        column = fits.root[:, :, term, None]
        slopes = (column * root).sum(axis=1) / np.where(squares > 0, squares, np.inf)
        left = ((column - root * slopes[:, None]) ** 2).sum(axis=(0, 1))
        parent = np.where(between, np.inf, left).argmin()
        loading[:, parent, term] = slopes[:, parent]
    return loading, estimable_columns(root)


def _free_of_origins(fits: GroupFits, varying: Bools, parents: Bools) -> Floats:
    """The map (d, d) to the slopes of columns that are measured from their `parents`."""
    basis = Coordinates.choose(fits, fits.root, varying, parents & varying[:, None]).basis
    return np.linalg.inv(np.triu(basis / np.diag(basis)))
