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
        shuffled = rows.shuffled(np.random.default_rng(seed))
        fold = np.empty(len(shuffled), dtype=np.int64)
        fold[shuffled] = np.arange(len(shuffled)) % folds
        if (rows.sizes == 1).all():
            raise MolarError("Cross-validation needs groups with at least two rows; none has.")
        return cls(np.where(rows.repeat(rows.sizes) > 1, fold, -1), np.arange(len(fold)))

    @classmethod
    def by_cluster(cls, rows: GroupedRows, folds: int, seed: int) -> "Folds":
        """Deal each group's shuffled clusters. A lone cluster stays in training."""
        assert rows.clusters is not None
        width = int(rows.clusters.max()) + 1
        keys, units = np.unique(
            rows.repeat(rows.groups) * width + rows.clusters, return_inverse=True
        )
        groups, fold = keys // width, np.empty(len(keys), dtype=np.int64)
        shuffled = np.lexsort((np.random.default_rng(seed).random(len(keys)), groups))
        fold[shuffled] = np.arange(len(keys)) % folds
        fold[np.bincount(groups)[groups] == 1] = -1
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
