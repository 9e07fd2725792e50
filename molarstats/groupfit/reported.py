"""GroupFits from estimates and covariances that were computed elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from molarstats.arrays import Floats, Ints
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import householder, row_squares
from molarstats.linalg.solve import solve_roots


@dataclass(frozen=True)
class Report:
    """One group's fit of k of the d terms.

    Attributes
    ----------
    columns, params : (k,)
    root : (rank, k)
        A root of the information at dispersion 1.
    dispersion, dispersion_df : float
        The degrees of freedom are infinite if the dispersion is known.
    robust : (k, k) or None
        A robust covariance of `params`.
    """

    columns: Ints
    params: Floats
    root: Floats
    nobs: float
    dispersion: float
    dispersion_df: float
    robust: Floats | None = None
    converged: bool = True


def information_root(covariance: Floats, rank: int) -> Floats | None:
    """Return a root (rank, k) of the (pseudo-)inverse; None unless it is positive of that rank."""
    variances = np.diag(covariance)
    if not np.isfinite(covariance).all() or (variances < 0).any() or not variances.any():
        return None
    present = variances > 1e-25 * variances.max() if rank < len(variances) else variances > 0
    # Scaling helps accuracy, but it would change a pseudo-inverse.
    scale = np.sqrt(variances[present]) if rank == present.sum() else np.ones(present.sum())
    values, vectors = np.linalg.eigh(covariance[np.ix_(present, present)] / np.outer(scale, scale))
    if rank > len(values) or values[-rank] <= 0:
        return None
    root = np.zeros((rank, len(variances)))
    root[:, present] = (vectors[:, -rank:] / np.sqrt(values[-rank:])).T / scale
    return root


def fits_from_reports(
    reports: Sequence[Report], n_terms: int, intercept: int | None, is_least_squares: bool
) -> GroupFits:
    """A term that a group does not report gets a column of zeros, as an absent level would."""
    augmented = np.zeros((len(reports), n_terms + 1, n_terms + 1))
    for table, report in zip(augmented, reports, strict=True):
        rank = len(report.root)
        table[:rank, report.columns], table[:rank, -1] = report.root, report.root @ report.params
        table[-1, -1] = np.sqrt(np.nan_to_num(report.dispersion) * max(report.nobs - rank, 0))
    nobs = np.array([report.nobs for report in reports], dtype=float)
    weight_sums = nobs
    if intercept is not None and is_least_squares:
        squares = row_squares(augmented[:, :, intercept])
        weight_sums = squares if squares.all() else nobs
    sizes = np.rint(nobs).astype(np.int64)
    solution = solve_roots(householder(augmented))
    fits = GroupFits.from_least_squares(solution, sizes, nobs, weight_sums, intercept)
    fits = replace(
        fits,
        dispersion=np.array([report.dispersion for report in reports]),
        dispersion_df=np.array([report.dispersion_df for report in reports]),
        converged=np.array([report.converged for report in reports]),
    )
    if all(report.robust is None for report in reports):
        return fits
    noise = np.zeros_like(fits.root)
    for out, root, report in zip(noise, fits.root, reports, strict=True):
        own = root[:, report.columns]
        if report.robust is None:
            out[:] = np.diag(own.any(axis=1) * np.nan_to_num(report.dispersion))
        else:
            out[:] = own @ report.robust @ own.T
    return replace(fits, noise=noise, noise_df=fits.df_resid)
