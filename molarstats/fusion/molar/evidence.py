"""How strongly each cell's own data speak against the shared value, for the default method."""

import numpy as np

from molarstats.arrays import MOST_DF, TINY, VALUES_IN_CACHE, Bools, Floats, Ints
from molarstats.fusion.median import cutoff_factors
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import apply, row_squares


def standard_cutoffs(fits: GroupFits) -> Floats:
    """The paper's factors (M,), kept above zero for a lone term or a dominant group."""
    return np.maximum(cutoff_factors(fits), np.sqrt(np.log(2)))


def normal_equivalent(ratios: Floats, df: Floats) -> Floats:
    """The normal score as rare as each t ratio, by Wallace's (1959) approximation.

    A small group hardly knows its noise level, so one odd row there is no proof of a deviation.
    """
    df = np.minimum(df, MOST_DF)
    return (8 * df + 1) / (8 * df + 3) * np.sqrt(df * np.log1p(ratios**2 / df))


def entry_scores(columns: Floats, residual: Floats, given: Bools, rank: Ints) -> Floats:
    """Score (M, d) the cells that are not `given` by forward selection, or -1 if they never enter.

    A group without the reference level still knows the differences between its other levels.
    """
    scores = np.full(given.shape, -1.0)
    deficient = np.flatnonzero(given.sum(axis=1) < rank)
    step = max(VALUES_IN_CACHE // given.shape[1] ** 2, 1)
    for first in range(0, len(deficient), step):
        part = deficient[first : first + step]
        turned = np.ascontiguousarray(columns[part].swapaxes(1, 2))
        scores[part] = _in_turn(turned, residual[part], given[part], rank[part])
    return scores


def _in_turn(columns: Floats, residual: Floats, given: Bools, rank: Ints) -> Floats:
    """Each step takes the column x with the largest |x'r| / |x|, and projects it out."""
    rounding = 1e-20 * row_squares(columns).max(axis=1, keepdims=True)
    each = np.arange(len(columns))

    def eliminate(chosen: Floats) -> None:
        direction = chosen / np.sqrt(np.maximum(row_squares(chosen), TINY))[:, None]
        residual[:] -= direction * np.einsum("gi,gi->g", direction, residual)[:, None]
        columns[:] -= apply(columns, direction)[:, :, None] * direction[:, None, :]

    for k in np.flatnonzero(given.any(axis=0)):
        eliminate(columns[:, k] * (given[:, [k]] & (row_squares(columns[:, [k]]) > rounding)))

    scores = np.full(given.shape, -1.0)
    ceiling = np.full(len(each), np.inf)
    spare = rank - given.sum(axis=1)
    for step in range(spare.max()):
        squares = row_squares(columns)
        usable = ~given & (squares > rounding) & (spare > step)[:, None]
        gain = np.abs(apply(columns, residual)) / np.sqrt(np.where(usable, squares, 1.0))
        gain[~usable] = -1.0
        # Columns that are equivalent in this group tie; the first wins, whatever the rounding.
        best = np.argmax(gain >= gain.max(axis=1, keepdims=True) * (1 - 1e-6), axis=1)
        found = usable[each, best]
        ceiling = np.minimum(ceiling, gain[each, best])
        scores[each[found], best[found]] = ceiling[found]
        given[each[found], best[found]] = True
        eliminate(columns[each, best] * found[:, None])
    return scores
