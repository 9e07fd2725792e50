"""Small tools for building Dask graphs."""

from collections.abc import Callable
from functools import partial
from typing import Any

from molarstats.errors import import_extra
from molarstats.progress import track_dask

_FAN_IN = 4


def delayed(function: Callable[..., Any]) -> Any:
    return import_extra("dask", "dask", "A Dask frame").delayed(function)


def partitions_of(frame: Any) -> list[Any]:
    """One task a partition. Left to itself, Dask 2024 turns all objects into text at this step."""
    config = import_extra("dask", "dask", "A Dask frame").config
    with config.set({"dataframe.convert-string": False}):
        return list(frame.to_delayed())


def compute_all(tasks: list[Any], progress: bool | None = None) -> list[Any]:
    """Run tasks on the active scheduler."""
    with track_dask("Reading partitions", progress):
        return list(import_extra("dask", "dask", "A Dask frame").compute(*tasks))


def merge_all(merge: Callable[..., Any], tasks: list[Any], progress: bool | None) -> Any:
    """Merge results in a tree on the workers, and fetch only its root. None is left out."""
    step = delayed(partial(_merge_present, merge))
    while len(tasks) > 1:
        tasks = [step(*tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
    return compute_all(tasks, progress)[0]


def _merge_present(merge: Callable[..., Any], *results: Any) -> Any:
    present = [result for result in results if result is not None]
    return merge(*present) if present else None


def constant(value: Any) -> Any:
    """Put a value into the graph once, boxed so that Dask does not take it apart."""
    return delayed(_Box.open)(_Box(value))


class _Box:
    def __init__(self, value: Any) -> None:
        self._value = value

    def open(self) -> Any:
        return self._value
