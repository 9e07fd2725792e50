"""The one criterion that chooses between candidate models."""

import numpy as np
from scipy import special

from molarstats.arrays import Floats
from molarstats.deferred import optimize
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.model import Fit

# 1 - E[ln chi-squared], so that cells that are all outlying cost what random effects would.
CELL_PENALTY = 1 + np.euler_gamma + np.log(2)


def criterion(fit: Fit, n_cells: int) -> float:
    """Restricted deviance + `cells_penalty` + h ln M + c, for M groups.

    Here h counts the random slopes' variances that are positive, but at least one, and the share of
    outlying cells if there are any; ln M is Schwarz's (1978) penalty. The c correlations are shrunk
    toward zero, and cost 1 each. A model whose outlying cells leave some shared term unknown is
    ruled out.
    """
    pattern = fit.pattern
    if not pattern.is_identified:
        return np.inf
    fits = fit.groups.fits
    variances = np.diag(fit.covariance)[fit.model.random & ~is_level(fits)]
    n_hyperparameters = max(int(np.count_nonzero(variances)), min(len(variances), 1))
    total = fit.at.deviance + np.count_nonzero(np.tril(fit.at.covariance, -1))
    if pattern.blocks:
        squares = (fit.deviations**2 * pattern.information)[pattern.outlying]
        total += cells_penalty(squares, n_cells)
        n_hyperparameters += 1
    return float(total + n_hyperparameters * np.log(fits.n_groups))


def cells_penalty(squares: Floats, n_cells: int) -> float:
    """sum[ln(1 + z²) + 2.27] - 2 [k ln p + (K - k) ln(1 - p)], for k = p K outlying cells of K.

    Each is a normal draw of unknown variance, z² = `squares` (k,) from the shared value. The second
    part is the prior over models, in which each cell is outlying with probability p.
    """
    share = len(squares) / max(n_cells, 1)
    entropy = special.entr(share) + special.entr(1 - share)
    return float(np.log1p(squares).sum() + CELL_PENALTY * len(squares) + 2 * n_cells * entropy)


def added_penalty(squares: Floats, share: float) -> Floats:
    """What one more cell adds to `cells_penalty`, when this `share` of them is outlying."""
    log_odds = np.log(1 / share - 1) if share < 0.5 else 0.0
    return np.log1p(squares) + (CELL_PENALTY + 2 * log_odds)


def criterion_cutoff(share: float) -> float:
    """The standard score z at which a cell's z² just pays its `added_penalty`."""
    return float(
        np.sqrt(optimize.fixed_point(added_penalty, 9.0, (share,), 1e-4, method="iteration"))
    )
