"""Decide whether a stored formula can be evaluated without trusting its author."""

import ast
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import patsy.builtins

from molarstats.design.formula import syntax

# Each with the number of arguments that come before `out`, which would overwrite the data.
_UNARY = (
    "abs", "absolute", "arccos", "arcsin", "arcsinh", "arctan", "arctanh", "cbrt", "ceil", "cos",
    "cosh", "exp", "exp2", "expm1", "fabs", "floor", "isfinite", "isnan", "log", "log10", "log1p",
    "log2", "logical_not", "mean", "median", "nan_to_num", "negative", "reciprocal", "sign", "sin",
    "sinh", "sqrt", "square", "std", "tan", "tanh", "max", "min", "sum", "var",
)  # fmt: skip
_BINARY = (
    "add", "arctan2", "digitize", "divide", "hypot", "isin", "logical_and", "logical_or",
    "maximum", "minimum", "mod", "multiply", "power", "round", "subtract", "percentile", "quantile",
)  # fmt: skip
NUMPY_FUNCTIONS = dict.fromkeys(_UNARY, 1) | dict.fromkeys(_BINARY, 2) | {"clip": 3, "where": 3}
PATSY_NAMES = frozenset(patsy.builtins.__all__) - {"ContrastMatrix", "Q"}
_NUMPY_CONSTANTS = ("e", "inf", "nan", "pi")
_SUMMARIES = dict.fromkeys(("max", "mean", "median", "min", "std", "sum", "var"), 0) | {
    "quantile": 1
}
_BUILTINS = ("abs",)
_OPERATORS = (
    ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr,
)  # fmt: skip


class SafetyCheck:
    """Checks expressions, given their columns and the values that their other names stand for."""

    def __init__(self, columns: Collection[Hashable], namespace: Mapping[str, Any]) -> None:
        self._columns, self._namespace = columns, namespace

    def first_unsafe(self, node: ast.expr) -> ast.expr | None:
        """Return the first part of an expression that is not on the allow-list."""
        pending = [node]
        while pending:
            node = pending.pop()
            try:
                parts = self._parts_if_allowed(node)
            except RecursionError:  # a very long run of constants
                parts = None
            if parts is None:
                return node
            pending += reversed(parts)
        return None

    def _parts_if_allowed(self, node: ast.expr) -> list[ast.expr] | None:
        """Return the parts of a node that are still to be checked, or None if it is not allowed."""
        if self._is_column(node):
            return [] if self._is_plain_column(node) else None
        match node:
            case ast.Constant():
                return []
            case ast.Name(id=name):
                return [] if self._may_read(name) else None
            case ast.Attribute(value=ast.Name(id=owner), attr=name) if name in _NUMPY_CONSTANTS:
                return [] if self._is_numpy(owner) else None
            case ast.List(elts=parts) | ast.Tuple(elts=parts):
                return list(parts)
            case ast.UnaryOp(operand=part):
                return [part]
            case ast.Compare(left=left, comparators=others):
                return [left, *others]
            case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _OPERATORS):
                return [left, right] if self._stays_small(left, operator, right) else None
            case ast.Call():
                return self._parts_of_call(node)
        return None

    def _is_column(self, node: ast.expr) -> bool:
        name = syntax.bare_name(node)
        return name is not None and name in self._columns

    def _is_plain_column(self, node: ast.expr) -> bool:
        """A column is a name, or patsy's own Q of a name and nothing more."""
        if not isinstance(node, ast.Call):
            return True
        return not node.keywords and not self._is_rebound("Q")

    def _may_read(self, name: str) -> bool:
        if name not in self._namespace:
            return name in PATSY_NAMES
        value = self._namespace[name]
        is_data = not callable(value) and value is not np
        return is_data or self._is_patsy(value)

    def _parts_of_call(self, call: ast.Call) -> list[ast.expr] | None:
        function = call.func
        keywords = [word.arg for word in call.keywords]
        arguments = [*call.args, *(word.value for word in call.keywords)]
        if isinstance(function, ast.Attribute) and self._is_column(function.value):
            if len(call.args) > _SUMMARIES.get(function.attr, -1):
                return None
            if not set(keywords) <= {"ddof", "q"}:
                return None
            return [function.value, *arguments]
        if self._may_call(function, len(call.args), keywords):
            return arguments
        return None

    def _may_call(self, function: ast.expr, n_arguments: int, keywords: list[str | None]) -> bool:
        match function:
            case ast.Attribute(value=ast.Name(id=owner), attr=name) if self._is_numpy(owner):
                pass
            case ast.Name(id=name) if not self._is_rebound(name):
                return name in (*PATSY_NAMES, *_BUILTINS) and None not in keywords
            case ast.Name(id=alias) if alias not in self._columns:
                value = self._namespace[alias]
                if self._is_patsy(value):
                    return None not in keywords
                name = next((known for known in NUMPY_FUNCTIONS if getattr(np, known) is value), "")
            case _:
                return False
        allowed = ("a_min", "a_max", "decimals", "ddof", "nan", "bins")
        return n_arguments <= NUMPY_FUNCTIONS.get(name, -1) and all(k in allowed for k in keywords)

    def _stays_small(self, left: ast.expr, operator: ast.operator, right: ast.expr) -> bool:
        """Refuse 9 ** 9 ** 9 and [0] * 10 ** 12, which run no code but exhaust the machine."""
        sizes = [self._constant(side) for side in (left, right)]
        if isinstance(operator, ast.Pow) and not (
            self._is_numbers(left) or self._is_numbers(right)
        ):
            return None not in sizes and all(abs(size or 0) <= 1e3 for size in sizes)
        if isinstance(operator, ast.Mult | ast.Mod):
            return all(self._is_numbers(side) or self._is_scalar(side) for side in (left, right))
        return True

    def _constant(self, node: ast.expr) -> float | None:
        if isinstance(node, ast.UnaryOp):
            return self._constant(node.operand)
        value = getattr(node, "value", None)
        if isinstance(node, ast.Name):
            value = self._namespace.get(node.id)
        return value if isinstance(value, int | float) else None

    def _is_scalar(self, node: ast.expr) -> bool:
        if isinstance(node, ast.UnaryOp):
            return self._is_scalar(node.operand)
        if isinstance(node, ast.BinOp):
            return self._is_scalar(node.left) and self._is_scalar(node.right)
        return self._constant(node) is not None or isinstance(node, ast.Attribute | ast.Compare)

    def _is_numbers(self, node: ast.expr) -> bool:
        """Whether the value is a column or numpy's, and so not a Python integer, list or text."""
        match node:
            case ast.BinOp(left=left, right=right):
                return self._is_numbers(right) or self._is_numbers(left)
            case ast.UnaryOp(operand=part) | ast.Compare(left=part):
                return self._is_numbers(part)
            case ast.Call(func=ast.Attribute()):
                return True
            case ast.Call(args=[first, *_]) if syntax.quoted_name(node) is None:
                return self._is_numbers(first)
        return syntax.bare_name(node) in self._columns

    def _is_rebound(self, name: str) -> bool:
        return name in self._columns or name in self._namespace

    def _is_numpy(self, name: str) -> bool:
        return name not in self._columns and self._namespace.get(name) is np

    @staticmethod
    def _is_patsy(value: Any) -> bool:
        return any(value is getattr(patsy.builtins, name) for name in PATSY_NAMES)
