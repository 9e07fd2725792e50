"""The response and the family: what is modelled, and whether its values are possible."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from molarstats.arrays import Floats
from molarstats.deferred import sm_families
from molarstats.design import ranges
from molarstats.design.formula.expressions import Expression
from molarstats.design.formula.factors import Factor, Values
from molarstats.design.labels import factorize
from molarstats.errors import MolarError, count, name_some, quote, suggest

Family: TypeAlias = ranges.Family
FAMILY_NAMES = (
    "Gaussian", "Binomial", "Poisson", "Gamma", "InverseGaussian", "NegativeBinomial", "Tweedie",
)  # fmt: skip


def check_family(family: Any) -> Family:
    """Return a private copy of a statsmodels family."""
    if isinstance(family, sm_families.Family):
        family = copy.deepcopy(family)
        if isinstance(family, sm_families.Binomial):
            family.n = 1  # a statsmodels fit to counts leaves its trials here
        if not callable(family.variance):
            raise MolarError(
                f"family.variance is {family.variance!r}, but must be a function of the mean, "
                "such as sm.families.varfuncs.mu_squared."
            )
        if np.shape(family.valid) != (2,) or not np.less(*ranges.mean_range(family)):
            raise MolarError(
                f"family.valid is {family.valid!r}, but must be the lowest and the highest mean, "
                "with a positive variance between them."
            )
        return family
    name = getattr(family, "__name__", family)
    raise MolarError(
        f"family={family!r} must be an instance of a statsmodels family, such as "
        f"sm.families.Poisson(), with its parentheses.{suggest(name, FAMILY_NAMES)}"
    )


def is_gaussian_identity(family: Family | None) -> bool:
    """Whether the model is linear, with normal residuals of a variance that is not the mean's."""
    if family is None:
        return True
    is_identity = type(family.link).__name__.lower() == "identity"
    is_constant = type(family.variance) is sm_families.varfuncs.VarianceFunction
    return type(family) is sm_families.Gaussian and is_identity and is_constant


@dataclass(frozen=True)
class Response:
    """The left-hand side: a number, two counts, or a two-level factor (its second level is 1)."""

    factors: tuple[Factor, ...]

    @classmethod
    def learn(cls, expressions: Sequence[Expression], values: Sequence[Values]) -> "Response":
        factors = []
        for expression, value in zip(expressions, values, strict=True):
            if value.labels is None:
                factors.append(Factor.learn(expression, value)[0])
                continue
            levels = value.levels
            if levels is None:
                found = factorize(value.labels, quote(expression.code))[1]
                levels = (False, True) if value.labels.dtype.kind == "b" else found.tolist()
            if len(levels) != 2:
                raise MolarError(
                    f"The response {quote(expression.code)} is text or a factor with "
                    f"{count(len(levels), 'level')} ({name_some(levels)}). It must be numeric or "
                    "have two levels: convert it with pd.to_numeric, or recode it."
                )
            factors.append(Factor(expression, tuple(levels), 1))
        return cls(tuple(factors))

    @property
    def name(self) -> str:
        return " + ".join(factor.expression.code for factor in self.factors)

    @property
    def modelled_level(self) -> str | None:
        """The level coded as 1, if the response is a factor."""
        levels = self.factors[0].levels
        return None if levels is None else str(levels[1])

    def encode(self, values: Sequence[Values]) -> Floats:
        """Return the response's columns: (rows, 1) or (rows, 2)."""
        parts = [f.encode(value) for f, value in zip(self.factors, values, strict=True)]
        return np.column_stack(parts).astype(np.float64, copy=False)


def split_response(
    columns: Floats, family: Family | None, name: str
) -> tuple[Floats, Floats | None]:
    """Check the response against the family; turn two counts into proportions and trials."""
    is_binomial = family is not None and isinstance(family, sm_families.Binomial)
    if columns.shape[1] == 2 and is_binomial:
        _require(columns.ravel(), columns.ravel() >= 0, name, "counts of 0 or more", "")
        trials = columns.sum(axis=1)
        return columns[:, 0] / np.where(trials > 0, trials, 1.0), trials
    if columns.shape[1] != 1:
        raise MolarError(
            f"The response {quote(name)} has {columns.shape[1]} columns. Give one; only the "
            "Binomial family takes two, 'successes + failures'. For a sum, write I(a + b)."
        )
    endog = columns[:, 0]
    if family is not None:
        _check_range(endog, family, name)
    return endog, None


def _check_range(endog: Floats, family: Family, name: str) -> None:
    lowest, highest = ranges.response_range(family)
    allowed = (endog >= lowest) & (endog <= highest)
    if ranges.refuses_zero(family):
        remedy = " Tweedie with var_power up to 2 allows zeros."
        _require(endog, endog > 0, name, "positive values", remedy)
    elif highest == np.inf:
        _require(endog, allowed, name, f"values of {lowest:g} or more", "")
    else:
        remedy = " Recode it to 0 and 1, or give counts as 'successes + failures ~ ...'."
        needs = f"values between {lowest:g} and {highest:g}"
        _require(endog, allowed, name, needs, remedy * isinstance(family, sm_families.Binomial))


def _require(values: Floats, allowed: Any, name: str, needs: str, remedy: str) -> None:
    if not allowed.all():
        raise MolarError(
            f"The family needs {needs}, but the response {quote(name)} has "
            f"{count((~allowed).sum(), 'value')} outside that range, such as "
            f"{values[~allowed][0]:g}. Mend those rows or choose another family.{remedy}"
        )
