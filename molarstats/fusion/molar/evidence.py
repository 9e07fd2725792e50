"""How strongly each cell's own data speak against the shared value, for the default method."""

import numpy as np

from molarstats.arrays import TINY, Bools, Floats, Ints
from molarstats.fusion.centering import centered_root
from molarstats.fusion.median import cutoff_factors
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import apply, row_squares


def standard_cutoffs(fits: GroupFits) -> Floats:
    """The paper's factors (M,), kept above zero for a lone term or a dominant group."""
    return np.maximum(cutoff_factors(fits), np.sqrt(np.log(2)))


def evidence(fits: GroupFits, noise: Noise, shared: Floats) -> Floats:
    """The threshold (M, d) up to which each cell deviates; -1 for a cell that never can."""
    scores = np.abs(fits.params - shared) / np.sqrt(noise.variance)
    scores[~fits.estimable] = -1.0
    if not fits.estimable.all():
        residual = (fits.target - apply(fits.root, shared)) / np.sqrt(noise.dispersion[:, None])
        sizes = row_squares(fits.root.swapaxes(1, 2))
        columns = centered_root(fits.root, fits)
        entry = entry_scores(columns, residual, sizes, fits.estimable, fits.rank, fits.intercept)
        scores = np.where(fits.estimable, scores, entry)
    scores = np.where(scores > 0, normal_equivalent(scores, noise.df[:, None]), scores)
    scores[~fits.converged] = -1.0
    if fits.intercept is not None:
        scores[:, fits.intercept] = -1.0
    return np.where(scores < 0, -1.0, scores / standard_cutoffs(fits)[:, None])


def beyond(scores: Floats, threshold: float | Floats) -> Bools:
    """The cells that a threshold frees; zero frees all that can deviate."""
    limits = np.reshape(threshold, (-1, 1))
    return np.where(limits == 0, scores >= 0, scores > limits)


def normal_equivalent(ratios: Floats, df: Floats) -> Floats:
    """The normal score as rare as each t ratio, by Wallace's approximation.

    A small group hardly knows its noise level, so one odd row there is no proof of a deviation.
    """
    df = np.minimum(df, 1e12)
    return (8 * df + 1) / (8 * df + 3) * np.sqrt(df * np.log1p(ratios**2 / df))


def entry_scores(
    columns: Floats, residual: Floats, sizes: Floats, given: Bools, rank: Ints, level: int | None
) -> Floats:
    """Score (M, d) cells that are not estimable by freeing them in turn, the most needed first.

    A group without the reference level still knows the differences between its other levels.
    `columns` (M, r, d) had squared `sizes` before centring; `given` marks the estimable cells.
    """
    scores = np.full(given.shape, -1.0)
    deficient = np.flatnonzero(~given.all(axis=1) & (rank > 0))
    for part in np.array_split(deficient, deficient.size * given.shape[1] ** 2 // 2**18 + 1):
        if part.size:
            turned = np.ascontiguousarray(columns[part].swapaxes(1, 2))
            scores[part] = _in_turn(
                turned, residual[part], sizes[part], given[part], rank[part], level
            )
    return scores


def _in_turn(
    columns: Floats, residual: Floats, sizes: Floats, given: Bools, rank: Ints, level: int | None
) -> Floats:
    rounding = 1e-20 * np.maximum(row_squares(columns), sizes)
    each = np.arange(len(columns))

    def eliminate(chosen: Floats) -> None:
        direction = chosen / np.sqrt(np.maximum(row_squares(chosen), TINY))[:, None]
        residual[:] -= direction * np.einsum("gi,gi->g", direction, residual)[:, None]
        columns[:] -= apply(columns, direction)[:, :, None] * direction[:, None, :]

    if level is not None:
        given[:, level] = True
    for k in np.argsort(np.arange(given.shape[1]) != level, kind="stable"):
        usable = given[:, k] & (row_squares(columns[:, k]) > rounding[:, k])
        if usable.any():
            eliminate(columns[:, k] * usable[:, None])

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
