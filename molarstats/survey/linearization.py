"""Design-based covariances from the scores of strata and clusters.

A group is a domain: the clusters of a stratum that hold none of its rows count as zeros. Scores
are in coordinates where each group's information is the identity.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from molarstats.arrays import TINY, Floats, Ints
from molarstats.groupfit.robust import _whitened, sum_by_cluster
from molarstats.linalg.roots import row_squares
from molarstats.survey.covariance import DesignCovariance
from molarstats.survey.parts import Layout, Part, Sample
from molarstats.survey.structure import Structure

_MOST_LEVERAGE = 0.75  # at 1 a cluster has no residual left to scale up


# Yields chunks of a part's rows: their keys (n, 2), weighted columns (n, d) and residuals (n, 1).
_Scores = Callable[[Part], Iterator[tuple[Ints, Floats, Floats]]]


@dataclass(frozen=True)
class _Sums:
    """Sums (U, p) by key (U, 2), and the clusters' weighted outer products (2, M, d, d) if known.

    A key is a group, and a stratum or cluster.
    """

    keys: Ints
    values: Floats
    squares: Floats | float = 0.0

    def __add__(self, other: "_Sums") -> "_Sums":
        return _merged(self, other)


def linearized(sample: Sample, which: int, params: Floats, inverse: Floats) -> DesignCovariance:
    """For one imputation, at `params` (M, d); `inverse` (M, d, d) inverts each group's root."""
    structure = sample.layout.structure
    assert structure is not None
    scores = partial(_scores, which=which, params=params, inverse=inverse)
    if structure.clusters is None:
        [found] = sample.total(partial(_rows_by_stratum, scores))
    else:
        [totals] = sample.total(partial(_cluster_scores, scores))
        [products] = sample.total(partial(_information_times, scores, totals))
        values = _with_corrected(totals.values, products)
        found = _by_stratum(sample.layout, totals.keys, values)
    groups, strata = found.keys.T
    n_clusters = found.values[:, -1]
    sampled = structure.sampled[strata]
    factors, centring = structure.factors[:, strata]
    both = found.squares - _outer_sums(groups, found.values[:, :-1], centring, len(params))

    def by_group(values: Floats) -> Floats:
        return np.bincount(groups, values, len(params))

    is_averaged = structure.lonely[strata] & (structure.survey.lonely == "average")
    inflation = by_group(np.ones(len(groups))) / np.maximum(by_group(~is_averaged), 1)
    # Were all n clusters alike, the strata's own factors would already make up for their leverage
    # of 1 / n, but for the part that comes of clusters outside the domain.
    n = np.maximum(by_group(n_clusters), 2.0)
    outside = by_group(n_clusters * (sampled - n_clusters) / np.maximum(sampled - 1, 1)) / n**2
    scales = inflation * [np.ones(len(n)), (1 - 1 / n) / (1 - outside)]
    df = by_group(n_clusters - 1)
    # A domain with one cluster in each of its strata still varies from sample to sample.
    scattered = np.maximum(np.minimum(by_group(factors > 0), by_group(n_clusters) - 1), 0)
    both *= scales[:, :, None, None]
    own = DesignCovariance(both[0], both[1], np.where(df > 0, df, scattered))
    if structure.clusters is None:
        return own
    corrected = values[:, own.covariance.shape[1] : -1] * np.sqrt(scales[1, totals.keys[:, :1]])
    return _with_joint_scores(own, structure, totals.keys, corrected)


def _with_joint_scores(
    own: DesignCovariance, structure: Structure, keys: Ints, scores: Floats
) -> DesignCovariance:
    """If clusters span groups, lay the groups' `scores` (U, d) side by side."""
    units, places, n_groups = np.unique(keys[:, 1], return_inverse=True, return_counts=True)
    if n_groups.max() == 1:
        return own
    strata = structure.strata_of(units)
    factors, centring = structure.factors
    factors = np.append(factors[strata], -centring)
    # Each score goes to its cluster's row, and is added into its stratum's.
    d = scores.shape[1]
    rows = np.append(places, len(units) + strata[places]).repeat(d)
    columns = np.tile((keys[:, :1] * d + np.arange(d)).ravel(), 2)
    shape = len(factors), len(own.df) * d
    joint = sparse.csr_array((np.tile(scores.ravel(), 2), (rows, columns)), shape)
    return replace(own, joint=joint, factors=factors, n_spanning=int(np.sum(n_groups > 1)))


def _rows_by_stratum(scores: _Scores, part: Part) -> tuple[_Sums]:
    """Where each row is a cluster, a part need not return a line for every row."""
    found: list[_Sums] = []
    for keys, basis, residual in scores(part):
        own = basis * residual
        values = _with_corrected(own, own * row_squares(basis)[:, None])
        found = [_merged(*found, _by_stratum(part.layout, keys, values))]
    return (found[0],)


def _with_corrected(scores: Floats, products: Floats) -> Floats:
    """The clusters' `scores` (U, d), the same corrected for leverage, and ones: (U, 2 d + 1).

    `products` holds a cluster's information H times its score. The correction is (I - H)^(-1/2),
    with H's action known along the score alone (after Bell and McCaffrey, 2002).
    """
    leverage = np.einsum("ui,ui->u", scores, products) / np.maximum(row_squares(scores), TINY)
    gain = 1 / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE)) - 1
    corrected = scores + products * (gain / np.maximum(leverage, 1e-12))[:, None]
    return np.column_stack([scores, corrected, np.ones(len(scores))])


def _by_stratum(layout: Layout, keys: Ints, values: Floats) -> _Sums:
    assert layout.structure is not None
    groups = keys[:, 0]
    strata = layout.structure.strata_of(keys[:, 1])
    factors = layout.structure.factors[0, strata]
    squares = _outer_sums(groups, values[:, :-1], factors, len(layout.schema.labels))
    return _Sums(*sum_by_cluster(np.column_stack([groups, strata]), values), squares)


def _cluster_scores(scores: _Scores, part: Part) -> tuple[_Sums]:
    found = [_Sums(*sum_by_cluster(keys, basis * error)) for keys, basis, error in scores(part)]
    return (_merged(*found),)


def _information_times(scores: _Scores, totals: _Sums, part: Part) -> tuple[Floats]:
    """Each cluster's information times its total score: (U, d)."""
    products, width = np.zeros_like(totals.values), totals.keys[:, 1].max() + 1
    known = totals.keys @ [width, 1]
    for keys, basis, _ in scores(part):
        own = totals.values[np.searchsorted(known, keys @ [width, 1])]
        keys, sums = sum_by_cluster(keys, basis * np.einsum("ni,ni->n", basis, own)[:, None])
        products[np.searchsorted(known, keys @ [width, 1])] += sums
    return (products,)


def _scores(
    part: Part, which: int, params: Floats, inverse: Floats
) -> Iterator[tuple[Ints, Floats, Floats]]:
    family = part.layout.schema.family
    start = 0
    for rows in part.rows(which).chunks():
        basis, residual = _whitened(rows, family, rows.predictor(params), inverse)
        units = part.units[start : start + len(residual)]
        start += len(units)
        yield np.column_stack([rows.repeat(rows.groups), units]), basis.T, residual[:, None]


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
