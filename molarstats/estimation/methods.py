"""The table of fusion methods, and the one way to run them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from molarstats.arrays import Floats
from molarstats.errors import MolarError
from molarstats.estimation.constant import changed, recoded
from molarstats.fusion import thresholding
from molarstats.fusion.adaptive.estimator import adaptive
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.lasso import estimators as lasso
from molarstats.fusion.mixed import mixed
from molarstats.fusion.molar.estimator import molar, threshold_grid
from molarstats.fusion.pooled import pooled
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.inference import likelihoods, mixed_model
from molarstats.inference.pooled import uncertainty as pooled_uncertainty
from molarstats.inference.thresholding import uncertainty as paper_uncertainty
from molarstats.inference.uncertainty import Uncertainty

MethodName = Literal[
    "molar", "hard", "soft", "adaptive", "mixed", "lasso",
    "individual", "pooled", "individual_lasso", "trimmed",
]  # fmt: skip


@dataclass(frozen=True)
class Method:
    """A fusion method.

    Attributes
    ----------
    fuse : callable
    options : tuple of str
        The options of `fit` that not every method understands.
    uncertainty : callable or None
        From the fits, the fusion, the noise and the vote shares. None if it gives no errors.
    likelihood : callable or None
        None if the method maximises no likelihood.
    grid : callable or None
        The values of its threshold or penalty that cross-validation tries.
    promise : str
        One sentence on its intervals.
    shares, rests_on_median : bool
        Groups inform each other; and the shared vector is no better than their median.
    keeps : tuple of str
        The optional fields of a Fusion that it always fills.
    is_one_fit : bool
        A robust covariance is that of one fit to all rows, and needs them.
    trusts_model, chooses_model : bool
        The shared errors are the mixed model's own, not a sandwich; and the data pick that model.
    """

    fuse: Callable[[GroupFits, Settings, Relinearize | None], Fusion]
    options: tuple[str, ...] = ()
    uncertainty: Callable[[GroupFits, Fusion, Noise, Floats], Uncertainty] | None = None
    likelihood: Callable[[GroupFits, Fusion], likelihoods.Likelihood] | None = None
    grid: Callable[[GroupFits], Iterable[float]] | None = None
    promise: str = (
        "Intervals: calibrated. They cover at the stated rate on average over cells, not for each "
        "cell; conf_int(kind='exact') covers each."
    )
    shares: bool = True
    rests_on_median: bool = True
    is_one_fit: bool = False
    keeps: tuple[str, ...] = ()
    trusts_model: bool = False
    chooses_model: bool = False

    @property
    def is_lasso(self) -> bool:
        return "penalty" in self.options

    @property
    def allows_overdispersion(self) -> bool:
        return self.has_random_effects and not self.trusts_model

    @property
    def has_random_effects(self) -> bool:
        return "variation" in self.options


_HARD = Method(
    thresholding.hard,
    ("threshold", "fusion_weights"),
    paper_uncertainty,
    grid=lambda _: (np.inf, 3.0, 2.0, 1.5, 1.0, 0.7, 0.35, 0.05, 0.0),
)
_LASSO = Method(
    lasso.lasso,
    ("penalty", "fusion_weights", "deviation_bound"),
    promise="No intervals: a lasso estimate is biased by an unknown amount.",
    grid=lambda _: (4.0, 2.0, 1.4, 1.0, 0.7, 0.35, 0.15, 0.05),
)
METHODS: dict[str, Method] = {
    "molar": Method(
        molar,
        ("threshold", "fusion_weights", "variation", "varying"),
        mixed_model.of_molar,
        likelihoods.of_chosen,
        threshold_grid,
        keeps=("threshold", "normal"),
        chooses_model=True,
    ),
    "hard": _HARD,
    "soft": replace(
        _HARD, fuse=thresholding.soft, uncertainty=partial(paper_uncertainty, is_soft=True)
    ),
    "adaptive": Method(
        adaptive,
        ("variation", "varying"),
        mixed_model.of_adaptive,
        rests_on_median=False,
        keeps=("covariance", "probability", "prior_weights", "prior_root", "normal"),
    ),
    "mixed": Method(
        mixed,
        ("variation", "varying", "reml"),
        mixed_model.of_mixed,
        likelihoods.of_mixed,
        rests_on_median=False,
        keeps=("normal",),
        trusts_model=True,
    ),
    "lasso": _LASSO,
    "individual": Method(
        thresholding.individual,
        ("fusion_weights",),
        paper_uncertainty,
        likelihoods.of_separate,
        shares=False,
    ),
    "pooled": Method(
        pooled,
        ("reml",),
        pooled_uncertainty,
        likelihoods.of_pooled,
        promise="Intervals: calibrated as for one pooled fit; they hold only if groups do not "
        "differ.",
        shares=False,
        is_one_fit=True,
    ),
    "individual_lasso": replace(
        _LASSO, fuse=lasso.individual_lasso, options=("penalty",), shares=False
    ),
    "trimmed": replace(_LASSO, fuse=lasso.trimmed, options=("penalty", "trim")),
}


def fused(
    method: str, fits: GroupFits, settings: Settings, relinearize: Relinearize | None
) -> Fusion:
    """Run a method, turning a numerical breakdown into an error that names a remedy."""
    is_separate = settings.threshold is not None and not np.any(settings.threshold)
    if fits.constant is not None and METHODS[method].has_random_effects and not is_separate:
        return _with_intercept(method, fits, settings, relinearize)
    try:
        with np.errstate(all="ignore"):
            return METHODS[method].fuse(fits, settings, relinearize)
    except np.linalg.LinAlgError as error:
        raise _failure(method) from error


def _with_intercept(method: str, fits: GroupFits, settings: Settings, relinearize: Any) -> Fusion:
    """Run a method on columns of which one is replaced by the constant that they span."""
    fits, change = recoded(fits, settings.varying)
    inverse = np.linalg.inv(change)

    def likelihood(params: Floats | None, error_root: Floats | None = None) -> Quadratic:
        params = None if params is None else params @ change.T
        return changed(
            relinearize(params, None if error_root is None else change @ error_root), inverse
        )

    fusion = fused(method, fits, changed(settings, inverse), relinearize and likelihood)
    return changed(fusion, change)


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
