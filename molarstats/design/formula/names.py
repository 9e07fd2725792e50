"""Decide what each name in an expression stands for: a column, the caller's, or built in."""

import ast
import builtins
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from molarstats.design.formula import habits, syntax
from molarstats.design.formula.interpreter import PATSY_NAMES
from molarstats.design.frames import find_column, get_column
from molarstats.errors import MolarError, quote

# Arguments that are settings, and so never one value per row, whatever their length.
_SETTING_KEYWORDS = frozenset(
    {"levels", "contrast", "knots", "constraints", "scores", "bins", "labels", "categories", "q"}
    | {"xp", "fp", "test_elements"}
)
_DATA_FIRST = frozenset(
    {"C", "bs", "cr", "cc", "cut", "qcut", "digitize", "isin", "interp", "quantile", "percentile"}
    | {"Categorical"}
)
_SETTING_FIRST = frozenset({"polyval", "searchsorted", "take"})
_ALL_SETTINGS = frozenset({"Treatment", "Poly", "Sum", "ContrastMatrix"})
_METHODS_OF_SETTINGS = frozenset({"isin", "map", "replace", "quantile"})


def resolve_names(
    code: str, frame: pd.DataFrame, caller: Mapping[str, Any]
) -> tuple[list[Hashable], dict[str, Any]]:
    """Return the names that have a value per row, and the values of the caller's other names."""
    tree = syntax.parse_expression(code, frame.columns)
    names, only_called = syntax.names_used(tree)
    _check_dotted_names(tree, frame, caller)
    columns = []
    namespace = {}
    for name in names:
        is_bare = syntax.bare_name(tree) == name
        is_built_in = name in PATSY_NAMES or hasattr(builtins, str(name))
        if name not in only_called and find_column(frame, name) is not None:
            columns.append(name)
        elif isinstance(name, str) and _is_callers(name, caller, name in only_called):
            if _has_value_per_row(caller[name], len(frame)) and name in set(_data_names(tree)):
                columns.append(name)
            elif is_bare:
                get_column(frame, name, "The formula")
            else:
                namespace[name] = caller[name]
        elif name == "np":
            namespace["np"] = np
        elif name in only_called and not is_built_in:
            hint = habits.FUNCTIONS.get(str(name))
            hint = hint or f"Did you mean np.{name}?" * hasattr(np, str(name))
            raise MolarError(f"The formula calls {name}(), which is not defined. {hint}".strip())
        elif is_bare or not is_built_in:
            try:
                get_column(frame, name, "The formula")
            except MolarError as error:
                raise MolarError(f"{error} {habits.for_code(code)}".strip()) from None
    return columns, namespace


def _is_callers(name: str, caller: Mapping[str, Any], is_called: bool) -> bool:
    """A variable called C or offset must not hide patsy's function, or our advice."""
    return name in caller and (callable(caller[name]) or not (is_called or name in PATSY_NAMES))


def _has_value_per_row(value: Any, n_rows: int) -> bool:
    is_array = isinstance(value, np.ndarray | pd.Series | pd.Categorical | list)
    return is_array and getattr(value, "ndim", 1) > 0 and len(value) == n_rows


def _data_names(tree: ast.expr) -> Iterator[Hashable]:
    """Yield the names that stand somewhere other than in a setting."""
    pending: list[ast.AST] = [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.expr) and (name := syntax.bare_name(node)) is not None:
            yield name
        settings = _settings(node)
        pending += [part for part in ast.iter_child_nodes(node) if part not in settings]


def _settings(node: ast.AST) -> list[Any]:
    match node:
        case ast.Call(func=function, args=args, keywords=keywords):
            name = syntax.called_name(node)
            named = [word for word in keywords if word.arg in _SETTING_KEYWORDS]
            owner = getattr(function, "value", None)
            is_method = owner and getattr(owner, "id", "") not in ("np", "numpy", "pd", "pandas")
            if is_method:
                return [*named, *args] if name in _METHODS_OF_SETTINGS else named
            if name in _ALL_SETTINGS:
                return [*named, *args]
            if name in _SETTING_FIRST:
                return [*named, *args[:1]]
            return [*named, *args[1:]] if name in _DATA_FIRST else named
        case ast.Subscript(value=table, slice=key):  # prices[k] and cuts[0], but not matrix[:, 0]
            first = key.elts[0] if isinstance(key, ast.Tuple) and key.elts else key
            takes_rows = isinstance(first, ast.Slice) or getattr(first, "value", None) is Ellipsis
            return [] if takes_rows else [table]
        case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=choices):
            return list(choices)
    return []


def _check_dotted_names(tree: ast.expr, frame: pd.DataFrame, caller: Mapping[str, Any]) -> None:
    """Python reads the column leaf.area as an attribute of something called leaf."""
    nodes = list(ast.walk(tree))
    callees = {node.func for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        if not isinstance(node, ast.Attribute) or node in callees:
            continue
        parts, root = [node.attr], node.value
        while isinstance(root, ast.Attribute):
            parts, root = [root.attr, *parts], root.value
        if not isinstance(root, ast.Name):
            continue
        dotted = ".".join([root.id, *parts])
        is_callers = root.id not in frame.columns and hasattr(caller.get(root.id), parts[0])
        if not is_callers and find_column(frame, dotted) is not None:
            raise MolarError(
                f"Python reads the dot in {quote(dotted)} as an attribute. "
                f"Write the column as Q({dotted!r})."
            )
