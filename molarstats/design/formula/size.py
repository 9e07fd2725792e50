"""Refuse a formula that is too large, before it is expanded."""

import math
from collections.abc import Sequence

import patsy

from molarstats.design.formula import bounds
from molarstats.design.formula.factors import Factor
from molarstats.design.limits import Size, check_size
from molarstats.errors import MolarError, quote

_MOST_LEVELS_OF_AN_IDENTIFIER = 1000


def check_formula_size(terms: Sequence[patsy.Term], factors: Sequence[Factor], size: Size) -> None:
    """Check the size from the factors' levels alone, since even their contrasts may be huge."""
    if not terms:
        raise MolarError("The formula gives no columns. Add a term or an intercept.")
    sizes = {f.expression.code: len(f.levels) if f.levels else f.width for f in factors}
    present = {frozenset(factor.code for factor in term.factors) for term in terms}
    categorical = {f.expression.code for f in factors if f.levels}
    _check_crossings([len(codes & categorical) for codes in present])
    widths = {
        codes: math.prod(sizes[c] - (c in categorical and codes - {c} in present) for c in codes)
        for codes in present
    }
    widest = max(widths, key=lambda codes: widths[codes])
    n_terms = min(sum(widths.values()), 10**100)  # its square must stay a float
    cause = ""
    if widest & categorical and widths[widest] > n_terms / 10:
        cause = (
            f" The likely cause is {quote(':'.join(sorted(widest)))}, a factor that makes "
            f"{widths[widest]:,} columns: if it is an identifier, remove it from the formula; "
            "if it is a number stored as text, convert it."
        )
    looks_like_identifier = any(
        sizes[code] > max(_MOST_LEVELS_OF_AN_IDENTIFIER, size.n_rows / 2) for code in categorical
    )
    check_size(size, n_terms, cause, refuse=looks_like_identifier)


def _check_crossings(n_crossed: Sequence[int]) -> None:
    """Coding a term takes time for each subset of its factors, even of one level each."""
    n_subsets = sum(2**n for n in n_crossed)
    if max(n_crossed) > bounds.MOST_CROSSED_FACTORS or n_subsets > bounds.MOST_SUBSETS:
        raise MolarError(
            f"The formula crosses too many categorical factors: the limits are "
            f"{bounds.MOST_CROSSED_FACTORS} in a term, and {bounds.MOST_SUBSETS:,} subsets of them "
            "in all terms. Keep to low orders, or combine the factors into one column."
        )
