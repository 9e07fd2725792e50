"""Every use of what patsy does not promise to keep. tests/test_patsy_internals.py pins each."""

from dataclasses import dataclass
from typing import Any

from patsy.parse_formula import parse_formula

_FACTORY = "__patsy_stateful_transform__"


@dataclass(frozen=True)
class Token:
    """An operator with its number of operands, or a leaf, and the span of text that it covers.

    `kind` is the operator itself, or ZERO, ONE, NUMBER or PYTHON_EXPR.
    """

    kind: str
    n_operands: int
    code: str
    start: int
    end: int


def postfix(formula: str) -> list[Token]:
    """Parse a formula, and list each operator after its operands. The last is always ``~``."""
    tokens, pending = [], [parse_formula(formula)]
    while pending:
        node = pending.pop()
        code = "" if node.args else node.token.extra
        tokens.append(Token(node.type, len(node.args), code, node.origin.start, node.origin.end))
        pending.extend(node.args)
    return tokens[::-1]


def is_stateful(function: Any) -> bool:
    """Whether a function learns from the training rows, as center and bs do."""
    return hasattr(function, _FACTORY)


def new_transform(function: Any) -> Any:
    """Return the object that learns for one call of a stateful function."""
    return getattr(function, _FACTORY)()


def state_of(transform: Any) -> dict[str, Any]:
    """Return what a transform has learned. Saved files hold it under patsy's attribute names."""
    return dict(vars(transform))


def transforms_of(info: Any) -> list[Any]:
    """Return the stateful transforms behind a FactorInfo of a design that patsy itself built."""
    return list(info.state.get("transforms", {}).values())


def restore(transform: Any, state: dict[str, Any]) -> None:
    vars(transform).update(state)


def spline_shape(state: dict[str, Any]) -> tuple[Any, Any]:
    """Return the knots and the degree in a transform's state; None for what it lacks."""
    return state.get("_all_knots"), state.get("_degree")


def unbox(value: Any) -> tuple[Any, Any, Any] | None:
    """Return the data, contrast and levels of what ``C()`` gave, or None for any other value."""
    if type(value).__name__ != "_CategoricalBox":
        return None
    return value.data, value.contrast, value.levels
