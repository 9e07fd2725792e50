"""The deviations that a fit may have missed, under a mixture prior fitted to all cells."""

from dataclasses import dataclass

from molarstats.arrays import Floats
from molarstats.fusion.mixture import Mixture
from molarstats.fusion.tally import Tally

_EM_STEPS = 100
_PSEUDO_COUNT = 0.3  # no scale is ever ruled out: with few cells, none can be


@dataclass(frozen=True)
class Hidden:
    """Each deviation's posterior `mean` and `variance` (M, d), and the prior of each term."""

    mean: Floats
    variance: Floats
    mixture: Mixture

    @classmethod
    def behind(cls, difference: Floats, precision: Floats, df: Floats | None = None) -> "Hidden":
        """From one measurement (M, d) of each deviation; a `precision` of zero stands for none.

        With `df` (M,), the measurements' errors have t distributions.
        """
        mixture = Mixture.spanning(difference, precision)
        tally = Tally.of(difference, precision, df)
        mixture = mixture.refitted(tally, _EM_STEPS, _PSEUDO_COUNT)
        mean, variance, _ = mixture.posterior(difference, precision, df)
        return cls(mean, variance, mixture)
