"""Rubin's rules, in each group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from molarstats.arrays import MOST_DF, TINY, Floats
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import apply, column_norms, householder
from molarstats.linalg.solve import Solution, solve_roots

_UNSEEN = 1e-12  # an imputation with this share of the mean information on a direction has none


@dataclass(frozen=True)
class Combined:
    """The mean of K fits, and covariances (M, d, d) of its target.

    Attributes
    ----------
    fits : GroupFits
        Its `noise` is the mean covariance within imputations.
    turns : (K, M, d, d)
        From each imputation's target to the mean's.
    between : (M, d, d)
        The covariance of the K estimates.
    """

    fits: GroupFits
    turns: Floats
    between: Floats

    @property
    def n_imputations(self) -> int:
        return len(self.turns)

    @property
    def added(self) -> Floats:
        """What the imputations add to the covariance."""
        return (1 + 1 / self.n_imputations) * self.between


def combined(each: Sequence[GroupFits]) -> Combined:
    """Average fits that have a `noise`. What any of them cannot estimate is not estimable."""
    first, common = each[0], _common_root(each)
    targets = np.array([apply(common.root, fit.solution) for fit in each])
    centred = (targets - targets.mean(axis=0)).transpose(1, 0, 2)

    def stacked(name: str) -> Any:
        return np.array([getattr(fit, name) for fit in each])

    turns = common.root @ stacked("inverse")
    fits = replace(
        first,
        root=common.root, inverse=common.inverse, target=targets.mean(axis=0),
        estimable=common.estimable, rank=common.rank,
        deviance=stacked("deviance").mean(axis=0),
        pearson=stacked("pearson").mean(axis=0),
        dispersion=stacked("dispersion").mean(axis=0),
        dispersion_df=stacked("dispersion_df").min(axis=0),
        perfect=stacked("perfect").all(axis=0),
        converged=stacked("converged").all(axis=0),
        separated=stacked("separated").any(axis=0),
        center=stacked("center").mean(axis=0),
        noise=mean_covariance(turns, stacked("noise")),
        noise_df=np.minimum(stacked("noise_df").min(axis=0), MOST_DF),
    )  # fmt: skip
    return Combined(fits, turns, centred.swapaxes(1, 2) @ centred / (len(each) - 1))


def mean_covariance(turns: Floats, covariances: Floats) -> Floats:
    """Average the covariances (K, M, d, d) of the imputations' own targets."""
    return np.mean(turns @ covariances @ turns.swapaxes(2, 3), axis=0)


def degrees_of_freedom(within: Floats, between: Floats, complete: Floats, n: int) -> Floats:
    """Barnard and Rubin's small-sample degrees of freedom, in the form that mitools has."""
    added, total = (1 + 1 / n) * between, np.maximum(within + between, TINY)
    observed = (complete + 1) / (complete + 3) * complete * np.where(between > 0, within / total, 1)
    of_imputing = (added / np.maximum(within + added, TINY)) ** 2 / (n - 1)
    return observed / (1 + observed * of_imputing)


def missing_information(within: Floats, between: Floats, df: Floats, n: int) -> Floats:
    """Rubin's fraction of missing information."""
    added = (1 + 1 / n) * between
    return (added + 2 * within / (df + 3)) / np.maximum(within + added, TINY)


def _common_root(each: Sequence[GroupFits]) -> Solution:
    """A root of the mean information, less every direction that some imputation does not see."""
    together = _solved(np.concatenate([fit.root for fit in each], axis=1) / np.sqrt(len(each)))
    short = np.flatnonzero(np.min([fit.rank for fit in each], axis=0) < together.rank)
    if not short.size:
        return together
    root, unseen = together.root.copy(), np.zeros_like(together.root[short])
    for fit in each:
        _, values, right = np.linalg.svd(fit.root[short] @ together.inverse[short])
        unseen += right.swapaxes(1, 2) @ (right * (values**2 < _UNSEEN)[:, :, None])
    values, vectors = np.linalg.eigh(unseen)
    seen = (vectors * (values < _UNSEEN)[:, None, :]).swapaxes(1, 2) @ root[short]
    # Rounding is all that is left of a column that was lost whole.
    root[short] = (
        seen * (column_norms(seen) ** 2 > _UNSEEN * column_norms(root[short]) ** 2)[:, None]
    )
    return _solved(root)


def _solved(rows: Floats) -> Solution:
    return solve_roots(np.pad(householder(rows), ((0, 0), (0, 1), (0, 1))))
