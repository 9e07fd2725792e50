"""Hold a file's content to the rules of `layout`, before anything is built from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from molarstats.storage.layout import RECORDS, SEPARATE

# The dtypes of each kind, and the test that each value must pass.
KINDS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "bool": ("b", lambda x: True),
    "count": ("iu", lambda x: x >= 0),
    "float": ("fiu", lambda x: True),
    "finite": ("fiu", np.isfinite),
    "triangular": ("f", lambda x: np.isfinite(x) & (x == np.triu(x))),
    "unsigned": ("fiu", lambda x: x >= 0),
    "size": ("fiu", lambda x: (x >= 0) & (x < np.inf)),
    "positive": ("fiu", lambda x: (x > 0) & (x < np.inf)),
}
_PLAIN: dict[str, type] = {
    "none": type(None),
    "text": str,
    "list": list,
    "tuple": tuple,
    "dict": dict,
}


@dataclass(frozen=True)
class Outline:
    """An array that has not been read."""

    shape: tuple[int, ...]
    dtype: np.dtype


def check(kind: str, content: dict[str, Any]) -> int:
    """Raise ValueError at the first field that breaks a rule. Returns the bytes accounted for."""
    if kind == "results":
        return _record(kind, content, _axes_of_results(content["schema"]), "")
    arguments = content["arguments"]
    n_vectors = arguments["n_arms"] if arguments["model"] == "P" else 1
    n_features = arguments["n_features"]
    axes = {"features": n_features, "width": n_features + 1, "vectors": n_vectors}
    return _record(kind, content, axes, "")


def _axes_of_results(schema: dict[str, Any]) -> dict[str, int]:
    n_terms = len(schema["columns"]) - len(schema["aliased"])
    if not len(schema["labels"]) or n_terms < 1:
        raise ValueError("it has no groups, or no terms")
    return {"groups": len(schema["labels"]), "terms": n_terms}


def _record(name: str, stored: dict[str, Any], axes: dict[str, int], path: str) -> int:
    axes = dict(axes) if name in SEPARATE else axes
    rules = RECORDS[name].items()
    return sum(
        _field(rule, stored[key], axes, f"{path}{key}") for key, rule in rules if key in stored
    )


def _field(rule: str, value: Any, axes: dict[str, int], path: str) -> int:
    for alternative in rule.split(" | "):
        kind, _, inside = alternative.removesuffix("]").partition("[")
        if kind in RECORDS and isinstance(value, dict):
            return _record(kind, value, axes, f"{path}.")
        if kind in _PLAIN and isinstance(value, _PLAIN[kind]):
            members = value.items() if inside and isinstance(value, dict) else ()
            return sum(_field(inside, member, axes, f"{path}.{key}") for key, member in members)
        if kind in KINDS and inside and isinstance(value, np.ndarray | Outline):
            return _array(kind, inside.split(", "), value, axes, path)
        if kind in KINDS and not inside and isinstance(value, int | float):
            is_huge = isinstance(value, int) and value > 2**63  # as a seed may be
            return _array(kind, [], np.asarray(2**63 if is_huge else value), axes, path)
    raise ValueError(f"{path} is not {rule.replace(' | ', ' or ')}")


def _array(
    kind: str, names: list[str], array: np.ndarray | Outline, axes: dict[str, int], path: str
) -> int:
    for name, length in zip(names, array.shape, strict=False):
        axes.setdefault(name, int(name) if name.isdigit() else length)
    if array.shape != tuple(axes.get(name) for name in names):
        wanted = ", ".join(
            f"{axes.get(name, '')} {name * (not name.isdigit())}".strip() for name in names
        )
        raise ValueError(f"{path} has the shape {array.shape}, not ({wanted})")
    dtypes, is_allowed = KINDS[kind]
    is_narrow = array.dtype.kind != "b" and array.dtype.itemsize < 4
    if array.dtype.kind not in dtypes or is_narrow:
        raise ValueError(f"{path} holds {array.dtype}")
    if isinstance(array, np.ndarray) and not np.all(is_allowed(array)):
        raise ValueError(f"{path} holds a value that is out of range")
    return math.prod(array.shape) * array.dtype.itemsize
