"""Errors of one fit to all rows."""

import numpy as np

from molarstats.arrays import MOST_DF, Floats
from molarstats.fusion.base import Covariance, Fusion
from molarstats.groupfit.effects import Noise, sandwiched, shape_at
from molarstats.groupfit.fits import GroupFits
from molarstats.inference.uncertainty import Uncertainty, pooled_root
from molarstats.linalg.roots import apply, row_squares, square_root


def uncertainty(fits: GroupFits, fusion: Fusion, noise: Noise, votes: Floats) -> Uncertainty:
    """The textbook covariance of one fit to all rows, which assumes that groups do not differ."""
    quadratic = fusion.quadratic or fits.quadratic
    basis = pooled_root(quadratic.root, np.ones(fits.n_groups))
    df = max(float(fits.nobs.sum()) - fits.n_terms, 1.0)
    shape = shape_at(noise, fits, quadratic.root)
    residual = quadratic.target - apply(quadratic.root, fusion.shared)
    if shape is not None or np.isinf(fits.dispersion_df).all():
        influence = (quadratic.root @ basis).swapaxes(1, 2)
        shared = np.tensordot(noise.dispersion, sandwiched(influence, shape), 1)
        df = min(float(noise.df.sum()), MOST_DF)
    else:
        shared = np.eye(basis.shape[1]) * np.sum(quadratic.pearson + row_squares(residual)) / df
    # A robust covariance comes from the rows' own residuals, where they were at hand.
    if fusion.covariance is not None:
        cells = fusion.covariance
    elif basis.shape[1] < fits.n_terms:
        cells = Covariance.common(basis @ shared @ basis.T, fits.n_groups)
    else:
        cells = Covariance.common(shared, fits.n_groups, basis)
    root = cells.user_columns(square_root(cells.shared))
    return Uncertainty.by_terms(
        cells, np.full(fits.target.shape, df), root, np.full(fits.n_terms, df)
    )
