"""Tell labels that restart in each group from labels that the groups really share.

Their cross table may be the same, so the response decides: a shared label has one effect in all
groups, and a label that restarts has an unrelated one in each.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from molarstats.arrays import TINY, Ints

_LEAST_ROWS_IN_A_CELL = 2  # on average; with fewer, a:b would be the residual
_LEAST_FILL = 0.75  # of the staircase that counting from 1 in each group would give
_MOST_FILL_IF_RAGGED = 0.75  # of the whole table
_SIGNIFICANT = 0.005
_NEGLIGIBLE = 0.05  # the variance of labels over that of cells


def labels_restart(labels: pd.Index, counts: Any, sums: Any, squares: float) -> bool:
    """Whether the `labels` of a cross table's columns were probably given afresh in each row.

    `counts` and `sums` are sparse tables of the rows and the response in each cell, and `squares`
    is the response's sum of squares. The cell means get a two-way analysis of variance.
    """
    n_groups, n_labels = counts.shape
    cell_df = counts.nnz - n_groups - n_labels + 1
    if cell_df < 1 or counts.sum() < _LEAST_ROWS_IN_A_CELL * counts.nnz:
        return False
    group, label = counts.nonzero()
    if _staircase_fill(labels, group, label) < _LEAST_FILL:
        return False

    sizes = np.asarray(counts[group, label]).ravel()
    means = np.asarray(sums[group, label]).ravel() / sizes
    contrasts = means - (np.bincount(group, means) / np.bincount(group))[group]
    label_squares = np.sum(np.bincount(label, contrasts) ** 2 / np.bincount(label))
    cell_square = max((contrasts @ contrasts - label_squares) / cell_df, TINY)
    label_square = label_squares / (n_labels - 1)
    label_variance = (label_square - cell_square) * n_labels / counts.nnz
    is_significant = special.fdtrc(n_labels - 1, cell_df, label_square / cell_square) < _SIGNIFICANT
    if is_significant and label_variance > _NEGLIGIBLE * cell_square:
        return False
    if counts.nnz < _MOST_FILL_IF_RAGGED * n_groups * n_labels:
        return True
    within_df = sizes.sum() - counts.nnz
    noise = max((squares - sizes @ means**2) / within_df * np.mean(1 / sizes), TINY)
    return bool(special.fdtrc(cell_df, within_df, cell_square / noise) < _SIGNIFICANT)


def _staircase_fill(labels: pd.Index, group: Ints, label: Ints) -> float:
    """The share of cells with rows, among each group's labels from the first to its last."""
    if labels.inferred_type == "string":  # "s10" sorts before "s2", so the commonest come first
        rank = np.argsort(np.argsort(-np.bincount(label), kind="stable"))
    elif labels.dtype.kind in "iuf" and labels.min() in (0, 1):
        rank = np.arange(len(labels))
    else:  # years and dates are not counted afresh
        return 0.0
    reach = np.zeros(group.max() + 1, dtype=int)
    np.maximum.at(reach, group, rank[label] + 1)
    return float(len(group) / reach.sum())
