"""Find out by trial whether a function's value in one row depends on the other rows."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Ints
from molarstats.design.formula import patsy_internals

Columns = Mapping[Hashable, Any]

_SAMPLE = 50


def depends_on_other_rows(
    evaluate: Callable[[Columns, int], Any], columns: Columns, n_rows: int, whole: Any
) -> bool:
    """Evaluate a few rows in other company, and compare with `whole`, the value on all rows."""
    expected = _as_array(whole)
    if expected.shape[:1] != (n_rows,):
        return False  # it is refused for its shape
    for rows, has_strangers in _trials(columns, n_rows):
        data = {name: _take(column, rows, has_strangers) for name, column in columns.items()}
        size = len(rows) * (1 + has_strangers)
        try:
            found = _as_array(evaluate(data, size))
        except Exception:
            if has_strangers or len(rows) == 1:  # neither need be valid input
                continue
            return True
        if found.shape != (size, *expected.shape[1:]):
            if size > 1:
                return True
        elif not _agree(found[: len(rows)], expected[rows]):
            return True
    return False


def _trials(columns: Columns, n_rows: int) -> Iterator[tuple[Ints, bool]]:
    """Rows in reverse, lone rows, each column's extremes, and rows among made-up ones."""
    sample = np.unique(np.linspace(0, n_rows - 1, _SAMPLE).astype(int))
    yield sample[::-1], False
    yield sample[len(sample) // 2 :], False
    yield sample[-1:], False
    for column in columns.values():
        if isinstance(column, pd.Series) and column.dtype.kind in "if":
            values = np.nan_to_num(column.to_numpy())
            yield np.array([values.argmax(), values.argmin()]), False
        if isinstance(column, pd.Series) and column.hasnans:
            yield np.flatnonzero(column.isna())[:2], False
    yield sample, True


def _take(column: Any, rows: Ints, adds_strangers: bool) -> Any:
    """Strangers matter where a column is constant, as the year may be in a partition."""
    if not isinstance(column, pd.Series):
        taken = np.asarray(column)[rows]
        return np.concatenate([taken, taken]) if adds_strangers else taken
    taken = strangers = column.iloc[rows].reset_index(drop=True)
    if not adds_strangers:
        return taken
    if taken.dtype.kind in "if":
        steps = np.resize(np.array([-1, 2, 3], taken.dtype), len(taken))
        strangers = taken + steps * (abs(taken) + 1)
    elif taken.dtype.kind == "b":
        strangers = ~taken
    elif taken.dtype.kind == "M":
        strangers = taken - pd.Timedelta(days=400).as_unit("s")  # keeps the column's unit
    elif pd.api.types.infer_dtype(taken) == "string":
        strangers = " " + taken
    return pd.concat([taken, strangers], ignore_index=True)


def _as_array(value: Any) -> np.ndarray:
    boxed = patsy_internals.unbox(value)
    data = value if boxed is None else boxed[0]
    return np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    present = ~pd.isna(expected)
    if not np.array_equal(~pd.isna(found), present):
        return False
    found, expected = found[present], expected[present]
    if found.tolist() == expected.tolist():
        return True
    try:
        precision = 1e-5 if found.dtype == np.float32 else 1e-9
        found, expected = found.astype(np.float64), expected.astype(np.float64)
    except (TypeError, ValueError):
        return False
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    return bool(np.allclose(found, expected, precision, 1e-3 * precision * size))
