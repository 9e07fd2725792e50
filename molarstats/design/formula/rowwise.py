"""Find expressions whose value in one row depends on other rows."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from molarstats.design.formula import factors
from molarstats.design.formula.evaluation import selected_columns
from molarstats.design.formula.expressions import Expression
from molarstats.design.selection import RowSelection
from molarstats.errors import MolarError, quote


def check_row_by_row(
    expressions: Sequence[Expression], columns: Mapping[Hashable, Any], selection: RowSelection
) -> None:
    """An expression such as x - x.mean() would quietly mean something else in each partition."""
    sample = RowSelection(
        len(selection.keep), subset=selection.keep & (selection.keep.cumsum() <= 200)
    )
    size = int(sample.keep.sum())
    data = selected_columns(columns, sample)
    half = {name: column[: size // 2] for name, column in data.items()}
    for expression in expressions if size >= 4 else ():
        if expression.is_column:
            continue
        whole, part = (
            factors.evaluate(expression, data, size),
            factors.evaluate(expression, half, size // 2),
        )
        if whole.labels is not None and part.labels is not None:
            agrees = whole.labels.tolist()[: size // 2] == part.labels.tolist()
        else:
            assert whole.numbers is not None and part.numbers is not None
            agrees = np.allclose(
                whole.numbers[: size // 2], part.numbers, 1e-9, 1e-12, equal_nan=True
            )
        if not agrees:
            raise MolarError(
                f"{quote(expression.code)} depends on other rows, so it would differ between "
                "partitions. Use center() or standardize(), or compute the column first."
            )
