"""Off-policy estimators and their intervals. Arrays only."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Floats, Ints
from molarstats.deferred import stats

ESTIMATORS = ("ips", "snips", "dr")


@dataclass(frozen=True)
class Terms:
    """Of n decisions: the importance weight, the reward, and the reward model's predictions.

    Attributes
    ----------
    fitted, direct : (n,)
        The expected reward of the logged arm, and of the policy's choice.
    """

    weights: Floats
    rewards: Floats
    fitted: Floats
    direct: Floats


def values(terms: Terms, codes: Ints, alpha: float) -> dict[str, Floats]:
    """Estimates, errors and limits (G, 3) of the `ESTIMATORS` in each of G groups of rows.

    Rare rows with a large weight and reward carry much of a value, and a sample that lacks them
    has both a low mean and a low variance. So each limit allows for one more row, with a large
    weight and a reward far out on that side (after Fay and Feuer, 1997).
    """
    weights, rewards, residuals = terms.weights, terms.rewards, terms.rewards - terms.fitted
    sizes, largest = np.bincount(codes), np.zeros(codes.max() + 1)
    np.maximum.at(largest, codes, weights)
    is_known = (largest > 0) & (sizes > 1)
    # Weights average 1. What a group lacks of that must lie in rows that it has not drawn.
    largest = np.maximum(largest, np.minimum(sizes - np.bincount(codes, weights), weights.max()))

    def mean(each: Floats) -> Floats:
        return np.bincount(codes, each) / sizes

    with np.errstate(divide="ignore", invalid="ignore"):
        weighted, robust = weights * rewards, terms.direct + weights * residuals
        ips, typical, dr = mean(weighted), mean(weights), mean(robust)
        snips = ips / typical
        influences = (
            weighted - ips[codes],
            weights * (rewards - snips[codes]) / typical[codes],
            robust - dr[codes],
        )
        estimates = np.array([ips, snips, dr])
        errors = np.sqrt([mean(influence**2) / (sizes - 1) for influence in influences])
        errors[:, ~is_known] = np.inf
        quantile, limits = stats.t.isf(alpha / 2, np.maximum(sizes - 1, 1)), {}
        for name, sign in (("lower", -1), ("upper", 1)):
            reward, residual = _far_out(rewards, sign), _far_out(residuals, sign)
            of_one_more = [
                largest * reward - ips,
                largest * (reward - snips) / typical,
                largest * residual,
            ]
            shift = np.maximum(sign * np.array(of_one_more), 0.0) / (sizes + 1)
            reach = shift + quantile * np.hypot(errors, shift)
            limits[name] = np.where(is_known, estimates + sign * reach, sign * np.inf).T
    return {"estimate": estimates.T, "std_error": errors.T} | limits


def effective_sizes(weights: Floats, codes: Ints) -> Floats:
    """Kish's (G,): how many equal weights would give a mean as precise."""
    squares = np.bincount(codes, weights**2)
    return np.bincount(codes, weights) ** 2 / np.where(squares > 0, squares, 1.0)


def _far_out(each: Floats, sign: int) -> float:
    """A typical value on one side of the mean, each weighed by its distance: 0 or 1 if binary."""
    distances = np.maximum(sign * (each - each.mean()), 0.0)
    return float(np.average(each, weights=distances) if distances.any() else each.mean())
