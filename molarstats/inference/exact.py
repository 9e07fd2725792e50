"""FAB intervals (Yu and Hoff): exact coverage for each cell, shorter where the others predict it.

For every candidate value, a test splits alpha between its two tails. Any split that does not
depend on the group's own estimate keeps the level, so the other groups may choose it.
"""

import numpy as np
from scipy import special

from molarstats.arrays import MOST_DF, Floats
from molarstats.deferred import stats
from molarstats.groupfit.fits import GroupFits

_SMALLEST_TAIL_SHARE = 0.02
_FAR = 3.0  # prior standard deviations beyond which the split drifts back to even


def exact_intervals(fits: GroupFits, errors: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Limits (M, d) from the own estimates and their standard `errors`; NaN where those are."""
    df = fits.dispersion_df
    if fits.noise_df is not None:
        df = np.where(fits.perfect, df, fits.noise_df)
    usable = np.isfinite(errors) & fits.converged[:, None]
    params = np.where(usable, fits.params, np.nan)
    quartiles = [_quantile_of_others(params, share) for share in (0.25, 0.5, 0.75)]
    # The reference error must not use the group's own residuals, which its t statistic does.
    relative = np.where(usable, errors**2 / fits.unscaled_variance, np.nan)
    reference = np.sqrt(_quantile_of_others(relative, 0.5) * fits.unscaled_variance)
    noise = _quantile_of_others(np.where(usable, errors**2, np.nan), 0.5)
    scatter = ((quartiles[2] - quartiles[0]) / 1.349) ** 2
    n_others = np.maximum(usable.sum(axis=0) - 1, 1)
    prior = np.maximum(scatter - noise, 0.0) + np.pi / 2 * np.maximum(scatter, noise) / n_others

    df = np.broadcast_to(np.clip(df, 1e-3, MOST_DF)[:, None], errors.shape)
    half_width = errors * stats.t.isf(alpha / 2, df[:, :1])
    lower, upper = fits.params - half_width, fits.params + half_width
    guided = usable & (prior > 0) & (reference > 0) & (errors > 0)
    cells = (errors[guided], df[guided], reference[guided], prior[guided], alpha)
    distance = (params - quartiles[1])[guided]
    lower[guided] = params[guided] - _reach(distance, *cells)
    upper[guided] = params[guided] + _reach(-distance, *cells)
    return lower, upper


def _reach(
    distance: Floats, errors: Floats, df: Floats, reference: Floats, prior: Floats, alpha: float
) -> Floats:
    """How far below an estimate, which lies `distance` above the prior mean, the interval ends."""
    shares = special.expit(np.linspace(0.0, special.logit(1 - _SMALLEST_TAIL_SHARE), 200))
    optimal = special.ndtri(alpha * shares) - special.ndtri(alpha * (1 - shares))
    distinct, which = np.unique(df, return_inverse=True)
    near, even, far = (
        stats.t.isf(alpha * share, distinct)[which]
        for share in (1 - _SMALLEST_TAIL_SHARE, 0.5, _SMALLEST_TAIL_SHARE)
    )
    # A normal prior would stretch a deviating cell's interval all the way to the prior mean.
    # Drifting back to an even split prevents that; drifting slowly keeps the set an interval.
    drift_from, drift_over = _FAR * np.sqrt(prior + reference**2), 4 * (far - even) * reference
    for _ in range(32):
        middle = (near + far) / 2
        candidate = distance - middle * errors
        small = 1 - np.interp(2 * reference * np.abs(candidate) / prior, optimal, shares)
        small = 0.5 * (2 * small) ** np.clip(
            1 - (np.abs(candidate) - drift_from) / drift_over, 0, 1
        )
        inside = special.stdtr(df, -middle) > alpha * np.where(candidate > 0, small, 1 - small)
        near, far = np.where(inside, middle, near), np.where(inside, far, middle)
    return far * errors


def _quantile_of_others(values: Floats, share: float) -> Floats:
    """For each finite cell (M, d), a quantile of the other finite cells in its column."""
    order = np.argsort(values, axis=0)
    ordered, rank = np.take_along_axis(values, order, axis=0), np.argsort(order, axis=0)
    n_others = np.isfinite(values).sum(axis=0) - 1
    position = share * np.maximum(n_others - 1, 0)
    ends = [
        np.take_along_axis(ordered, np.minimum(index + (index >= rank), len(values) - 1), axis=0)
        for index in (np.floor(position).astype(int), np.ceil(position).astype(int))
    ]
    return np.where(n_others > 0, ends[0] + (position % 1) * (ends[1] - ends[0]), np.nan)
