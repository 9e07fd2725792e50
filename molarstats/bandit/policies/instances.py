"""Instances' labels, and the slots in which a bandit keeps them."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Ints
from molarstats.bandit.learning.beliefs import NEWCOMER
from molarstats.design.labels import sort_order
from molarstats.errors import MolarError, quote

Slots = dict[Hashable, int]  # in order of first reward


def slot_of(slots: Slots, instance: Any) -> int:
    """Check a label. One that has had no reward gets the newcomer's slot."""
    try:
        slot = slots.get(instance, NEWCOMER)
    except TypeError as error:
        raise MolarError(
            f"instance={quote(instance)} is not a label. Use text, a number or a tuple."
        ) from error
    if slot == NEWCOMER and pd.isna(instance) is True:
        raise MolarError("instance is missing. Give each instance a label.")
    return slot


def as_typed(label: Any) -> Any:
    """A label with numpy's numbers and text as Python's, so that it never prints as np.int64(3)."""
    if type(label) is tuple:
        return tuple(map(as_typed, label))
    is_numpy = isinstance(label, np.integer | np.floating | np.str_ | np.bool_)
    return label.item() if is_numpy else label


def in_order(instances: Iterable[Hashable]) -> tuple[pd.Index, Ints]:
    """Distinct labels sorted, and the place that each had."""
    labels = pd.Index(list(map(as_typed, instances)), tupleize_cols=False, name="instance")
    order = sort_order(labels)
    return labels[order], order


def by_instance(labels: Any, inner: pd.Index) -> pd.MultiIndex:
    """Each label with each of `inner`, in the order given. Labels need not be comparable."""
    codes, distinct = pd.Index(list(labels), tupleize_cols=False).factorize()
    pairs = [codes.repeat(len(inner)), np.tile(np.arange(len(inner)), len(codes))]
    distinct = pd.Index(list(map(as_typed, distinct)), tupleize_cols=False)
    return pd.MultiIndex([distinct, inner], pairs, names=["instance", inner.name])
