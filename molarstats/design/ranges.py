"""What a family object says of its variance, and of the means and responses that it allows."""

import math
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import varfuncs

Range = tuple[float, float]
Variance = tuple[str, float]

REALS, POSITIVE, UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)
_CONSTANT = ("Power", 0.0)
_PARAMETERS = {varfuncs.Power: "power", varfuncs.Binomial: "n", varfuncs.NegativeBinomial: "alpha"}
_USUAL_VARIANCES = {
    families.Binomial: ("Binomial", 1.0),
    families.Poisson: ("Power", 1.0),
    families.Gaussian: _CONSTANT,
    families.Gamma: ("Power", 2.0),
    families.InverseGaussian: ("Power", 3.0),
}


def variance_of(family: families.Family) -> Variance | None:
    """The class and the parameter of the variance function; None if the user wrote it."""
    kind = type(family.variance)
    if kind is varfuncs.VarianceFunction:
        return _CONSTANT
    if kind not in _PARAMETERS:
        return None
    return kind.__name__, float(getattr(family.variance, _PARAMETERS[kind]))


def make_variance(name: str, parameter: float) -> Any:
    """Invert `variance_of`."""
    if (name, parameter) == _CONSTANT:
        return varfuncs.constant
    return {kind.__name__: kind for kind in _PARAMETERS}[name](float(parameter))


def given_range(family: families.Family) -> Range | None:
    """The family's `valid`, if the user set it."""
    lowest, highest = family.valid
    usual = POSITIVE if isinstance(family, families.Poisson) else REALS
    return None if (lowest, highest) == usual else (float(lowest), float(highest))


def is_as_shipped(family: families.Family) -> bool:
    """Whether the variance and the range are those that the family's own deviance goes with."""
    usual = _usual_variance(family)
    return usual is not None and variance_of(family) == usual and given_range(family) is None


def mean_range(family: families.Family) -> Range:
    """The open interval of means that are valid and have a positive variance."""
    variance = variance_of(family) or _usual_variance(family)
    lowest, highest = _support(variance) if variance else _probed_support(family)
    given = given_range(family) or REALS
    return max(lowest, given[0]), min(highest, given[1])


def response_range(family: families.Family) -> Range:
    """The closed interval of responses: the class's, unless the object allows others."""
    usual = _usual_variance(family)
    if (given := given_range(family)) is not None:
        return given
    if usual is None or variance_of(family) == _CONSTANT or usual[1] < 0:
        return REALS
    return _support(usual)


def refuses_zero(family: families.Family) -> bool:
    """Whether a response of 0 has no deviance. statsmodels gives Tweedie's power 2 one."""
    name, power = _usual_variance(family) or _CONSTANT
    is_steep = power > 2 if isinstance(family, families.Tweedie) else power >= 2
    return is_as_shipped(family) and name == "Power" and is_steep


def _usual_variance(family: families.Family) -> Variance | None:
    for kind, variance in _USUAL_VARIANCES.items():
        if isinstance(family, kind):
            return variance
    if isinstance(family, families.NegativeBinomial):
        return "NegativeBinomial", float(family.alpha)
    return ("Power", float(family.var_power)) if isinstance(family, families.Tweedie) else None


def _support(variance: Variance) -> Range:
    if variance[0] == "Binomial":
        return 0.0, variance[1]
    return REALS if variance == _CONSTANT else POSITIVE


def _probed_support(family: families.Family) -> Range:
    """A variance function that the user wrote ends the range at 0 or 1 if it vanishes there."""
    with np.errstate(all="ignore"):
        at_zero, at_one = np.asarray(family.variance(np.array([0.0, 1.0]))) * np.ones(2) > 1e-12
    return REALS if at_zero else POSITIVE if at_one else UNIT
