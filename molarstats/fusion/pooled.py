"""One fit to all rows, as if there were no groups."""

import numpy as np

from molarstats.arrays import Floats
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.iteration import iterate
from molarstats.fusion.median import fill_unvoted
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.noise import unmoderated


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
