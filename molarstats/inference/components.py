"""Intervals for the variances of the random effects."""

import numpy as np
from scipy import special

from molarstats.arrays import TINY, Floats
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.curvature import expected_curvature
from molarstats.hierarchy.joint.marginal import JointMarginal
from molarstats.hierarchy.marginal import Marginal
from molarstats.hierarchy.structures import Structure, solve_scaled
from molarstats.inference.linear import Linear


def deviation_limits(linear: Linear, reported: Floats, alpha: float) -> Floats:
    """Limits (2, d) for the standard deviations of the `random_effects.reported_rows` (d, d).

    A term that cannot vary by itself has zero, or if the level is part of it, its share of that.
    """
    varying = linear.effects.varying
    limits = np.zeros((2, len(varying)))
    if not varying.any():
        return limits
    at = linear.at
    structure = linear.model.structure(at.reduced)
    rows = reported[np.ix_(varying, varying)]
    variances = np.einsum("ij,jk,ik->i", rows, at.covariance, rows)
    curvature = expected_curvature(at, structure)
    errors = variance_errors(at, rows, structure, curvature)
    # A term that was taken to be common is centred on what one scoring step would give it.
    squares = (at.cell_information**2).sum(axis=0)
    step = -np.diag(at.gradient) / squares.clip(TINY) * np.diag(rows) ** 2
    step = step.clip(0) * (np.diag(at.covariance) == 0)
    found = variance_limits(variances, errors, effective_groups(at.cell_information), alpha, step)
    found[1, squares == 0] = np.inf
    limits[:, varying] = np.sqrt(found * at.scale)
    for level in np.flatnonzero(is_level(linear.groups.fits)):
        shares = np.abs(reported[:, level] / reported[level, level])
        limits = np.where(~varying & (shares > 0), limits[:, [level]] * shares, limits)
    return limits


def variance_errors(
    at: Marginal | JointMarginal, rows: Floats, structure: Structure, curvature: Floats
) -> Floats:
    """Standard errors (k,) of the relative variances of `rows` (k, q), by the delta method.

    All variances count as estimated, with the covariance 2 / `curvature`; so does any scale, which
    moves with them by their total information.
    """
    variances = np.einsum("ij,jk,ik->i", rows, at.covariance, rows)
    slopes = np.array([structure.sums(np.outer(row, row)) for row in rows])
    of_scale = at.objective.estimates_scale / at.df
    slopes -= of_scale * np.outer(variances, structure.sums(at.information_sums))
    squares = np.einsum("kn,nk->k", slopes, solve_scaled(curvature, slopes.T))
    return np.sqrt(2 * (squares + of_scale * variances**2))


def effective_groups(information: Floats) -> Floats:
    """Kish's count (q,) of groups, from each one's `information` (M, q) on its prior mean."""
    return information.sum(axis=0) ** 2 / (information**2).sum(axis=0).clip(TINY)


def variance_limits(
    variances: Floats, errors: Floats, n_groups: Floats, alpha: float, step: Floats | float = 0.0
) -> Floats:
    """Limits (2, q): df (variance + v) / chi-squared(df) - v, on df = n_groups - 1.

    A variance plus its cells' noise v is a multiple of chi-squared in balanced groups. Elsewhere v
    is set so that the estimate has its standard error.
    """
    df = np.maximum(n_groups - 1, 1.0)
    noise = np.maximum(np.sqrt(df / 2) * errors - variances, 0.0)
    total = variances + step + noise
    lower, upper = (total * df / special.chdtri(df, p) - noise for p in (alpha / 2, 1 - alpha / 2))
    return np.array([np.clip(lower, 0.0, variances), np.maximum(upper, variances)])
