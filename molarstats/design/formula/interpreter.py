"""Evaluate an expression a node at a time, to see what each part does with the rows.

Python's own `eval` would hide an overflow, a bitwise or, and a mean taken over the wrong rows.
"""

import ast
import builtins
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from types import ModuleType
from typing import Any

import numpy as np
import patsy.builtins

from molarstats.design.formula import bounds, habits, operators, patsy_internals, summaries, syntax
from molarstats.errors import MolarError

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# A stateful function that is not called by its bare name learns afresh from any rows.
_ROW_BY_ROW = (
    *(function for function in PATSY_NAMES.values() if not patsy_internals.is_stateful(function)),
    *(np.where, np.clip, np.round, abs),
)
_SPLINES = (patsy.builtins.bs, patsy.builtins.cr, patsy.builtins.cc)


class BarError(MolarError):
    """A term is ``a | b``, of things that are not logical."""


class Source(IntEnum):
    """What a value takes from the rows: nothing, their number, a summary, or a value each."""

    NOTHING = 0
    SIZE = 1
    SUMMARY = 2
    ROWS = 3


@dataclass(frozen=True)
class Found:
    """A node's value, the summaries in it that were computed afresh, and if it mixes rows."""

    value: Any
    source: Source = Source.NOTHING
    fresh: Mapping[str, Any] = field(default_factory=dict)
    mixes_rows: bool = False


def place(node: ast.expr) -> str:
    """Name a node by its span in the code. Saved files hold summaries under these names."""
    return f"{node.col_offset}:{node.end_col_offset}"


@dataclass
class Run:
    """One evaluation.

    Attributes
    ----------
    transforms, remembered : dict
        By `place`: patsy's stateful transforms, and the training values of summaries.
    learns : bool
        The transforms have yet to see the rows.
    cautions : list of str, or None
        Collects what may not be meant; None skips those checks.
    is_opaque : bool
        Something was used that is not known to work row by row.
    met_new_keys : bool
        A summary by key had no training value for some key.
    """

    columns: Mapping[Hashable, Any]
    namespace: Mapping[str, Any]
    n_rows: int
    transforms: Mapping[str, Any]
    remembered: Mapping[str, Any]
    learns: bool = False
    cautions: list[str] | None = None
    is_opaque: bool = False
    met_new_keys: bool = False

    def visit(self, node: ast.expr, is_term: bool = False) -> Found:
        """Evaluate a node. `is_term` says that it stands in the formula outside any call."""
        if place(node) in self.remembered and not isinstance(self.remembered[place(node)], dict):
            return Found(self.remembered[place(node)], Source.SUMMARY)
        match node:
            case ast.Constant(value=value):
                return Found(value)
            case ast.Name(id=name):
                return self._look_up(name)
            case ast.BinOp():
                return self._run_of_operators(node, is_term)
            case ast.UnaryOp(op=symbol, operand=operand):
                return self._operate(node, symbol, [operand], [self.visit(operand)])
            case ast.Compare(left=left, ops=[symbol], comparators=[right]):
                self._check_precedence(right)
                parts = [self.visit(left), self.visit(right)]
                return self._operate(node, symbol, [left, right], parts)
            case ast.Call():
                return self._call(node)
            case ast.Attribute(value=owner, attr=name):
                part = self.visit(owner)
                value = getattr(part.value, name)
                self.is_opaque |= not (isinstance(part.value, ModuleType) and _is_simple(value))
                return self._found(node, value, [part])
            case ast.Subscript(value=owner, slice=key):
                self.is_opaque = True
                parts = [self.visit(owner), self.visit(key)]
                return self._found(node, parts[0].value[parts[1].value], parts)
            case ast.Slice(lower=lower, upper=upper, step=step):
                parts = [self.visit(end) if end else Found(None) for end in (lower, upper, step)]
                return self._found(node, slice(*(part.value for part in parts)), parts)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                values, parts = self._items(items)
                self.is_opaque |= len(values) == self.n_rows
                kind = list if isinstance(node, ast.List) else tuple
                return self._found(node, kind(values), parts)
            case ast.IfExp(test=test, body=body, orelse=other):
                choice = self.visit(test)
                part = self.visit(body if choice.value else other)
                return self._found(node, part.value, [choice, part])
        return self._leave_to_python(node)

    def _look_up(self, name: Any, *, is_called: bool = False) -> Found:
        """A column hides any other meaning of its name, unless the name is called."""
        scopes = [names for names in (self.namespace, PATSY_NAMES, vars(builtins)) if name in names]
        if name in self.columns and not (is_called and scopes):
            return Found(self.columns[name], Source.ROWS)
        if not scopes:
            raise NameError(f"name {name!r} is not defined")
        self.is_opaque |= not _is_simple(scopes[0][name])
        return Found(scopes[0][name])

    def _leave_to_python(self, node: ast.expr) -> Found:
        """For lambdas, comprehensions and the like, which are then judged by their results."""
        self.is_opaque = True
        scope: dict[Any, Any] = {**PATSY_NAMES, **self.namespace, **self.columns}
        value = eval(compile(ast.Expression(node), "<formula>", "eval"), scope)
        reads_rows = any(name in self.columns for name in syntax.names_used(node)[0])
        return Found(value, Source.ROWS if reads_rows else Source.NOTHING)

    def _items(self, nodes: Sequence[ast.expr]) -> tuple[list[Any], list[Found]]:
        values, parts = [], []
        for node in nodes:
            is_starred = isinstance(node, ast.Starred)
            parts.append(self.visit(node.value if isinstance(node, ast.Starred) else node))
            values += list(parts[-1].value) if is_starred else [parts[-1].value]
        return values, parts

    def _run_of_operators(self, node: ast.BinOp, is_term: bool) -> Found:
        """A sum of many columns nests to the left, and is followed by a loop to spare the stack."""
        run = [node]
        while isinstance(left := run[-1].left, ast.BinOp) and place(left) not in self.remembered:
            run.append(left)
        found = self.visit(run[-1].left)
        for step in reversed(run):
            is_bar = is_term and isinstance(step.op, ast.BitOr)
            parts = [found, self.visit(step.right)]
            found = self._operate(step, step.op, [step.left, step.right], parts, is_bar)
        return found

    def _operate(
        self,
        node: ast.expr,
        symbol: ast.AST,
        operands: list[ast.expr],
        parts: list[Found],
        is_bar: bool = False,
    ) -> Found:
        values = [part.value for part in parts]
        if self.cautions is not None:
            is_bar &= not np.isscalar(values[-1])  # flags | 4 names no grouping
            if is_bar and not all(map(operators.is_logical, values)):
                raise BarError
            if is_bar and not all(map(operators.is_boolean, values)):
                self.cautions.append(
                    "| is read as 'or'. If so meant, put the term in I(). For random effects "
                    "write (1 + a | b), and for fixed effects C(b)."
                )
            self.cautions.append(operators.caution(symbol, values))
        try:
            value = operators.apply(symbol, *values)
        except (TypeError, NotImplementedError) as error:
            if is_bar:
                raise BarError from error
            if isinstance(symbol, ast.BitXor):
                raise MolarError(f"^ is a bitwise xor, not a power. {habits.POWER}") from error
            if sign := operators.BITWISE.get(type(symbol)):
                raise MolarError(f"{sign} needs booleans. {habits.LOGIC}") from error
            raise
        self.is_opaque |= isinstance(symbol, ast.MatMult)
        found = self._found(node, value, parts)
        if found.source is not Source.ROWS or isinstance(value, list):
            return found
        sizes = {  # in x / len(x), unlike np.ones(len(x)), the number of rows is a summary
            place(operand): part.value
            for operand, part in zip(operands, parts, strict=True)
            if part.source is Source.SIZE and np.isscalar(part.value)
        }
        return replace(found, fresh={**found.fresh, **sizes})

    def _check_precedence(self, right: ast.expr) -> None:
        match right:
            case ast.BinOp(left=ast.Constant(), op=ast.BitAnd() | ast.BitOr()):
                if self.cautions is not None:
                    self.cautions.append(
                        "& and | bind more tightly than a comparison. Write (x > 1) & flag."
                    )

    def _call(self, node: ast.Call) -> Found:
        if isinstance(node.func, ast.Name):
            callee = self._look_up(node.func.id, is_called=True)
        else:
            callee = self.visit(node.func)
        function = callee.value
        args, parts = self._items(node.args)
        keywords: dict[str, Any] = {}
        for keyword in node.keywords:
            parts.append(self.visit(keyword.value))
            keywords |= parts[-1].value if keyword.arg is None else {keyword.arg: parts[-1].value}
        if function is patsy.builtins.Q:
            return self._look_up(*args, **keywords)
        bounds.check_call(function, args, keywords, self.n_rows)
        if place(node) in self.transforms:
            transform = self.transforms[place(node)]
            if self.learns:
                transform.memorize_chunk(*args, **keywords)
                transform.memorize_finish()
            value = transform.transform(*args, **keywords)
            # A spline keeps its own knots, however they were worked out.
            return self._found(node, value, parts[:1] if _among(function, _SPLINES) else parts)
        if _among(function, _ROW_BY_ROW):
            return self._found(node, function(*args, **keywords), parts)
        self.is_opaque |= not (isinstance(function, np.ufunc) and function.signature is None)
        if learner := summaries.learner_for(function, args, keywords):
            return self._learn_or_recall(node, learner, [callee, *parts])
        value, is_suspect = operators.call(function, args, keywords)
        if is_suspect and self.cautions is not None:
            self.cautions.append(
                f"{syntax.called_name(node)}() gives other values for whole numbers than for the "
                "same numbers as floats, so it probably overflows. Pass it x.astype(float)."
            )
        found = self._found(node, value, [callee, *parts])
        if found.source is Source.ROWS and summaries.reads_other_rows(node, function, keywords):
            return replace(found, mixes_rows=True)
        return found

    def _learn_or_recall(
        self, node: ast.Call, learner: summaries.Bins | summaries.GroupSummary, parts: list[Found]
    ) -> Found:
        if place(node) in self.remembered:
            value, is_complete = learner.recall(self.remembered[place(node)])
            self.met_new_keys |= not is_complete
            return Found(value, Source.ROWS)
        value, memory = learner.learn()
        fresh = {key: value for part in parts for key, value in part.fresh.items()}
        mixes_rows = isinstance(learner, summaries.Bins) and any(p.mixes_rows for p in parts)
        return Found(value, Source.ROWS, fresh | {place(node): memory}, mixes_rows)

    def _found(self, node: ast.expr, value: Any, parts: Sequence[Found]) -> Found:
        """Work out what a value takes from the rows, given the parts that it was made from."""
        source = max((part.source for part in parts), default=Source.NOTHING)
        if source is Source.ROWS:
            if summaries.is_size(node):
                source = Source.SIZE
            elif summaries.is_summary(node, value, self.n_rows):
                source = Source.SUMMARY
        elif any(p.source is Source.SIZE for p in parts) and summaries.has_rows(value, self.n_rows):
            source = Source.ROWS
        if source is Source.SUMMARY and summaries.is_plain(value):
            return Found(value, source, {place(node): value})
        fresh = {key: value for part in parts for key, value in part.fresh.items()}
        return Found(value, source, fresh, any(part.mixes_rows for part in parts))


def _among(function: Any, functions: Sequence[Any]) -> bool:
    return any(function is known for known in functions)


def _is_simple(value: Any) -> bool:
    """Whether a value from outside the data is sure not to hold rows of its own."""
    return callable(value) or isinstance(value, ModuleType) or np.isscalar(value)
