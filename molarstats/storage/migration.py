"""Bring what an earlier format holds to the present one, so that nothing else knows of formats."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import TINY
from molarstats.estimation.methods import fused
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.molar.separate import own_groups
from molarstats.groupfit.fits import GroupFits
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.model import RandomEffects, shape_of
from molarstats.hierarchy.optimizer import Record
from molarstats.linalg.roots import square_root


def migrated(estimation: Estimation, version: int) -> Estimation:
    """Estimates are never changed. Fields that a format lacks have their defaults."""
    if version >= 3:
        return estimation
    # Formats 1 and 2 said these two things only in their notes.
    notes = estimation.schema.notes
    schema = replace(
        estimation.schema,
        is_from_sites=any(note.startswith("Fused from estimates made elsewhere") for note in notes),
        is_extended=any(note.startswith("Added after") for note in notes),
    )
    fusion = estimation.fusion
    if estimation.options.method in ("molar", "adaptive") and fusion.normal is None:
        fusion = replace(fusion, normal=_random_effects(estimation.fits, fusion))
        if fusion.covariance is not None:
            fusion = _with_shared_errors(estimation, fusion)
    return replace(estimation, schema=schema, fusion=fusion)


def _with_shared_errors(estimation: Estimation, fusion: Fusion) -> Fusion:
    """Format 1's `adaptive` had no sandwich. Its shared variances are raised to the default's."""
    assert fusion.covariance is not None
    default = fused("molar", estimation.fits, Settings(progress=False), None)
    options = replace(estimation.options, method="molar")
    other = replace(estimation, options=options, fusion=replace(default, cutoff=None)).uncertainty
    own = fusion.covariance.shared
    lacking = (1 - np.diag(own) / np.diag(other.shared).clip(TINY)).clip(0)
    root = square_root(own + np.sqrt(np.outer(lacking, lacking)) * other.shared)
    return replace(fusion, shared_root=root, shared_df=other.shared_df)


def _random_effects(fits: GroupFits, fusion: Fusion) -> RandomEffects:
    """Format 1, and format 2 with a threshold, kept only the levels' variance, or a root."""
    with np.errstate(all="ignore"):
        groups = own_groups(fits, fusion.shared, (fusion.quadratic or fits.quadratic).root)
    dispersions = groups.dispersions
    if fusion.prior_root is None:
        root = is_level(fits)[:, None] * np.sqrt(fusion.level_variance or 0.0)
    else:
        root = fusion.prior_root
        dispersions = replace(dispersions.scaled(fusion.noise_factor), working_independence=False)
    root = groups.coordinates.inverse @ root
    covariance = root @ root.T
    return RandomEffects(
        groups.coordinates.basis,
        groups.coordinates.varying,
        covariance,
        dispersions,
        shape_of(covariance, fits.intercept),
        reml=True,
        estimates_scale=False,
        record=Record(0.0, 0.0, 0, 0, fusion.converged),
    )
