"""Arithmetic that does not overflow, and checks that bit operators are meant as logic."""

import ast
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from molarstats.design.formula import bounds, habits
from molarstats.errors import MolarError

FUNCTIONS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.Pow: operator.pow, ast.MatMult: operator.matmul, ast.LShift: operator.lshift,
    ast.RShift: operator.rshift, ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
    ast.BitXor: operator.xor, ast.USub: operator.neg, ast.UAdd: operator.pos,
    ast.Invert: operator.invert, ast.Not: operator.not_, ast.Eq: operator.eq,
    ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge, ast.Is: operator.is_, ast.IsNot: operator.is_not,
    ast.In: lambda a, b: a in b, ast.NotIn: lambda a, b: a not in b,
}  # fmt: skip
BITWISE = {ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^", ast.Invert: "~"}
_MAY_OVERFLOW = (ast.Add, ast.Sub, ast.Mult, ast.Pow, ast.MatMult, ast.LShift, ast.USub)
_LARGEST = 2.0**63 - 2**12  # short of the true end by more than a float's rounding
_EXACT_IN_FLOATS = 2**53


def apply(symbol: ast.AST, *operands: Any) -> Any:
    """Apply an operator. Whole numbers stay exact while they fit 64 bits, then become floats."""
    function = FUNCTIONS[type(symbol)]
    if len(operands) == 2:
        bounds.check_operation(symbol, *operands)
    if not isinstance(symbol, _MAY_OVERFLOW) or not any(map(_is_fixed_width, operands)):
        return function(*operands)
    if not all(isinstance(x, int) or _kind(x) in "iub" for x in operands):
        return function(*operands)
    if _fits_64_bits(symbol, [np.asarray(x, np.float64) for x in operands]):
        return function(*map(_widened, operands))
    return _in_floats(symbol, [_as_floats(x) for x in operands])


def _fits_64_bits(symbol: ast.AST, floats: list[Any]) -> bool:
    if isinstance(symbol, ast.Pow) and (floats[1] < 0).any():
        return False  # a fraction
    try:
        return max(map(_reach, [_in_floats(symbol, floats), *floats])) < _LARGEST
    except ValueError:  # pandas aligns by label what numpy cannot by shape
        return False


def _in_floats(symbol: ast.AST, floats: list[Any]) -> Any:
    if isinstance(symbol, ast.LShift):
        return floats[0] * 2.0 ** floats[1]
    return FUNCTIONS[type(symbol)](*floats)


def call(function: Any, args: Sequence[Any], keywords: dict[str, Any]) -> tuple[Any, bool]:
    """Call a function, in floats if its whole numbers overflow.

    Also says whether the result is suspect: in range, but not what floats would give.
    """
    owner = getattr(function, "__self__", None)
    given = [owner, *args, *keywords.values()]
    value = function(*args, **keywords)
    if not any(map(_has_whole_rows, given)) or _kind(value) not in "iufb":
        return value, False
    if isinstance(function, np.ufunc) and _kind(value) in "fb":
        return value, False
    try:
        again = getattr(_floated(owner), function.__name__) if _has_whole_rows(owner) else function
        rough = again(*map(_floated, args), **{k: _floated(v) for k, v in keywords.items()})
        if _kind(rough) != "f" and _kind(value) != "b":
            return value, False
        if np.shape(rough) != np.shape(value) or np.allclose(rough, value, equal_nan=True):
            return value, False
    except Exception:  # it takes only whole numbers, as an index does
        return value, False
    if _kind(value) in "iu" and not _fits(rough, value):
        return rough, False
    is_exact = all(_reach(x) < _EXACT_IN_FLOATS for x in given if _has_whole_rows(x))
    return value, is_exact and np.array_equal(value, function(*args, **keywords), equal_nan=True)


def caution(symbol: ast.AST, operands: Sequence[Any]) -> str:
    """Say what is odd about an operator on these values. Raise if it cannot be meant."""
    if isinstance(symbol, ast.Add) and all(_kind(x) == "b" for x in operands):
        if np.any(np.logical_and(*operands)):
            return "+ on booleans is 'or', not a count. To count, write 1 * a + 1 * b."
        return ""
    if type(symbol) not in BITWISE or any(isinstance(x, set | frozenset | dict) for x in operands):
        return ""
    if isinstance(symbol, ast.Invert):
        is_number = _kind(operands[0]) in "iu"
        return "~ on whole numbers gives -x - 1. For 'not', write x == 0." * is_number
    others = [x for x in operands if not is_logical(x)]
    if not others:
        return ""
    if isinstance(symbol, ast.BitXor):
        if np.ndim(operands[1]) == 0 and operands[1] in (2, 3):  # other numbers may be masks
            raise MolarError(f"^ is a bitwise xor, not a power. {habits.POWER}")
        return "^ is a bitwise xor, not a power. Write ** for a power, or np.bitwise_xor(a, b)."
    if any(np.ndim(x) == 0 for x in operands) and any(np.ndim(x) for x in others):
        return ""  # a mask, as in flags & 4
    name = "and" if isinstance(symbol, ast.BitAnd) else "or"
    return (
        f"{BITWISE[type(symbol)]} works on the bits of whole numbers. For logic put each "
        f"comparison in parentheses; if bits are meant, write np.bitwise_{name}(a, b)."
    )


def is_logical(value: Any) -> bool:
    """Whether the values are booleans, or whole numbers that are all 0 or 1."""
    if isinstance(value, int):
        return value in (0, 1)
    return is_boolean(value) or (_kind(value) in "iu" and _reach(_as_floats(value) - 0.5) < 1)


def is_boolean(value: Any) -> bool:
    if _kind(value) == "O" and isinstance(value, pd.Series):
        return pd.api.types.infer_dtype(value) == "boolean"
    return isinstance(value, bool) or _kind(value) == "b"


def _kind(value: Any) -> str:
    if isinstance(value, pd.DataFrame):
        kinds = {dtype.kind for dtype in value.dtypes}
        return kinds.pop() if len(kinds) == 1 else "O"
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def _is_fixed_width(value: Any) -> bool:
    return _kind(value) in "iu"


def _has_whole_rows(value: Any) -> bool:
    return _is_fixed_width(value) and getattr(value, "ndim", 0) > 0


def _as_floats(value: Any) -> Any:
    return np.float64(value) if isinstance(value, int) else value.astype(np.float64)


def _floated(value: Any) -> Any:
    return _as_floats(value) if _has_whole_rows(value) else value


def _widened(value: Any) -> Any:
    if not _is_fixed_width(value) or getattr(value, "dtype", None) == np.int64:
        return value
    is_nullable = not isinstance(getattr(value, "dtype", np.dtype(int)), np.dtype)
    return value.astype("Int64" if is_nullable else np.int64)


def _reach(values: Any) -> float:
    """The largest magnitude, leaving out NaN."""
    return float(np.fmax.reduce(np.abs(np.asarray(values, np.float64)), axis=None, initial=0.0))


def _fits(rough: Any, whole: Any) -> bool:
    limits, rough = np.iinfo(np.asarray(whole).dtype), np.asarray(rough)
    return not ((rough < limits.min) | (rough >= float(limits.max) + 1)).any()
