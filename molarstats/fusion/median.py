"""The weighted median across groups, and the cut-offs around it."""

import numpy as np

from molarstats.arrays import TINY, Bools, Floats
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits, Quadratic
from molarstats.linalg.roots import apply, stacked_root
from molarstats.linalg.solve import solve_roots

MOST_DEVIATING_WEIGHT = 0.2  # the share of a term's votes that the paper's theory lets deviate


def weighted_median(values: Floats, weights: Floats) -> Floats:
    """Median of each column of `values` (M, d); the midpoint on a tie; NaN without any weight."""
    values = np.where(weights > 0, values, np.inf).T.copy()  # a term's values side by side
    order = np.argsort(values, axis=1)
    cumulative = np.cumsum(np.take_along_axis(weights.T.copy(), order, axis=1), axis=1)
    half, terms = cumulative[:, -1:] / 2, np.arange(len(values))
    lower = values[terms, order[terms, np.argmax(cumulative >= half * (1 - 1e-11), axis=1)]]
    upper = values[terms, order[terms, np.argmax(cumulative > half * (1 + 1e-11), axis=1)]]
    return np.where(half[:, 0] > 0, (lower + upper) / 2, np.nan)


def votes(
    usable: Bools, variance: Floats, dispersion: Floats, weights: str | Floats, sizes: Floats
) -> Floats:
    """The weight (M, d) in the median of each `usable` cell, whose estimate has this `variance`."""
    if not isinstance(weights, str):
        cell = weights[:, None]
    elif weights == "precision":
        cell = 1 / variance
    else:
        cell = (sizes / dispersion)[:, None] if weights == "size" else np.ones((1, 1))
    return np.where(usable, cell, 0.0)


def own_votes(fits: GroupFits, noise: Noise, weights: str | Floats, sizes: Floats) -> Floats:
    """The `votes` of the own estimates that exist and converged."""
    usable = fits.estimable & fits.converged[:, None]
    return votes(usable, noise.variance, noise.dispersion, weights, sizes)


def fill_unvoted(shared: Floats, quadratic: Quadratic, dispersion: Floats) -> Floats:
    """Estimate the NaN entries of `shared` from all groups together, given the other entries."""
    unvoted: Bools = np.isnan(shared)
    if not unvoted.any():
        return shared
    shared = np.where(unvoted, 0.0, shared)
    residual = quadratic.target - apply(quadratic.root, shared)
    stacked = np.concatenate([quadratic.root[:, :, unvoted], residual[:, :, None]], axis=2)
    stacked /= np.sqrt(dispersion)[:, None, None]
    shared[unvoted] = solve_roots(stacked_root(stacked)[None]).params[0]
    return shared


def cutoff_factors(fits: GroupFits) -> Floats:
    """Standard errors per unit of threshold: sqrt(ln(min(N / n, d))), for each group."""
    ratio = fits.nobs.sum() / np.maximum(fits.nobs, TINY)
    return np.sqrt(np.log(np.minimum(ratio, fits.n_terms)))
