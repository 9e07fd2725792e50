"""The paper's two-case intervals: the shared estimate's for a group close to it, else its own."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from molarstats.arrays import MOST_DF, TINY, Bools, Floats
from molarstats.deferred import stats
from molarstats.fusion.median import own_votes, weighted_median
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.noise import unmoderated

_BOUND_CONSTANT = 1.25 * 324  # 324 is the paper's C at 0.45


@dataclass(frozen=True)
class PaperIntervals:
    """Limits (M, d), NaN where not estimable, and the evidence on the conditions they need.

    Attributes
    ----------
    spread : float
        The mean squared standardised distance of the close cells; 1 if deviations are 0 or large.
    far_weight : (d,)
        The share of each term's weight that is far from the median.
    """

    lower: Floats
    upper: Floats
    spread: float
    is_separated: bool
    far_weight: Floats


def paper_intervals(
    fits: GroupFits, weights: str | Floats, alpha: float, use_bound: bool
) -> PaperIntervals:
    """Half of `alpha` goes to the switch between the cases, and half to the interval."""
    noise = unmoderated(fits)
    ballots = own_votes(fits, noise, weights, fits.nobs)
    median = weighted_median(fits.solution, ballots)
    ballots = ballots / np.maximum(ballots.sum(axis=0), TINY)
    errors = np.sqrt(noise.variance)
    log_switch = np.log(np.maximum(2 * fits.nobs, 8 / alpha))[:, None]
    distance = np.abs(fits.params - median) / errors
    close = distance < np.sqrt(2 * log_switch)
    far_weight = (ballots * ~close).sum(axis=0)
    quantile = -special.ndtri(alpha / 4)
    if use_bound:
        n_voting, n_far = (ballots > 0).sum(axis=0), ((ballots > 0) & ~close).sum(axis=0)
        level = n_far / np.maximum(n_voting, 1)
        level = level + np.sqrt(1.01 * log_switch / 2 / np.maximum(n_voting - n_far, 1))
        reach = _BOUND_CONSTANT * level * np.nansum(ballots * errors, axis=0)
    else:
        reach = _median_reach(ballots * close, np.nan_to_num(errors, nan=1.0), far_weight, quantile)
        close = close & np.isfinite(reach)
    own_reach = errors * stats.t.isf(alpha / 4, np.minimum(noise.df, MOST_DF))[:, None]
    center, reach = np.where(close, median, fits.params), np.where(close, reach, own_reach)
    spread, is_separated = _check_separation(distance, noise.df, close & (ballots > 0))
    return PaperIntervals(center - reach, center + reach, spread, is_separated, far_weight)


def _median_reach(weights: Floats, errors: Floats, far_weight: Floats, quantile: float) -> Floats:
    """How far (d,) the median can stray, were all the far weight on one side; inf if unbounded."""

    def holds_half(reach: Floats) -> Bools:
        below = special.ndtr(reach / errors)
        error = np.sqrt((weights**2 * below * (1 - below)).sum(axis=0))
        return np.asarray((weights * below).sum(axis=0) - quantile * error >= 0.5)

    lower, upper = np.zeros(len(far_weight)), 10 * np.where(weights > 0, errors, 0.0).max(axis=0)
    bounded = holds_half(upper)
    for _ in range(50):
        middle = (lower + upper) / 2
        enough = holds_half(middle)
        lower, upper = np.where(enough, lower, middle), np.where(enough, middle, upper)
    return np.where(bounded, upper, np.inf)


def _check_separation(distance: Floats, df: Floats, close: Bools) -> tuple[float, bool]:
    """If deviations are zero or large, the close cells scatter no more than noise does."""
    if not close.any():
        return 1.0, True
    df = np.broadcast_to(np.minimum(df, MOST_DF)[:, None], close.shape)[close]
    squares = special.ndtri(special.stdtr(df, -distance[close])) ** 2
    spread = float(squares.mean())
    return spread, spread < 1.05 or stats.chi2.sf(squares.sum(), len(squares)) > 0.002
