"""What each group's rows say about its level, unshrunken, and the test that all are equal.

A small group's own level at the overall means is an extrapolation along its own slopes, and with a
group-level term it does not exist. So slopes are taken as common, or as varying normally, except
in the cells that are outlying.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from molarstats.arrays import MOST_DF, NEGLIGIBLE, TINY, Bools, Floats
from molarstats.deferred import stats
from molarstats.fusion.base import Fusion
from molarstats.groupfit.effects import Noise, shape_at
from molarstats.groupfit.fits import GroupFits, Quadratic
from molarstats.inference.deviations import Estimates
from molarstats.inference.heterogeneity import Heterogeneity, as_chi_squared
from molarstats.linalg.roots import apply, householder, row_squares


@dataclass(frozen=True)
class Slopes:
    """How slopes differ, in the centred columns that `basis` (d, d) makes of the user's.

    `root` (d, q) or (M, d, q) is that of their covariance. `outlying` (M, d) cells may be anything.
    """

    basis: Floats
    root: Floats
    outlying: Bools


@dataclass(frozen=True)
class LevelEvidence:
    """Each group's equations, with unit noise once the slopes' variation is counted as noise.

    Attributes
    ----------
    level : (M, d)
        The level's column; zero where a group's outlying cells leave nothing of it.
    columns, residual : (M, d, d) and (M, d)
        All centred columns, and the residual from the shared vector.
    df : (M,)
        Of the noise levels.
    """

    level: Floats
    columns: Floats
    residual: Floats
    df: Floats

    @classmethod
    def of(
        cls, fits: GroupFits, quadratic: Quadratic, noise: Noise, shared: Floats, slopes: Slopes
    ) -> "LevelEvidence":
        residual = quadratic.target - apply(quadratic.root, shared)
        table = np.concatenate([quadratic.root @ slopes.basis, residual[:, :, None]], axis=2)
        table /= np.sqrt(noise.dispersion)[:, None, None]
        is_slope = np.arange(fits.n_terms) != fits.intercept
        scatter = table[:, :, :-1] @ (slopes.root * (is_slope / np.diag(slopes.basis))[:, None])
        whiten = np.tile(np.eye(table.shape[1]), (len(table), 1, 1))
        if scatter.any():  # by QR of the roots, since slopes can vary by many times the noise
            roots = np.concatenate([whiten, scatter], axis=2)
            whiten = np.linalg.inv(householder(roots.swapaxes(1, 2))).swapaxes(1, 2)
            table = whiten @ table
        level = table[:, :, fits.intercept]  # a view, which follows the changes to the table
        whole = row_squares(level)
        _project_out(table, slopes.outlying & is_slope)
        is_left = row_squares(level) > NEGLIGIBLE**2 * whole
        if (shape := shape_at(noise, fits, quadratic.root)) is not None:
            table /= np.sqrt(_effects(level, whiten, shape))[:, None, None]
        level = level * is_left[:, None] / slopes.basis[fits.intercept, fits.intercept]
        return cls(level, table[:, :, :-1], table[:, :, -1], np.minimum(noise.df, MOST_DF))

    @cached_property
    def precision(self) -> Floats:
        """Of each group's `difference` (M,); zero where it has none."""
        return row_squares(self.level)

    @cached_property
    def variance(self) -> Floats:
        """Of each group's `difference` (M,); NaN where it has none."""
        return 1 / np.where(self.precision > 0, self.precision, np.nan)

    @cached_property
    def difference(self) -> Floats:
        """Each group's level less the shared one (M,), with the shared slopes taken as known."""
        return np.einsum("gi,gi->g", self.level, self.residual) * self.variance

    @cached_property
    def _means(self) -> Floats:
        """What a unit of each coefficient adds to each group's `difference` (M, d)."""
        return np.nan_to_num(
            apply(self.columns.swapaxes(1, 2), self.level) * self.variance[:, None]
        )

    @cached_property
    def _within(self) -> tuple[Floats, Floats, Floats]:
        """`_decomposed` for what the levels leave of the columns."""
        return self._decomposed(self.columns - self.level[:, :, None] * self._means[:, None])

    def _decomposed(self, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """The SVD of `columns` (M, d, d) over all groups: (M, d, rank), (rank,) and (d, d)."""
        left, values, right = np.linalg.svd(np.concatenate(columns), full_matrices=False)
        kept = values > NEGLIGIBLE * np.linalg.norm(self.columns, axis=(0, 1)).max()
        return left.reshape(*columns.shape[:2], -1)[:, :, kept], values[kept], right.T

    def adjusted(self, intercept: int) -> Estimates:
        """The adjusted means of an analysis of covariance: slopes are fitted within groups.

        What cannot be fitted there, such as the intercept and group-level terms, is the design.
        """
        left, values, right = self._within
        within, between = np.split(right, [len(values)], axis=1)
        gain = self._means @ within / values
        value = self.difference - gain @ np.einsum("gik,gi->k", left, self.residual)
        design = self._means @ between
        root = np.sqrt(self.precision)
        regression = np.linalg.pinv(design * root[:, None]) * root
        group_effects = between @ (regression @ np.nan_to_num(value))
        group_effects[intercept] = 0.0
        variance = self.variance + row_squares(gain - design @ (regression @ gain))
        return Estimates(value - self._means @ group_effects, variance, self.df, design)

    def test(self, df_resid: float) -> Heterogeneity:
        """Compare the fits with one level and with a level for each group, slopes refitted in both.

        With common slopes this is the F test of the analysis of covariance.
        """
        n_groups = int(np.count_nonzero(self.precision))
        one = self._decomposed(self.columns)[0]
        each = self._within[0]
        df = n_groups + each.shape[2] - one.shape[2]
        if df < 1:
            return Heterogeneity(n_groups)
        gained = self.level * np.nan_to_num(self.difference)[:, None]
        gained += each @ np.einsum("gik,gi->k", each, self.residual)
        gained -= one @ np.einsum("gik,gi->k", one, self.residual)
        parts = row_squares(gained)
        spare = self.precision.sum() - row_squares(apply(one.swapaxes(1, 2), self.level)).sum()
        has_own_noise = self.df.min() < df_resid
        corrected = as_chi_squared(parts, 1, self.df, False) if has_own_noise else parts
        denominator = min(df_resid, self.df.sum()) if self.df.max() < MOST_DF else MOST_DF
        pvalue = float(stats.f.sf(corrected.sum() / df, df, denominator))
        return Heterogeneity.of(n_groups, parts, df, self.df, pvalue, spare)


def shared_level(fits: GroupFits, fusion: Fusion) -> float:
    return float(fusion.shared @ level_row(fits))


def level_row(fits: GroupFits) -> Floats:
    """The combination (d,) of coefficients that is the level."""
    return np.where(np.arange(fits.n_terms) == fits.intercept, 1.0, fits.center)


def _effects(level: Floats, whiten: Floats, shape: Floats) -> Floats:
    """The design effect (M,) along the `level`.

    To weigh by the whole of a sandwich would favour the directions in which it is too small.
    """
    along = apply(whiten.swapaxes(1, 2), level)
    excess = np.einsum("gi,gi->g", apply(shape, along), along) - row_squares(along)
    return np.maximum(1 + excess / row_squares(level).clip(TINY), NEGLIGIBLE)


def _project_out(table: Floats, outlying: Bools) -> None:
    """Take each group's `outlying` (M, d) columns out of its `table`, in place."""
    groups = np.flatnonzero(outlying.any(axis=1))
    if groups.size:
        part = table[groups]
        left, values, _ = np.linalg.svd(part[:, :, :-1] * outlying[groups, None], False)
        sizes = np.linalg.norm(part[:, :, :-1], axis=(1, 2))
        left *= (values > NEGLIGIBLE * sizes[:, None])[:, None]
        table[groups] = part - left @ (left.swapaxes(1, 2) @ part)
