"""Wald tests of several constraints at once, with small-sample reference distributions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from molarstats.arrays import MOST_DF, ROUNDING, TINY, Floats
from molarstats.deferred import stats

# "F" suits a covariance that is known up to a few variances; "Hotelling" one estimated whole.
Reference = Literal["chi2", "F", "Hotelling"]

# Degrees of freedom for each constraint. With fewer, inverting an estimated covariance raises the
# critical value by more than half, and at one each there is no test at all.
DF_TO_INVERT = 3.0
LARGE_DF = 1e6


@dataclass(frozen=True)
class JointTest:
    """An F statistic; or a chi-squared one, if `df_denom` is infinite.

    `rank` is that of the covariance of the `n_constraints` constraints.
    """

    statistic: float
    df_num: float
    df_denom: float
    n_constraints: int
    rank: int

    @property
    def is_chi2(self) -> bool:
        return bool(np.isinf(self.df_denom))

    @property
    def pvalue(self) -> float:
        if self.is_chi2:
            return float(stats.chi2.sf(self.statistic, self.df_num))
        return float(stats.f.sf(self.statistic, self.df_num, self.df_denom))


def joint_test(
    effect: Floats,
    root: Floats,
    plain_root: Floats,
    df_of: Callable[[Floats], Floats],
    reference: Reference,
) -> JointTest:
    """Test that `effect` (q,), whose covariance has this `root` (q, any), is zero.

    `plain_root` (q, any) is that of a simple model's covariance, of full rank. The test works in
    the directions that are independent under both, so it does not depend on how the constraints
    are written. `df_of` gives the degrees of freedom (k,) of combinations (k, q) of them.
    """
    size = len(effect)
    directions, variances = _independent(root, plain_root)
    squares, df = (directions @ effect) ** 2, np.minimum(df_of(directions), MOST_DF)
    rank = int((variances > ROUNDING * variances.max()).sum())
    variances = variances.clip(TINY)
    wishart_df = 1 / float(np.mean(1 / df))
    is_scant = reference == "Hotelling" and wishart_df < DF_TO_INVERT * size
    with np.errstate(over="ignore"):
        if size > 1 and (rank < size or is_scant):
            return JointTest(*_by_trace(squares, variances, df), size, rank)
        wald = float(np.sum(squares / variances))
    if reference == "chi2" or wishart_df > LARGE_DF:
        return JointTest(wald, size, np.inf, size, rank)
    if reference == "Hotelling":  # as in Tipton and Pustejovsky (2015)
        df_denom = wishart_df - size + 1
        return JointTest(wald / size * df_denom / wishart_df, size, df_denom, size, rank)
    # Fai and Cornelius (1996): the F distribution with the mean of the sum of squared t ratios.
    df_denom = df.min() if df.min() <= 2 else 2 + 1 / np.mean(1 / (df - 2))
    return JointTest(wald / size, size, float(df_denom), size, rank)


def _independent(root: Floats, plain_root: Floats) -> tuple[Floats, Floats]:
    """Uncorrelated directions (q, q) of unit plain variance, and their true variances (q,)."""
    sizes = np.linalg.norm(plain_root, axis=1)
    sizes[sizes == 0] = 1.0
    left, values, _ = np.linalg.svd(_wide(plain_root / sizes[:, None]), full_matrices=False)
    whitener = (left / values.clip(1e-15)).T / sizes
    left, values, _ = np.linalg.svd(_wide(whitener @ root), full_matrices=False)
    return left.T @ whitener, values**2


def _wide(root: Floats) -> Floats:
    return np.pad(root, ((0, 0), (0, max(len(root) - root.shape[1], 0))))


def _by_trace(squares: Floats, variances: Floats, df: Floats) -> tuple[float, float, float]:
    """Box's (1954) test, which inverts nothing, with Greenhouse and Geisser's df."""
    shares = variances / variances.sum()
    df_num = 1 / float(shares @ shares)
    return float(squares.sum() / variances.sum()), df_num, df_num / float(shares @ (1 / df))
