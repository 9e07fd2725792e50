"""Decide which rows are used, and keep count of those that are not."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Bools, Ints
from molarstats.design import factors
from molarstats.design.expressions import Expression
from molarstats.design.factors import Values
from molarstats.design.frames import (
    as_numbers,
    find_column,
    get_column,
    is_missing,
    per_row,
    plain,
    take_rows,
    tame_columns,
    unstrided,
)
from molarstats.errors import MolarError, check_choice, count, quote


class NoRowsError(MolarError):
    """No row is usable."""


class RowSelection:
    """The rows still in use. Each dropped row is counted once, under the first reason found."""

    def __init__(self, n_rows: int, missing: str = "drop", subset: Bools | None = None) -> None:
        check_choice("missing", missing, ("drop", "raise"))
        self.keep = np.ones(n_rows, dtype=bool) if subset is None else subset.copy()
        self.dropped: dict[str, int] = {}
        self._raises = missing == "raise"

    @property
    def positions(self) -> Ints:
        return np.flatnonzero(self.keep)

    def drop(self, rows: Bools, reason: str) -> None:
        if rows.any() and (number := int(np.count_nonzero(rows & self.keep))):
            self.dropped[reason] = self.dropped.get(reason, 0) + number
            self.keep = self.keep & ~rows

    def drop_missing(self, rows: Bools, name: Hashable) -> None:
        if self._raises and (number := np.count_nonzero(rows & self.keep)):
            raise MolarError(
                f"{quote(name)} is missing in {count(number, 'row')}. "
                "Fill or remove them, or pass missing='drop'."
            )
        self.drop(rows, f"missing {name}")

    def drop_among(self, positions: Ints, rows: Bools, reason: str) -> None:
        """As `drop`, with `rows` given for `positions` only."""
        if rows.any():
            self.drop(self._spread(positions[rows]), reason)

    def drop_missing_among(self, positions: Ints, rows: Bools, name: Hashable) -> None:
        """As `drop_missing`, with `rows` given for `positions` only."""
        if rows.any():
            self.drop_missing(self._spread(positions[rows]), name)

    def _spread(self, positions: Ints) -> Bools:
        rows = np.zeros(len(self.keep), dtype=bool)
        rows[positions] = True
        return rows

    def require_rows(self) -> None:
        if not len(self.keep):
            raise NoRowsError(
                "The data are empty: they have no rows. Check any filter before this."
            )
        if not self.keep.any():
            if not self.dropped:
                raise NoRowsError("subset selects no rows. Check the condition.")
            raise NoRowsError(
                f"No rows are left ({describe_dropped(self.dropped)}). "
                "Fill the missing values, or leave the emptiest column out of the model."
            )


def describe_dropped(dropped: Mapping[str, int], most: int = 4) -> str:
    """List the commonest reasons with their counts."""
    reasons = sorted(dropped.items(), key=lambda item: -item[1])
    parts = [f"{reason}: {number:,}" for reason, number in reasons[:most]]
    if reasons[most:]:
        parts.append(f"other reasons: {sum(number for _, number in reasons[most:]):,}")
    return ", ".join(parts)


def gather_columns(
    expressions: Sequence[Expression], frame: pd.DataFrame, caller: Mapping[str, Any]
) -> dict[Hashable, Any]:
    """Fetch every column that the expressions read, from the frame or else from the caller."""
    columns: dict[Hashable, Any] = {}
    for name in dict.fromkeys(name for expression in expressions for name in expression.columns):
        if isinstance(name, str) and name in caller and find_column(frame, name) is None:
            value = caller[name]
            columns[name] = value if np.ndim(value) > 1 else per_row(frame, value, name)
        else:
            columns[name] = get_column(frame, name, "The formula")
    return unstrided(columns)


def drop_incomplete(
    expressions: Sequence[Expression], columns: Mapping[Hashable, Any], selection: RowSelection
) -> set[Hashable]:
    """Drop rows that lack a column, before a comparison or a transform can hide the gap.

    Returns the names of the columns that turned out to hold only tame numbers.
    """
    strict = [expression for expression in expressions if not expression.handles_missing]
    names = dict.fromkeys(name for expression in strict for name in expression.columns)
    series = {name: columns[name] for name in names if isinstance(columns[name], pd.Series)}
    tame = tame_columns({k: x.to_numpy() for k, x in series.items() if x.dtype == np.float64})
    for name, column in series.items():
        if name not in tame:
            selection.drop_missing(is_missing(column), name)
    return tame


def selected_columns(
    columns: Mapping[Hashable, Any], selection: RowSelection
) -> dict[Hashable, Any]:
    """Return the selected rows of each column, in plain dtypes."""
    rows = None if selection.keep.all() else selection.positions
    return {
        name: plain(take_rows(column, rows))
        if isinstance(column, pd.Series)
        else np.asarray(column)[selection.keep]
        for name, column in columns.items()
    }


def evaluate_complete(
    expressions: Sequence[Expression],
    columns: Mapping[Hashable, Any],
    selection: RowSelection,
    learn: bool,
) -> list[Values]:
    """Evaluate the expressions on the rows where all have a value, dropping the other rows.

    Stateful transforms go last, so that they learn from the rows that are finally used.
    Returns nothing if no row is left.
    """
    tame = drop_incomplete(expressions, columns, selection)
    simple = [expression for expression in expressions if not expression.passes]
    stateful = [expression for expression in expressions if expression.passes]
    inputs = [inner for expression in stateful for inner in expression.transform_inputs()]
    found: dict[str, tuple[Ints, Values]] = {}
    for stage in (simple + inputs, stateful):
        if not selection.keep.any():
            return []
        if not stage:
            continue
        positions = selection.positions
        needed = {name: columns[name] for expression in stage for name in expression.columns}
        data = selected_columns(needed, selection)
        for expression in stage:
            if expression.passes:
                _check_transform_columns(expression, data)
            if learn:
                expression.learn(data)
            values = factors.evaluate(expression, data, len(positions))
            if expression.is_column and expression.columns[0] in tame:
                values = replace(values, is_checked=True)
            elif not expression.is_column or values.numbers is None or values.numbers.shape[1] > 1:
                selection.drop_missing_among(positions, values.missing(), expression.code)
            found[expression.code] = positions, values
    n_left = np.count_nonzero(selection.keep)
    return [
        values if len(positions) == n_left else values.take(selection.keep[positions])
        for positions, values in (found[expression.code] for expression in expressions)
        if n_left
    ]


def _check_transform_columns(expression: Expression, data: Mapping[Hashable, Any]) -> None:
    """One infinity would turn a centred column into NaN, and every row would be dropped."""
    for name in expression.columns:
        if isinstance(data[name], pd.Series) and data[name].dtype.kind == "f":
            numbers = as_numbers(data[name], quote(name))
            factors.check_finite(numbers[~np.isnan(numbers)], quote(name))
