"""Let a group's level follow its means of the columns (Mundlak 1978).

Groups with more of something often differ by other than its slope within a group says. The means
enter only as far as the group-level terms do not explain them, so those keep their meaning.
"""

import numpy as np

from molarstats.arrays import TINY, Floats
from molarstats.linalg.roots import row_squares

_NEGLIGIBLE = 1e-6  # of a column's spread


def column_means(columns: Floats, level: int) -> Floats:
    """Each group's means (M, d) of its working `columns` (M, d, d), relative to the level's."""
    ones = columns[:, :, level]
    return np.einsum("gi,gij->gj", ones, columns) / row_squares(ones).clip(TINY)[:, None]


def combinations(columns: Floats, level: int) -> Floats:
    """Combinations (d, e) of the means that vary between groups, beyond the group-level terms."""
    means = column_means(columns, level)
    within = columns - columns[:, :, [level]] * means[:, None]
    is_constant = (within**2).sum(axis=(0, 1)) <= _NEGLIGIBLE**2 * (columns**2).sum(axis=(0, 1))
    change = np.eye(len(is_constant))[:, ~is_constant]
    change[is_constant] = -np.linalg.lstsq(
        means[:, is_constant], means[:, ~is_constant], rcond=None
    )[0]
    _, values, directions = np.linalg.svd(means @ change / np.sqrt(len(means)), full_matrices=False)
    return change @ (directions[values > _NEGLIGIBLE] / values[values > _NEGLIGIBLE, None]).T
