"""Labels that must mean the same in every partition, though no partition sees the others."""

import datetime
import decimal
from collections.abc import Hashable, Set
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Ints
from molarstats.errors import quote, warn

_LARGEST_EXACT = {"float16": 2**11, "float32": 2**24, "float64": 2**53}


def label_keys(column: pd.Series) -> Ints:
    """Give labels the same integer if they are equal, as 3 and 3.0 are. None may be missing."""
    codes, labels = pd.factorize(column)
    texts = np.array([_spelling(label) for label in labels.tolist()], dtype=object)
    return np.asarray(pd.util.hash_array(texts, categorize=False).view(np.int64)[codes])


def label_kinds(column: pd.Series) -> frozenset[str]:
    """Say which of "text", "numbers" and "rounded" (too long for their floats) a column holds."""
    present = column.dropna()
    if isinstance(present.dtype, pd.CategoricalDtype):
        present = present.astype(present.dtype.categories.dtype)
    held = pd.api.types.infer_dtype(present) if len(present) else "empty"
    if held == "floating":
        exact = _LARGEST_EXACT.get(str(present.dtype).lower(), _LARGEST_EXACT["float64"])
        return frozenset({"rounded" if present.abs().max() > exact else "numbers"})
    return frozenset({"string": ["text"], "integer": ["numbers"]}.get(held, []))


def warn_of_drift(kinds: Set[str], name: Hashable) -> None:
    """Warn where no comparison can tell which labels of different partitions are the same."""
    if "text" in kinds and len(kinds) > 1:
        warn(
            f"{quote(name)} holds text in some partitions and numbers in others, and '3' is kept "
            "apart from 3. If they are the same, give the reader a dtype= for that column."
        )
    elif kinds >= {"numbers", "rounded"}:
        warn(
            f"{quote(name)} holds floats in some partitions, which have rounded its long "
            "identifiers. Read it as text, or with the dtype 'Int64'."
        )


def _spelling(label: Any) -> str:
    if isinstance(label, str):
        return f"'{label}"
    if isinstance(label, tuple):
        return repr(tuple(map(_spelling, label)))
    if isinstance(label, Real | decimal.Decimal | np.bool_):
        number: Any = label
        is_whole = np.isfinite(float(number)) and number % 1 == 0
        return str(int(number) if is_whole else float(number))
    if isinstance(label, datetime.date | np.datetime64):
        moment = pd.Timestamp(label)
        return str(moment.tz_convert("UTC") if moment.tz else moment)
    return str(label)
