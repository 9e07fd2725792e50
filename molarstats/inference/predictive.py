"""Intervals for a new count or proportion: its law, mixed over the linear predictor's error."""

from collections.abc import Callable

import numpy as np
from scipy import special

from molarstats.arrays import TINY, Floats, Ints
from molarstats.design.response import Family
from molarstats.groupfit import families

# Where the count's own noise smooths the mixture, a few of Gauss's nodes do; elsewhere a fine grid.
_FEW = special.roots_hermitenorm(11)
_GRID = np.linspace(-5, 5, 201)
_MANY = _GRID, np.exp(-(_GRID**2) / 2)
_AT_ONCE = 2**18
_LARGEST = 2.0**52  # whole numbers end here

Law = Callable[[Floats, Ints], Floats]


def count_limits(
    family: Family, linear: Floats, error: Floats, weights: Floats, dispersion: Floats, alpha: float
) -> Floats:
    """Limits (2, n) for the response, with at most `alpha` / 2 beyond each; NaN for NaN input.

    A response of weight w is the mean of w counts, or the proportion among w trials.
    """
    if families.is_binomial(family):
        weights = np.maximum(np.rint(weights), 1.0)
    limits = np.full((2, len(linear)), np.nan)
    with np.errstate(all="ignore"):
        mean = families.mean_of(family, linear)
        mean_error = error * np.abs(family.link.inverse_deriv(linear))
        is_smooth = (mean_error**2 * weights < family.variance(mean)) & (error < 1)
        known = np.isfinite(mean + error + weights + dispersion)
        for chosen, (nodes, masses) in ((known & is_smooth, _FEW), (known & ~is_smooth, _MANY)):
            rows, step = np.flatnonzero(chosen), _AT_ONCE // len(nodes)
            for part in (rows[first : first + step] for first in range(0, len(rows), step)):
                means = families.mean_of(family, linear[part, None] + error[part, None] * nodes)
                law = _law(family, means, weights[part, None], dispersion[part, None], masses)
                for out, p in zip(limits, (alpha / 2, 1 - alpha / 2), strict=True):
                    out[part] = _quantile(law, p, mean[part] * weights[part]) / weights[part]
    return limits


def _law(family: Family, means: Floats, weights: Floats, dispersion: Floats, masses: Floats) -> Law:
    """The distribution function of the total, for some of the rows. `means` is (n, nodes)."""
    masses = masses / masses.sum()
    if families.is_binomial(family):
        misses, clump = 1 - means.clip(0, 1), np.clip(dispersion, 1.0, weights)

        def of_successes(k: Floats, rows: Ints) -> Floats:
            """Over-dispersed trials count as fewer, independent ones."""
            hits = (k[:, None] + 0.5) / clump[rows] - 0.5
            below = special.betainc(weights[rows] / clump[rows] - hits, hits + 1, misses[rows])
            return np.where(k < weights[rows, 0], below @ masses, 1.0)

        return of_successes
    means = means.clip(TINY, _LARGEST)
    totals, excess = weights * means, dispersion * family.variance(means) / means - 1

    def of_counts(k: Floats, rows: Ints) -> Floats:
        """The negative binomial with the model's variance, but no less than the Poisson's."""
        if excess.max() < 1e-9:
            return special.pdtr(k[:, None], totals[rows]) @ masses
        more = excess[rows].clip(1e-9)
        return special.betainc(totals[rows] / more, k[:, None] + 1, 1 / (1 + more)) @ masses

    return of_counts


def _quantile(law: Law, p: float, start: Floats) -> Floats:
    """The least whole number at which `law` reaches `p`, by doubling and then halving."""
    low, high = np.full(len(start), -1.0), np.ceil(start.clip(0, _LARGEST))
    rows = np.arange(len(start))
    while (rows := rows[(law(high[rows], rows) < p) & (high[rows] < _LARGEST)]).size:
        low[rows], high[rows] = high[rows], np.minimum(2 * high[rows] + 1, _LARGEST)
    while (rows := np.flatnonzero(high - low > 1)).size:
        middle = np.floor((low[rows] + high[rows]) / 2)
        reached = law(middle, rows) >= p
        high[rows[reached]], low[rows[~reached]] = middle[reached], middle[~reached]
    return np.where(high < _LARGEST, high, np.inf)
