"""Design-based covariances from the scores of strata and clusters.

A group is a domain: the clusters of a stratum that hold none of its rows count as zeros. Scores
are in coordinates where each group's information is the identity.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from molarstats.arrays import TINY, Floats, Ints
from molarstats.design.rows import GroupedRows
from molarstats.groupfit import families
from molarstats.groupfit.robust import sum_by_cluster
from molarstats.linalg.roots import row_squares
from molarstats.survey.parts import Layout, Part, Sample, added

_MOST_LEVERAGE = 0.75  # at 1 a cluster has no residual left to scale up


@dataclass(frozen=True)
class Linearized:
    """Covariances (M, d, d) of each group's target, and their degrees of freedom (M,).

    A cluster pulls the fit toward itself, so the usual `covariance` is too small where clusters
    are few or unequal. `corrected` scales each cluster's score up for its leverage.
    `n_spanning` counts the clusters that hold rows of several groups.
    """

    covariance: Floats
    corrected: Floats
    df: Floats
    n_spanning: int


@dataclass(frozen=True)
class _Point:
    """One imputation, its coefficients (M, d), and the inverses (M, d, d) of its roots."""

    which: int
    params: Floats
    inverse: Floats


@dataclass(frozen=True)
class _Sums:
    """Sums (U, p) by key (U, 2), and the clusters' weighted outer products (2, M, d, d) if known.

    A key is a group, and a stratum or cluster.
    """

    keys: Ints
    values: Floats
    squares: Floats | float = 0.0


def linearized(sample: Sample, which: int, params: Floats, inverse: Floats) -> Linearized:
    """For one imputation, at `params` (M, d); `inverse` (M, d, d) inverts each group's root."""
    layout, point, n_groups = sample.layout, _Point(which, params, inverse), len(params)
    structure, survey = layout.structure, layout.survey
    assert structure is not None and survey is not None
    if structure.clusters is None:
        found, n_spanning = sample.total(partial(_rows_by_stratum, point=point), _merged), 0
    else:
        found, n_spanning = _clusters_by_stratum(sample, point)
    groups, strata, n_clusters = found.keys[:, 0], found.keys[:, 1], found.values[:, -1]
    sampled, factors = structure.sampled[strata], _stratum_factors(layout)[strata]
    centring = np.where(sampled > 1, factors / sampled, 0.0)
    both = found.squares - _outer_sums(groups, found.values[:, :-1], centring, n_groups)

    def by_group(values: Floats) -> Floats:
        return np.bincount(groups, values, n_groups)

    if survey.lonely == "average":
        n_others = np.maximum(by_group(~structure.lonely[strata]), 1)
        both *= (by_group(np.ones(len(groups))) / n_others)[:, None, None]
    # Were all n clusters alike, the strata's own factors would already make up for their leverage
    # of 1 / n, but for the part that comes of clusters outside the domain.
    n = np.maximum(by_group(n_clusters), 2.0)
    outside = by_group(n_clusters * (sampled - n_clusters) / np.maximum(sampled - 1, 1)) / n**2
    corrected = both[1] * ((1 - 1 / n) / (1 - outside))[:, None, None]
    df = by_group(n_clusters - 1)
    # A domain with one cluster in each of its strata still varies from sample to sample.
    scattered = np.maximum(np.minimum(by_group(factors > 0), by_group(n_clusters) - 1), 0)
    return Linearized(both[0], corrected, np.where(df > 0, df, scattered), n_spanning)


def _stratum_factors(layout: Layout) -> Floats:
    assert layout.structure is not None and layout.survey is not None
    sampled = layout.structure.sampled
    factors = (1 - layout.structure.fraction) * sampled / np.maximum(sampled - 1, 1)
    return factors if layout.survey.lonely == "adjust" else factors * (sampled > 1)


def _clusters_by_stratum(sample: Sample, point: _Point) -> tuple[_Sums, int]:
    structure = sample.layout.structure
    assert structure is not None and structure.clusters is not None
    totals = sample.total(partial(_cluster_scores, point=point), _merged)
    [pulled] = sample.total(partial(_pulled_scores, point=point, totals=totals), added)
    groups, strata = totals.keys[:, 0], totals.keys[:, 1] // len(structure.clusters)
    n_spanning = int((np.unique(totals.keys[:, 1], return_counts=True)[1] > 1).sum())
    sums = _by_stratum(sample.layout, groups, strata, totals.values, pulled)
    return sums, n_spanning


def _rows_by_stratum(part: Part, point: _Point) -> _Sums:
    """Where each row is a cluster, a part need not return a line for every row."""
    found: list[_Sums] = []
    for span, rows, basis, residual in _scores(part, point):
        groups, strata, scores = rows.repeat(rows.groups), part.units[0][span], basis * residual
        pulled = scores * row_squares(basis)[:, None]
        found = [_merged(*found, _by_stratum(part.layout, groups, strata, scores, pulled))]
    return found[0]


def _by_stratum(
    layout: Layout, groups: Ints, strata: Ints, scores: Floats, pulled: Floats
) -> _Sums:
    """Sum the clusters' `scores` (U, d), the same corrected, and ones.

    `pulled` is a cluster's information H times its score. The correction is (I - H)^(-1/2), with
    H's action known along the score alone (after Bell and McCaffrey, 2002).
    """
    leverage = np.einsum("ui,ui->u", scores, pulled) / np.maximum(row_squares(scores), TINY)
    gain = 1 / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE)) - 1
    corrected = scores + pulled * (gain / np.maximum(leverage, 1e-12))[:, None]
    values = np.column_stack([scores, corrected, np.ones(len(scores))])
    factors = _stratum_factors(layout)[strata]
    squares = _outer_sums(groups, values[:, :-1], factors, len(layout.schema.labels))
    return _Sums(*sum_by_cluster(np.column_stack([groups, strata]), values), squares)


def _cluster_scores(part: Part, point: _Point) -> _Sums:
    found = [
        _Sums(*sum_by_cluster(_cluster_keys(part, span, rows), basis * residual))
        for span, rows, basis, residual in _scores(part, point)
    ]
    return _merged(*found)


def _pulled_scores(part: Part, point: _Point, totals: _Sums) -> tuple[Floats, ...]:
    """Each cluster's information times its total score: (U, d)."""
    pulled, width = np.zeros_like(totals.values), totals.keys[:, 1].max() + 1
    known = totals.keys @ [width, 1]
    for span, rows, basis, _ in _scores(part, point):
        keys = _cluster_keys(part, span, rows)
        own = totals.values[np.searchsorted(known, keys @ [width, 1])]
        keys, sums = sum_by_cluster(keys, basis * np.einsum("ni,ni->n", basis, own)[:, None])
        pulled[np.searchsorted(known, keys @ [width, 1])] += sums
    return (pulled,)


def _cluster_keys(part: Part, span: slice, rows: GroupedRows) -> Ints:
    structure, (strata, clusters) = part.layout.structure, part.units
    assert structure is not None and structure.clusters is not None and clusters is not None
    units = strata[span] * len(structure.clusters) + clusters[span]
    return np.column_stack([rows.repeat(rows.groups), units])


def _scores(part: Part, point: _Point) -> Iterator[tuple[slice, GroupedRows, Floats, Floats]]:
    """Yield chunks of rows, with their weighted columns (n, d) and residuals (n, 1)."""
    start = 0
    for rows in part.rows(point.which).chunks():
        family, basis = part.layout.schema.family, np.empty(rows.exog.shape)
        terms = families.row_terms(family, rows.endog, rows.predictor(point.params))
        for (run, batch), (_, out) in zip(
            rows.batches(rows.exog), rows.batches(basis), strict=True
        ):
            out[:] = point.inverse[rows.groups[run]].swapaxes(1, 2) @ batch
        root_prior = 1.0 if rows.weights is None else np.sqrt(rows.weights)
        basis *= np.nan_to_num(terms.root_weight) * root_prior
        residual = np.nan_to_num(terms.pearson) * root_prior
        yield slice(start, start := start + len(residual)), rows, basis.T, residual[:, None]


def _merged(*parts: _Sums) -> _Sums:
    keys, values = np.vstack([p.keys for p in parts]), np.vstack([p.values for p in parts])
    return _Sums(*sum_by_cluster(keys, values), sum(part.squares for part in parts))


def _outer_sums(groups: Ints, values: Floats, factors: Floats, n_groups: int) -> Floats:
    """Each group's weighted outer products (2, M, d, d) of both halves of `values` (U, 2 d).

    A group's lines are adjacent.
    """
    halves = (values * np.sqrt(factors)[:, None]).reshape(len(values), 2, -1).swapaxes(0, 1)
    sums = np.zeros((2, n_groups, halves.shape[2], halves.shape[2]))
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    for group, own in zip(groups[starts], np.split(halves, starts[1:], axis=1), strict=True):
        sums[:, group] = own.swapaxes(1, 2) @ own
    return sums
