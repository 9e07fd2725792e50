"""The kinds of reward, and the normal reward that stands in for a binary one or a count."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from molarstats.design.response import Family, check_family
from molarstats.errors import MolarError
from molarstats.groupfit import families

# Beyond these linear predictors a reward's weight is too near 0 or infinity to expand there.
_WIDEST_BINARY_PREDICTOR = 6.0
_WIDEST_COUNT_PREDICTOR = 30.0
_LONGEST_STEP = 1.0  # of the predictor: a weight changes by a factor of about e over it
_MOST_STEPS = 64  # enough to cross the whole range


def reward_family(family: Any) -> Family | None:
    """Check a family of rewards; None stands for Gaussian ones."""
    family = None if family is None else check_family(family)
    if families.is_linear(family):
        return None
    links = ("logit", "probit") if families.is_binomial(family) else ("log",)
    if not families.has_unit_dispersion(family) or families.link_name(family) not in links:
        raise MolarError(
            "family must be Gaussian, Binomial with a logit or probit link, or Poisson or "
            "NegativeBinomial with a log link."
        )
    return family


@dataclass(frozen=True)
class Likelihood:
    """That of one binary or count reward."""

    family: Family
    is_binary: bool
    is_canonical: bool

    @classmethod
    def of(cls, family: Family) -> "Likelihood":
        return cls(family, families.is_binomial(family), families.is_canonical(family))

    def stand_in(
        self, reward: float, dispersion: float, predicted: float, variance: float
    ) -> tuple[float, float]:
        """A normal reward, and its variance, that act like this one near the posterior mode.

        Expanding at `predicted` alone would let one large count throw the predictor far too high.
        """
        widest = _WIDEST_BINARY_PREDICTOR if self.is_binary else _WIDEST_COUNT_PREDICTOR
        point = min(max(predicted, -widest), widest)
        for _ in range(_MOST_STEPS):
            residual, weight = self.expansion(reward, point)
            working, noise = point + residual, dispersion / weight
            mode = predicted + (working - predicted) * variance / (variance + noise)
            step = min(max(mode, -widest), widest) - point
            if abs(step) < _LONGEST_STEP / 2:
                break
            point += min(max(step, -_LONGEST_STEP), _LONGEST_STEP)
        return working, noise

    def expansion(self, reward: float, point: float) -> tuple[float, float]:
        """The working residual and weight at the linear predictor `point`."""
        if not self.is_canonical:
            terms = families.row_terms(self.family, np.array([reward]), np.array([point]))
            return terms.pearson.item() / terms.root_weight.item(), terms.root_weight.item() ** 2
        # For one row, arrays would cost more than all the rest of a decision.
        mean = weight = math.exp(point)
        if self.is_binary:
            mean, weight = mean / (1 + mean), mean / (1 + mean) ** 2
        return (reward - mean) / weight, weight
