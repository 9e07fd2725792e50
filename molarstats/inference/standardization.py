"""The mean response of one population under every group's coefficients."""

import heapq

import numpy as np
from scipy.linalg import hadamard

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.response import Family
from molarstats.groupfit import families
from molarstats.linalg.roots import stacked_root

MOST_PAIRS = 30_000_000  # of a group and a row; beyond that the population is condensed
_CELLS = (32, 1024)  # the fewest and the most, between which MOST_PAIRS decides
_AT_ONCE = 2**17


def standardized_means(
    family: Family | None, table: Floats, weights: Floats, params: Floats
) -> tuple[Floats, Floats]:
    """The sums (M,) of `weights` times the mean, and their gradients (M, d) in `params` (M, d).

    `table` (N, d + 1) holds the population's columns, then its offset.
    """
    if family is None or families.link_name(family) == "identity":
        totals = weights @ table
        return params @ totals[:-1] + totals[-1], np.broadcast_to(totals[:-1], params.shape)
    if len(params) * len(table) > MOST_PAIRS:
        table, weights = condensed(table, weights, params)
    sums, gradients = np.empty(len(params)), np.empty(params.shape)
    exog, offset = np.ascontiguousarray(table[:, :-1]), table[:, -1]
    weighted, step = exog * weights[:, None], max(_AT_ONCE // len(table), 1)
    with np.errstate(all="ignore"):
        for first in range(0, len(params), step):
            part = slice(first, first + step)
            predictor = params[part] @ exog.T + offset
            sums[part] = families.mean_of(family, predictor) @ weights
            gradients[part] = np.nan_to_num(family.link.inverse_deriv(predictor)) @ weighted
    return sums, gradients


def condensed(table: Floats, weights: Floats, params: Floats) -> tuple[Floats, Floats]:
    """A few weighted rows for each cell of the population, with its means and covariance."""
    # Signs of a Hadamard matrix move all columns at once, and each by one standard deviation.
    size = table.shape[1]
    signs = hadamard(1 << (size - 1).bit_length())[:, :size]
    signs = np.vstack([signs, -signs])
    n_cells = int(np.clip(MOST_PAIRS / len(params) / len(signs), *_CELLS))
    # In these coordinates, distance is the root mean square over groups of a change in predictor.
    metric = stacked_root(np.column_stack([params, np.ones(len(params))]))
    points, masses = [], []
    for rows in _cells(table @ metric.T, weights, n_cells):
        if len(rows) <= len(signs):
            points.append(table[rows])
            masses.append(weights[rows])
            continue
        mass = weights[rows].sum()
        mean = weights[rows] @ table[rows] / mass
        centred = (table[rows] - mean) * np.sqrt(weights[rows] / mass)[:, None]
        sds = np.linalg.norm(centred, axis=0)
        centred /= np.where(sds > 0, sds, 1.0)
        values, vectors = np.linalg.eigh(centred.T @ centred)
        points.append(mean + signs @ (vectors * np.sqrt(values.clip(0))) @ vectors.T * sds)
        masses.append(np.full(len(signs), mass / len(signs)))
    return np.vstack(points), np.concatenate(masses)


def _cells(places: Floats, weights: Floats, n_cells: int) -> list[Ints]:
    """Keep halving, across its longest axis, the cell whose third moments could matter most."""

    def entry(rows: Ints) -> tuple[float, int, Ints, Bools]:
        own, mass = places[rows], weights[rows]
        own -= mass @ own / mass.sum()
        along = own @ np.linalg.eigh((own.T * mass) @ own)[1][:, -1]
        is_cut = along.min() < 0 < along.max()
        return -float(mass @ np.abs(along) ** 3) * is_cut, int(rows[0]), rows, along > 0

    heap = [entry(np.arange(len(weights)))]
    while len(heap) < n_cells and heap[0][0] < 0:
        _, _, rows, side = heapq.heappop(heap)
        for half in (rows[side], rows[~side]):
            heapq.heappush(heap, entry(half))
    return [rows for _, _, rows, _ in heap]
