"""The groups' own estimates as the tests between groups see them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import MOST_DF, TINY, Bools, Floats, Ints
from molarstats.groupfit.effects import Noise, sandwiched
from molarstats.groupfit.fits import GroupFits
from molarstats.hierarchy.coordinates import Coordinates, between_terms
from molarstats.inference.calibration import sandwich_variances, wild_variances
from molarstats.inference.deviations import Estimates
from molarstats.linalg.roots import apply, row_squares
from molarstats.linalg.solve import estimable_columns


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
        df = np.broadcast_to(np.minimum(noise.df, MOST_DF)[:, None], value.shape)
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

    def with_sandwich(self, fits: GroupFits) -> "OwnEstimates":
        """Allow for a sandwich that is noisier, and smaller, where a term rests on few units."""
        if fits.noise is None:
            return self
        variance, df = sandwich_variances(fits, self.loading, ~np.isnan(self.value))
        return replace(self._rescaled(variance), df=df)

    def with_wild_rows(self, fits: GroupFits) -> "OwnEstimates":
        """Raise each variance to what heavy-tailed noise asks for."""
        return self._rescaled(np.fmax(self.variance, wild_variances(fits, self.loading)))

    def _rescaled(self, variance: Floats) -> "OwnEstimates":
        """With this `variance` (M, d), and the same correlations."""
        factor = np.nan_to_num(np.sqrt(variance / self.variance), nan=1.0)
        return replace(self, covariance=self.covariance * factor[:, :, None] * factor[:, None, :])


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
