"""The table of fusion methods, and the one way to run them."""

from typing import Literal

import numpy as np

from molarstats.errors import MolarError
from molarstats.fusion import adaptive, lasso, mixed, molar, paper, pooled
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.entry import Method
from molarstats.groupfit.fits import GroupFits, Relinearize

MethodName = Literal[
    "molar", "hard", "soft", "adaptive", "mixed", "lasso",
    "individual", "pooled", "individual_lasso", "trimmed",
]  # fmt: skip

METHODS: dict[str, Method] = {
    "molar": molar.MOLAR,
    "hard": paper.HARD,
    "soft": paper.SOFT,
    "adaptive": adaptive.ADAPTIVE,
    "mixed": mixed.MIXED,
    "lasso": lasso.LASSO,
    "individual": paper.INDIVIDUAL,
    "pooled": pooled.POOLED,
    "individual_lasso": lasso.INDIVIDUAL_LASSO,
    "trimmed": lasso.TRIMMED,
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
