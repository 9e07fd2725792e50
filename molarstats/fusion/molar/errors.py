"""Errors of `molar`."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import TINY, Floats
from molarstats.fusion import normal
from molarstats.fusion.base import Fusion
from molarstats.fusion.median import MOST_DEVIATING_WEIGHT
from molarstats.fusion.median_errors import median_errors, own_deviations
from molarstats.fusion.molar import levels
from molarstats.fusion.normal_errors import Linear
from molarstats.fusion.uncertainty import Uncertainty, raised_to, scaled_like
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits
from molarstats.hierarchy.equations import Pattern
from molarstats.hierarchy.marginal import Objective
from molarstats.linalg.roots import row_squares


def uncertainty(fits: GroupFits, fusion: Fusion, noise: Noise, votes: Floats) -> Uncertainty:
    assert fusion.threshold is not None
    for_shared = for_cells = linear(fits, fusion, noise)
    free = levels.unshrunk(fits, fusion.deviates, fusion.threshold)
    if fusion.normal is None and (free != fusion.deviates).any():
        pattern = Pattern.of(for_shared.groups.equations, free, for_shared.pattern.estimated)
        for_cells = replace(for_shared, pattern=pattern)
    chosen = fusion.deviates & (np.reshape(fusion.threshold, (-1, 1)) > 0)
    covariance, df = for_cells.cell_errors(chosen)
    shared, shared_df = for_shared.shared_errors()
    if fusion.shared_root is not None:
        shared = scaled_like(shared, for_shared.shared_root, fusion.shared_root)
    # Re-estimation improves on the median only while most groups agree with it. Beyond that the
    # few that are left were chosen for being near it, or nothing is left and it stays as it is.
    crowded = (votes * fusion.deviates).sum(axis=0) > MOST_DEVIATING_WEIGHT + 1e-9
    is_whole = for_shared.shared_root.shape[1] == for_shared.groups.equations.whole.shape[1]
    if crowded.any() or not is_whole:
        votes = votes * ~normal.is_level(fits)
        hidden = own_deviations(fits, noise, fusion.shared, votes, ~fusion.deviates)
        median, median_df = median_errors(fits, fusion, noise, votes, hidden)
        affected = crowded | ~votes.any(axis=0) | (not is_whole)
        shared_df = np.where(
            affected & (np.diag(median) > row_squares(shared)), median_df, shared_df
        )
        shared = raised_to(shared, median, affected)
    if not is_whole:
        typical = np.fmin.reduce(noise.variance, axis=0, initial=np.inf)
        scale = np.sqrt(np.minimum(typical / row_squares(shared).clip(TINY), 1.0))
        lost = _unidentified_part(for_shared, shared * scale[:, None])
        covariance = replace(covariance, shared=covariance.shared + lost)
    return Uncertainty(covariance, df, shared, shared_df)


def _unidentified_part(fit: Linear, root: Floats) -> Floats:
    """The working covariance that re-estimation leaves of the median's, given as a `root`."""
    coordinates, pooled = fit.groups.coordinates, fit.groups.equations.pooled
    directions = fit.at.reduced.directions
    kept = np.eye(len(pooled)) - directions @ (pooled @ directions).T @ pooled
    kept = kept @ coordinates.inverse @ root
    return kept @ kept.T


def linear(fits: GroupFits, fusion: Fusion, noise: Noise) -> Linear:
    if fusion.normal is not None:
        return Linear.of(fits, fusion)
    groups = levels.groups_around(fits, noise, fusion.shared, fusion.quadratic or fits.quadratic)
    covariance = levels.level_covariance(groups, fusion.level_variance)
    estimated = levels.estimated_terms(fusion.deviates, fits.estimable)
    pattern = Pattern.of(groups.equations, fusion.deviates, estimated)
    return Linear(groups, pattern, covariance, Objective())
