"""Group labels and factor levels: coding, ordering, and spotting labels that are probably typos."""

import contextlib
import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Ints
from molarstats.design.frames import get_column, is_blank, per_row, plain
from molarstats.errors import MolarError, name_some, quote, suggest, warn

_NUMBER = re.compile(r"[-+\u2212(]?\s*[$€£]?\s*[-+]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£)]?")
_NUMBER_WITH_UNIT = re.compile(
    r"([^\w\s]{0,2} ?|[A-Z]{3} )[-+]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\D{0,6}"
)
_DATE = re.compile(r"(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/])\d\d?\3(\d\d){1,2})([ T]\d\d?:\d\d.*)?")
_DATE_TYPES = (
    datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64, np.timedelta64,
)  # fmt: skip
_MOST_NUMERIC_LOOKING_LEVELS = 10


def factorize(column: pd.Series, what: str) -> tuple[Ints, pd.Index]:
    """Code a column by its sorted distinct values (a categorical's own order); missing is -1."""
    if column.dtype == np.int64 and len(column):
        numbers = column.to_numpy()
        lowest = int(numbers.min())
        if int(numbers.max()) - lowest < len(numbers):
            return _factorize_by_counting(numbers, lowest)
    try:
        codes, values = pd.factorize(column)
    except TypeError as error:
        raise MolarError(f"{what} holds lists or other unhashable values. Use tuples.") from error
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = np.argsort(values.codes)
        values = values.categories[values.codes]
    else:
        order = sort_order(values)
    position = np.full(len(order) + 1, -1)
    position[order] = np.arange(len(order))
    return position[codes], values[order]


def _factorize_by_counting(numbers: Ints, lowest: int) -> tuple[Ints, pd.Index]:
    """For whole numbers in a short range, which need no hashing."""
    offsets = numbers - lowest
    present = np.bincount(offsets) > 0
    codes = offsets if present.all() else (np.cumsum(present) - 1)[offsets]
    return codes, pd.Index(np.flatnonzero(present) + lowest)


def sort_order(labels: pd.Index) -> Ints:
    """Order labels, by kind first where they cannot be compared."""
    try:
        return np.asarray(labels.argsort())
    except TypeError:
        return np.array(sorted(range(len(labels)), key=lambda i: _sort_key(labels[i])), dtype=int)


def _sort_key(label: Any) -> tuple[str, Any]:
    if isinstance(label, Real):
        return "", label
    if isinstance(label, tuple):
        return "tuple", tuple(map(_sort_key, label))
    return type(label).__name__, str(label)


def group_columns(frame: pd.DataFrame, groups: Any) -> tuple[list[pd.Series], tuple[Hashable, ...]]:
    """Resolve `groups` to its columns, and to their names where it gave names."""
    if groups is None:
        raise MolarError("groups is missing. Name the column that says which group a row is in.")
    if isinstance(groups, np.generic):
        groups = groups.item()
    if isinstance(groups, str | int):
        names: tuple[Hashable, ...] = (groups,)
    elif isinstance(groups, list | tuple) and _names_columns(frame, groups):
        names = tuple(groups)
    elif isinstance(groups, pd.DataFrame):
        return [per_row(frame, groups[name], "groups") for name in groups], ()
    else:
        return [per_row(frame, groups, "groups")], ()
    return [named_column(frame, name, "groups") for name in names], names


def named_column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Return a column, or else the level of the index that has this name."""
    if name not in frame.columns and name in frame.index.names:
        return frame.index.get_level_values(name).to_series()
    return get_column(frame, name, role)


def _names_columns(frame: pd.DataFrame, groups: Sequence[Any]) -> bool:
    if not groups or not all(isinstance(name, str) for name in groups):
        return False
    if len(groups) == len(frame):  # it could also be one label per row
        return all(name in frame.columns for name in groups) and len(set(groups)) == len(groups)
    return len(groups) <= len(frame.columns)


def encode_groups(columns: list[pd.Series], role: str = "group") -> tuple[Ints, pd.Index]:
    """Code each row's group (-1 where a label is missing) and return the sorted labels."""
    coded = []
    for column in columns:
        # Whole numbers must not pass through floats, which merge long identifiers.
        codes, labels = factorize(column, f"The {role} column {quote(column.name)}")
        labels = pd.Index(plain(labels.to_series()), tupleize_cols=False)
        is_void = labels.isna()  # pandas takes an Arrow NaN for a value
        if labels.dtype.kind in "OU":
            is_void = is_void | np.array([is_blank(x) for x in labels.tolist()], dtype=bool)
        if is_void.any():
            places = np.where(is_void, -1, np.cumsum(~is_void) - 1)
            codes = np.append(places, -1)[codes]
            labels = labels[~is_void]
        coded.append((codes, labels.rename(column.name)))
    if len(coded) == 1:
        return coded[0]
    complete = np.all([codes >= 0 for codes, _ in coded], axis=0)
    combined = np.zeros(complete.sum(), dtype=np.int64)
    for codes, labels in coded:
        combined, distinct = factorize(pd.Series(combined * len(labels) + codes[complete]), role)
    examples = np.empty(len(distinct), dtype=np.intp)  # one row of each combination
    examples[combined] = np.flatnonzero(complete)
    row_codes = np.full(len(complete), -1)
    row_codes[complete] = combined
    levels = [labels[codes[examples]] for codes, labels in coded]
    return row_codes, pd.MultiIndex.from_arrays(levels)


def match_labels(labels: Iterable[Any], known: Iterable[Any]) -> Ints:
    """Find each label among the known ones (-1 if absent), across dtypes of the same value."""
    known = list(known)
    position = {label: i for i, label in enumerate(known)}
    labels = list(labels)
    found = np.array([position.get(label, -1) for label in labels], dtype=int)
    if (found < 0).any():
        by_text = {_as_text(label): i for i, label in enumerate(known)}
        found[found < 0] = [by_text.get(_as_text(labels[i]), -1) for i in np.flatnonzero(found < 0)]
    return found


def _as_text(label: Any) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_as_text, label))
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    return str(label).removesuffix(" 00:00:00")


def locate(label: Any, labels: Iterable[Any], kind: str) -> int:
    """Return the position of one group or term, or suggest the nearest."""
    labels = list(labels)
    position = int(match_labels([tuple(label) if isinstance(label, list) else label], labels)[0])
    if position < 0:
        raise MolarError(
            f"There is no {kind} {quote(label)}.{suggest(label, labels)} "
            f"The {kind}s are {name_some(labels)}."
        )
    return position


def warn_of_lookalikes(labels: Iterable[Any], what: str) -> None:
    """Warn of labels that differ only by case, spaces, Unicode form or type."""
    spellings = defaultdict(list)
    for label in labels:
        spellings[_appearance(str(label))].append(label)
    twins = [label for found in spellings.values() if len(found) > 1 for label in found]
    if twins:
        hidden = [ascii(str(label)) for label in twins[:6] if not str(label).isascii()]
        normalize = ".str.normalize('NFKC')" * bool(hidden)
        warn(
            f"{what} has values that differ only by case, surrounding spaces or type"
            f"{', or in Unicode form' * bool(hidden)}: {name_some(twins, 6)}"
            + (f" (spelt out, {', '.join(hidden)})" if hidden else "")
            + ". They are kept apart; if they are the same, clean the column first, for example "
            f"with {normalize}.str.strip().str.lower()."
        )


def warn_of_lookalike_groups(indexes: Iterable[pd.Index], role: str = "group") -> None:
    """Check each column behind some groupings' labels, once."""
    levels = {
        level.name: level
        for labels in indexes
        for level in (labels.levels if isinstance(labels, pd.MultiIndex) else [labels])
    }
    for name, level in levels.items():
        if level.dtype.kind not in "iufMb":
            warn_of_lookalikes(level, f"The {role} column {quote(name)}")


def _appearance(text: str) -> str:
    """What is left of a label without its case, invisible characters and choice of code points."""
    if not text.isascii():
        visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
        text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", visible).casefold())
    return text.strip().casefold()


def warn_of_dates(levels: Sequence[Any], code: str) -> None:
    """Warn that dates, times or periods held as objects or text get a dummy each."""
    dates = [
        level
        for level in levels
        if isinstance(level, _DATE_TYPES) or (isinstance(level, str) and _DATE.fullmatch(level))
    ]
    if len(dates) > max(len(levels) / 2, 1):
        warn(
            f"{quote(code)} holds dates, times or periods, such as {quote(dates[0])}, and makes a "
            f"factor with {len(levels):,} levels. For a trend convert it to a number (days since "
            f"a start); write C({code}) if one level per value is meant."
        )


@contextlib.contextmanager
def naming_stray_text(columns: Mapping[Any, Any], has_rows: bool = True) -> Iterator[None]:
    """Add to an error about a column of numbers the few rows of text that caused it."""
    try:
        yield
    except MolarError as error:
        notes = [
            note
            for name, column in columns.items()
            if isinstance(column, pd.Series) and column.dtype.kind in "OU"
            if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", str(error))
            if (note := _stray_text(column, name, has_rows))
        ]
        if not notes:
            raise
        raise MolarError(
            f"{error} {' '.join(notes[:3])} If that is a row of units or a repeated header, drop "
            "it, and then convert with pd.to_numeric."
        ) from error


def _stray_text(column: pd.Series, name: Hashable, has_rows: bool) -> str:
    column = column.dropna().astype(str)
    strays = column[pd.to_numeric(column, errors="coerce").isna()]
    if not 0 < len(strays) < len(column) / 2:
        return ""
    where = f", first in the row labelled {quote(strays.index[0])}" * has_rows
    return f"Among its numbers {quote(name)} holds {name_some(strays.unique(), 3)}{where}."


def check_not_numbers_as_text(levels: Sequence[Any], code: str) -> None:
    """Stop a numeric column that arrived as text from quietly becoming a factor."""
    text = [level for level in levels if isinstance(level, str)]
    # "12 kg" is a number if there are many like it; among a few levels, "1st" is just a name.
    patterns = [_NUMBER] + [_NUMBER_WITH_UNIT] * (len(levels) > 2 * _MOST_NUMERIC_LOOKING_LEVELS)
    words = [level for level in text if not any(p.fullmatch(level.strip()) for p in patterns)]
    numbers = len(levels) - len(words)
    if not text or numbers <= len(words) or not all(isinstance(x, str | Real) for x in levels):
        return
    message = (
        f"{quote(code)} is text that looks like numbers ({name_some([*words[:2], *text[:2]])}) and "
        f"makes a factor with {len(levels):,} levels. Convert it with pd.to_numeric, after mending "
        f"decimal commas, units and stray words; or write C({code}) if it is a factor."
    )
    if numbers > _MOST_NUMERIC_LOOKING_LEVELS:
        raise MolarError(message)
    warn(message)
