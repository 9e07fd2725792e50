"""From the process behind a group to its finite population, of which the share f was sampled.

Let V be the covariance of a group's own estimate b without the finite-population correction. The
population's coefficients differ from the process's beta with the covariance f V, and b from them
with (1 - f) V. So the mixed model is fitted with V, and the population's are estimated by

    f b + (1 - f) beta,   with the error   (1 - f)² cov(beta) + f (1 - f) V.
"""

import numpy as np

from molarstats.arrays import Floats
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.solve import RANK_TOLERANCE


def sampled_shares(fits: GroupFits, process_dispersion: Floats) -> Floats:
    """f (M,), from the dispersion of V, which is `fits.dispersion` over 1 - f."""
    return (1 - fits.dispersion / process_dispersion) * fits.converged


def sampled_gains(fits: GroupFits, process_dispersion: Floats, varying: Floats) -> Floats:
    """f times the map (M, d, d) from a group's residual to its own fit, along `varying` (d, q)."""
    share = sampled_shares(fits, process_dispersion)
    return share[:, None, None] * varying @ np.linalg.pinv(fits.root @ varying, RANK_TOLERANCE)
