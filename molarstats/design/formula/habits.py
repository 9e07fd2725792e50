"""Our spelling of what people bring from R, lme4 and fixest."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

_TEXT = re.compile(r"""'[^']*'|"[^"]*\"""")
_POWERS = "For a polynomial write x + I(x ** 2), or bs(x, df=4) for a spline."
_FACTOR = "For a factor write C(x)."
_SPLINE = "For a spline write cr(x, df=4, constraints='center') or bs(x, df=4)."
POWER = "For a power write I(x ** 2), and for all two-way interactions (a + b + c) ** 2."
LOGIC = "For logic write (x > 1) & (z < 2), with parentheses, and not 'and' or 'or'."
TRIALS = "For binomial counts write 'successes + failures ~ x', or 'k + I(n - k) ~ x'."
_FUNCTIONS = {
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


def for_function(name: str) -> str:
    return _FUNCTIONS.get(name, "")


def for_code(code: str) -> str:
    """Return advice for code that failed, or nothing if it shows no known habit."""
    code = _without_text(code)
    called = re.findall(r"(?<![\w.])([\w.]+)\(", code)
    hints = [_FUNCTIONS[name] for name in called if name in _FUNCTIONS]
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


def _without_text(code: str) -> str:
    """Blank out quoted text, keeping every position."""
    return _TEXT.sub(lambda found: "_" * len(found.group()), code)


@dataclass(frozen=True)
class Bar:
    """``terms | grouping`` outside any call; `start` and `end` include its parentheses."""

    terms: tuple[str, ...]
    grouping: str
    is_double: bool
    is_enclosed: bool
    start: int
    end: int

    @property
    def cannot_be_logic(self) -> bool:
        has_intercept = self.is_enclosed and any(
            re.fullmatch(r"(.*-)?\s*[01]", t) for t in self.terms
        )
        return self.is_double or has_intercept or self.terms[-1:] == ("1",)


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
                span = start - bool(stack), position + 1
                bars.append(Bar(terms, after.lstrip("| "), after[:1] == "|", bool(stack), *span))
            if not stack:
                break
        previous = previous if character.isspace() else character
    return bars


def for_bars(formula: str) -> str:
    """Say what the bars mean elsewhere, and give the call that does the same here."""
    bars = find_bars(formula)
    enclosed = [bar for bar in bars if bar.is_enclosed]
    if enclosed:
        return _for_random_effects(formula, enclosed)
    if not bars:
        return f"The response cannot have a bar, which is a bitwise or here. {TRIALS}"
    bar = bars[0]
    fixed = f"{formula[: bar.start]} {' + '.join(bar.terms)}".strip()
    names = [name.strip() for name in bar.grouping.split("|")[0].split("+")]
    dummies = " + ".join(f"C({name})" for name in names)
    return (
        f"'| {bar.grouping}' is fixest's notation for fixed effects, or lme4's notation for a "
        f'grouping; here | is a bitwise or. For a dummy per value write "{fixed} + {dummies}". To '
        f'give each value its own level, use "{fixed}" with groups="{names[0]}" and '
        '.fit("mixed", variation="level").'
    )


def _for_random_effects(formula: str, bars: list[Bar]) -> str:
    shown = " + ".join(formula[bar.start : bar.end] for bar in bars)
    fixed = formula
    for bar in sorted(bars, key=lambda bar: -bar.start):
        before, after = fixed[: bar.start].rstrip(), fixed[bar.end :].strip()
        if before.endswith("+"):
            fixed = f"{before[:-1].rstrip()} {after}".rstrip()
        else:
            fixed = f"{before} {after.lstrip('+*: ') or '1'}"
    grouping = bars[0].grouping.split("/")[0].strip()
    own = [bar for bar in bars if bar.grouping.split("/")[0].strip() == grouping]
    listed = [re.sub(r"-\s*1$", "", term).strip() for bar in own for term in bar.terms]
    varying = list(dict.fromkeys(term for term in listed if term not in ("", "0", "1")))
    present = {term.strip() for term in re.split(r"[+*]", fixed.partition("~")[2])}
    fixed = " + ".join([fixed, *(term for term in varying if term not in present)])
    options = 'variation="level"'
    if varying:
        variation = "diagonal" if len(own) > 1 or own[0].is_double else "full"
        options = f'variation="{variation}", varying={_as_list(varying)}'
    names = [name.strip() for name in grouping.split(":")]
    groups = _as_list(names) if len(names) > 1 else f'"{grouping}"'
    message = (
        f"{shown} is lme4's notation for a random effect. Here the grouping is an argument: use "
        f'the formula "{fixed}" with groups={groups}, and .fit("mixed", {options}).'
    )
    if all(any(re.search(r"^0$|-\s*1$", term.strip()) for term in bar.terms) for bar in own):
        message += " That also lets the groups' levels vary, as they always do here."
    if len(own) < len(bars) or any("/" in bar.grouping for bar in bars):
        message += (
            " A model has one grouping, so enter a crossed one as C(name), and for a nested one "
            'use cov_type="cluster".'
        )
    return message


def _as_list(names: list[str]) -> str:
    return "[" + ", ".join(repr(name) if '"' in name else f'"{name}"' for name in names) + "]"
