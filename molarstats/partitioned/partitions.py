"""A Dask frame's partitions, each with the dtypes that the frame would have in one piece.

Dask does not hold partitions to its `meta`: one unmatched row of a merge turns one partition's
integers into floats, and every CSV file has its types guessed afresh.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.design.formula.expressions import Expression
from molarstats.design.frames import find_column, get_column, select_subset
from molarstats.errors import MolarError
from molarstats.partitioned import tasks

Casts = Mapping[Hashable, tuple[Any, ...]]


@dataclass(frozen=True)
class Partitions:
    """A Dask frame, and the common dtype of each column that drifts between its partitions."""

    data: Any
    casts: Casts = field(default_factory=dict)

    @property
    def empty(self) -> pd.DataFrame:
        """The columns without rows, as Dask believes them to be."""
        return self.data._meta

    def column_name(self, name: Any, argument: str) -> Hashable:
        if not isinstance(name, str):
            raise MolarError(
                f"With a Dask frame, {argument} must be a column name. Assign it first."
            )
        return get_column(self.empty, name, argument).name

    def where(self, subset: Any) -> "Partitions":
        """Keep the rows of a lazy mask, or of a boolean column. Missing counts as False."""
        if not hasattr(subset, "npartitions"):
            subset = self.data[self.column_name(subset, "subset")]
        mask = subset.map_partitions(_as_mask, meta=(subset.name, bool))
        return replace(self, data=self.data[mask])

    def read(self, expressions: Sequence[Expression], others: Sequence[Hashable]) -> list[Any]:
        """One delayed frame a partition, of just these columns; a Parquet reader skips the rest."""
        names = [name for expression in expressions for name in expression.columns]
        needed = list(dict.fromkeys(find_column(self.empty, name) for name in [*names, *others]))
        parts = tasks.partitions_of(self.data[needed])
        if not self.casts:
            return parts
        casts = tasks.constant(self.casts)
        return [tasks.delayed(_cast)(part, casts) for part in parts]


def held_dtypes(frame: pd.DataFrame) -> dict[Hashable, Any]:
    """Each column's dtype; for objects that are all numbers, that of the numbers."""
    held = {}
    for name, column in frame.items():
        dtype = column.infer_objects().dtype if column.dtype == object else column.dtype
        held[name] = dtype if dtype.kind in "if" else column.dtype
    return held


def common_dtypes(held: Sequence[Mapping[Hashable, Any]]) -> Casts:
    """For each column whose dtype differs between partitions, the casts that make it agree."""
    casts: dict[Hashable, tuple[Any, ...]] = {}
    for name in held[0] if held else ():
        dtypes = [each[name] for each in held]
        # A factor stays one, whatever categories each partition has.
        is_factor = all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes)
        dtypes = [dtype.categories.dtype for dtype in dtypes] if is_factor else dtypes
        if len(distinct := {str(dtype): dtype for dtype in dtypes}) > 1:
            casts[name] = (_common(list(distinct.values())), *["category"] * is_factor)
    return casts


def _common(dtypes: Sequence[Any]) -> Any:
    common = pd.concat([pd.Series(dtype=dtype) for dtype in dtypes]).dtype
    kinds = {dtype.kind for dtype in dtypes}
    if common.kind == "O" and kinds <= set("iuf"):  # pandas does not mix Arrow's with its own
        return "float64" if "f" in kinds else "Int64"
    if kinds == {"M"} and all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return np.result_type(*dtypes)  # pandas 2.0 makes objects of dates in unlike units
    return common


def _cast(frame: pd.DataFrame, casts: Casts) -> pd.DataFrame:
    for name in casts.keys() & set(frame.columns):
        for dtype in casts[name]:
            frame = frame.astype({name: dtype})
    return frame


def _as_mask(column: pd.Series) -> pd.Series:
    if column.isna().all():  # and so of any dtype
        return pd.Series(False, column.index, name=column.name)
    mask = select_subset(column.to_frame(str(column.name)), str(column.name))
    return pd.Series(mask, column.index, name=column.name)
