"""Heteroskedasticity- and cluster-robust covariances, with statsmodels' conventions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from molarstats.arrays import TINY, Floats, Ints
from molarstats.design.response import Family
from molarstats.design.rows import GroupedRows
from molarstats.groupfit import families
from molarstats.groupfit.fits import GroupFits

COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")


@dataclass(frozen=True)
class ScoreMoments:
    """Sums over rows, in coordinates where each group's expected information is the identity.

    Attributes
    ----------
    meat, curvature : (M, k, k)
        Outer products of row scores, and the observed information less the expected one.
    cluster_keys : (K, 2)
        Group and cluster of each of the summed scores `cluster_scores` (K, k).
    """

    meat: Floats
    curvature: Floats
    cluster_keys: Ints
    cluster_scores: Floats


def score_moments(
    rows: GroupedRows,
    family: Family | None,
    params: Floats,
    inverse: Floats,
    dispersion: Floats,
    cov_type: str,
) -> ScoreMoments:
    """Sum the rows' scores at `params`; `inverse` (M, d, k) inverts the information's root."""
    height = inverse.shape[2]
    meat, curvature = np.zeros((2, len(inverse), height, height))
    keys, sums = [np.zeros((0, 2), dtype=np.int64)], [np.zeros((0, height))]
    for chunk in rows.chunks():
        at = chunk.groups
        predictor = chunk.predictor(params)
        basis, residual = _whitened(chunk, family, predictor, inverse)
        if family is not None and not families.is_canonical(family):
            ratio = families.curvature_ratio(family, chunk.endog, predictor)
            curvature[at] = weighted_products(chunk, basis, ratio - 1)
        if chunk.clusters is not None:
            pairs = np.column_stack([chunk.repeat(at), chunk.clusters])
            chunk_keys, chunk_sums = sum_by_cluster(pairs, (basis * residual).T)
            keys.append(chunk_keys)
            sums.append(chunk_sums)
            continue
        squares = residual**2 if chunk.frequencies is None else residual**2 / chunk.frequencies
        if family is None and cov_type in ("HC2", "HC3"):
            spare = 1 - (basis**2).sum(axis=0)
            power = 1 if cov_type == "HC2" else 2
            # A row with leverage 1 has no residual to learn from: give it the group's variance.
            fallback = chunk.repeat(np.nan_to_num(dispersion[at]))
            squares = np.where(spare > 1e-9, squares / np.maximum(spare, 1e-9) ** power, fallback)
        meat[at] = weighted_products(chunk, basis, squares)
    return ScoreMoments(meat, curvature, np.concatenate(keys), np.concatenate(sums))


def with_jackknife(
    fits: GroupFits, summed: Callable[[Callable[..., tuple]], tuple], family: Family | None
) -> GroupFits:
    """Add `jackknife` and `fourths`. `summed` adds up a function's values over the fitted rows."""
    is_regular = fits.converged & ~fits.separated
    at = fits.solution, fits.inverse, np.where(is_regular, fits.pearson, 0.0)
    meat, fourths = summed(partial(_jackknife_moments, family, *at))
    inside = np.arange(meat.shape[1]) < fits.rank[:, None]
    plain = (np.nan_to_num(fits.dispersion)[:, None] * inside)[:, None] * np.eye(meat.shape[1])
    meat = np.where(is_regular[:, None, None], meat, plain)
    return replace(fits, jackknife=meat, fourths=np.where(is_regular, fourths, 0.0))


@np.errstate(all="ignore")  # the solution of a separated group can give its rows any mean
def _jackknife_moments(
    family: Family | None, params: Floats, inverse: Floats, pearson: Floats, rows: GroupedRows
) -> tuple[Floats, Floats]:
    """HC3's meat (M, k, k), and the sum (M,) of (e² / (1 - h) / RSS)², with Pearson's residuals e.

    As a row's leverage h nears 1, its deleted residual e / (1 - h) grows without bound whatever
    the noise. So its square is held to the group's RSS, the most that a row can show.
    """
    n_groups, _, height = inverse.shape
    meat = np.zeros((n_groups, height, height))
    fourths = np.zeros(n_groups)
    for chunk in rows.chunks():
        basis, residual = _whitened(chunk, family, chunk.predictor(params), inverse)
        counts = 1.0 if chunk.frequencies is None else chunk.frequencies
        spare = (1 - (basis**2).sum(axis=0) / counts).clip(1e-9)
        squares = residual**2 / counts / spare
        most = chunk.repeat(pearson[chunk.groups])
        deleted = np.where(spare > 1e-5, np.minimum(squares / spare, most), most)
        meat[chunk.groups] = weighted_products(chunk, basis, deleted)
        shares = np.minimum(squares, most) / most.clip(TINY)
        fourths[chunk.groups] = chunk.sum(counts * shares**2)
    return meat, fourths


def _whitened(
    rows: GroupedRows, family: Family | None, predictor: Floats, inverse: Floats
) -> tuple[Floats, Floats]:
    """The weighted columns (k, N), made orthonormal within groups, and Pearson's residuals (N,)."""
    terms = families.row_terms(family, rows.endog, predictor)
    root_prior = 1.0 if rows.weights is None else np.sqrt(rows.weights)
    basis = np.empty((inverse.shape[2], len(rows.endog)))
    for (run, batch), (_, out) in zip(rows.batches(rows.exog), rows.batches(basis), strict=True):
        out[:] = inverse[rows.groups[run]].swapaxes(1, 2) @ batch
    basis *= np.nan_to_num(terms.root_weight) * root_prior
    return basis, np.nan_to_num(terms.pearson) * root_prior


def sum_by_cluster(keys: Ints, scores: Floats) -> tuple[Ints, Floats]:
    """Add up the scores (K, d) that share a key (K, 2), and sort them by group."""
    if not len(keys):
        return keys, scores
    order = np.lexsort((keys[:, 1], keys[:, 0]))
    keys = keys[order]
    starts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]).any(axis=1)))
    return keys[starts], np.add.reduceat(scores[order], starts, axis=0)


def sandwich(
    moments: ScoreMoments, cov_type: str, is_ols: bool, nobs: Floats, df_resid: Floats
) -> tuple[Floats, Floats]:
    """Return the covariance (M, k, k) of each group's target, and its degrees of freedom."""
    meat, df = moments.meat, df_resid
    spare = np.where(df_resid > 0, df_resid, np.inf)
    correction = nobs / spare if cov_type == "HC1" and is_ols else np.ones(len(nobs))
    if cov_type == "cluster":
        keys, scores = sum_by_cluster(moments.cluster_keys, moments.cluster_scores)
        n_clusters = np.bincount(keys[:, 0], minlength=len(nobs))
        meat = np.array([part.T @ part for part in np.split(scores, np.cumsum(n_clusters)[:-1])])
        correction = n_clusters / np.maximum(n_clusters - 1, 1) * (nobs - 1) / spare
        df = np.minimum(n_clusters - 1, df_resid)
    if moments.curvature.any():
        bread = np.linalg.pinv(np.eye(meat.shape[-1]) + moments.curvature, hermitian=True)
        meat = bread @ meat @ bread
    return meat * correction[:, None, None], np.maximum(df, 0.0)


def nominal_dispersion(fits: GroupFits, are_averages: bool) -> Floats:
    """The dispersion (M,) of counts or binary outcomes, on whatever scale their weights have.

    A sandwich does not depend on that scale, so neither may the model's variance that it is held
    against. A whole response is one observation, and its weight says only how much it counts.
    Proportions and rates are averages, whose weights are precisions up to an unknown factor.
    """
    usable = (fits.df_resid > 0) & ~fits.perfect & ~fits.separated & fits.converged
    if not are_averages or not usable.any():
        return fits.weight_sums / fits.nobs
    return np.full(fits.n_groups, fits.pearson[usable].sum() / fits.df_resid[usable].sum())


def weighted_products(rows: GroupedRows, basis: Floats, weights: Floats) -> Floats:
    pairs = zip(rows.batches(basis * weights), rows.batches(basis), strict=True)
    return np.concatenate([left @ right.swapaxes(1, 2) for (_, left), (_, right) in pairs])
