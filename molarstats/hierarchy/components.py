"""Intervals for the variances of the normal part."""

import numpy as np
from scipy import special

from molarstats.arrays import TINY, Floats
from molarstats.hierarchy.marginal import Marginal
from molarstats.hierarchy.optimizer import expected_curvature
from molarstats.hierarchy.structures import Structure


def variance_limits(
    at: Marginal, structure: Structure, rows: Floats, alpha: float
) -> tuple[Floats, Floats]:
    """Limits (q,) for the variances of the combinations `rows` (q, q), one for each varying term.

    A variance plus its cells' noise is taken to be a multiple of chi-squared, which it is in
    balanced groups. The multiple is set by the estimate's error, with all other variances unknown.
    """
    variances = np.einsum("ij,jk,ik->i", rows, at.covariance, rows)
    slopes = np.array([structure.sums(np.outer(row, row)) for row in rows])
    if at.objective.estimates_scale:
        slopes -= np.outer(variances, structure.sums(at.information.sum(axis=0))) / at.df
    curvature = expected_curvature(at, structure)
    sizes = np.sqrt(np.diag(curvature))
    solved = np.linalg.solve(curvature / np.outer(sizes, sizes), (slopes / sizes).T)
    half_variance = np.einsum("kn,nk->k", slopes / sizes, solved)
    half_variance += at.objective.estimates_scale * variances**2 / at.df

    information = at.cell_information
    squares = (information**2).sum(axis=0)
    df = np.maximum(information.sum(axis=0) ** 2 / squares.clip(TINY) - 1, 1.0)
    noise = np.maximum(np.sqrt(df * half_variance) - variances, 0.0)
    # A term that was taken to be common is centred on what one scoring step would give it.
    step = -np.diag(at.gradient) / squares.clip(TINY) * np.diag(rows) ** 2
    total = np.where(np.diag(at.covariance) > 0, variances, variances + step.clip(0)) + noise
    lower, upper = (total * df / special.chdtri(df, p) - noise for p in (alpha / 2, 1 - alpha / 2))
    upper = np.where(squares > 0, upper, np.inf)
    return np.clip(lower, 0.0, variances) * at.scale, np.maximum(upper, variances) * at.scale
