"""Refuse a formula that is too large, before it is expanded."""

import math
from collections.abc import Sequence

import patsy

from molarstats.design.formula.factors import Factor
from molarstats.design.limits import Size, check_size
from molarstats.errors import quote

_MOST_LEVELS_OF_AN_IDENTIFIER = 1000


def check_formula_size(terms: Sequence[patsy.Term], factors: Sequence[Factor], size: Size) -> None:
    """Check the size from the factors' levels alone, since even their contrasts may be huge."""
    sizes = {f.expression.code: len(f.levels) if f.levels else f.width for f in factors}
    present = {frozenset(factor.code for factor in term.factors) for term in terms}
    categorical = {f.expression.code for f in factors if f.levels}
    widths = {
        codes: math.prod(sizes[c] - (c in categorical and codes - {c} in present) for c in codes)
        for codes in present
    }
    widest = max(widths, key=lambda codes: widths[codes])
    n_terms = sum(widths.values())
    cause = ""
    if widest & categorical:
        cause = (
            f" The likely cause is {quote(':'.join(sorted(widest)))}, a factor that makes "
            f"{widths[widest]:,} columns: if it is an identifier, remove it from the formula; "
            "if it is a number stored as text, convert it."
        )
    looks_like_identifier = any(
        sizes[code] > max(_MOST_LEVELS_OF_AN_IDENTIFIER, size.n_rows / 2) for code in categorical
    )
    check_size(size, n_terms, cause, refuse=looks_like_identifier)
