"""A method's entry in the table: all that is particular to it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from molarstats.arrays import Bools, Floats
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.log_likelihoods import Likelihood
from molarstats.fusion.normal_errors import Linear
from molarstats.fusion.uncertainty import Uncertainty
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.noise import unmoderated

Threshold = float | Floats | None

ON_AVERAGE = (
    "Intervals: calibrated. They cover at the stated rate on average over cells, not for each "
    "cell; conf_int(kind='exact') covers each."
)


def _own_noise(fits: GroupFits, fusion: Fusion) -> Noise:
    return unmoderated(fits)


def _as_before(threshold: Threshold, old: Fusion, fits: GroupFits, is_new: Bools) -> Threshold:
    return threshold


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
    promise : str
        One sentence on its intervals.
    noise : callable
        The noise levels that a fusion worked with.
    linear : callable or None
        The fit as a normal model of groups; None if the method has no normal part.
    likelihood : callable or None
        From the fits, the fusion and its `linear`. None if the method maximises no likelihood.
    grid : callable or None
        The values of its threshold or penalty that cross-validation tries.
    newcomer_threshold : callable
        Turns a threshold that the method chose into one that can judge the groups `is_new`.
    votes_by_weight : bool
        A group's size in the median is the sum of its weights, not the number of its rows.
    shares, rests_on_median : bool
        Groups inform each other; and the shared vector is no better than their median.
    keeps : tuple of str
        The optional fields of a Fusion that it always fills.
    is_one_fit : bool
        A robust covariance is that of one fit to all rows, and needs them.
    trusts_model, chooses_model : bool
        The shared errors are the normal model's own, not a sandwich; and the data pick that model.
    """

    fuse: Callable[[GroupFits, Settings, Relinearize | None], Fusion]
    options: tuple[str, ...] = ()
    uncertainty: Callable[[GroupFits, Fusion, Noise, Floats], Uncertainty] | None = None
    promise: str = ON_AVERAGE
    noise: Callable[[GroupFits, Fusion], Noise] = _own_noise
    linear: Callable[[GroupFits, Fusion, Noise], Linear] | None = None
    likelihood: Callable[[GroupFits, Fusion, Linear | None], Likelihood] | None = None
    grid: Callable[[GroupFits], Iterable[float]] | None = None
    newcomer_threshold: Callable[[Threshold, Fusion, GroupFits, Bools], Threshold] = _as_before
    votes_by_weight: bool = False
    shares: bool = True
    rests_on_median: bool = True
    is_one_fit: bool = False
    keeps: tuple[str, ...] = ()
    trusts_model: bool = False
    chooses_model: bool = False

    @property
    def is_lasso(self) -> bool:
        return "penalty" in self.options
