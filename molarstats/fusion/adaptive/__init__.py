"""Empirical-Bayes shrinkage under a mixture prior."""

from molarstats.fusion import normal
from molarstats.fusion.adaptive import errors, estimator
from molarstats.fusion.entry import Method

ADAPTIVE = Method(
    estimator.adaptive,
    ("variation", "varying"),
    errors.uncertainty,
    noise=normal.noise,
    linear=errors.linear,
    votes_by_weight=True,
    rests_on_median=False,
    keeps=("covariance", "probability", "prior_weights", "prior_root"),
)
