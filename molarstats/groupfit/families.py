"""What a statsmodels family says about rows at a given linear predictor."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import NEGLIGIBLE, TINY, Bools, Floats
from molarstats.deferred import sm_families
from molarstats.design import ranges
from molarstats.design.response import Family
from molarstats.groupfit.quasi import quasi_deviance

_EPSILON = np.finfo(float).eps
_LARGEST_PREDICTOR = 600.0  # exp() of more than about 700 overflows


@dataclass(frozen=True)
class RowTerms:
    """Per row, before prior weights. The deviance is NaN where the mean is impossible."""

    root_weight: Floats  # d mean / d predictor, over the root of the variance function
    pearson: Floats
    deviance: Floats


def link_name(family: Family) -> str:
    return type(family.link).__name__.lower()


def is_linear(family: Family | None) -> bool:
    """Whether one least-squares step gives the exact fit."""
    return family is None or _is_plainly(family, sm_families.Gaussian, "identity")


def is_canonical(family: Family) -> bool:
    """Whether Fisher scoring is Newton's method, among the families with a direct path."""
    return _is_plainly(family, sm_families.Binomial, "logit") or _is_plainly(
        family, sm_families.Poisson, "log"
    )


def _is_plainly(family: Family, kind: type[Family], link: str) -> bool:
    """Whether the user changed nothing, so that the textbook's formulas can stand in."""
    return (
        type(family) is kind
        and link_name(family) == link
        and type(family.link).__module__ == sm_families.links.__name__
        and ranges.is_as_shipped(family)
    )


def is_binomial(family: Family | None) -> bool:
    return family is not None and isinstance(family, sm_families.Binomial)


def has_unit_dispersion(family: Family | None) -> bool:
    return family is not None and isinstance(
        family, sm_families.Binomial | sm_families.Poisson | sm_families.NegativeBinomial
    )


def mean_of(family: Family | None, predictor: Floats) -> Floats:
    if family is None:
        return predictor
    with np.errstate(all="ignore"):
        return np.asarray(family.link.inverse(predictor))


def on_boundary(family: Family, endog: Floats) -> Bools:
    """Flag responses that a mean can approach but never reach."""
    lowest, highest = ranges.mean_range(family)
    if lowest == -np.inf and link_name(family) != "identity":  # then it is the link that ends
        return endog <= 0 if link_name(family) == "log" else endog == 0
    return (endog <= lowest) | (endog >= highest)


def held_at_edge(
    family: Family, endog: Floats, weights: Floats | None, terms: RowTerms
) -> tuple[RowTerms, Bools]:
    """Give rows that are fitted all but perfectly no score and a least weight; also flag them.

    Under separation their weights would vanish, and a step could then move them anywhere unseen.
    A row of large prior weight, such as a rare rate among many trials, must be that much nearer.
    """
    least = np.sqrt(NEGLIGIBLE / (1.0 if weights is None else np.maximum(weights, 1.0)))
    is_held = np.abs(terms.pearson) < least
    if not (is_held.any() and has_unit_dispersion(family) and stays_in_range(family)):
        return terms, np.zeros_like(is_held)
    # Rows far beyond keep their own weight, or they would hold a step that overshot.
    is_held &= on_boundary(family, endog) & (np.abs(terms.pearson) > least / 100)
    root_weight = np.where(is_held, least, terms.root_weight)
    return RowTerms(root_weight, terms.pearson * ~is_held, terms.deviance), is_held


def inner_mean(family: Family) -> float:
    """Some mean that is well within the range."""
    lowest, highest = ranges.mean_range(family)
    if np.isfinite(highest):
        return max((lowest + highest) / 2, highest - 0.5)
    return max(lowest, 0.0) + 0.5


def starting_predictor(family: Family, endog: Floats, typical: Floats) -> Floats:
    """Start halfway between each response and a typical one, where the link allows."""
    with np.errstate(all="ignore"):
        predictor = np.asarray(family.link((endog + typical) / 2))
        unusable = ~np.isfinite(predictor)
        if not isinstance(family, sm_families.Binomial) and link_name(family) != "identity":
            unusable |= (endog + typical) * typical <= 0.1 * typical**2
        lowest, highest = ranges.mean_range(family)
        unusable |= (endog + typical <= 2 * lowest) | (endog + typical >= 2 * highest)
        if unusable.any():
            predictor = np.where(unusable, family.link(typical), predictor)
    return predictor


def row_terms(family: Family | None, endog: Floats, predictor: Floats) -> RowTerms:
    """Evaluate the working weight, the Pearson residual and the deviance of each row."""
    if family is None or is_linear(family):
        residual = endog - predictor
        return RowTerms(np.ones_like(residual), residual, residual**2)
    with np.errstate(all="ignore"):
        if is_canonical(family):
            bounded = np.clip(predictor, -_LARGEST_PREDICTOR, _LARGEST_PREDICTOR)
            return (_logit if link_name(family) == "logit" else _poisson)(endog, bounded)
        mean, possible = _mean_in_range(family, predictor)
        sd = np.sqrt(family.variance(mean))
        slope = family.link.inverse_deriv(predictor)
        if ranges.is_as_shipped(family):
            deviance = family.resid_dev(endog, mean) ** 2
        else:
            deviance = quasi_deviance(family.variance, ranges.mean_range(family), endog, mean)
        if isinstance(family, sm_families.Binomial):
            slope = np.nan_to_num(slope)  # inf * 0 far out in the tail
        deviance = np.where(possible & (sd > 0), deviance, np.nan)
        return RowTerms(slope / sd, (endog - mean) / sd, deviance)


def curvature_ratio(family: Family, endog: Floats, predictor: Floats) -> Floats:
    """Observed over expected information, per row."""
    mean = mean_of(family, predictor)
    with np.errstate(all="ignore"):
        bend = _variance_slope(family, mean) / family.variance(mean)
        bend = bend + family.link.deriv2(mean) / family.link.deriv(mean)
        return 1 + np.nan_to_num((endog - mean) * bend, posinf=0.0, neginf=0.0)


def takes_observed(family: Family | None) -> bool:
    """Whether Laplace's approximation has the observed information, as in glmmTMB.

    That is for the gamma and Tweedie families with the log link, where it is positive in every
    row. Elsewhere it has the expected information, as in glmer.
    """
    return family is not None and link_name(family) == "log" and 1 < variance_power(family) <= 2


def is_newton(family: Family) -> bool:
    """Whether the information in Laplace's approximation is the likelihood's own curvature."""
    return is_canonical(family) or takes_observed(family)


def laplace_ratio(family: Family, endog: Floats, predictor: Floats) -> Floats | float:
    """The information of each row in Laplace's approximation, over the expected one."""
    if not takes_observed(family):
        return 1.0
    power = variance_power(family)
    with np.errstate(all="ignore"):
        return np.fmax(2 - power + (power - 1) * endog * np.exp(-predictor), NEGLIGIBLE)


def variance_power(family: Family | None) -> float:
    """The p of a family as shipped whose variance is mean**p; otherwise NaN."""
    if family is None:
        return 0.0
    kind, power = ranges.variance_of(family) or ("", np.nan)
    return power if kind == "Power" and ranges.is_as_shipped(family) else np.nan


def log_weight_slope(family: Family, endog: Floats, predictor: Floats) -> Floats:
    """How fast the log of a row's weight in Laplace's approximation grows with its predictor."""
    if takes_observed(family):
        power = variance_power(family)
        return np.asarray((2 - power) / laplace_ratio(family, endog, predictor) + 1 - power)
    if is_canonical(family):
        return -np.tanh(predictor / 2) if is_binomial(family) else np.ones(len(predictor))
    step = 1e-5 * (np.abs(predictor) if isinstance(family.link, sm_families.links.Power) else 1.0)
    above, below = (row_terms(family, endog, predictor + h).root_weight for h in (step, -step))
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.log(above / below) / step, posinf=0.0, neginf=0.0)


def squared_unit(family: Family, weighted: Floats, weights: Floats) -> float:
    """What a variance of the linear predictor is large or small beside.

    Under a power link, such as the inverse, the predictor has units. That is then its own mean
    square, from the working `weights` and its values `weighted` by their roots.
    """
    if not isinstance(family.link, sm_families.links.Power):
        return 1.0
    return max(float(np.vdot(weighted, weighted) / max(weights.sum(), TINY)), TINY)


def stays_in_range(family: Family) -> bool:
    """Whether every linear predictor gives a possible mean, so that no mode lies on an edge."""
    if link_name(family) == "log":
        return not np.isfinite(ranges.mean_range(family)[1])
    return isinstance(family.link, sm_families.links.Logit | sm_families.links.CDFLink)


def _mean_in_range(family: Family, predictor: Floats) -> tuple[Floats, Bools]:
    """The mean, kept off the edges that rounding can reach, and whether it is possible."""
    mean, (lowest, highest) = mean_of(family, predictor), ranges.mean_range(family)
    possible = np.isfinite(mean)
    if np.isfinite(highest):
        possible &= (mean >= lowest) & (mean <= highest)
        return np.clip(mean, lowest + _EPSILON, highest - _EPSILON), possible
    possible &= mean >= lowest if link_name(family) == "log" else mean > lowest
    return np.maximum(mean, lowest + 1e-100), possible


def _variance_slope(family: Family, mean: Floats) -> Floats:
    if ranges.variance_of(family) is not None:
        return np.asarray(family.variance.deriv(mean))
    step = 1e-6 * np.abs(mean)  # the user's own function may have no derivative, or its parent's
    return np.asarray(family.variance(mean + step) - family.variance(mean - step)) / (2 * step)


def _logit(endog: Floats, predictor: Floats) -> RowTerms:
    root_odds = np.exp(0.5 * predictor)
    total = 1 + root_odds * root_odds
    failures = 1 - endog
    deviance = np.log(total) - endog * predictor
    if (endog * failures).any():
        deviance += _x_log_x(endog) + _x_log_x(failures)
    return RowTerms(root_odds / total, endog / root_odds - failures * root_odds, 2 * deviance)


def _poisson(endog: Floats, predictor: Floats) -> RowTerms:
    root_mean = np.exp(0.5 * predictor)
    residual = endog - root_mean * root_mean
    deviance = _x_log_x(endog) - endog * predictor - residual
    return RowTerms(root_mean, residual / root_mean, 2 * deviance)


def _x_log_x(values: Floats) -> Floats:
    return values * np.log(np.where(values > 0, values, 1.0))
