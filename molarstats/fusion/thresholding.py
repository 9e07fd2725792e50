"""The paper's estimator (`hard`, `soft`), and separate fits as its limit at threshold 0."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import TINY, Floats
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.median import cutoff_factors, own_votes, weighted_median
from molarstats.fusion.pooled import fit_together
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.noise import unmoderated
from molarstats.hierarchy.coordinates import column_scales
from molarstats.linalg.roots import apply, column_norms, row_squares


def hard(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    return _threshold(fits, settings, relinearize, is_soft=False)


def soft(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    return _threshold(fits, settings, relinearize, is_soft=True)


def individual(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    fusion = _threshold(fits, replace(settings, threshold=0.0), relinearize, is_soft=False)
    return replace(fusion, deviates=fusion.deviates | fits.estimable, threshold=None)


def paper_median(
    fits: GroupFits, noise: Noise, settings: Settings, relinearize: Relinearize | None
) -> Floats:
    """The paper's shared estimate, unless an earlier one is held."""
    if settings.held is not None:
        return settings.held.shared
    median = weighted_median(fits.solution, own_votes(fits, noise, settings.weights, fits.nobs))
    if not np.isnan(median).any():
        return median
    return fit_together(median, fits, noise.dispersion, settings, relinearize).shared


def undetermined_gain(
    fits: GroupFits, params: Floats, cutoffs: Floats, is_soft: bool
) -> tuple[Floats, Floats]:
    """Say how the cells that a group cannot estimate follow the combinations of them that it can.

    They move as little as possible from `params`, the intercept first. Each determined combination
    is thresholded at `cutoffs` (M,), in units of the target.

    Returns the groups concerned, and for each a matrix (d, d) from its residual to the move.
    """
    groups = np.flatnonzero(~fits.estimable.all(axis=1))
    open_cells = ~fits.estimable[groups]
    root, cutoffs = fits.root[groups], cutoffs[groups, None]
    residual = fits.target[groups] - apply(root, params[groups])
    scales = column_scales(fits.root, fits)
    columns = root * (open_cells / scales)[:, None, :]
    size = column_norms(columns).max(axis=1, initial=0.0)[:, None]
    if fits.intercept is not None:
        level = columns[:, :, fits.intercept].copy()
        level_gain = level / np.maximum(row_squares(level), TINY)[:, None]
        columns -= level[:, :, None] * (level_gain[:, None, :] @ columns)
    left, values, right = np.linalg.svd(columns)
    share = _kept_share(apply(left.swapaxes(1, 2), residual), cutoffs, is_soft)
    share /= np.where(values > 1e-10 * size, values, np.inf)
    gain = (right.swapaxes(1, 2) * share[:, None, :]) @ left.swapaxes(1, 2)
    gain *= (open_cells / scales)[:, :, None]
    if fits.intercept is not None:
        level_gain -= ((level_gain[:, None, :] @ root) @ gain)[:, 0]
        distance = np.einsum("gi,gi->g", level_gain, residual) * np.sqrt(row_squares(level))
        share = _kept_share(distance[:, None], cutoffs, is_soft)
        gain[:, fits.intercept] = share * level_gain / scales[fits.intercept]
    return groups, gain


def scaled_cutoffs(fits: GroupFits, threshold: float | Floats) -> Floats:
    """Cut-offs (M,) in standard errors. An infinite threshold stays infinite."""
    finite = np.where(np.isinf(threshold), 0.0, threshold)
    return np.where(np.isinf(threshold), np.inf, finite * cutoff_factors(fits))


def _threshold(
    fits: GroupFits, settings: Settings, relinearize: Relinearize | None, is_soft: bool
) -> Fusion:
    noise = unmoderated(fits)
    shared = paper_median(fits, noise, settings, relinearize)
    threshold = 1.0 if settings.threshold is None else settings.threshold
    cutoffs = scaled_cutoffs(fits, threshold)
    difference = np.where(fits.estimable, fits.solution - shared, 0.0)
    limits = np.where(fits.estimable, cutoffs[:, None] * np.sqrt(noise.variance), np.inf)
    share = _kept_share(difference, limits, is_soft)
    params = np.where(share == 1, fits.solution, shared + share * difference)
    if not fits.estimable.all():
        groups, gain = undetermined_gain(fits, params, cutoffs * np.sqrt(noise.dispersion), is_soft)
        move = apply(gain, fits.target[groups] - apply(fits.root[groups], params[groups]))
        effect = np.abs(move) * column_scales(fits.root, fits)
        params[groups] += np.where(effect > 1e-10 * effect.max(axis=1, keepdims=True), move, 0.0)
    return Fusion(params, shared, params != shared, threshold=threshold)


def _kept_share(difference: Floats, limits: Floats, is_soft: bool) -> Floats:
    size = np.abs(difference)
    beyond = size > limits
    return np.where(beyond, 1 - limits / np.where(beyond, size, 1.0) if is_soft else 1.0, 0.0)
