"""The table of fusion methods, and the one way to run them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from molarstats.errors import MolarError
from molarstats.fusion import pooled
from molarstats.fusion.adaptive import learning as adaptive
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.lasso import estimators as lasso
from molarstats.fusion.molar import search as molar
from molarstats.fusion.paper import thresholding
from molarstats.groupfit.fits import GroupFits, Relinearize

MethodName = Literal[
    "molar", "hard", "soft", "adaptive", "lasso",
    "individual", "pooled", "individual_lasso", "trimmed",
]  # fmt: skip


@dataclass(frozen=True)
class Method:
    """A method, and the options of `fit` that it alone understands."""

    fuse: Callable[[GroupFits, Settings, Relinearize | None], Fusion]
    options: tuple[str, ...] = ()

    @property
    def is_lasso(self) -> bool:
        return "penalty" in self.options


METHODS: dict[str, Method] = {
    "molar": Method(molar.molar, ("threshold", "fusion_weights")),
    "hard": Method(thresholding.hard, ("threshold", "fusion_weights")),
    "soft": Method(thresholding.soft, ("threshold", "fusion_weights")),
    "adaptive": Method(adaptive.adaptive),
    "lasso": Method(lasso.lasso, ("penalty", "fusion_weights", "deviation_bound")),
    "individual": Method(thresholding.individual, ("fusion_weights",)),
    "pooled": Method(pooled.pooled),
    "individual_lasso": Method(lasso.individual_lasso, ("penalty",)),
    "trimmed": Method(lasso.trimmed, ("penalty", "trim")),
}


def fused(
    method: str, fits: GroupFits, settings: Settings, relinearize: Relinearize | None
) -> Fusion:
    """Run a method, turning a numerical breakdown into an error that names a remedy."""
    try:
        with np.errstate(all="ignore"):
            return METHODS[method].fuse(fits, settings, relinearize)
    except np.linalg.LinAlgError as error:
        raise _failure(method) from error


def finitely_fused(
    method: str, fits: GroupFits, settings: Settings, relinearize: Relinearize | None
) -> Fusion:
    """As `fused`, for estimates that will be used and not merely scored."""
    fusion = fused(method, fits, settings, relinearize)
    if not np.isfinite(fusion.params).all():
        raise _failure(method)
    return fusion


def _failure(method: str) -> MolarError:
    return MolarError(
        f"method={method!r} found no finite estimates. Rescale extreme columns, drop terms that "
        "predict the outcome perfectly, or try a link that keeps the mean in range."
    )
