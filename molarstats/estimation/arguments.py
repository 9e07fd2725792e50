"""Checks of single arguments: numbers, and values by group."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.design.labels import match_labels
from molarstats.errors import MolarError, name_some, quote


def as_scalar(value: Any) -> Any:
    """Take the number out of an array without dimensions."""
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def number(argument: str, value: Any, lowest: float, highest: float, ends: str) -> float:
    """Check a number against an interval whose `ends` are written as in mathematics."""
    value = as_scalar(value)
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not _within(float(value), lowest, highest, ends):
        raise MolarError(
            f"{argument}={value!r} must be a number in {ends[0]}{lowest:g}, {highest:g}{ends[1]}."
        )
    return float(value)


def whole_number(argument: str, value: Any, lowest: int) -> int:
    value = as_scalar(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise MolarError(f"{argument}={value!r} must be a whole number of at least {lowest}.")
    return int(value)


def per_group(argument: str, value: Any, labels: pd.Index, ends: str) -> Floats:
    """Resolve a number, a mapping by label, or an array in the groups' order to (M,)."""
    if isinstance(value, Mapping | pd.Series):
        keys, numbers = list(value.keys()), [number for _, number in value.items()]
        position = match_labels(labels, keys)
        if (position < 0).any():
            raise MolarError(
                f"{argument} has no value for {name_some(labels[position < 0])}. "
                "Give one for every group."
            )
        value = [numbers[i] for i in position]
    try:
        values = np.array(np.broadcast_to(np.asarray(value, dtype=float), len(labels)))
        if np.shape(value) == (1,) != values.shape:
            raise ValueError
    except (TypeError, ValueError) as error:
        raise MolarError(
            f"{argument} must be numbers: a dict or Series by group, or one value for each of "
            f"the {len(labels):,} groups."
        ) from error
    if (wrong := np.flatnonzero(~_within(values, 0, np.inf, ends))).size:
        raise MolarError(
            f"{argument} is {values[wrong[0]]:g} for group {quote(labels[wrong[0]])}, "
            f"but must be in {ends[0]}0, inf{ends[1]}."
        )
    return values


def _within(value: Any, lowest: float, highest: float, ends: str) -> Any:
    above = value >= lowest if ends[0] == "[" else value > lowest
    return above & (value <= highest if ends[1] == "]" else value < highest)
