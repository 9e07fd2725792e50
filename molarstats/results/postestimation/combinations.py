"""Errors and degrees of freedom of linear combinations of coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from molarstats.arrays import MOST_DF, TINY, Floats, Ints
from molarstats.estimation.pipeline import Estimation
from molarstats.hierarchy.solve import whiten
from molarstats.inference.joint import Reference
from molarstats.inference.uncertainty import pooled_root
from molarstats.linalg.roots import row_squares, square_root


@dataclass(frozen=True)
class Combinations:
    """Answers for one fit. Weights (k, d) multiply coefficients on the user's scale."""

    estimation: Estimation

    @property
    def is_large_sample(self) -> bool:
        """As in statsmodels, one fit to all rows uses t and F only if it is plain least squares."""
        fits = self.estimation.fits
        is_plain = self.estimation.schema.family is None and fits.noise is None
        return self.estimation.method.is_one_fit and fits.has_likelihood and not is_plain

    def reference(self, is_shared: bool) -> Reference:
        method, is_sandwich = self.estimation.method, self.estimation.fits.noise is not None
        if self.is_large_sample:
            return "chi2"
        if is_shared and not method.is_one_fit:
            return "F" if method.trusts_model else "Hotelling"
        return "Hotelling" if is_sandwich else "F"

    def shared_df(self, weights: Floats) -> Floats:
        """Degrees of freedom (k,), which for a single term are those of its own test."""
        with np.errstate(all="ignore"):
            return self.estimation.uncertainty.df(weights)

    @cached_property
    def plain_root(self) -> Floats:
        """A root (d, r) of the shared vector's covariance, were it only the levels that differ."""
        fits, fusion = self.estimation.fits, self.estimation.fusion
        root = (fusion.quadratic or fits.quadratic).root
        root = root / np.sqrt(self.estimation.noise.dispersion)[:, None, None]
        if fusion.level_variance:
            level = np.sqrt([[fusion.level_variance]])
            inner, change = self.estimation.with_intercept
            root = whiten(root, root @ change[:, inner.fits.intercept, None], level)[0]
        return pooled_root(root, np.ones(fits.n_groups))

    def group_root(self, members: list[int]) -> Floats:
        """A root (d, any) of the covariance of one group, or of the difference of two."""
        cells = self.estimation.uncertainty.cells.dense(members)
        loading = np.tensordot([1.0, -1.0][: len(members)], cells.loading, 1)
        own = square_root(cells.own.sum(axis=0))
        root = np.hstack([loading @ square_root(cells.shared), own])
        return cells.user_columns(root)

    def of_shared(self, weights: Floats) -> tuple[Floats, Floats]:
        """Standard errors and degrees of freedom (k,)."""
        errors = np.sqrt(row_squares(weights @ self.estimation.uncertainty.shared_root))
        return errors, self._as_reported(self.shared_df(weights))

    def of_groups(self, weights: Floats, groups: Ints) -> tuple[Floats, Floats]:
        """The same, where each row of weights is for one of these `groups` (k,)."""
        uncertainty = self.estimation.uncertainty
        errors = np.sqrt(uncertainty.cells.of_rows(weights, groups).clip(0))
        df = np.where(weights != 0, uncertainty.cell_df[groups], MOST_DF).min(axis=1)
        return errors, self._as_reported(df)

    def of_total(self, weights: Floats) -> tuple[Floats, Floats]:
        """Errors and degrees of freedom, (1,) or (2,), of a sum over groups with weights (M, d).

        One is that for these very groups. Where groups inform each other they also stand for
        others like them, and the other is that of the same weights times the shared coefficients.
        """
        method, uncertainty = self.estimation.method, self.estimation.uncertainty
        candidates = []
        if method.shares or method.is_one_fit:
            errors, df = self.of_shared(weights.sum(axis=0, keepdims=True))
            candidates.append((float(errors[0]), float(df[0])))
        if not method.is_one_fit:
            cells = uncertainty.cells
            own, each = cells.parts(weights)
            passed = each.sum(axis=0)
            parts = np.append(own, passed @ cells.shared @ passed).clip(TINY)
            df = np.where(weights != 0, uncertainty.cell_df, MOST_DF).min(axis=1)
            df = 1 / np.sum((parts / parts.sum()) ** 2 / np.append(df, df.sum()))
            candidates.append((float(np.sqrt(parts.sum())), float(df)))
        errors, df = np.transpose(candidates)
        return errors, df

    def _as_reported(self, df: Floats) -> Floats:
        return np.full(len(df), MOST_DF) if self.is_large_sample else df
