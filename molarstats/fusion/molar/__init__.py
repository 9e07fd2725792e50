"""The default: weighted median, thresholding and re-estimation."""

import numpy as np

from molarstats.arrays import Bools
from molarstats.fusion import normal
from molarstats.fusion.base import Fusion
from molarstats.fusion.entry import Method, Threshold
from molarstats.fusion.log_likelihoods import of_chosen
from molarstats.fusion.molar import errors, estimator, levels
from molarstats.fusion.molar.evidence import standard_cutoffs
from molarstats.groupfit.fits import GroupFits

_NEWCOMER_CUTOFFS = (2.5, 4.0)  # in standard errors


def _newcomer_threshold(
    chosen: Threshold, old: Fusion, fits: GroupFits, is_new: Bools
) -> Threshold:
    """That no old group deviated, or that all did, does not settle it for a new one."""
    assert chosen is not None
    limits = np.multiply.outer(_NEWCOMER_CUTOFFS, 1 / standard_cutoffs(fits))
    if old.normal is None:  # its scores leave out any excess noise
        limits *= np.sqrt(old.noise_factor)
    each = np.where(is_new, np.clip(chosen, *limits), chosen)
    return chosen if (each == chosen).all() else each


MOLAR = Method(
    estimator.molar,
    ("threshold", "fusion_weights", "variation", "varying"),
    errors.uncertainty,
    noise=normal.noise,
    linear=errors.linear,
    likelihood=of_chosen,
    chooses_model=True,
    grid=levels.threshold_grid,
    newcomer_threshold=_newcomer_threshold,
    votes_by_weight=True,
    keeps=("threshold",),
)
