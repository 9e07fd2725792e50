"""What a family object says of its variance, and of the means and responses that it allows."""

import math
from typing import Any, TypeAlias

import numpy as np

from molarstats.deferred import sm_families

Family: TypeAlias = Any  # one of statsmodels', which a linear model does not import
Range = tuple[float, float]
Variance = tuple[str, float]

REALS, POSITIVE, UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)
_CONSTANT = ("Power", 0.0)
_PARAMETERS = {"Power": "power", "Binomial": "n", "NegativeBinomial": "alpha"}
_USUAL_VARIANCES = {
    "Binomial": ("Binomial", 1.0),
    "Poisson": ("Power", 1.0),
    "Gaussian": _CONSTANT,
    "Gamma": ("Power", 2.0),
    "InverseGaussian": ("Power", 3.0),
}


def variance_of(family: Family) -> Variance | None:
    """The class and the parameter of the variance function; None if the user wrote it."""
    kind = type(family.variance)
    if kind is sm_families.varfuncs.VarianceFunction:
        return _CONSTANT
    for name, parameter in _PARAMETERS.items():
        if kind is getattr(sm_families.varfuncs, name):
            return name, float(getattr(family.variance, parameter))
    return None


def make_variance(name: str, parameter: float) -> Any:
    """Invert `variance_of`."""
    if (name, parameter) == _CONSTANT:
        return sm_families.varfuncs.constant
    return {key: getattr(sm_families.varfuncs, key) for key in _PARAMETERS}[name](float(parameter))


def given_range(family: Family) -> Range | None:
    """The family's `valid`, if the user set it."""
    lowest, highest = family.valid
    usual = POSITIVE if isinstance(family, sm_families.Poisson) else REALS
    return None if (lowest, highest) == usual else (float(lowest), float(highest))


def is_as_shipped(family: Family) -> bool:
    """Whether the variance and the range are those that the family's own deviance goes with."""
    usual = _usual_variance(family)
    return usual is not None and variance_of(family) == usual and given_range(family) is None


def mean_range(family: Family) -> Range:
    """The open interval of means that are valid and have a positive variance."""
    variance = variance_of(family) or _usual_variance(family)
    lowest, highest = _support(variance) if variance else _probed_support(family)
    given = given_range(family) or REALS
    return max(lowest, given[0]), min(highest, given[1])


def response_range(family: Family) -> Range:
    """The closed interval of responses: the class's, unless the object allows others."""
    usual = _usual_variance(family)
    if (given := given_range(family)) is not None:
        return given
    if usual is None or variance_of(family) == _CONSTANT or usual[1] < 0:
        return REALS
    return _support(usual)


def refuses_zero(family: Family) -> bool:
    """Whether a response of 0 has no deviance. statsmodels gives Tweedie's power 2 one."""
    name, power = _usual_variance(family) or _CONSTANT
    is_steep = power > 2 if isinstance(family, sm_families.Tweedie) else power >= 2
    return is_as_shipped(family) and name == "Power" and is_steep


def _usual_variance(family: Family) -> Variance | None:
    for name, variance in _USUAL_VARIANCES.items():
        if isinstance(family, getattr(sm_families, name)):
            return variance
    if isinstance(family, sm_families.NegativeBinomial):
        return "NegativeBinomial", float(family.alpha)
    return ("Power", float(family.var_power)) if isinstance(family, sm_families.Tweedie) else None


def _support(variance: Variance) -> Range:
    if variance[0] == "Binomial":
        return 0.0, variance[1]
    return REALS if variance == _CONSTANT else POSITIVE


def _probed_support(family: Family) -> Range:
    """A variance function that the user wrote ends the range at 0 or 1 if it vanishes there."""
    with np.errstate(all="ignore"):
        at_zero, at_one = np.asarray(family.variance(np.array([0.0, 1.0]))) * np.ones(2) > 1e-12
    return REALS if at_zero else POSITIVE if at_one else UNIT
