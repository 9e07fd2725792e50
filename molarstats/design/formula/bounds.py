"""Limits on a formula's size, each checked before the work that it bounds.

All lie far above real use, and keep a refusal to a second or two. docs/limits.md lists them.
"""

import ast
import math
from collections.abc import Sequence, Sized
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from molarstats.design import limits
from molarstats.design.formula import patsy_internals
from molarstats.errors import MolarError, count

MOST_CHARACTERS = 500_000
MOST_TERMS = 50_000
MOST_FACTORS_MULTIPLIED = 2_000_000  # over all products made in expanding, repeats included
MOST_NESTING = 100
MOST_OPERATORS_IN_A_ROW = 2_000
MOST_CROSSED_FACTORS = 10  # patsy tries every subset of a term's categorical factors
MOST_SUBSETS = 200_000
MOST_SPLINE_COLUMNS = 2_000
MOST_DEGREE = 19  # beyond this scipy's splev overruns a fixed array, and can crash Python
MOST_LEVELS = 1_000_000
MOST_BITS = 4_096  # of a Python integer; the largest float has 1,024

# For each function, its arguments that set a size: name, position, limit.
_SPLINE = (("df", 1, MOST_SPLINE_COLUMNS), ("knots", 2, MOST_SPLINE_COLUMNS))
_SIZES = (
    (patsy.builtins.bs, (*_SPLINE, ("degree", 3, MOST_DEGREE))),
    (patsy.builtins.cr, _SPLINE),
    (patsy.builtins.cc, _SPLINE),
    (patsy.builtins.C, (("levels", 2, MOST_LEVELS),)),
    (pd.cut, (("bins", 1, MOST_SPLINE_COLUMNS * 10),)),
    (pd.qcut, (("q", 1, MOST_SPLINE_COLUMNS * 10),)),
    (np.linspace, (("num", 2, 100 * MOST_LEVELS),)),
    (np.vander, (("N", 1, MOST_SPLINE_COLUMNS),)),
)


def check_depth(tree: ast.expr) -> None:
    """Bound the recursion that an expression takes. A run such as a + b + c takes none."""
    pending: list[tuple[ast.AST, int, int]] = [(tree, 0, 0)]
    while pending:
        node, depth, run = pending.pop()
        if depth > MOST_NESTING or run > MOST_OPERATORS_IN_A_ROW:
            raise too_deep()
        for child in ast.iter_child_nodes(node):
            in_run = isinstance(node, ast.BinOp) and child is node.left
            pending.append((child, depth + (not in_run), run + in_run))


def too_deep() -> MolarError:
    return MolarError(
        f"An expression in the formula nests too deeply: the limits are {MOST_NESTING} levels and "
        f"{MOST_OPERATORS_IN_A_ROW:,} operators in a row. Compute it as a column of the data."
    )


def check_call(function: Any, args: Sequence[Any], keywords: dict[str, Any], n_rows: int) -> None:
    """Refuse a spline, a list of levels or a set of bins that is too large to make."""
    width = 0.0
    for name, position, most in next((sizes for f, sizes in _SIZES if f is function), ()):
        size = _size(args[position] if position < len(args) else keywords.get(name))
        if size > most:
            raise MolarError(f"its {name} is over the limit of {most:,}. Ask for less.")
        width = max(width, size * (most == MOST_SPLINE_COLUMNS))
    if function is patsy.builtins.te:
        width = math.prod(np.shape(part)[1] if np.ndim(part) == 2 else 1 for part in args)
        if width > MOST_SPLINE_COLUMNS:
            raise MolarError(
                f"it makes {count(width, 'column')}, over the limit of {MOST_SPLINE_COLUMNS:,}. "
                "Lower each df."
            )
    needed = 16.0 * width * n_rows  # the columns and one copy
    if needed > 1e8 and needed > limits.allowed_memory():  # asking the machine takes time
        raise MolarError(
            f"{count(width, 'column')} of {count(n_rows, 'row')} exceed the memory. Ask for less."
        )


def _size(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real):
        return value
    return len(value) if isinstance(value, Sized) else 0


def check_learned(state: dict[str, Any]) -> None:
    """Hold a stored spline to the limits of a new one."""
    knots, degree = patsy_internals.spline_shape(state)
    if _size(knots) > MOST_SPLINE_COLUMNS + 2 * (MOST_DEGREE + 1) or _size(degree) > MOST_DEGREE:
        raise ValueError("a spline is over the limits on its knots and degree")


def check_operation(operator: ast.AST, left: Any, right: Any) -> None:
    """Refuse 9 ** 9 ** 9 and [0] * 10 ** 12, which Python would try to make."""
    bits = items = 0
    if isinstance(left, int) and isinstance(right, int):
        if isinstance(operator, ast.Pow) and abs(left) > 1:
            bits = (left.bit_length() - 1) * right
        elif isinstance(operator, ast.LShift):
            bits = right
        elif isinstance(operator, ast.Mult):
            bits = left.bit_length() + right.bit_length()
    elif isinstance(operator, ast.Mult):
        for repeated, times in ((left, right), (right, left)):
            if isinstance(times, int | np.integer):
                items = _items_repeated(repeated) * int(times)
                if items:
                    break
    if bits > MOST_BITS or items > 100 * MOST_LEVELS:
        raise MolarError("it makes an enormous number, list or text. Check its constants.")


def _items_repeated(value: Any) -> int:
    if isinstance(value, pd.Series) and pd.api.types.is_string_dtype(value):
        return len(value)
    return len(value) if isinstance(value, str | bytes | list | tuple) else 0
