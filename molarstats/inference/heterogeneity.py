"""Tests of whether groups differ: in a term, in a block of terms, or in one cell."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats
from statsmodels.stats.multitest import multipletests

from molarstats.arrays import TINY, Bools, Floats, Ints
from molarstats.fusion.median import weighted_median
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import row_squares
from molarstats.linalg.solve import solve_roots

_OUTLYING = 3.5


@dataclass(frozen=True)
class Heterogeneity:
    """Cochran's Q and its companions. NaN where fewer than two groups can estimate the term."""

    n_groups: int
    q: float
    df: int
    pvalue: float
    i_squared: float
    tau: float


def absorbing(fits: GroupFits, between: Bools) -> tuple[GroupFits, Floats]:
    """Own fits without the terms `between` groups, and the map (M, d, d) to their coefficients.

    Within a group each such column is a multiple of another, whose coefficient takes it up: a
    treated subject's slope is that of time plus that of time by treatment.
    """
    identity = np.eye(fits.n_terms)
    loading = np.tile(identity * ~between, (fits.n_groups, 1, 1))
    root = fits.root * ~between
    squares = row_squares(root.swapaxes(1, 2))
    for term in np.flatnonzero(between):
        column = fits.root[:, :, term, None]
        slopes = (column * root).sum(axis=1) / np.where(squares > 0, squares, np.inf)
        left = ((column - root * slopes[:, None]) ** 2).sum(axis=(0, 1))
        parent = np.where(between, np.inf, left).argmin()
        loading[:, parent, term] = slopes[:, parent]
    estimable = solve_roots(np.pad(root, ((0, 0), (0, 1), (0, 1)))).estimable
    return replace(fits, root=root, inverse=loading @ fits.inverse, estimable=estimable), loading


def cochran(
    fits: GroupFits, noise: Noise, covariances: Floats, columns: Ints, loading: Floats | None = None
) -> Heterogeneity:
    """Test that all groups agree on `columns`, given the own covariances (M, k, k) of those.

    Each group enters with the columns that it can estimate. With the `loading` of `absorbing`,
    the test is of what the terms between groups leave unexplained, as in a meta-regression.
    """
    present = fits.estimable[:, columns] & fits.converged[:, None]
    groups = present.any(axis=1)
    present, estimates = present[groups], np.where(present, fits.solution[:, columns], 0.0)[groups]
    if not groups.any():
        return Heterogeneity(0, np.nan, 0, np.nan, np.nan, np.nan)
    scale = np.sqrt(np.where(present, noise.variance[groups][:, columns], np.inf))
    outer = scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(covariances[groups] / outer)
    kept = values > 1e-10
    whiten = vectors.swapaxes(1, 2) / np.sqrt(np.where(kept, values, np.inf))[:, :, None]
    whiten /= scale[:, None, :]
    target, means = np.einsum("gij,gj->gi", whiten, estimates), whiten
    if loading is not None:
        loading = loading[:, columns][groups]
        means = whiten @ loading[:, :, loading.any(axis=(0, 1))]
    design = means.reshape(-1, means.shape[2])
    norms = np.maximum(np.linalg.norm(design, axis=0), TINY)
    common, _, rank, _ = np.linalg.lstsq(design / norms, target.ravel(), rcond=1e-10)
    parts = ((target - means @ (common / norms)) ** 2).sum(axis=1)
    q, df = float(parts.sum()), int(kept.sum() - rank)
    if df < 1:
        return Heterogeneity(int(groups.sum()), np.nan, 0, np.nan, np.nan, np.nan)
    tau = np.nan
    if len(columns) == 1:  # DerSimonian and Laird
        tau = float(np.sqrt(max(q - df, 0.0) / _spare(whiten.ravel() ** 2, design / norms, rank)))
    corrected = as_chi_squared(
        parts, np.maximum(kept.sum(axis=1), 1), noise.df[groups], noise.shape is not None
    )
    pvalue = float(stats.chi2.sf(corrected.sum(), df))
    return Heterogeneity(int(groups.sum()), q, df, pvalue, max(1 - df / max(q, TINY), 0.0), tau)


def _spare(weights: Floats, design: Floats, rank: int) -> float:
    """What a unit of variance between groups adds to Q: the weights times one less the leverage."""
    if design.shape[1] == 1:  # sum(w)^2 - sum(w^2), without cancelling
        return float(2 * weights[1:] @ np.cumsum(weights)[:-1] / weights.sum())
    leverage = row_squares(np.linalg.svd(design, full_matrices=False)[0][:, :rank])
    return float(weights @ (1 - leverage).clip(1e-16))


def as_chi_squared(parts: Floats, sizes: Ints, df: Floats, is_robust: bool) -> Floats:
    """With estimated variances Q is too large; map each part from its F law to chi-squared."""
    df = np.minimum(df, 1e9)
    denominator = np.maximum(df - sizes + 1, 0.5) if is_robust else df  # Hotelling's, if robust
    tail = stats.f.sf(parts / sizes * denominator / df, sizes, denominator)
    return np.where(df < 1e9, np.minimum(stats.chi2.isf(tail, sizes), parts), parts)


@dataclass(frozen=True)
class CellTests:
    """Each own estimate against the other groups, (M, d); NaN where there is nothing to test."""

    difference: Floats
    error: Floats
    pvalue: Floats
    adjusted: Floats


def cell_tests(fits: GroupFits, noise: Noise) -> CellTests:
    variance = np.where(fits.estimable & fits.converged[:, None], noise.variance, np.nan)
    return against_others(fits.solution, variance, noise.df, fits.nobs)


def against_others(estimates: Floats, variance: Floats, df: Floats, sizes: Floats) -> CellTests:
    """Compare each estimate with the precision-weighted mean of the others that are not outliers.

    `estimates` and `variance` are (M, k), and the latter is NaN for those that take no part.
    """
    precision = np.where(np.isnan(variance), 0.0, 1 / variance)
    estimates = np.where(precision > 0, estimates, 0.0)
    median = weighted_median(estimates, np.where(precision > 0, sizes[:, None], 0.0))
    distance = np.where(precision > 0, estimates - median, 0.0)
    df = np.minimum(df, 1e12)[:, None]
    ordinary = special.stdtr(df, -np.abs(distance) * np.sqrt(precision)) > special.ndtr(-_OUTLYING)
    ordinary &= precision > 0
    has_peers = ordinary.sum(axis=0) - ordinary > 0
    totals, sums = (
        np.where(has_peers, (x * ordinary).sum(axis=0) - x * ordinary, x.sum(axis=0) - x)
        for x in (precision, precision * distance)
    )
    totals = np.where((precision > 0) & (totals > 0), totals, np.nan)
    difference, error = distance - sums / totals, np.sqrt(variance + 1 / totals)
    pvalue = 2 * special.stdtr(df, -np.abs(difference) / error)
    adjusted, tested = np.full(pvalue.shape, np.nan), np.isfinite(pvalue)
    if tested.any():
        adjusted[tested] = multipletests(pvalue[tested], method="fdr_bh")[1]
    return CellTests(difference, error, pvalue, adjusted)
