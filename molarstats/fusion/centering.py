"""Coordinates in which the intercept is a group's level at the mean of the columns."""

import numpy as np

from molarstats.arrays import Floats
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import column_norms
from molarstats.linalg.solve import RANK_TOLERANCE


def centered_root(root: Floats, fits: GroupFits, out: Floats | None = None) -> Floats:
    """The root (M, d, d) for centred columns, in `out` or a new array."""
    # Without an intercept the centre is zero, so any column will do.
    centered = np.multiply(root[:, :, fits.intercept or 0, None], -fits.center, out=out)
    centered += root
    return centered


def to_centered(params: Floats, fits: GroupFits) -> Floats:
    return _move_intercept(params, fits, 1.0)


def to_user(params: Floats, fits: GroupFits) -> Floats:
    return _move_intercept(params, fits, -1.0)


def to_user_matrix(fits: GroupFits) -> Floats:
    """The matrix (d, d) that maps centred coefficients to the user's."""
    return to_user(np.eye(fits.n_terms), fits).T


def column_spreads(root: Floats, fits: GroupFits) -> Floats:
    """Root mean squares (d,) of the centred columns; for a constant column its size, or 1."""
    raw = column_norms(root.reshape(-1, fits.n_terms))
    spreads = column_norms(centered_root(root, fits).reshape(-1, fits.n_terms))
    spreads = np.where(spreads > RANK_TOLERANCE * raw, spreads, raw)
    return np.where(spreads > 0, spreads / np.sqrt(fits.nobs.sum()), 1.0)


def _move_intercept(params: Floats, fits: GroupFits, sign: float) -> Floats:
    moved = params.copy()
    if fits.intercept is not None:
        moved[..., fits.intercept] += sign * (params @ fits.center)
    return moved
