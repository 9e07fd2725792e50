"""Python values as JSON, keeping their types. Whatever JSON lacks becomes {tag: payload}."""

import datetime
import decimal
import math
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from molarstats.errors import MolarError

# Tag: type, and how to make one from its text. Subclasses come before their parents.
_FROM_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
    "float": (float, float),
}


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return JSON for `value`, moving numeric arrays to the end of `arrays`."""

    def each(items: Any) -> list[Any]:
        return [encode(item, arrays) for item in items]

    value = _without_numpy_type(value)
    if _is_json_already(value):
        return value
    if isinstance(value, np.ndarray):
        return _encode_array(value, arrays)
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple):
        return {"tuple": each(value)}
    if isinstance(value, dict):
        if all(type(key) is str for key in value):
            return {"fields": {key: encode(item, arrays) for key, item in value.items()}}
        return {"mapping": each(value.items())}
    if isinstance(value, pd.Index):
        levels = [each(value.get_level_values(n)) for n in range(value.nlevels)]
        return {"index": [levels, each(value.names), isinstance(value, pd.MultiIndex)]}
    if isinstance(value, pd.Interval):
        return {"interval": each([value.left, value.right, value.closed])}
    return _encode_scalar(value)


def _without_numpy_type(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return pd.Index([value])[0]
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.generic):
        return value.item()
    return value


def _is_json_already(value: Any) -> bool:
    if type(value) is float:
        return math.isfinite(value)
    return value is None or type(value) in (bool, int, str)


def _encode_array(array: np.ndarray, arrays: list[np.ndarray]) -> dict[str, Any]:
    if array.dtype.kind not in "biuf":
        return {"objects": encode(array.tolist(), arrays)}
    if array.dtype.kind == "f":
        array = array.astype(np.float64, copy=False)
    arrays.append(array)
    return {"array": len(arrays) - 1}


def _encode_scalar(value: Any) -> dict[str, Any]:
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", getattr(value.tz, "zone", None))
        return {"timestamp": [value.isoformat(), zone, value.unit]}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [pd.Timedelta(value).value, pd.Timedelta(value).unit]}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    for tag, (kind, _) in _FROM_TEXT.items():
        if isinstance(value, kind):
            return {tag: str(value)}
    raise MolarError(
        f"The label {value!r}, a {type(value).__name__}, cannot be saved. Use text, numbers, "
        "dates or tuples of them as labels and levels."
    )


def decode(stored: Any, read_array: Callable[[int], np.ndarray]) -> Any:
    """Invert `encode`."""
    if isinstance(stored, list):
        return [decode(item, read_array) for item in stored]
    if not isinstance(stored, dict):
        return stored
    [(tag, payload)] = stored.items()
    if tag == "array":
        return read_array(payload)
    if tag == "fields":
        return {key: decode(item, read_array) for key, item in payload.items()}
    builders: dict[str, Callable[[Any], Any]] = {
        "objects": lambda items: np.array(items, dtype=object),
        "tuple": tuple,
        "mapping": dict,
        "bytes": bytes.fromhex,
        "index": lambda parts: _index(*parts),
        "timestamp": lambda parts: _timestamp(*parts),
        "timedelta": lambda parts: pd.Timedelta(parts[0]).as_unit(parts[1]),
        "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
        "interval": lambda parts: pd.Interval(*parts),
    }
    build = builders[tag] if tag in builders else _FROM_TEXT[tag][1]
    if isinstance(payload, dict):  # an array would be turned into as many Python objects
        raise ValueError(f"its {tag} is not one")
    return build(decode(payload, read_array))


def _index(levels: list[list[Any]], names: list[Any], is_multi: bool) -> pd.Index:
    indexes = [pd.Index(level, tupleize_cols=False) for level in levels]
    if is_multi:
        return pd.MultiIndex.from_arrays(indexes, names=names)
    return indexes[0].rename(names[0])


def _timestamp(text: str, zone: str | None, unit: str) -> pd.Timestamp:
    moment = pd.Timestamp(text).as_unit(unit)
    return moment.tz_convert(zone) if zone else moment
