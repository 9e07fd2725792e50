"""One Python expression of a formula, with what it needs to be evaluated again on new rows."""

import ast
import builtins
import importlib
from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from molarstats.design.formula import syntax
from molarstats.design.frames import find_column, get_column
from molarstats.errors import MolarError, quote

Columns = Mapping[Hashable, Any]

_MISSING_VALUE_TOOLS = frozenset(
    {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num"}
    | {"ffill", "bfill", "interpolate", "combine_first"}
)
_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


class Expression:
    """A factor's code, the columns it reads, and the other names it takes from the caller.

    Unlike patsy's own objects it can be copied, pickled and stored.
    """

    def __init__(self, code: str, columns: list[Hashable], namespace: dict[str, Any]) -> None:
        self.code = code
        self.columns = columns
        self.namespace = namespace
        self._tree = syntax.parse_expression(code)
        self.is_column = syntax.bare_name(self._tree) in columns
        self._factor = patsy.EvalFactor(code)
        self._state: dict[str, Any] = {"transforms": {}}
        self.passes = 0
        if not self.is_column:
            environment = patsy.EvalEnvironment([namespace])
            self.passes = self._factor.memorize_passes_needed(self._state, environment)

    @classmethod
    def resolve(cls, code: str, frame: pd.DataFrame, caller: Mapping[str, Any]) -> "Expression":
        """Decide for each name whether it is a column, the caller's, or built in."""
        tree = syntax.parse_expression(code)
        names, only_called = syntax.names_used(tree)
        columns, namespace = [], {}
        for name in names:
            is_bare = syntax.bare_name(tree) == name
            if name not in only_called and find_column(frame, name) is not None:
                columns.append(name)
            elif isinstance(name, str) and name in caller and not _shadows_patsy(name, caller):
                if _has_value_per_row(caller[name], len(frame)):
                    columns.append(name)
                elif is_bare:
                    get_column(frame, name, "The formula")
                else:
                    namespace[name] = caller[name]
            elif name == "np":
                namespace["np"] = np
            elif name in only_called and name not in _PATSY_NAMES and not hasattr(builtins, name):
                hint = f" Did you mean np.{name}?" if hasattr(np, str(name)) else ""
                raise MolarError(f"The formula calls {name}(), which is not defined.{hint}")
            elif is_bare or not (name in _PATSY_NAMES or hasattr(builtins, str(name))):
                get_column(frame, name, "The formula")
        return cls(code, columns, namespace)

    @property
    def handles_missing(self) -> bool:
        """Whether the code may give a value where a column has none, as ``x.fillna(0)`` does."""
        for node in ast.walk(self._tree):
            if getattr(node, "attr", getattr(node, "id", None)) in _MISSING_VALUE_TOOLS:
                return True
        return any(
            callable(value) and not str(getattr(value, "__module__", "")).startswith("patsy")
            for value in self.namespace.values()
            if not isinstance(value, np.ufunc)
        )

    def transform_inputs(self) -> list["Expression"]:
        """Return the innermost arguments of stateful transforms, such as log(x) in bs(log(x))."""
        inputs = []
        for node in ast.walk(self._tree):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.args:
                function = self.namespace.get(node.func.id, _PATSY_NAMES.get(node.func.id))
                if hasattr(function, "__patsy_stateful_transform__"):
                    inputs.append(
                        Expression(ast.unparse(node.args[0]), self.columns, self.namespace)
                    )
        return [inner for inner in inputs if not inner.passes and not inner.is_column]

    def learn(self, columns: Columns) -> None:
        """Let stateful transforms (centres, knots) see the training rows."""
        try:
            for which in range(self.passes):
                self._factor.memorize_chunk(self._state, which, self._own(columns))
                self._factor.memorize_finish(self._state, which)
        except (patsy.PatsyError, ValueError, TypeError, np.linalg.LinAlgError) as error:
            raise self._failure(error) from error

    def evaluate(self, columns: Columns) -> Any:
        """Evaluate on the given rows. Values that come out missing are the caller's to report."""
        if self.is_column:
            return columns[syntax.bare_name(self._tree)]
        try:
            with np.errstate(all="ignore"):
                return self._factor.eval(self._state, self._own(columns))
        except patsy.PatsyError as error:
            raise self._failure(error) from error

    def _own(self, columns: Columns) -> dict[Hashable, Any]:
        return {name: columns[name] for name in self.columns}

    def _failure(self, error: Exception) -> MolarError:
        cause = error.__cause__ or error
        hint = "Check the values and dtypes of its columns."
        if "outside the outermost knots" in str(cause):
            hint = "Give bs() a lower_bound and upper_bound that cover new data, or use cr()."
        return MolarError(f"{quote(self.code)} in the formula failed: {cause}. {hint}")

    @property
    def learned(self) -> list[dict[str, Any]]:
        """What each stateful transform has learned, in order of appearance."""
        return [dict(vars(transform)) for transform in self._state["transforms"].values()]

    def restore(self, learned: list[dict[str, Any]]) -> None:
        """Put back what `learned` gave."""
        for transform, state in zip(self._state["transforms"].values(), learned, strict=True):
            vars(transform).update(state)

    def __getstate__(self) -> tuple[Any, ...]:
        modules = {k: v.__name__ for k, v in self.namespace.items() if isinstance(v, ModuleType)}
        others = {k: v for k, v in self.namespace.items() if k not in modules}
        return self.code, self.columns, modules, others, self.learned

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        code, columns, modules, others, learned = state
        imported = {name: importlib.import_module(module) for name, module in modules.items()}
        Expression.__init__(self, code, columns, imported | others)
        self.restore(learned)


def _shadows_patsy(name: str, caller: Mapping[str, Any]) -> bool:
    """A variable called C or I must not hide patsy's function of that name."""
    return name in _PATSY_NAMES and not callable(caller[name])


def _has_value_per_row(value: Any, n_rows: int) -> bool:
    is_array = isinstance(value, np.ndarray | pd.Series | pd.Categorical | list)
    return is_array and getattr(value, "ndim", 1) > 0 and len(value) == n_rows
