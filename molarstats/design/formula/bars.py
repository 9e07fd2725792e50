"""Split a formula into its response, its shared terms, and lme4's bars such as (x | g)."""

import ast
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import patsy

from molarstats.design.formula import habits, patsy_internals, syntax
from molarstats.errors import MolarError

Terms = list[patsy.Term]
Names = tuple[Hashable, ...]


@dataclass(frozen=True)
class Formula:
    """A formula in parts.

    Attributes
    ----------
    text : str
        As typed.
    left, shared : list of Term
    bars : dict
        For each grouping's columns, in order of the formula, its blocks of correlated terms.
    main : tuple
        The columns of the main grouping; empty if it came as an array.
    """

    text: str
    left: Terms
    shared: Terms
    bars: dict[Names, list[Terms]]
    main: Names = ()

    def __str__(self) -> str:
        return self.text

    @property
    def right(self) -> Terms:
        """The shared terms, and then those in bars."""
        blocks = [block for grouping in self.bars.values() for block in grouping]
        return [term for terms in (self.shared, *blocks) for term in terms]

    @property
    def further(self) -> list[Names]:
        """The columns of each grouping but the main one."""
        return [names for names in self.bars if names != self.main]


def parse_plain(text: str) -> Formula:
    """Parse a formula that must have both sides, and no bars."""
    description = syntax.parse(text)
    if not description.lhs_termlist or not description.rhs_termlist:
        raise MolarError(f"The formula {text!r} needs a response and terms, as in 'y ~ x'.")
    if patsy.INTERCEPT in description.lhs_termlist:
        raise MolarError(f"The response in {text!r} is a constant. Name a column.")
    return Formula(text, description.lhs_termlist, description.rhs_termlist, {})


def parse_model(text: str, groups: Any, frame: Any) -> Formula:
    """Parse a formula with any bars.

    Beside `groups`, ``(a | b)`` is Python's 'or' if both columns of `frame` may be logical.
    """
    syntax.check_text(text)
    listed = groups if isinstance(groups, list | tuple) else [groups]
    main = tuple(listed) if all(isinstance(name, str | int) for name in listed) else ()
    found = [bar for bar in habits.find_bars(text) if bar.is_term]
    if groups is not None:
        found = [bar for bar in found if not _is_logic(bar, main, frame)]
    bars: dict[Names, list[Terms]] = {}
    for bar in found:
        for names in _groupings(bar, text):
            known = next((key for key in (main, *bars) if set(key) == set(names)), names)
            bars.setdefault(known, []).extend(_blocks(bar, text))
    if groups is None:
        if not bars and habits.find_bars(text):
            raise MolarError(habits.for_bars(text))
        if not bars:
            raise MolarError(
                "groups is missing. Name the column that says which group a row is in, as "
                "groups='g' or in the formula, as in 'y ~ x + (1 | g)'."
            )
        main = next(iter(bars))
    plain = parse_plain(_without(found, text))
    return Formula(text, plain.left, plain.shared, bars, main)


def _is_logic(bar: habits.Bar, main: Names, frame: Any) -> bool:
    if bar.cannot_be_logic or bar.grouping in main:
        return False
    if bar.grouping.isdigit():  # a mask, as in flags | 4
        return True
    if habits.joins_groupings(bar.grouping):
        return False
    names = [_column_name(side) for side in (bar.terms[-1], bar.grouping)]
    return all(name is None or _may_be_logical(frame, name) for name in names)


def _may_be_logical(frame: Any, name: Hashable) -> bool:
    """Whether a column holds only booleans, or 0 and 1. So may a name that is no column."""
    if frame is None or list(frame.columns).count(name) != 1:
        return True
    if frame[name].dtype.kind not in "biu" and frame[name].dtype != object:
        return False
    answer = frame[name].dropna().isin([0, 1, False, True]).all()
    return bool(answer.compute() if hasattr(answer, "compute") else answer)


def _without(bars: list[habits.Bar], text: str) -> str:
    for bar in reversed(bars):
        before = text[: bar.start].rstrip()
        before = before[:-1].rstrip() if before.endswith("+") else f"{before} 1"
        text = before + text[bar.end :]
    return text


def _blocks(bar: habits.Bar, text: str) -> list[Terms]:
    """The terms of a bar: together, or for ``||`` each alone, as lme4 expands it."""
    terms = syntax.parse(f"~ {' + '.join(bar.terms)}").rhs_termlist if bar.terms[-1] else []
    if not terms:
        raise _malformed(bar, text, "it has no term before the bar")
    return [[term] for term in terms] if bar.is_double else [terms]


def _groupings(bar: habits.Bar, text: str) -> list[Names]:
    """The columns of each grouping that a bar names: a/b stands for a, and a:b."""
    code = f"~ {bar.grouping}"
    try:
        kinds = {token.kind for token in patsy_internals.postfix(code)}
    except syntax.PARSE_ERRORS:
        kinds = {"unreadable"}
    if not kinds <= {"~", ":", "/", "PYTHON_EXPR"}:
        raise _malformed(bar, text, "after the bar comes one grouping, so give each its own bar")
    terms = syntax.parse(code).rhs_termlist[1:]
    groupings = [tuple(_column_name(factor.code) for factor in term.factors) for term in terms]
    if any(None in names for names in groupings):
        reason = "a grouping is a column, so compute it first, or write an odd name as Q('my name')"
        raise _malformed(bar, text, reason)
    return groupings


def _column_name(code: str) -> Hashable | None:
    """The column that g, Q("g") or C(g) names, or None for any other code."""
    if code.isidentifier():
        return code
    try:
        tree = syntax.parse_expression(code)
    except MolarError:
        return None
    match tree:
        case ast.Call(func=ast.Name(id="C"), args=[inner]):
            tree = inner
    return syntax.bare_name(tree)


def _malformed(bar: habits.Bar, text: str, reason: str) -> MolarError:
    return MolarError(f"{text[bar.start : bar.end]} cannot be read: {reason}. {habits.BARS}")
