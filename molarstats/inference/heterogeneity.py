"""Tests of whether groups differ in a term, or in a block of terms."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import MOST_DF, TINY, Floats, Ints
from molarstats.deferred import stats
from molarstats.groupfit.moderation import ROBUST_PRIOR_DF
from molarstats.inference.deviations import orthonormal
from molarstats.inference.own import OwnEstimates
from molarstats.linalg.roots import apply, row_squares


@dataclass(frozen=True)
class Heterogeneity:
    """Cochran's Q and its companions. NaN where fewer than two groups can estimate the term."""

    n_groups: int
    q: float = np.nan
    df: int = 0
    pvalue: float = np.nan
    i_squared: float = np.nan
    tau: float = np.nan

    @classmethod
    def of(
        cls, n_groups: int, parts: Floats, df: int, noise_df: Floats, pvalue: float, spare: float
    ) -> "Heterogeneity":
        """From each group's part of Q, and what a unit of variance between groups adds to Q.

        I² is Higgins and Thompson's (2002) and tau DerSimonian and Laird's (1986), once each
        part is divided by n / (n - 2), the mean of an F on its `noise_df` of n.
        """
        unbiased = float(parts @ (1 - 2 / np.maximum(noise_df, 3)))
        excess = max(unbiased - df, 0.0)
        tau = float(np.sqrt(excess / np.maximum(spare, TINY)))
        return cls(n_groups, float(parts.sum()), df, pvalue, excess / max(unbiased, TINY), tau)


def cochran(own: OwnEstimates, columns: Ints, is_sandwich: bool) -> Heterogeneity:
    """Test that all groups agree on `columns`, each entering with those that it can estimate.

    With terms between groups, the test is of what they leave unexplained, as in a meta-regression.
    """
    groups = ~np.isnan(own.value[:, columns]).all(axis=1)
    if not groups.any():
        return Heterogeneity(0)
    scale = np.nan_to_num(np.sqrt(own.variance[:, columns][groups]), nan=np.inf)
    covariances = own.covariance[:, columns[:, None], columns][groups]
    values, vectors = np.linalg.eigh(covariances / scale[:, :, None] / scale[:, None, :])
    kept = values > 1e-10
    whiten = vectors.swapaxes(1, 2) / np.sqrt(np.where(kept, values, np.inf))[:, :, None]
    whiten /= scale[:, None, :]
    target = apply(whiten, np.nan_to_num(own.value[:, columns][groups])).ravel()
    basis = orthonormal((whiten @ own.design(columns)[groups]).reshape(len(target), -1))
    parts = row_squares((target - basis @ (target @ basis)).reshape(kept.shape))
    df = int(kept.sum() - basis.shape[1])
    if df < 1:
        return Heterogeneity(len(parts))
    spare = np.nan
    if len(columns) == 1:
        spare = whiten.ravel() ** 2 @ (1 - row_squares(basis)).clip(1e-16)
    noise_df = own.df[:, columns][groups].max(axis=1)
    corrected = as_chi_squared(parts, np.maximum(kept.sum(axis=1), 1), noise_df, is_sandwich)
    pvalue = float(stats.chi2.sf(corrected.sum(), df))
    if is_sandwich:  # all are shrunk toward their mean, which is an estimate too
        mean_df = max(np.sum(noise_df - ROBUST_PRIOR_DF), 1)
        pvalue = float(stats.f.sf(corrected.sum() / df, df, mean_df))
    return Heterogeneity.of(len(parts), parts, df, noise_df, pvalue, spare)


def as_chi_squared(parts: Floats, sizes: Ints | int, df: Floats, is_robust: bool) -> Floats:
    """With estimated variances Q is too large; map each part from its F law to chi-squared."""
    df = np.minimum(df, MOST_DF)
    denominator = np.maximum(df - sizes + 1, 0.5) if is_robust else df  # Hotelling's, if robust
    tail = stats.f.sf(parts / sizes * denominator / df, sizes, denominator)
    return np.where(df < MOST_DF, np.minimum(stats.chi2.isf(tail, sizes), parts), parts)
