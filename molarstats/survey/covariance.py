"""What a design says of the groups' estimates, by linearisation or by replicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.groupfit.effects import sandwiched


@dataclass(frozen=True)
class DesignCovariance:
    """For the targets of one imputation's fits.

    Attributes
    ----------
    covariance, corrected : (M, d, d)
        Each group's, as R's survey gives it; and with small-sample corrections.
    df : (M,)
    joint, factors : (U, M d) and (U,), or None if the groups are independent
        All targets together have the corrected covariance joint' diag(factors) joint. There is a
        row for each replicate; or, in a sparse matrix, for each cluster and stratum.
    usable : (M, R) or None
        The replicates that could be fitted.
    n_spanning : int
        How many clusters are known to hold rows of several groups.
    """

    covariance: Floats
    corrected: Floats
    df: Floats
    joint: Any = None
    factors: Floats | None = None
    usable: Bools | None = None
    n_spanning: int = 0

    def between_groups(self, influence: Floats) -> Floats:
        """The sum (r, r) of A_g Cov(t_g, t_h) A_h' over g != h, for `influence` A (M, r, d).

        It is the covariance of sum(A_g t_g) (Binder 1983), less each group's own part.
        """
        totals = self.joint @ np.hstack(list(influence)).T
        return (totals.T * self.factors) @ totals - np.sum(sandwiched(influence, self.corrected), 0)
