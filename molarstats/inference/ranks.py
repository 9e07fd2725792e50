"""Intervals for the groups' ranks, from draws of their levels. Rank 1 is the lowest."""

from collections.abc import Callable

import numpy as np
from scipy import special

from molarstats.arrays import MANY_GROUPS, NEGLIGIBLE, Floats, Ints
from molarstats.deferred import stats

_DRAWS = 4000  # which puts a 2.5% tail within 0.25%
_DRAWS_OF_MANY = 40


def ranks(estimate: Floats, own: Floats, shared: Floats, alpha: float) -> tuple[Ints, Ints, Ints]:
    """Ranks (M,) with lower and upper limits. The same input always gives the same answer.

    The errors are independent with standard deviations `own` (M,), plus `shared` (M, r) times one
    standard normal vector. Groups that cannot differ tie, and get the range of their ranks.
    """
    unit = np.sqrt(np.median(own**2 + (shared**2).sum(axis=1))) or 1.0
    estimate = np.rint((estimate - np.median(estimate)) / (unit * NEGLIGIBLE)) * NEGLIGIBLE
    own = own / unit
    # An error that all groups share moves no rank.
    shared = np.rint((shared - shared.mean(axis=0)) / (unit * NEGLIGIBLE)) * NEGLIGIBLE
    order = np.argsort(estimate, kind="stable")  # so that the groups' names decide nothing
    estimate, own, shared = estimate[order], own[order], shared[order]
    generator = np.random.default_rng(0)

    def draw(size: int) -> Floats:
        common = generator.standard_normal((size, shared.shape[1])) @ shared.T
        return estimate + common + own * generator.standard_normal((size, len(own)))

    if len(own) <= MANY_GROUPS:
        draws = draw(_DRAWS)
        lower, upper = (
            np.quantile(stats.rankdata(draws, ties, axis=1), p, axis=0, method="inverted_cdf")
            for ties, p in (("min", alpha / 2), ("max", 1 - alpha / 2))
        )
    else:
        lower, upper = _among_many(estimate, np.sqrt(own**2 + (shared**2).sum(axis=1)), draw, alpha)
    rank, back = np.searchsorted(estimate, estimate) + 1, np.argsort(order)
    lower, upper = np.clip(lower, 1, rank), np.clip(upper, rank, len(rank))
    return rank[back], lower[back].astype(np.int64), upper[back].astype(np.int64)


def _among_many(
    estimate: Floats, error: Floats, draw: Callable[[int], Floats], alpha: float
) -> tuple[Floats, Floats]:
    """Count the others below each end of a level's interval, and add the counts' own scatter.

    Among many groups, such a count is nearly normal.
    """
    quantile = -special.ndtri(alpha / 2)
    points = (estimate - quantile * error, estimate, estimate + quantile * error)
    orders = [np.argsort(point) for point in points]  # sorted searches stay in cache
    sums, squares = np.zeros((3, len(estimate))), np.zeros(len(estimate))
    counts = np.empty_like(sums)
    for _ in range(_DRAWS_OF_MANY):
        drawn = draw(1)[0]
        ordered = np.sort(drawn)
        for out, point, order in zip(counts, points, orders, strict=True):
            out[order] = np.searchsorted(ordered, point[order])
            out += 1 - (drawn < point)
        sums += counts
        squares += counts[1] ** 2
    low, middle, high = sums / _DRAWS_OF_MANY
    scatter = quantile * np.sqrt(np.maximum(squares / _DRAWS_OF_MANY - middle**2, 0.0))
    tied = np.searchsorted(estimate, estimate, "right") * (error == 0)
    return (
        np.floor(middle - np.hypot(middle - low, scatter)),
        np.maximum(np.ceil(middle + np.hypot(high - middle, scatter)), tied),
    )
