"""The groups' own estimates as the tests between groups see them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import TINY, Bools, Floats, Ints
from molarstats.groupfit.effects import Noise, sandwiched
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.moderation import ROBUST_PRIOR_DF, moderated
from molarstats.hierarchy.coordinates import Coordinates, between_terms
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

    def with_term_effects(self, fits: GroupFits) -> "OwnEstimates":
        """Allow for a sandwich that is noisier, and smaller, for terms that describe clusters.

        On n degrees of freedom it varies as a chi-squared on n / kurtosis (Kauermann and Carroll,
        2001). The kurtosis is 1 for a column that varies within clusters and 3 for a normal one
        that does not, or more if the term's design effect scatters more between groups. Such a
        term's sandwich is also too small by (p + 2) / n, given p of them. How far a column is one
        is read from its mean design effect. A survey's covariance is already corrected and shrunk.
        """
        if fits.noise is None or fits.noise_df is None:
            return self
        df = np.where(np.isnan(self.value), 0.0, np.minimum(fits.noise_df, 1e9)[:, None])
        effect, model, typical = _design_effects(fits, self.loading, df)
        is_slope = np.arange(fits.n_terms) != fits.intercept
        largest = typical[is_slope].max(initial=1.0)
        if fits.intercept is not None:
            root = fits.working.root
            means = root[:, None, :, fits.intercept] @ root
            [of_levels] = _design_effects(fits, means, fits.noise_df.clip(0, 1e9)[:, None])[2]
            largest = max(largest, of_levels)
        bias = np.ones((1, 1))
        for _ in range(3):  # the design effects have the bias that is read from them
            between = ((typical * np.median(bias, axis=0) - 1) / max(largest - 1, 1e-9)).clip(0, 1)
            bias = np.exp(between * (between[is_slope].sum() + 2) / fits.noise_df.clip(3)[:, None])
        scatter = (df * (effect / typical - 1) ** 2).sum(axis=0)
        kurtosis = scatter / (2 * np.count_nonzero(df, axis=0) - 2).clip(1)
        own_df = df / np.clip(kurtosis, 1 + 2 * between, _MOST_KURTOSIS)
        total_df = own_df + ROBUST_PRIOR_DF
        if not fits.has_likelihood:
            return replace(self, df=total_df)
        shrunk = (own_df * effect + ROBUST_PRIOR_DF * typical) / total_df
        variance = model * shrunk * np.maximum(bias, 1 / typical)  # on average no less than plain
        factor = np.nan_to_num(np.sqrt(variance / self.variance), nan=1.0)
        covariance = self.covariance * factor[:, :, None] * factor[:, None, :]
        return replace(self, covariance=covariance, df=total_df)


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
