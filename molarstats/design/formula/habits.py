"""Our spelling of what people bring from R, lme4 and fixest."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from molarstats.errors import MolarError

_TEXT = re.compile(r"""'[^']*'|"[^"]*\"""")
_POWERS = "For a polynomial write x + I(x ** 2), or bs(x, df=4) for a spline."
_FACTOR = "For a factor write C(x)."
_SPLINE = "For a spline write cr(x, df=4, constraints='center') or bs(x, df=4)."
POWER = "For a power write I(x ** 2), and for all two-way interactions (a + b + c) ** 2."
LOGIC = "For logic write (x > 1) & (z < 2), with parentheses, and not 'and' or 'or'."
TRIALS = "For binomial counts write 'successes + failures ~ x', or 'k + I(n - k) ~ x'."
BARS = (
    "Random effects are terms of their own, in parentheses: + (1 | g), (1 + x | g), (x || g), "
    "(0 + x | g), (1 | a:b) or (1 | a/b)."
)
FUNCTIONS = {
    "poly": _POWERS,
    "polym": _POWERS,
    "factor": _FACTOR,
    "as.factor": _FACTOR,
    "as.character": _FACTOR,
    "i": _FACTOR,
    "ordered": "For an ordered factor write C(x, Poly).",
    "relevel": "To choose the reference level write C(x, Treatment('level')).",
    "interaction": "For an interaction of factors write C(a):C(b).",
    "offset": "Take it out of the formula, and pass its column as offset= (or exposure=).",
    "cbind": TRIALS,
    "trials": TRIALS,
    "ns": _SPLINE,
    "s": _SPLINE,
    "rcs": _SPLINE,
    "c": "For a list of values write [1, 2, 3].",
    "ifelse": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "cut": "Write pd.cut(x, [0, 10, 20]), with pandas imported as pd.",
    "ln": "Write np.log(x).",
    "sd": "Write x.std().",
    "lag": "Compute a lag as a column first: data.groupby(group)[x].shift().",
    "as.numeric": "Write x.astype(float).",
    "as.integer": "Write x.astype(int).",
    "is.na": "Write x.isna().",
}
_SYMBOLS = {
    r"\^": f"^ is not a power here. {POWER}",
    r"(^|[~+\-*:(])\s*\.\s*($|[~+\-*:)^])": (
        "'.' does not stand for the other columns. Name them, or join them: "
        "'y ~ ' + ' + '.join(data.columns.drop(['y', 'group']))."
    ),
    r"%\s*in\s*%": "For nesting write a / b, and for membership x.isin([1, 2]).",
    r"`": "For a name with spaces or symbols write Q('my name'), without backticks.",
    r"\$": "Name a column alone, without data$.",
    r"!(?!=)|&\s*&": "For logic write ~a, a & b and a | b inside I(), comparisons in parentheses.",
    r"\b(TRUE|FALSE)\b": "Write True and False.",
}


def for_code(code: str) -> str:
    """Return advice for code that failed, or nothing if it shows no known habit."""
    code = _without_text(code)
    called = re.findall(r"(?<![\w.])([\w.]+)\(", code)
    hints = [FUNCTIONS[name] for name in called if name in FUNCTIONS]
    hints += [hint for pattern, hint in _SYMBOLS.items() if re.search(pattern, code)]
    return " ".join(dict.fromkeys(hints))


def for_name(code: str, columns: Iterable[Any]) -> str:
    """Return advice if the code holds the name of a column that is no Python name."""
    squeezed = "".join(_without_text(code).split())
    found = [
        name
        for name in columns
        if isinstance(name, str) and not name.isidentifier() and re.search(r"\w", name)
        if re.search(rf"(?<![\w.]){re.escape(''.join(name.split()))}(?![\w.])", squeezed)
    ]
    return f"Write the column as Q({max(found, key=len)!r})." if found else ""


@contextlib.contextmanager
def naming_odd_columns(code: Any, columns: Iterable[Any]) -> Iterator[None]:
    """Add the advice of `for_name` to an error about the code."""
    try:
        yield
    except MolarError as error:
        advice = for_name(code, columns) if isinstance(code, str) else ""
        if advice not in str(error):
            raise MolarError(f"{error} {advice}") from None
        raise


def _without_text(code: str) -> str:
    """Blank out quoted text, keeping every position."""
    return _TEXT.sub(lambda found: "_" * len(found.group()), code)


@dataclass(frozen=True)
class Bar:
    """``terms | grouping`` outside any call; `start` and `end` include its parentheses.

    `is_term` says that it is in parentheses, and is added to the rest of the formula.
    """

    terms: tuple[str, ...]
    grouping: str
    is_double: bool
    is_enclosed: bool
    start: int
    end: int
    is_term: bool

    @property
    def cannot_be_logic(self) -> bool:
        has_intercept = any(re.fullmatch(r"(.*-)?\s*[01]", term) for term in self.terms)
        return self.is_double or (self.is_enclosed and has_intercept) or self.terms[-1:] == ("1",)


def find_bars(formula: str) -> list[Bar]:
    """Find the bars on the right-hand side that lme4 or fixest would read as theirs."""
    blanked = _without_text(formula)
    first = blanked.find("~") + 1
    bars = []
    # For each open bracket: where its content starts, whether in a call, its + signs, its bars.
    stack: list[tuple[int, bool, list[int], list[int]]] = [(first, False, [], [])]
    previous = "~"
    for position, character in enumerate(blanked[first:] + ")", first):
        if character in "([{":
            is_call = stack[-1][1] or character != "(" or previous.isalnum() or previous in "_)]"
            stack.append((position + 1, is_call, [], []))
        elif character == "|":
            stack[-1][3].append(position)
        elif character == "+" and not stack[-1][3]:
            stack[-1][2].append(position)
        elif character in ")]}":
            start, is_call, signs, marks = stack.pop()
            if marks and not is_call:
                cuts = zip([start - 1, *signs], [*signs, marks[0]], strict=True)
                terms = tuple(formula[a + 1 : b].strip() for a, b in cuts)
                after = formula[marks[0] + 1 : position].strip()
                start -= bool(stack)
                is_term = len(stack) == 1 and _is_added(blanked, start, position + 1)
                grouping = after.removeprefix("|").strip()
                is_double = after.startswith("|")
                bars.append(
                    Bar(terms, grouping, is_double, bool(stack), start, position + 1, is_term)
                )
            if not stack:
                break
        previous = previous if character.isspace() else character
    return bars


def _is_added(formula: str, start: int, end: int) -> bool:
    is_closed = formula[end - 1 : end] == ")"
    follows_plus = formula[:start].rstrip()[-1:] in ("+", "~", "")
    return is_closed and follows_plus and formula[end:].lstrip()[:1] in ("+", "-", "")


def joins_groupings(code: str) -> bool:
    """Whether the code has a colon or a slash outside all brackets, as a:b and a/b do."""
    return bool(re.search(r"[:/]", re.sub(r"[(\[{].*[)\]}]", "", _without_text(code))))


def for_bars(formula: str) -> str:
    """Say what the bars mean elsewhere, and give the call that does the same here."""
    bars = find_bars(formula)
    for bar in bars:
        shown = formula[bar.start : bar.end]
        if bar.is_term:
            return (
                f"{shown} is not read as a random effect here. {BARS} Only ols, glm and "
                "negativebinomial take them. A bandit's groups are its instances, so there remove "
                "the bar, and enter any other grouping as C(name)."
            )
        if bar.is_enclosed:
            return f"{shown} cannot be read where it stands. {BARS}"
    if not bars:
        return f"The response cannot have a bar, which is a bitwise or here. {TRIALS}"
    bar = bars[0]
    fixed = f"{formula[: bar.start]} {' + '.join(bar.terms)}".strip()
    names = [name.strip() for name in bar.grouping.split("|")[0].split("+")]
    dummies = " + ".join(f"C({name})" for name in names)
    levels = " + ".join(f"(1 | {name})" for name in names)
    return (
        f"'| {bar.grouping}' is fixest's notation for fixed effects, or lme4's notation for a "
        f'grouping; here | is a bitwise or. For a dummy per value write "{fixed} + {dummies}". To '
        f'give each value a random level, write "{fixed} + {levels}".'
    )
