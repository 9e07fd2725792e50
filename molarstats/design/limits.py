"""Refuse, before allocating it, a model that cannot fit in memory."""

import contextlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import patsy

from molarstats.design.factors import Factor
from molarstats.errors import MolarError, quote

_SHARE_OF_MEMORY = 0.75
_ASSUMED_MEMORY = 16e9
_DESIGN_COPIES = 2
_INFORMATION_COPIES = 6
_MOST_LEVELS_OF_AN_IDENTIFIER = 1000


@dataclass(frozen=True)
class Size:
    """How much data a model has, and the bytes that the caller allows it."""

    n_rows: int
    n_groups: int
    limit: float | None = None
    holds_rows: bool = True


def check_formula_size(terms: Sequence[patsy.Term], factors: Sequence[Factor], size: Size) -> None:
    """Check the size from the factors' levels alone, since even their contrasts may be huge."""
    sizes = {f.expression.code: len(f.levels) if f.levels else f.width for f in factors}
    present = {frozenset(factor.code for factor in term.factors) for term in terms}
    categorical = {f.expression.code for f in factors if f.levels}
    widths = {
        codes: math.prod(sizes[c] - (c in categorical and codes - {c} in present) for c in codes)
        for codes in present
    }
    widest = max(widths, key=lambda codes: widths[codes])
    n_terms = sum(widths.values())
    cause = ""
    if widest & categorical:
        cause = (
            f" The likely cause is {quote(':'.join(sorted(widest)))}, a factor that makes "
            f"{widths[widest]:,} columns: if it is an identifier, remove it from the formula; "
            "if it is a number stored as text, convert it."
        )
    looks_like_identifier = any(
        sizes[code] > max(_MOST_LEVELS_OF_AN_IDENTIFIER, size.n_rows / 2) for code in categorical
    )
    check_size(size, n_terms, cause, refuse=looks_like_identifier)


def check_size(size: Size, n_terms: int, cause: str = "", refuse: bool = False) -> None:
    """Raise if a fit needs more than its limit, or if `refuse` and no limit was given."""
    n_rows, n_groups, limit = size.n_rows * size.holds_rows, size.n_groups, size.limit
    if limit is not None and not (isinstance(limit, Real) and limit > 0):
        raise MolarError(f"memory_limit={limit!r} must be a number of bytes, such as 64e9.")
    design, information = 8.0 * n_rows * n_terms, 8.0 * n_groups * n_terms**2
    needed = _DESIGN_COPIES * design + _INFORMATION_COPIES * information
    allowed = _SHARE_OF_MEMORY * _machine_memory() if limit is None else limit
    if needed > allowed or (refuse and limit is None):
        verdict = (
            f"over the limit of {_bytes(allowed)}"
            if needed > allowed
            else "and has nearly a term for every row"
        )
        raise MolarError(
            f"This model needs about {_bytes(needed)} of memory, {verdict}: {n_rows:,} rows by "
            f"{n_terms:,} terms make a design of {_bytes(design)}, and {n_groups:,} groups make "
            f"information arrays of {_bytes(information)}.{cause} "
            "To go ahead anyway, raise memory_limit= (in bytes)."
        )


def _machine_memory() -> float:
    memory = _ASSUMED_MEMORY
    with contextlib.suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ValueError, OSError):  # a container may be allowed less
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


def _bytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e8 else f"{n_bytes / 1e6:,.3g} MB"
