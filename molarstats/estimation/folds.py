"""Which rows each fold of a cross-validation holds out."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Ints
from molarstats.design.rows import GroupedRows
from molarstats.errors import MolarError


@dataclass(frozen=True)
class Folds:
    """Each row's `fold` (N,), or -1 if it always stays; and the `units` (N,) that go out whole."""

    fold: Ints
    units: Ints
    of_groups: bool = False

    @classmethod
    def by_row(cls, rows: GroupedRows, folds: int, seed: int) -> "Folds":
        """Deal each group's shuffled rows. A lone row stays in training."""
        if (rows.sizes == 1).all():
            raise MolarError("Cross-validation needs groups with at least two rows; none has.")
        fold = _dealt(rows.repeat(np.arange(len(rows.sizes))), folds, seed)
        return cls(fold, np.arange(len(fold)))

    @classmethod
    def by_cluster(cls, rows: GroupedRows, folds: int, seed: int) -> "Folds":
        """Deal each group's shuffled clusters. A lone cluster stays in training."""
        assert rows.clusters is not None
        width = int(rows.clusters.max()) + 1
        keys = rows.repeat(rows.groups) * width + rows.clusters
        distinct, units = np.unique(keys, return_inverse=True)
        fold = _dealt(distinct // width, folds, seed)
        if (fold < 0).all():
            raise MolarError(
                "Holding out clusters needs groups with at least two; none has. Where each group "
                "is one cluster, use hold_out='groups'."
            )
        return cls(fold[units], units)

    @classmethod
    def by_group(cls, rows: GroupedRows, folds: int, seed: int) -> "Folds":
        if len(rows.groups) < 3:
            raise MolarError("hold_out='groups' needs at least three groups. Hold out rows.")
        units = rows.repeat(rows.groups)
        fold = np.random.default_rng(seed).permutation(len(rows.groups)) % folds
        return cls(fold[units], units, of_groups=True)


def _dealt(groups: Ints, folds: int, seed: int) -> Ints:
    """The fold of each unit of some sorted `groups`; -1 for one that is alone in its group."""
    shuffled = np.lexsort((np.random.default_rng(seed).random(len(groups)), groups))
    return np.where(np.bincount(groups)[groups] > 1, np.argsort(shuffled) % folds, -1)
