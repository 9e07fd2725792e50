"""A summary as text, HTML, LaTeX or CSV. The user's labels stay text in each."""

import csv
import html
import io
import math
import textwrap
import unicodedata
from dataclasses import dataclass
from itertools import zip_longest

from molarstats.errors import quote

_WIDTH = 88
_WIDEST = 110
# Styles are inline, since notebooks strip style sheets, and set no text colour, to suit any theme.
_RULE = "1px solid rgba(128, 128, 128, 0.7)"
_FRAME = "max-width: 58em; overflow-x: auto; font-variant-numeric: tabular-nums"
_TABLE = (
    "width: 100%; table-layout: auto; border-collapse: collapse; margin: 0 0 1em; "
    f"color: inherit; font-size: inherit; border-top: {_RULE}; border-bottom: {_RULE}"
)
_CAPTION = (
    "caption-side: top; text-align: left; font-weight: bold; color: inherit; padding: 0.3em 0"
)
_CELL = "padding: 0.2em 0.7em"
_LATEX_SYMBOLS = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "-": "-{}", "`": r"\textasciigrave{}", '"': r"\texttt{\char34}",
    "ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}",
    "ł": r"\l{}", "Ł": r"\L{}", "\u0131": r"\i{}", "€": r"\texteuro{}", "£": r"\pounds{}",
    "°": r"\textdegree{}", "\u2013": "--", "\u2014": "---", "\u2019": "'",
} | {symbol: "\\" + symbol for symbol in "&%$#_{}"}  # fmt: skip
_LATEX_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


class Number(str):
    """A cell that this package formatted, as opposed to text from the user."""


@dataclass(frozen=True)
class Table:
    """Cells as strings. The first `n_text` columns are labels and the rest are figures."""

    title: str
    header: list[str]
    rows: list[list[str]]
    n_text: int


@dataclass(frozen=True, repr=False)
class Summary:
    """The summary of a fit. Print it, let a notebook display it, or export it.

    Attributes
    ----------
    title : str
    facts : list of (str, str)
        The header's names and values.
    tables : list
        Each with a ``title``, a ``header`` and ``rows`` of strings.
    notes : list of str
        What was left out, and warnings.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import molarstats as ms
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
    >>> dict(result.summary().facts)["No. Groups"]
    '11 (firm)'
    """

    title: str
    facts: list[tuple[str, str]]
    tables: list[Table]
    notes: list[str]

    def as_text(self) -> str:
        """Return plain text. Very long labels are shortened in the middle.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> result.summary().as_text().splitlines()[0].strip()
        'MOLAR Regression Results'
        """
        width = min(max([_WIDTH] + [sum(_widths(table)) for table in self.tables]), _WIDEST)
        lines = [shorten(self.title, width).center(width).rstrip(), "=" * width]
        half = (width - 4) // 2
        for pair in self._fact_rows():
            cells = [f"{name}:" + _pad(value, half - len(name) - 1, True) for name, value in pair]
            lines.append("    ".join(cells))
        for table in self.tables:
            widths = _fitted_widths(table, width)
            lines += ["=" * width, *textwrap.wrap(table.title, width)]
            for n, row in enumerate([table.header, *table.rows]):
                cells = [_pad(cell, widths[k], k >= table.n_text) for k, cell in enumerate(row)]
                lines += ["".join(cells).rstrip(), *(["-" * width] if n == 0 else [])]
        lines.append("=" * width)
        for n, note in enumerate(self.notes, start=1):
            lines += textwrap.wrap(f"[{n}] {_one_line(note)}", width, subsequent_indent="    ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return HTML tables, with every label escaped.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> "<table" in result.summary().as_html()
        True
        """

        def cell(tag: str, text: str, side: str, more: str = "") -> str:
            style = f"text-align: {side}; {_CELL}{more}"
            return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'

        def opening(title: str, more: str = "") -> str:
            caption = f'<caption style="{_CAPTION}{more}">{html.escape(title)}</caption>'
            return f'<table class="simpletable" style="{_TABLE}">{caption}'

        # The classes stop a notebook's MathJax from reading dollar signs as mathematics.
        parts = [f'<div class="molarstats tex2jax_ignore mathjax_ignore" style="{_FRAME}">']
        parts.append(opening(self.title, "; font-size: 1.15em"))
        for pair in self._fact_rows():
            cells = (
                cell("th", f"{name}:", "left", "; padding-left: 2em" * k)
                + cell("td", value, "right")
                for k, (name, value) in enumerate(pair)
            )
            parts.append(f"<tr>{''.join(cells)}</tr>")
        for table in self.tables:
            parts.append(f"</table>\n{opening(table.title)}")
            for n, row in enumerate([table.header, *table.rows]):
                tag, rule = ("td", "") if n else ("th", f"; border-bottom: {_RULE}")
                cells = (
                    cell(tag, text, "left", rule)
                    if k < table.n_text
                    else cell(tag, text, "right", f"; white-space: nowrap{rule}")
                    for k, text in enumerate(row)
                )
                parts.append(f"<tr>{''.join(cells)}</tr>")
        parts.append('</table>\n<ol style="font-size: 0.9em; margin: 0; padding-left: 2em">')
        parts += [f"<li>{html.escape(note)}</li>" for note in self.notes]
        return "\n".join([*parts, "</ol>\n</div>"])

    def as_latex(self) -> str:
        """Return LaTeX that needs no packages. A letter it cannot set appears as its code point.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> "{tabular}" in result.summary().as_latex()
        True
        """
        facts = [
            [text for name, value in pair for text in (f"{name}:", value)]
            for pair in self._fact_rows()
        ]
        parts = [r"\begin{center}", rf"\textbf{{{_latex(self.title)}}}\par\smallskip"]
        parts += _tabular("lrlr", [facts])
        for table in self.tables:
            columns = "l" * table.n_text + "r" * (len(table.header) - table.n_text)
            parts += [rf"{_latex(table.title)}\par\smallskip"]
            parts += _tabular(columns, [[table.header], table.rows])
        parts.append(r"\end{center}")
        parts += [
            rf"\noindent {{[}}{n}{{]}} {_latex(note)}\par" for n, note in enumerate(self.notes, 1)
        ]
        return "\n".join(parts)

    def as_csv(self) -> str:
        """Return CSV. A label that a spreadsheet would run as a formula gets a leading quote.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> result.summary().as_csv().splitlines()[:2]
        ['MOLAR Regression Results', 'Dep. Variable,invest']
        """
        rows: list[list[str]] = [[self.title], *map(list, self.facts)]
        for table in self.tables:
            rows += [[], [table.title], table.header, *table.rows]
        rows += [[], *([note] for note in self.notes)]
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows([map(_inert, row) for row in rows])
        return out.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _fact_rows(self) -> list[list[tuple[str, str]]]:
        half = (len(self.facts) + 1) // 2
        pairs = zip_longest(self.facts[:half], self.facts[half:])
        return [[fact for fact in pair if fact] for pair in pairs]


def as_text(label: object) -> str:
    """A label as the user would type it, but without the quotes around a single name."""
    return str(label) if isinstance(label, str) else quote(label)


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _display_width(text: str) -> int:
    return sum(
        0
        if unicodedata.combining(letter)
        else 1 + (unicodedata.east_asian_width(letter) in ("W", "F"))
        for letter in text
    )


def shorten(text: str, width: int) -> str:
    """Fit text on one line of `width` columns. The end of a term's name holds its level."""
    text = _one_line(text)
    kept = min(len(text), width - 3)
    shown = text
    while _display_width(shown) > width and kept > 1:
        shown, kept = text[: kept // 2] + "..." + text[kept // 2 - kept :], kept - 1
    return shown


def _pad(text: str, width: int, to_right: bool) -> str:
    text = shorten(text, width - 1)
    spaces = " " * (width - _display_width(text))
    return spaces + text if to_right else text + spaces


def _widths(table: Table) -> list[int]:
    return [
        max(map(_display_width, column)) + 2
        for column in zip(table.header, *table.rows, strict=True)
    ]


def _fitted_widths(table: Table, total: int) -> list[int]:
    widths = _widths(table)
    while sum(widths) > total and max(widths[: table.n_text]) > 12:
        widths[widths.index(max(widths[: table.n_text]))] -= 1
    n_figures = len(widths) - table.n_text
    spare = max(total - sum(widths), 0)
    each = min(spare // n_figures, 4)
    widths[table.n_text - 1] += spare - each * n_figures
    return widths[: table.n_text] + [width + each for width in widths[table.n_text :]]


def _tabular(columns: str, sections: list[list[list[str]]]) -> list[str]:
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline"]
    for rows in sections:
        lines += [" & ".join(map(_latex, row)) + r" \\" for row in rows] + [r"\hline"]
    return [*lines, r"\end{tabular}\par\medskip"]


def _latex(text: str) -> str:
    if isinstance(text, Number):
        return "$-$" + text[1:] if text.startswith("-") else text
    return "".join(map(_latex_letter, unicodedata.normalize("NFC", _one_line(text))))


def latex_markup_escaped(text: str) -> str:
    """Escape only what LaTeX reads as markup. After a line break that includes [ and *."""
    starts = {0, *(k + 1 for k, letter in enumerate(text) if letter == "\n")}
    return "".join(
        _LATEX_SYMBOLS.get(letter, letter)
        if letter.isascii() and letter not in "-]" and (letter not in "[*" or k in starts)
        else letter
        for k, letter in enumerate(text)
    )


def _latex_letter(letter: str) -> str:
    if letter in _LATEX_SYMBOLS or letter.isascii():
        return _LATEX_SYMBOLS.get(letter, letter)
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if not base.isalpha() or not base.isascii() or not all(a in _LATEX_ACCENTS for a in accents):
        return f"(U+{ord(letter):04X})"
    for accent in accents:
        base = rf"\{_LATEX_ACCENTS[accent]}{{{base}}}"
    return base


def _inert(cell: str) -> str:
    text = _one_line(cell)
    is_formula = not isinstance(cell, Number) and text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if is_formula else text


def number(value: float, digits: int = 4) -> Number:
    if math.isnan(value):
        return Number("n/a")
    is_plain = value == 0 or 1e-3 <= abs(value) < 1e4
    return Number(f"{value:.{digits}f}" if is_plain else f"{value:.3e}")
