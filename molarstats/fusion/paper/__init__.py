"""The estimator of the paper, and separate fits as its limit."""

from functools import partial

import numpy as np

from molarstats.fusion.entry import Method
from molarstats.fusion.log_likelihoods import of_separate
from molarstats.fusion.paper import thresholding
from molarstats.fusion.paper.errors import uncertainty

_THRESHOLDS = (np.inf, 3.0, 2.0, 1.5, 1.0, 0.7, 0.35, 0.05, 0.0)
_OPTIONS = ("threshold", "fusion_weights")

HARD = Method(thresholding.hard, _OPTIONS, uncertainty, grid=lambda _: _THRESHOLDS)
SOFT = Method(thresholding.soft, _OPTIONS, partial(uncertainty, is_soft=True), grid=HARD.grid)
INDIVIDUAL = Method(
    thresholding.individual, ("fusion_weights",), uncertainty, likelihood=of_separate, shares=False
)
