"""Evaluate a formula's expressions on the rows where all of them have a value."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Ints
from molarstats.design import frames
from molarstats.design.formula import factors
from molarstats.design.formula.expressions import Columns, Expression
from molarstats.design.formula.factors import Values
from molarstats.design.selection import RowSelection
from molarstats.errors import quote


def gather_columns(
    expressions: Sequence[Expression], frame: pd.DataFrame, caller: Mapping[str, Any]
) -> dict[Hashable, Any]:
    """Fetch every column that the expressions read, from the frame or else from the caller."""
    columns: dict[Hashable, Any] = {}
    for name in _names_read(expressions):
        if isinstance(name, str) and name in caller and frames.find_column(frame, name) is None:
            value = caller[name]
            columns[name] = value if np.ndim(value) > 1 else frames.per_row(frame, value, name)
        else:
            columns[name] = frames.get_column(frame, name, "The formula")
        if isinstance(columns[name], pd.Series):
            columns[name] = frames.without_blanks(columns[name])
    return frames.unstrided(columns)


def drop_incomplete(
    expressions: Sequence[Expression], columns: Columns, selection: RowSelection
) -> set[Hashable]:
    """Drop rows that lack a column, before a comparison or a transform can hide the gap.

    Returns the names of the columns that turned out to hold only tame numbers.
    """
    names = _names_read(expression for expression in expressions if not expression.handles_missing)
    series = {name: columns[name] for name in names if isinstance(columns[name], pd.Series)}
    floats = {name: x.to_numpy() for name, x in series.items() if x.dtype == np.float64}
    tame = frames.tame_columns(floats)
    for name, column in series.items():
        if name not in tame:
            selection.drop_missing(frames.is_missing(column), name)
    return tame


def selected_columns(
    expressions: Sequence[Expression], columns: Columns, selection: RowSelection
) -> dict[Hashable, Any]:
    """Return the selected rows of each column that the expressions read, in plain dtypes."""
    rows = None if selection.keep.all() else selection.positions
    return {
        name: frames.plain(frames.take_rows(columns[name], rows))
        if isinstance(columns[name], pd.Series)
        else np.asarray(columns[name])[selection.keep]
        for name in _names_read(expressions)
    }


def _names_read(expressions: Iterable[Expression]) -> list[Hashable]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def stages(expressions: Sequence[Expression]) -> tuple[list[Expression], list[Expression]]:
    """What decides which rows are complete, and then the stateful transforms that learn from them.

    The first stage includes the transforms' inputs, such as log(x) in bs(log(x)).
    """
    simple = [expression for expression in expressions if not expression.passes]
    stateful = [expression for expression in expressions if expression.passes]
    inputs = [inner for expression in stateful for inner in expression.transform_inputs()]
    return simple + inputs, stateful


def evaluate_complete(
    expressions: Sequence[Expression], columns: Columns, selection: RowSelection, learn: bool
) -> list[Values]:
    """Evaluate the expressions on the rows where all have a value, dropping the other rows.

    Returns nothing if no row is left.
    """
    tame = drop_incomplete(expressions, columns, selection)
    found: dict[Expression, Values] = {}
    kept: dict[Expression, Ints] = {}  # the rows that each was evaluated on
    for stage in stages(expressions):
        if not stage or not selection.keep.any():
            continue
        positions = selection.positions
        data = selected_columns(stage, columns, selection)
        for expression in stage:
            values = _evaluate_one(expression, data, len(positions), learn, tame)
            if _may_have_gaps(expression, values):
                selection.drop_missing(positions[values.missing()], expression.code)
            found[expression] = values
            kept[expression] = positions

    n_left = np.count_nonzero(selection.keep)
    if not n_left:
        return []
    complete = []
    for expression in expressions:
        values = found[expression]
        if len(kept[expression]) > n_left:
            values = values.take(selection.keep[kept[expression]])
        complete.append(values)
    return complete


def _evaluate_one(
    expression: Expression, data: Columns, n_rows: int, learn: bool, tame: set[Hashable]
) -> Values:
    if expression.passes:
        _check_transform_columns(expression, data)
    values = factors.evaluate(expression, data, n_rows, learn and not expression.is_part)
    if expression.is_column and expression.columns[0] in tame:
        return replace(values, is_checked=True)
    return values


def _may_have_gaps(expression: Expression, values: Values) -> bool:
    """A plain column of numbers has none, since `drop_incomplete` has dropped those rows."""
    is_one_number = values.numbers is not None and values.numbers.shape[1] <= 1
    return not (expression.is_column and is_one_number)


def _check_transform_columns(expression: Expression, data: Columns) -> None:
    """One infinity would turn a centred column into NaN, and every row would be dropped."""
    for name in expression.columns:
        if isinstance(data[name], pd.Series) and data[name].dtype.kind == "f":
            numbers = frames.as_numbers(data[name], quote(name))
            frames.check_finite(numbers[~np.isnan(numbers)], quote(name))
