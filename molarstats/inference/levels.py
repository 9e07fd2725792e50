"""What each group's rows say about its level, unshrunken, and the test that all are equal.

Own fits say little here: a small group's level at the overall means is an extrapolation along its
own slopes, and with a group-level term it does not exist. So slopes are as the fit has them:
common, or varying normally, or free in the cells that stand out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from molarstats.arrays import TINY, Bools, Floats
from molarstats.fusion.base import Fusion
from molarstats.fusion.centering import centered_root, column_spreads, to_centered
from molarstats.fusion.normal import deviation_root, is_level
from molarstats.groupfit.effects import Noise, shape_at
from molarstats.groupfit.fits import GroupFits
from molarstats.inference.heterogeneity import Heterogeneity, as_chi_squared
from molarstats.linalg.roots import apply, householder, row_squares

_LOST = 1e-7  # of a column's length; what a projection leaves below this is rounding


@dataclass(frozen=True)
class LevelEvidence:
    """Each group's equations, with unit noise once the slopes' variation is counted as noise.

    Attributes
    ----------
    level : (M, d)
        The level's column; zero where a group's free cells leave nothing of it.
    columns, residual : (M, d, d) and (M, d)
        All centred columns, of unit spread, and the residual from the shared vector.
    df : (M,)
        Of the noise levels.
    """

    level: Floats
    columns: Floats
    residual: Floats
    df: Floats

    @classmethod
    def of(cls, fits: GroupFits, fusion: Fusion, noise: Noise) -> "LevelEvidence":
        """A GLM's likelihood is taken at the final fit, so separated groups count too."""
        assert fits.intercept is not None
        quadratic, slopes = fusion.quadratic or fits.quadratic, ~is_level(fits)
        columns, spreads = centered_root(quadratic.root, fits), column_spreads(quadratic.root, fits)
        residual = quadratic.target - apply(quadratic.root, fusion.shared)
        table = np.concatenate([columns / spreads, residual[:, :, None]], axis=2)
        scatter = columns @ (deviation_root(fits, fusion) * slopes[:, None])
        shape, deviation = shape_at(noise, fits, quadratic.root), np.sqrt(noise.dispersion)
        table /= deviation[:, None, None]
        identity = np.broadcast_to(np.eye(fits.n_terms), columns.shape)
        if scatter.any():  # by QR of the roots, since slopes can vary by many times the noise
            roots = np.concatenate([identity, scatter / deviation[:, None, None]], axis=2)
            whiten = np.linalg.inv(householder(roots.swapaxes(1, 2))).swapaxes(1, 2)
            table = whiten @ table
        else:
            whiten = identity
        whole = row_squares(table[:, :, fits.intercept])
        _project_out(table, fusion.deviates & slopes)
        is_left = row_squares(table[:, :, fits.intercept]) > _LOST**2 * whole
        if shape is not None:
            table /= np.sqrt(_effects(table[:, :, fits.intercept], whiten, shape))[:, None, None]
        level = table[:, :, fits.intercept] * spreads[fits.intercept]
        return cls(level * is_left[:, None], table[:, :, :-1], table[:, :, -1], noise.df)

    @cached_property
    def precision(self) -> Floats:
        """Of each group's `difference` (M,); zero where it has none."""
        return row_squares(self.level)

    @cached_property
    def difference(self) -> Floats:
        """Each group's level less the shared one (M,), with the shared slopes taken as known."""
        pull = np.einsum("gi,gi->g", self.level, self.residual)
        return pull / np.where(self.precision > 0, self.precision, np.nan)

    def test(self, df_resid: float) -> Heterogeneity:
        """Compare the fits with one level and with a level for each group, slopes refitted in both.

        With common slopes this is the F test of the analysis of covariance.
        """
        used, n_terms = self.precision > 0, self.level.shape[1]
        n_groups, weights = int(used.sum()), self.precision[used]
        unit = self.level / np.sqrt(np.where(used, self.precision, np.inf))[:, None]
        flat = self.columns.reshape(-1, n_terms)
        largest = np.linalg.norm(flat, axis=0).max()
        within = self.columns - unit[:, :, None] * (unit[:, None] @ self.columns)
        one, each = (_basis(part, largest) for part in (self.columns, within))
        df = n_groups + each.shape[2] - one.shape[2]
        if df < 1:
            return Heterogeneity(n_groups, np.nan, 0, np.nan, np.nan, np.nan)
        gained = unit * np.einsum("gi,gi->g", unit, self.residual)[:, None]
        for sign, basis in ((1, each), (-1, one)):
            gained += sign * basis @ np.einsum("gik,gi->k", basis, self.residual)
        parts = row_squares(gained)
        q = float(parts.sum())
        spare = weights.sum() - row_squares(apply(one.swapaxes(1, 2), self.level)).sum()
        tau = float(np.sqrt(max(q - df, 0.0) / max(spare, TINY)))  # DerSimonian and Laird
        if self.df.min() < df_resid:  # the groups have noise levels of their own
            parts = as_chi_squared(parts, np.ones(len(parts), dtype=int), self.df, False)
        denominator = min(df_resid, self.df.sum()) if self.df.max() < np.inf else 1e12
        pvalue = float(stats.f.sf(parts.sum() / df, df, denominator))
        return Heterogeneity(n_groups, q, df, pvalue, max(1 - df / max(q, TINY), 0.0), tau)


def shared_level(fits: GroupFits, fusion: Fusion) -> float:
    return float(to_centered(fusion.shared, fits)[fits.intercept])


def level_row(fits: GroupFits) -> Floats:
    """The combination (d,) of coefficients that is the level."""
    return np.where(is_level(fits), 1.0, fits.center)


def _effects(level: Floats, whiten: Floats, shape: Floats) -> Floats:
    """The design effect (M,) along the `level`.

    To weigh by the whole of a sandwich would favour the directions in which it is too small.
    """
    along = apply(whiten.swapaxes(1, 2), level)
    excess = np.einsum("gi,gi->g", apply(shape, along), along) - row_squares(along)
    return np.maximum(1 + excess / row_squares(level).clip(TINY), _LOST)


def _project_out(table: Floats, free: Bools) -> None:
    """Take each group's `free` (M, d) columns out of its `table`, in place."""
    groups = np.flatnonzero(free.any(axis=1))
    if groups.size:
        part = table[groups]
        left, values, _ = np.linalg.svd(part[:, :, :-1] * free[groups, None])
        sizes = np.linalg.norm(part[:, :, :-1], axis=(1, 2))
        left *= (values > _LOST * sizes[:, None])[:, None]
        table[groups] = part - left @ (left.swapaxes(1, 2) @ part)


def _basis(columns: Floats, largest: float) -> Floats:
    """Orthonormal columns (M, d, rank) that span `columns` (M, d, d), stacked over the groups."""
    left, values, _ = np.linalg.svd(columns.reshape(-1, columns.shape[2]), full_matrices=False)
    return left.reshape(columns.shape)[:, :, values > _LOST * largest]
