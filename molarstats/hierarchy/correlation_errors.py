"""What estimating the normal part's correlations adds to the error of the shared vector.

With correlations, a group-level term is in effect adjusted for the groups' other deviations, by a
regression over few groups. If that takes a share s of their degrees of freedom, the estimate varies
more and the residuals less, so that the true variance is 1 / (1 - s)^2 times the apparent one.
Kenward and Roger (1997) add 2 s. The next term, 3 s^2, matters with few groups; the rest of the
series is left out, since correlations are pulled toward zero. Variances alone add next to nothing.
"""

import numpy as np

from molarstats.arrays import Floats
from molarstats.hierarchy.marginal import Marginal
from molarstats.hierarchy.optimizer import expected_curvature
from molarstats.hierarchy.structures import Correlated


def of_correlations(at: Marginal) -> Floats | float:
    """The addition (r, r), in directions in which the model gives unit covariance."""
    varies = np.diag(at.covariance) > 0
    if np.count_nonzero(at.covariance) == varies.sum() or not len(at.solution):
        return 0.0
    structure = Correlated(np.ones(len(varies)))
    used = structure.sums(np.outer(varies, varies)) > 0
    # How the shared vector moves with each parameter, whose covariance is 2 over the curvature.
    pulls = np.tensordot(at.overlap, at.scores[:, :, 0], (0, 0))
    slopes = np.array([structure.sums(pull + pull.T) / 2 for pull in pulls])[:, used]
    curvature = expected_curvature(at, structure)[np.ix_(used, used)]
    sizes = np.sqrt(np.diag(curvature))
    slopes = slopes / sizes
    added = 2 * slopes @ np.linalg.solve(curvature / np.outer(sizes, sizes), slopes.T)
    shares, vectors = np.linalg.eigh(added)
    return (vectors * shares * (2 + 3 * shares.clip(0, 1))) @ vectors.T
