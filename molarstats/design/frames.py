"""Turn whatever table the user brings into pandas columns that numpy and patsy understand."""

import itertools
import re
import unicodedata
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from molarstats.arrays import Bools, Floats, Ints
from molarstats.errors import MolarError, count, name_some, quote, suggest
from molarstats.parallel import run_all

_NUMBER_OBJECTS = ("floating", "mixed-integer-float", "decimal")
_BLANK = re.compile(r"[\s\u200b\ufeff]*")


def as_frame(data: Any) -> pd.DataFrame:
    """Accept a pandas or polars frame, an Arrow table, a dict of columns or a record array."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return _from_columnar(data)
    if isinstance(data, pd.Series):
        return data.to_frame().T
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            if isinstance(data, Mapping):
                one_row = data and all(np.ndim(value) == 0 for value in data.values())
                return pd.DataFrame([dict(data)] if one_row else dict(data))
            return pd.DataFrame(data)
        except ValueError as error:
            lengths = {name: np.shape(value) for name, value in dict(data).items()}
            raise MolarError(
                f"The columns of data must be flat and of one length; their shapes are {lengths}."
            ) from error
    raise MolarError(
        f"data is a {type(data).__name__}. Pass a pandas or polars DataFrame, an Arrow table "
        "or a dict of columns; collect a lazy frame first."
    )


def _from_columnar(data: Any) -> pd.DataFrame:
    try:
        frame = pd.DataFrame(data.to_pandas())
    except ImportError:  # polars without pyarrow
        return pd.DataFrame(data.to_dict(as_series=False))
    if not getattr(getattr(data, "schema", None), "pandas_metadata", None):
        # Arrow and polars list categories as first seen, which must not pick the reference level.
        for name, column in list(frame.items()):
            if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
                frame[name] = column.cat.reorder_categories(column.cat.categories.sort_values())
    return frame


def find_column(frame: pd.DataFrame, name: Hashable) -> Hashable | None:
    """Return the frame's own spelling of `name`, which Python may have Unicode-normalised."""
    if name in frame.columns:
        return name
    normal = unicodedata.normalize("NFKC", name) if isinstance(name, str) else name
    for column in frame.columns:
        if isinstance(column, str) and unicodedata.normalize("NFKC", column) == normal:
            return column
    return None


def get_column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Return one column, or say which column was probably meant."""
    found = find_column(frame, name)
    if found is None:
        raise MolarError(
            f"{role} needs the column {quote(name)}, which is not in the data."
            f"{suggest(name, frame.columns)} The columns are {name_some(frame.columns, 12)}."
        )
    column = frame[found]
    if not isinstance(column, pd.Series):
        raise MolarError(f"The data have several columns named {quote(name)}. Rename or drop one.")
    return column


def plain(column: pd.Series) -> pd.Series:
    """Return the column as float64, int64, bool, dates, text or a categorical.

    Narrow numbers are widened, so that ``I(x ** 2)`` cannot overflow.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype in (np.float64, np.int64, np.bool_):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense())
    if isinstance(dtype, pd.ArrowDtype):
        if str(dtype).startswith("dictionary"):
            return pd.Series(column.array.__arrow_array__().to_pandas().array, column.index)
        if str(dtype).startswith("timestamp"):
            return pd.to_datetime(column.astype(object))
        if not (types.is_float_dtype(dtype) or types.is_integer_dtype(dtype)):
            column, dtype = column.astype(object), np.dtype(object)
    held = types.infer_dtype(column, skipna=True) if dtype == np.dtype(object) else ""
    if types.is_bool_dtype(dtype) or held == "boolean":
        return _as_floats(column) if column.hasnans else column.astype(bool)
    if types.is_integer_dtype(dtype) or held == "integer":
        exact = not column.hasnans and (
            column.empty or -(2**63) <= int(column.min()) <= int(column.max()) < 2**63
        )
        return column.astype(np.int64) if exact else _as_floats(column)
    if types.is_float_dtype(dtype) or held in _NUMBER_OBJECTS:
        return _as_floats(column)
    return column


def _as_floats(column: pd.Series) -> pd.Series:
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return pd.Series(column.to_numpy(np.float64, na_value=np.nan), column.index, name=column.name)


def is_tame(values: Floats) -> bool:
    """A one-pass test that all values are finite, and far from overflowing when squared."""
    with np.errstate(all="ignore"):
        return bool(np.abs(np.einsum("i,i", *[values.ravel("K")] * 2)) < 1e280)


def check_finite(numbers: Floats, what: str) -> None:
    """Refuse infinities, and values whose squares would be infinite."""
    if not is_tame(numbers) and (np.abs(numbers) >= 1e140).any():
        raise MolarError(
            f"{what} has {count((np.abs(numbers) >= 1e140).sum(), 'infinite or enormous value')}. "
            "Mend them, or replace them with NaN to have those rows dropped."
        )


def tame_columns(columns: Mapping[Hashable, Floats]) -> set[Hashable]:
    """Return the names of the columns that pass `is_tame`."""
    passed = run_all(is_tame, list(columns.values()), sum(map(len, columns.values())))
    return set(itertools.compress(columns, passed))


def is_missing(column: pd.Series) -> Bools:
    """Flag missing values, counting an Arrow NaN, which pandas may not."""
    if types.is_float_dtype(column.dtype):
        values = plain(column).to_numpy()
        return np.zeros(len(values), dtype=bool) if is_tame(values) else np.isnan(values)
    return column.isna().to_numpy()


def is_blank(value: Any) -> bool:
    """Whether a cell holds only white space, or nothing."""
    return isinstance(value, str) and _BLANK.fullmatch(value) is not None


def without_blanks(column: pd.Series) -> pd.Series:
    """Make the cells that hold only white space missing."""
    if column.dtype.kind not in "OU":
        return column
    try:
        blanks = [value for value in column.unique().tolist() if is_blank(value)]
    except (TypeError, NotImplementedError):  # it holds lists
        return column
    return column.mask(column.isin(blanks)) if blanks else column


def take_rows(column: pd.Series, rows: Ints | None) -> pd.Series:
    """Select rows by position (None for all) and forget the index."""
    values = column.array if rows is None else column.array.take(rows)
    return pd.Series(values, name=column.name, copy=False, dtype=column.dtype)


def unstrided(columns: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """Copy columns that are views of a row-major matrix, a cache-sized block of rows at a time.

    Each pass over such a column would otherwise read the whole matrix.
    """
    views = {
        name: values
        for name, column in columns.items()
        if isinstance(column, pd.Series) and column.dtype == np.float64
        if (values := column.to_numpy()).strides[0] > 4 * values.itemsize
    }
    if len(views) < 4:
        return dict(columns)
    copies = np.empty((len(views), len(next(iter(views.values())))))
    step = max(2**17 // len(views), 1024)
    for start in range(0, copies.shape[1], step):
        for copy, view in zip(copies, views.values(), strict=True):
            copy[start : start + step] = view[start : start + step]
    pairs = zip(views, copies, strict=True)
    return dict(columns) | {name: pd.Series(copy, name=name, copy=False) for name, copy in pairs}


def is_number(value: Any) -> bool:
    """Whether the value is one real number: Python's, numpy's, or an array without axes."""
    if isinstance(value, np.ndarray | np.generic):
        return value.ndim == 0 and value.dtype.kind in "biuf"
    return isinstance(value, int | float)


def per_row(frame: pd.DataFrame, value: Any, argument: str) -> pd.Series:
    """Resolve a column name or an array to one value per row; a Series aligns by its index."""
    if isinstance(value, str):
        return get_column(frame, value, argument)
    if isinstance(value, pd.Series):
        return _aligned(value, frame.index, argument)
    if hasattr(value, "to_pandas"):
        value = value.to_pandas()
    if not isinstance(value, list | tuple | pd.Index) and np.ndim(value) != 1:
        if np.shape(value) != (len(frame), 1):
            raise MolarError(
                f"{argument} must be a column name or one value per row, "
                f"not {type(value).__name__} of shape {np.shape(value)}."
            )
        value = np.asarray(value)[:, 0]
    if len(value) != len(frame):
        raise MolarError(
            f"{argument} has {count(len(value), 'value')} but the data have "
            f"{count(len(frame), 'row')}. Give one value per row, or a column name."
        )
    return pd.Series(value, copy=False).rename(argument)


def _aligned(values: pd.Series, index: pd.Index, argument: str) -> pd.Series:
    if values.index.equals(index):
        return values
    if values.index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    raise MolarError(
        f"The index of {argument} does not match the index of the data. Pass a column name, "
        f"or {argument}.to_numpy() to match rows by position."
    )


def as_numbers(column: pd.Series, what: str) -> Floats:
    """Return float64 values, or name the values that are not numbers."""
    column = plain(column)
    if column.dtype.kind in "fib":
        return column.to_numpy(np.float64)
    if column.dtype.kind in "mMc":
        raise MolarError(f"{what} holds {column.dtype} values. Convert them to real numbers first.")
    column = without_blanks(column).astype(object)
    numbers = pd.to_numeric(column.where(column.notna(), np.nan), errors="coerce")
    unreadable = column[numbers.isna() & column.notna()]
    if len(unreadable):
        raise MolarError(
            f"{what} must hold numbers, but holds {name_some(unreadable.astype(str).unique(), 3)}. "
            "Convert it first, for example with pd.to_numeric."
        )
    return numbers.to_numpy(np.float64)


def select_subset(frame: pd.DataFrame, subset: Any) -> Bools:
    """Resolve `subset` (a mask, a boolean column's name, or index labels) to a mask."""
    if isinstance(subset, slice):
        position = pd.Series(np.arange(len(frame)), frame.index)
        return position.isin(position.loc[subset]).to_numpy()
    if not isinstance(subset, str) and np.ndim(subset) == 0:
        raise MolarError("subset must be a boolean mask, a boolean column's name or index labels.")
    if isinstance(subset, str) or types.infer_dtype(pd.Series(subset), skipna=True) == "boolean":
        mask = per_row(frame, subset, "subset")
        if types.infer_dtype(mask, skipna=True) != "boolean":
            raise MolarError(f"The subset column {quote(subset)} must hold True and False.")
        return mask.to_numpy(dtype=bool, na_value=False)
    labels = pd.Index(subset)
    unknown = labels[~labels.isin(frame.index)]
    if len(unknown):
        raise MolarError(
            f"subset names {name_some(unknown)}, not in the index of the data. "
            "Pass index labels or a boolean mask."
        )
    if not labels.is_unique and frame.index.is_unique:
        raise MolarError("subset repeats index labels. If it is a 0/1 mask, use .astype(bool).")
    return np.asarray(frame.index.isin(labels))
