"""One fit to all rows, as if there were no groups."""

import numpy as np

from molarstats.arrays import Floats
from molarstats.fusion.base import Covariance, Fusion, Settings
from molarstats.fusion.entry import Method
from molarstats.fusion.likelihood import iterate
from molarstats.fusion.log_likelihoods import of_pooled
from molarstats.fusion.median import fill_unvoted
from molarstats.fusion.uncertainty import Uncertainty, pooled_root
from molarstats.groupfit.effects import Noise, sandwiched, shape_at
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.noise import unmoderated
from molarstats.linalg.roots import apply, row_squares, square_root


def pooled(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    if settings.held is not None:
        return _for_all(settings.held.shared, fits)
    common = np.full(fits.n_groups, unmoderated(fits).dispersion.mean())
    return fit_together(np.full(fits.n_terms, np.nan), fits, common, settings, relinearize)


def fit_together(
    known: Floats,
    fits: GroupFits,
    dispersion: Floats,
    settings: Settings,
    relinearize: Relinearize | None,
) -> Fusion:
    """Fit one vector to all groups, by maximum likelihood over the NaN entries of `known`."""
    return iterate(
        lambda quadratic: _for_all(fill_unvoted(known, quadratic, dispersion), fits),
        fits, dispersion, settings, relinearize, tolerance=1e-14,
    )  # fmt: skip


def _for_all(shared: Floats, fits: GroupFits) -> Fusion:
    return Fusion(np.tile(shared, (fits.n_groups, 1)), shared, np.zeros_like(fits.estimable))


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
        df = min(float(noise.df.sum()), 1e12)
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
    return Uncertainty(cells, np.full(fits.target.shape, df), root, np.full(fits.n_terms, df))


POOLED = Method(
    pooled,
    uncertainty=uncertainty,
    promise="Intervals: calibrated as for one pooled fit; they hold only if groups do not differ.",
    likelihood=of_pooled,
    shares=False,
    is_one_fit=True,
)
