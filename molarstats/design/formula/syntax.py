"""Read a formula's structure without evaluating it."""

import ast
from collections.abc import Hashable
from typing import Any

import patsy
from patsy.desc import Evaluator, IntermediateExpr
from patsy.parse_formula import parse_formula

from molarstats.errors import MolarError


class _BottomUpEvaluator(Evaluator):
    """patsy's evaluator, fed leaves first so that a long formula cannot exhaust the stack."""

    def __init__(self) -> None:
        super().__init__()
        self._done: dict[int, Any] = {}

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if id(tree) in self._done:
            return self._done.pop(id(tree))
        return super().eval(tree, require_evalexpr)

    def describe(self, tree: Any) -> patsy.ModelDesc:
        sums, pending = [], list(tree.args)
        while pending:
            node = pending.pop()
            if node.type in ("+", "-") and len(node.args) == 2:
                sums.append(node)
                self._merge_run(node)
            pending.extend(node.args)
        for node in reversed(sums):
            self._done[id(node)] = self.eval(node)
        return self.eval(tree, require_evalexpr=False)

    def _merge_run(self, node: Any) -> None:
        """Read ``rest + a + b + c`` as ``rest + (a, b, c)``; patsy's way takes quadratic time."""
        run, rest = [], node
        while rest.type == "+" and len(rest.args) == 2 and rest.args[1].type == "PYTHON_EXPR":
            rest, last = rest.args
            run.append(last)
        if len(run) > 1:
            terms = [term for leaf in reversed(run) for term in self.eval(leaf).terms]
            self._done[id(run[0])] = IntermediateExpr(False, None, False, terms)
            node.args = [rest, run[0]]


def parse(formula: str) -> patsy.ModelDesc:
    """Split a formula into its terms."""
    if not isinstance(formula, str):
        raise MolarError(
            f"formula must be text such as 'y ~ x', not {type(formula).__name__}. "
            "The formula comes first and the data second."
        )
    try:
        return _BottomUpEvaluator().describe(parse_formula(formula))
    except patsy.PatsyError as error:
        raise MolarError(f"The formula cannot be read: {error}") from error


def parse_expression(code: str) -> ast.expr:
    """Parse one factor's Python code."""
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise MolarError(
            f"{code!r} in the formula is not a column name or a Python expression. "
            f"For a name with spaces or symbols, write Q({code!r})."
        ) from error


def quoted_name(node: ast.AST) -> Hashable | None:
    """Return the column that a ``Q("...")`` call names, or None for any other node."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return name
    return None


def names_used(tree: ast.expr) -> tuple[list[Hashable], set[str]]:
    """Return the free names in an expression, and those of them that are only ever called."""
    nodes = list(ast.walk(tree))
    callees = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    named = [node for node in nodes if isinstance(node, ast.Name)]
    bound |= {node.id for node in named if isinstance(node.ctx, ast.Store)}
    names: list[Hashable] = [node.id for node in named if node.id not in bound]
    names += [name for node in nodes if (name := quoted_name(node)) is not None]
    read = {node.id for node in named if id(node) not in callees}
    return list(dict.fromkeys(names)), {node.id for node in named} - read


def bare_name(tree: ast.expr) -> Hashable | None:
    """Return the name if the expression is a name and nothing more."""
    return tree.id if isinstance(tree, ast.Name) else quoted_name(tree)
