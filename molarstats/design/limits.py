"""Refuse, before allocating it, a model that cannot fit in memory."""

import contextlib
import math
import os
import sys
from dataclasses import dataclass
from numbers import Real

from molarstats.design.cgroups import cgroup_limit
from molarstats.errors import MolarError

_SHARE_OF_MEMORY = 0.75
_ASSUMED_MEMORY = 16e9
_SURELY_THERE = 1e6  # bytes; asking the system would take as long as so small a fit
_DESIGN_COPIES = 2
_INFORMATION_COPIES = 6


@dataclass(frozen=True)
class Size:
    """How much data a model has, and the bytes that the caller allows it.

    `height` is the equations that each group keeps, where that may be fewer than the terms.
    """

    n_rows: int
    n_groups: int
    limit: float | None = None
    holds_rows: bool = True
    height: float = math.inf


def least_size(n_rows: int, n_groups: int, limit: float | None) -> Size:
    """Before the method is known: some keep no more equations than a group has rows."""
    return Size(n_rows, n_groups, limit, height=n_rows / max(n_groups, 1))


def check_size(size: Size, n_terms: int, cause: str = "", refuse: bool = False) -> None:
    """Raise if a fit needs more than its limit, or if `refuse` and no limit was given."""
    n_rows, n_groups, limit = size.n_rows * size.holds_rows, size.n_groups, size.limit
    if limit is not None and not (isinstance(limit, Real) and limit > 0):
        raise MolarError(f"memory_limit={limit!r} must be a number of bytes, such as 64e9.")
    design = 8.0 * n_rows * n_terms
    information = 8.0 * n_terms * max(n_groups * min(size.height, n_terms), n_terms)
    needed = _DESIGN_COPIES * design + _INFORMATION_COPIES * information
    if needed < _SURELY_THERE and limit is None and not refuse:
        return
    allowed = allowed_memory() if limit is None else limit
    if needed > allowed or (refuse and limit is None):
        verdict = (
            f"over the limit of {in_bytes(allowed)}"
            if needed > allowed
            else "and has nearly a term for every row"
        )
        raise MolarError(
            f"This model needs about {in_bytes(needed)} of memory, {verdict}: {n_rows:,} rows by "
            f"{n_terms:,} terms make a design of {in_bytes(design)}, and {n_groups:,} groups make "
            f"information arrays of {in_bytes(information)}.{cause} "
            "To go ahead anyway, raise memory_limit= (in bytes)."
        )


def allowed_memory() -> float:
    """The bytes that a model may take, unless the caller says otherwise."""
    memory = _ASSUMED_MEMORY
    with contextlib.suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return _SHARE_OF_MEMORY * min(memory, cgroup_limit(), _address_space_limit())


def _address_space_limit() -> float:
    """What ``ulimit -v`` allows, which some batch systems set in place of a control group."""
    if sys.platform != "linux":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def in_bytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e8 else f"{n_bytes / 1e6:,.3g} MB"
