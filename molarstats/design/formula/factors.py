"""A factor's values as numbers or level codes, on training rows and on new ones."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.formula import patsy_internals
from molarstats.design.formula.expressions import Columns, Expression
from molarstats.design.frames import as_numbers, check_finite, is_missing, is_tame, plain
from molarstats.design.labels import (
    check_not_numbers_as_text,
    factorize,
    match_labels,
    warn_of_dates,
    warn_of_lookalikes,
)
from molarstats.errors import MolarError, count, name_some, quote, suggest


@dataclass(frozen=True)
class Values:
    """An evaluated expression: `numbers` (rows, width), or `labels` with what C() said of them.

    `is_checked` says that the numbers are already known to be finite and not enormous, and
    `is_recomputed` that some depend on which other rows were given.
    """

    numbers: Floats | None = None
    labels: pd.Series | None = None
    declared: bool = False
    levels: Any = None
    contrast: Any = None
    is_checked: bool = False
    is_recomputed: bool = False

    def missing(self) -> Bools:
        if self.labels is not None:
            return is_missing(self.labels)
        assert self.numbers is not None
        if is_tame(self.numbers):
            return np.zeros(len(self.numbers), dtype=bool)
        return np.asarray(np.isnan(self.numbers).any(axis=1))

    def take(self, keep: Bools) -> "Values":
        numbers = None if self.numbers is None else self.numbers[keep]
        labels = None if self.labels is None else plain(self.labels[keep])
        return replace(self, numbers=numbers, labels=labels)


def evaluate(expression: Expression, columns: Columns, n_rows: int, learn: bool = False) -> Values:
    """Evaluate an expression, and if `learn` take these rows as its training rows."""
    if learn:
        return _sorted_out(expression, expression.train(columns, n_rows), n_rows)
    value, is_recomputed = expression.evaluate(columns, n_rows)
    values = _sorted_out(expression, value, n_rows)
    return replace(values, is_recomputed=True) if is_recomputed else values


def _sorted_out(expression: Expression, value: Any, n_rows: int) -> Values:
    """Sort a value into numbers or labels, as patsy would."""
    boxed = patsy_internals.unbox(value)
    data, contrast, levels = boxed or (value, None, None)
    try:
        shape = getattr(data, "shape", None) or np.shape(data)
    except ValueError:  # a list of things of unlike shapes
        shape = ()
    if len(shape) not in (1, 2) or shape[0] != n_rows or (boxed and shape[1:] not in ((), (1,))):
        raise MolarError(
            f"{quote(expression.code)} in the formula gives shape {shape} for "
            f"{count(n_rows, 'row')}. Make it a column of the data."
        )
    if len(shape) == 2 and not boxed:
        what = quote(expression.code)
        parts = [as_numbers(part, what) for _, part in pd.DataFrame(data).items()]
        return Values(numbers=np.stack(parts).T if parts else np.empty((n_rows, 0)))
    data = np.asarray(data)[:, 0] if len(shape) == 2 else data
    column = plain(data if isinstance(data, pd.Series) else pd.Series(data))
    if boxed:
        return Values(None, column, True, levels, contrast)
    if column.dtype.kind in "fi":
        return Values(numbers=column.to_numpy(np.float64)[:, None])
    return Values(labels=column, declared=isinstance(column.dtype, pd.CategoricalDtype))


def _as_typed(levels: Iterable[Any]) -> tuple[Any, ...]:
    """Python's numbers and text for numpy's, which patsy would name as np.int64(3)."""
    kinds = (np.integer, np.float64, np.bool_, np.str_)
    return tuple(level.item() if isinstance(level, kinds) else level for level in levels)


@dataclass(frozen=True)
class Factor:
    """An expression and its shape: `levels` if it is categorical, else `width` columns."""

    expression: Expression
    levels: tuple[Any, ...] | None
    width: int

    @classmethod
    def learn(cls, expression: Expression, values: Values) -> tuple["Factor", Floats | Ints]:
        """Learn the levels from training values, and return those values encoded."""
        code = expression.code
        if values.labels is None:
            assert values.numbers is not None
            factor = cls(expression, None, values.numbers.shape[1])
            return factor, factor.encode(values)
        if values.levels is not None:
            if not np.iterable(values.levels):
                raise MolarError(f"The levels in {quote(code)} must be a list, such as [1, 2].")
            factor = cls(expression, _as_typed(values.levels), 1)
            return factor, factor.encode(values)
        if values.labels.dtype.kind == "b":
            return cls(expression, (False, True), 1), values.labels.to_numpy(np.intp)
        if values.labels.dtype.kind in "mMc" and not values.declared:
            raise MolarError(
                f"{quote(code)} holds {values.labels.dtype} values. Convert it to a number (for "
                f"dates, days since a start), or write C({code}) for one level per value."
            )
        codes, found = factorize(values.labels, quote(code))
        levels = _as_typed(found.tolist())
        if not values.declared:
            check_not_numbers_as_text(levels, code)
            warn_of_dates(levels, code)
        warn_of_lookalikes(levels, quote(code))
        return cls(expression, levels, 1), codes

    def encode(self, values: Values) -> Floats | Ints:
        """Return numbers (rows, width), or level codes (rows,). No value may be missing."""
        what = quote(self.expression.code)
        if self.levels is None:
            numbers = values.numbers
            if numbers is None:
                numbers = as_numbers(values.labels, what)[:, None]
            if numbers.shape[1] != self.width:
                raise MolarError(f"{what} gives {numbers.shape[1]} columns, not {self.width}.")
            if not values.is_checked:
                check_finite(numbers, what)
            return numbers
        labels = values.labels
        if labels is None:
            assert values.numbers is not None
            labels = pd.Series(values.numbers[:, 0])
        codes, found = factorize(labels, what)
        position = match_labels(found, self.levels)
        if (position < 0).any():
            unseen = found[position < 0]
            raise MolarError(
                f"{what} has levels that the model does not know: {name_some(unseen)}."
                f"{suggest(unseen[0], self.levels)} Known levels: {name_some(self.levels, 8)}. "
                "Recode or drop those rows, or refit with them."
            )
        return position[codes]
