"""Run independent numpy tasks on a few threads. Results do not depend on how many."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_MOST_THREADS = 4  # the work is bound by memory, which more threads do not speed up
_FEWEST_VALUES = 2**19


def run_all(task: Callable[[Item], Answer], items: Sequence[Item], n_values: int) -> list[Answer]:
    """Call `task` on every item; in parallel if together they touch enough values to pay."""
    n_threads = min(_threads_allowed(), len(items)) if n_values >= _FEWEST_VALUES else 1
    if n_threads <= 1:
        return [task(item) for item in items]
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(task, items))


def _threads_allowed() -> int:
    if threading.current_thread() is not threading.main_thread():
        return 1  # the caller, or Dask, already runs in parallel
    limit = os.environ.get("OMP_NUM_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, int(limit) if limit.isdigit() else _MOST_THREADS, _MOST_THREADS)
