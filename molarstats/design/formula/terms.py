"""Expand a formula's operators into terms, by patsy's rules but within bounds.

patsy's own expansion recurses, takes quadratic time on a long sum, and cannot be stopped.
"""

import itertools
from dataclasses import dataclass, field

import patsy

from molarstats.design.formula import bounds
from molarstats.design.formula.patsy_internals import Token
from molarstats.errors import MolarError, quote, warn

# A term is its factors' codes. Their order names its columns, but does not tell terms apart.
Terms = dict[frozenset[str], tuple[str, ...]]


@dataclass
class _Part:
    """Part of a formula. `intercept` is True if it adds one, and False if it removes it."""

    token: Token
    terms: Terms = field(default_factory=dict)
    intercept: bool | None = None


class Expansion:
    """Expands one formula, and warns where an operator does nothing."""

    def __init__(self, formula: str) -> None:
        self._formula = formula
        self._factors: dict[str, patsy.EvalFactor] = {}
        self._first_seen: dict[str, int] = {}
        self._multiplied = 0
        self._cautions: list[str] = []

    def describe(self, tokens: list[Token]) -> patsy.ModelDesc:
        """Turn tokens in postfix order into the terms of both sides."""
        stack: list[_Part] = []
        for token in tokens[:-1]:
            if token.kind == "~":
                raise self._unreadable("~ can be used only once")
            if token.n_operands == 2:
                right = stack.pop()
                stack.append(self._binary(token, stack.pop(), right))
            elif token.n_operands == 1:
                stack.append(self._unary(token, stack.pop()))
            else:
                stack.append(self._leaf(token))
            if len(stack[-1].terms) > bounds.MOST_TERMS:
                raise _too_many_terms()
        left, right = stack if len(stack) == 2 else (_Part(tokens[-1]), stack[0])
        description = patsy.ModelDesc(
            self._term_list(left, left.intercept is True),
            self._term_list(right, right.intercept is not False),
        )
        for caution in dict.fromkeys(self._cautions):
            warn(caution)
        return description

    def _term_list(self, part: _Part, has_intercept: bool) -> list[patsy.Term]:
        terms = [[self._factors[code] for code in codes] for codes in self._terms(part).values()]
        return [patsy.INTERCEPT] * has_intercept + [patsy.Term(term) for term in terms]

    def _leaf(self, token: Token) -> _Part:
        part = _Part(token, {}, {"ONE": True, "ZERO": False}.get(token.kind))
        if token.kind == "PYTHON_EXPR":
            origin = patsy.Origin(self._formula, token.start, token.end)
            factor = patsy.EvalFactor(token.code, origin)
            self._factors.setdefault(factor.code, factor)
            self._first_seen.setdefault(factor.code, token.start)
            part.terms[frozenset([factor.code])] = (factor.code,)
        return part

    def _unary(self, token: Token, part: _Part) -> _Part:
        if token.kind == "+":
            return _Part(token, self._terms(part), part.intercept)
        if part.token.kind not in ("ZERO", "ONE"):
            raise self._unreadable("a leading minus applies only to 0 or 1", token)
        return _Part(token, {}, not part.intercept)

    def _binary(self, token: Token, left: _Part, right: _Part) -> _Part:
        terms = self._terms(left, token)
        if token.kind == "**":
            return _Part(token, self._power(token, left, right))
        others = self._terms(right, token)
        if token.kind == "+":
            intercept = False if right.token.kind == "ZERO" else right.intercept or left.intercept
            return _Part(token, _add(terms, others), intercept)
        if token.kind == "-":
            self._remove(terms, right)
            intercept = False if right.intercept else left.intercept
            return _Part(token, terms, True if right.token.kind == "ZERO" else intercept)
        if left.intercept or right.intercept:
            raise self._unreadable("the intercept cannot be part of an interaction", token)
        if len(others) == 1 and not next(iter(others)).isdisjoint(itertools.chain(*terms)):
            self._caution_of_square(token)
        if token.kind == "/":
            whole = tuple(dict.fromkeys(code for codes in terms.values() for code in codes))
            return _Part(token, _add(terms, self._product({frozenset(whole): whole}, others)))
        product = self._product(terms, others)
        return _Part(token, product if token.kind == ":" else _add(_add(terms, others), product))

    def _power(self, token: Token, base: _Part, exponent: _Part) -> Terms:
        try:
            power = int(exponent.token.code) if exponent.token.kind in ("ONE", "NUMBER") else 0
        except ValueError:
            power = 0
        if power < 1 or base.intercept:
            raise self._unreadable("** takes terms and a positive whole number", token)
        if power > 1 and len(base.terms) == 1:
            self._caution_of_square(token)
        terms = dict(base.terms)
        highest = base.terms
        for _ in range(1, min(power, len(base.terms))):
            highest = self._product(base.terms, highest)
            _add(terms, highest)
        return terms

    def _product(self, left: Terms, right: Terms) -> Terms:
        self._multiplied += len(left) * sum(map(len, right)) + len(right) * sum(map(len, left))
        if self._multiplied > bounds.MOST_FACTORS_MULTIPLIED:
            raise _too_many_terms()
        product: Terms = {}
        for key, codes in left.items():
            for other_key, other_codes in right.items():
                if (joined := key | other_key) not in product:
                    product[joined] = tuple(dict.fromkeys(codes + other_codes))
            if len(product) > bounds.MOST_TERMS:
                raise _too_many_terms()
        return product

    def _remove(self, terms: Terms, removed: _Part) -> None:
        known = [self._first_seen[c] < removed.token.start for key in removed.terms for c in key]
        if known and not any(known) and "." not in self._first_seen:
            text = self._text(removed.token)
            self._cautions.append(
                f"'- {text}' in the formula does nothing: a minus removes a term, and there is no "
                f"such term before it. For a difference write I(a - {text})."
            )
        for key in removed.terms:
            terms.pop(key, None)

    def _terms(self, part: _Part, within: Token | None = None) -> Terms:
        if part.token.kind == "NUMBER":
            raise self._unreadable("a number other than 0 and 1 is not a term", within)
        return part.terms

    def _caution_of_square(self, token: Token) -> None:
        text = self._text(token)
        self._cautions.append(
            f"{quote(text)} in the formula is not a power: a term crossed with itself is just "
            f"that term. For the arithmetic write I({text.replace(':', '*')})."
        )

    def _text(self, token: Token) -> str:
        """A span leaves out the parentheses at its ends, so put back those that it needs."""
        text, depth, lowest = self._formula[token.start : token.end], 0, 0
        for character in text:
            depth += (character == "(") - (character == ")")
            lowest = min(lowest, depth)
        return "(" * -lowest + text + ")" * (depth - lowest)

    def _unreadable(self, reason: str, token: Token | None = None) -> MolarError:
        advice = "" if token is None else f" For arithmetic write I({self._text(token)})."
        return MolarError(f"The formula cannot be read: {reason}.{advice}")


def _add(terms: Terms, others: Terms) -> Terms:
    for key, codes in others.items():
        terms.setdefault(key, codes)
    return terms


def _too_many_terms() -> MolarError:
    return MolarError(
        f"The formula is too large to expand: the limits are {bounds.MOST_TERMS:,} terms, and "
        f"{bounds.MOST_FACTORS_MULTIPLIED:,} factors in all its products. Use + where * is not "
        "meant, or keep to low orders, as in (a + b + c) ** 2."
    )
