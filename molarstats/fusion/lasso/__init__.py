"""The methods for more terms than rows."""

from dataclasses import replace

from molarstats.fusion.entry import Method
from molarstats.fusion.lasso import estimators

_PENALTIES = (4.0, 2.0, 1.4, 1.0, 0.7, 0.35, 0.15, 0.05)

LASSO = Method(
    estimators.lasso,
    ("penalty", "fusion_weights", "deviation_bound"),
    promise="No intervals: a lasso estimate is biased by an unknown amount.",
    grid=lambda _: _PENALTIES,
)
INDIVIDUAL_LASSO = replace(
    LASSO, fuse=estimators.individual_lasso, options=("penalty",), shares=False
)
TRIMMED = replace(LASSO, fuse=estimators.trimmed, options=("penalty", "trim"))
