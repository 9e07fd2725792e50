"""One Python expression of a formula, with what it needs to be evaluated again on new rows."""

import ast
import copy
import importlib
from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from molarstats.design.formula import bounds, habits, patsy_internals, probing, syntax
from molarstats.design.formula.interpreter import PATSY_NAMES, BarError, Found, Run, place
from molarstats.design.formula.names import resolve_names
from molarstats.design.frames import find_column, get_column, plain, take_rows
from molarstats.errors import MolarError, quote, warn

Columns = Mapping[Hashable, Any]

_MISSING_VALUE_TOOLS = frozenset(
    {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num"}
    | {"ffill", "bfill", "interpolate", "combine_first"}
)
_ADVICE_BY_CAUSE = {
    "outside the outermost knots": (
        "Give bs() a lower_bound and upper_bound that cover new data, or use cr()."
    ),
    "truth value of": habits.LOGIC,
    "'rand_'": habits.LOGIC,
    "'ror_'": habits.LOGIC,
}


class Expression:
    """A factor's code, the columns it reads, and the other names it takes from the caller.

    Unlike patsy's own objects it can be copied, pickled and stored.

    Attributes
    ----------
    formula : str
        The formula that it came from, for advice.
    passes : int
        1 if it has stateful transforms, which must see all rows before any can be evaluated.
    remembered : dict or None
        The training values of its summaries, such as ``x.mean()``; None if it has seen no rows.
    reads_other_rows : bool
        It has a part, such as a rank or a lag, for which no training value can stand.
    is_part : bool
        It is the input of a transform in another expression, whose memory it shares.
    """

    def __init__(
        self, code: str, columns: list[Hashable], namespace: dict[str, Any], formula: str = ""
    ) -> None:
        self.code = code
        self.columns = columns
        self.namespace = namespace
        self.formula = formula or code
        self.remembered: dict[str, Any] | None = None
        self.reads_other_rows = False
        self._tree = syntax.parse_expression(code)
        self.is_column = syntax.bare_name(self._tree) in columns
        self._transforms = self._new_transforms()
        self.passes = int(bool(self._transforms))
        self.is_part = False

    @classmethod
    def resolve(
        cls, code: str, frame: pd.DataFrame, caller: Mapping[str, Any], formula: str = ""
    ) -> "Expression":
        """Decide for each name whether it is a column, the caller's, or built in."""
        with habits.naming_odd_columns(formula or code, frame.columns):
            columns, namespace = resolve_names(code, frame, caller)
        own = [name for name in columns if find_column(frame, name) is not None]
        if own and len(own) < len(columns):
            settings = {str(name): caller[str(name)] for name in columns if name not in own}
            other = cls(code, own, namespace | settings, formula)
            if other._works_row_by_row(frame):  # so they are as long as the data by chance
                return other
        return cls(code, columns, namespace, formula)

    def _works_row_by_row(self, frame: pd.DataFrame) -> bool:
        columns = {name: get_column(frame, name, "The formula") for name in self.columns}
        data = {name: plain(take_rows(column, None)) for name, column in columns.items()}
        trial = copy.copy(self)
        try:
            trial._fit(data, len(frame), None)
        except MolarError:
            return False
        return len(frame) > 2 and not trial.reads_other_rows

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
        for call, _ in self._stateful_calls(self._tree):
            node = call.args[0] if call.args else None
            if node is None or isinstance(node, ast.Starred) or self._stateful_calls(node):
                continue
            if syntax.bare_name(node) not in self.columns:
                part = copy.copy(self)
                part.code = ast.get_source_segment(self.code.strip(), node) or self.code
                part._tree, part._transforms, part.passes, part.is_part = node, {}, 0, True
                inputs.append(part)
        return inputs

    def learn(self, columns: Columns) -> None:
        """Let stateful transforms (centres, knots) see the training rows, if there are any."""
        if self.passes:
            self._fit(columns, len(next(iter(columns.values()), ())), None)

    def train(self, columns: Columns, n_rows: int) -> Any:
        """Evaluate on the training rows, learn from them, and warn of what may not be meant."""
        cautions: list[str] = []
        value = self._fit(columns, n_rows, cautions)
        for caution in self._worded(cautions):
            warn(caution)
        return value

    def evaluate(self, columns: Columns, n_rows: int) -> tuple[Any, bool]:
        """Evaluate on any rows, and say if some row's value depends on the others given.

        Values that come out missing are the caller's to report.
        """
        if self.is_column:
            return columns[syntax.bare_name(self._tree)], False
        found, run = self._run(columns, n_rows)
        if self.remembered is None and not self.is_part:
            return found.value, bool(found.fresh) or self._mixes_rows(found, run)
        return found.value, self.reads_other_rows or run.met_new_keys

    def review(self, columns: Columns, n_rows: int) -> tuple[tuple[str, ...], bool]:
        """The warnings of `train` for some training rows, and if it mixes rows. Learns nothing."""
        cautions: list[str] = []
        found, run = self._run(columns, n_rows, cautions=cautions)
        is_unlearned = self.remembered is None and bool(found.fresh)
        mixes = self.reads_other_rows or is_unlearned or self._mixes_rows(found, run)
        return self._worded(cautions), mixes

    def _fit(self, columns: Columns, n_rows: int, cautions: list[str] | None) -> Any:
        self.remembered = None
        self._transforms = self._new_transforms()
        found, run = self._run(columns, n_rows, True, cautions)
        self.remembered = dict(found.fresh)
        self.reads_other_rows = self._mixes_rows(found, run)
        return found.value

    def _mixes_rows(self, found: Found, run: Run) -> bool:
        if found.mixes_rows or not run.is_opaque:
            return found.mixes_rows
        return probing.depends_on_other_rows(
            lambda rows, size: self._run(rows, size)[0].value, run.columns, run.n_rows, found.value
        )

    def _run(
        self, columns: Columns, n_rows: int, learns: bool = False, cautions: list[str] | None = None
    ) -> tuple[Found, Run]:
        own = {name: columns[name] for name in self.columns}
        remembered = self.remembered or {}
        run = Run(own, self.namespace, n_rows, self._transforms, remembered, learns, cautions)
        try:
            with np.errstate(all="ignore"):
                return run.visit(self._tree, is_term=not self.is_part), run
        except BarError as error:
            raise MolarError(habits.for_bars(self.formula)) from error
        except MolarError as error:
            raise MolarError(f"{self._shown} in the formula is refused: {error}") from error
        except Exception as error:  # the code is the user's, and may raise anything
            advice = next((a for cause, a in _ADVICE_BY_CAUSE.items() if cause in str(error)), "")
            advice = advice or "Check the values and dtypes of its columns."
            reason = str(error).rstrip(".") or type(error).__name__
            raise MolarError(f"{self._shown} in the formula failed: {reason}. {advice}") from error

    @property
    def _shown(self) -> str:
        return quote(self.code if len(self.code) < 200 else f"{self.code[:200]}...")

    def _worded(self, cautions: list[str]) -> tuple[str, ...]:
        return tuple(f"In {self._shown}, {text}" for text in dict.fromkeys(cautions) if text)

    def _stateful_calls(self, tree: ast.expr) -> list[tuple[ast.Call, Any]]:
        """The calls of stateful transforms and their functions, in order of appearance."""
        calls = [
            (node, self.namespace.get(node.func.id, PATSY_NAMES.get(node.func.id)))
            for node in ast.walk(tree)
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        ]
        stateful = [pair for pair in calls if patsy_internals.is_stateful(pair[1])]
        return sorted(stateful, key=lambda pair: pair[0].col_offset)

    def _new_transforms(self) -> dict[str, Any]:
        calls = self._stateful_calls(self._tree)
        return {place(node): patsy_internals.new_transform(function) for node, function in calls}

    @property
    def learned(self) -> list[dict[str, Any]]:
        """What each stateful transform has learned, in order of appearance."""
        return [patsy_internals.state_of(transform) for transform in self._transforms.values()]

    def restore(
        self, learned: list[dict[str, Any]], remembered: dict[str, Any] | None, mixes_rows: bool
    ) -> None:
        """Put back what was learned from the training rows."""
        for transform, state in zip(self._transforms.values(), learned, strict=True):
            bounds.check_learned(state)
            patsy_internals.restore(transform, state)
        self.remembered = remembered
        self.reads_other_rows = mixes_rows

    def __copy__(self) -> "Expression":
        twin = object.__new__(Expression)
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> tuple[Any, ...]:
        modules = {k: v.__name__ for k, v in self.namespace.items() if isinstance(v, ModuleType)}
        others = {k: v for k, v in self.namespace.items() if k not in modules}
        training = self.learned, self.remembered, self.reads_other_rows
        return self.code, self.columns, modules, others, self.formula, training

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        code, columns, modules, others, formula, training = state
        imported = {name: importlib.import_module(module) for name, module in modules.items()}
        Expression.__init__(self, code, columns, imported | others, formula)
        self.restore(*training)
