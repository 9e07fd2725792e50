"""Read a formula's structure without evaluating it."""

import ast
import tokenize
from collections.abc import Hashable, Iterable
from typing import Any

import patsy

from molarstats.design.formula import bounds, habits, patsy_internals
from molarstats.design.formula.patsy_internals import Token
from molarstats.design.formula.terms import Expansion
from molarstats.errors import MolarError

# patsy lets the tokenizer's errors through, and asserts that it meets no indentation.
PARSE_ERRORS = (patsy.PatsyError, tokenize.TokenError, SyntaxError, AssertionError, UnicodeError)


def check_text(formula: str) -> None:
    """Refuse what is no text, or too long to read."""
    if not isinstance(formula, str):
        raise MolarError(
            f"formula must be text such as 'y ~ x', not {type(formula).__name__}. "
            "The formula comes first and the data second."
        )
    if len(formula) > bounds.MOST_CHARACTERS:
        raise MolarError(
            f"The formula is over the limit of {bounds.MOST_CHARACTERS:,} characters. "
            "Pass the design as a matrix, to MOLAR(endog, exog, groups)."
        )


def parse(formula: str) -> patsy.ModelDesc:
    """Split a formula without random effects into its terms."""
    check_text(formula)
    if any(bar.cannot_be_logic for bar in habits.find_bars(formula)):
        raise MolarError(habits.for_bars(formula))
    try:
        tokens = patsy_internals.postfix(formula)
        _check_left(formula, tokens)
        return Expansion(formula).describe(tokens)
    except PARSE_ERRORS as error:
        reason = str(error) if len(formula) < 500 else getattr(error, "message", error)
        advice = habits.for_code(formula)
        if habits.find_bars(formula):
            advice += f" {habits.for_bars(formula)}"
        raise MolarError(f"The formula cannot be read: {reason}\n{advice}".strip()) from error


def _check_left(formula: str, tokens: list[Token]) -> None:
    """On the left only + means something: it puts failures beside successes."""
    if tokens[-1].n_operands != 2:
        return
    needed, end = 1, len(tokens) - 1
    while needed:  # step back over the right-hand side
        end -= 1
        needed += tokens[end].n_operands - 1
    left = tokens[:end]
    codes = [token.code for token in left if token.kind == "PYTHON_EXPR"]
    kinds = {token.kind for token in left} - {"PYTHON_EXPR", "+", "ZERO"}
    if "~" not in kinds and codes and (kinds or len(set(codes)) < len(codes)):
        text = formula[: formula.index("~", left[-1].end)].strip()
        raise MolarError(
            f"The response {text!r} is not read as arithmetic: a formula's operators add, remove "
            f"and cross terms. Write I({text}), or Q({text!r}) if it is a column's name. "
            f"{habits.TRIALS}"
        )


def parse_expression(code: str, columns: Iterable[Any] = ()) -> ast.expr:
    """Parse one factor's Python code. The data's `columns` serve only the advice."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except (RecursionError, MemoryError):
        raise bounds.too_deep() from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise bounds.too_deep() from None
        advice = f"{habits.for_code(code)} {habits.for_name(code, columns)}".strip()
        raise MolarError(
            f"{code!r} in the formula is not a column name or a Python expression. "
            + (advice or f"For a name with spaces or symbols, write Q({code!r}).")
        ) from error
    bounds.check_depth(tree)
    return tree


def called_name(node: ast.AST) -> str:
    """Return the last name of what a call calls: 'mean' for both np.mean(x) and x.mean()."""
    function = getattr(node, "func", None)
    return str(getattr(function, "attr", getattr(function, "id", "")))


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
