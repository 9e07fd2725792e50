"""What the options and the formula say about the terms, as arrays for the methods."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from molarstats.arrays import Bools
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, name_some, quote, suggest
from molarstats.estimation.constant import recoded
from molarstats.estimation.methods import METHODS
from molarstats.estimation.options import Options
from molarstats.groupfit.fits import GroupFits
from molarstats.hierarchy.coordinates import between_terms

_SPLINES = ("bs(", "cr(", "cc(", "te(")
# A quoted column, or a name that is neither a function, a module nor a keyword argument.
_VARIABLE = re.compile(r"""Q\(['"](.*?)['"]\)|(?<![\w.])([^\W\d]\w*)(?![\w(.]|=[^=])""")
# A factor's level, not in an interaction and not under contrasts.
_DUMMY = re.compile(r"(?!.*\]:|C\(.*(?:Sum|Helmert|Diff))(\w+|[CQ]\([^:]*?\))\[(?!T\.).*\]")


def for_terms(options: Options, schema: Schema) -> Options:
    """Fill in the settings that depend on which terms the model ended up with."""
    if not METHODS[options.method].has_random_effects:
        return options
    varying = None if options.varying is None else _named(options.varying, schema)
    settings = replace(options.settings, varying=varying, parents=_parents(schema))
    return replace(options, settings=settings)


def check_varying(options: Options, schema: Schema, fits: GroupFits) -> None:
    """Refuse to let a term vary that no group could differ in."""
    named = options.settings.varying
    has_level = fits.intercept is not None or fits.constant is not None or "level" in schema.columns
    if "level" in (options.varying or ()) and not has_level:
        raise MolarError("varying names 'level', but the model has none. Add an intercept.")
    if named is None or fits.separated.any():  # a separated group's root leaves rows out
        return
    fits = fits if fits.constant is None else recoded(fits, named)[0]
    if (refused := named & between_terms(fits, fits.root)).any():
        raise MolarError(
            f"{name_some(schema.terms[refused])} cannot vary between groups: within each it is "
            "constant, or a multiple of another term. Remove it from varying=; the level, or that "
            "other term, varies in its place."
        )


def full_dummies(schema: Schema) -> Bools:
    """Flag the columns that by their names, as f[a] and not f[T.b], are all a factor's levels."""
    codes = np.array([found and found[1] for found in map(_DUMMY.fullmatch, schema.terms)], object)
    return codes.astype(bool) & (codes == next(filter(None, codes), None))


def _named(names: tuple[str, ...], schema: Schema) -> Bools:
    """Flag the columns that are named, by their own name or by their term's in the formula."""
    owners = schema.columns if schema.encoder is None else schema.encoder.column_terms()
    flags = np.zeros(len(owners), dtype=bool)
    for name in names:
        pairs = zip(schema.columns, owners, strict=True)
        found = [_plain(name) in map(_plain, pair) for pair in pairs]
        if not any(found) and name != "level":
            known = list(dict.fromkeys([*owners, *schema.columns]))
            raise MolarError(
                f"varying names {quote(name)}, which is not a term of the model."
                f"{suggest(name, known)} The terms are {name_some(dict.fromkeys(owners), 12)}."
            )
        flags |= found
    return flags[schema.kept]


def _plain(name: str) -> str:
    """patsy respaces the code of a term."""
    return name.replace(" ", "") if "(" in name else name


def _parents(schema: Schema) -> Bools | None:
    """For each column, the earlier ones that a change in some variable's origin can add to it.

    They belong to terms with the same factors and some of the same numeric variables. Only the
    columns' names are read, so that fits from other sites are treated as those from rows.
    """
    if not any(":" in name or "(" in name for name in schema.terms):
        return None
    terms = [_Term.named(name) for name in schema.terms]
    distinct = {term: place for place, term in enumerate(dict.fromkeys(terms))}
    related = np.tril([[term.holds(other) for other in distinct] for term in distinct], -1)
    places = [distinct[term] for term in terms]
    return related[np.ix_(places, places)] if related.any() else None


class _Term(NamedTuple):
    """The code of a term's parts, and which of them are factors; and its numeric variables."""

    parts: frozenset[str]
    factors: frozenset[str]
    variables: frozenset[str]

    @classmethod
    def named(cls, column: str) -> "_Term":
        parts, factors, variables = set(), set(), set()
        for part in _split(column):
            has_label = part.endswith("]") and "[" in part
            code = part[: part.index("[", part.rfind(")[") + 1)] if has_label else part
            parts.add(code)
            if code != part and not code.startswith(_SPLINES):
                factors.add(code)
            else:
                variables |= set(map("".join, _VARIABLE.findall(code))) if "(" in code else {code}
        return cls(frozenset(parts), frozenset(factors), frozenset(variables))

    def holds(self, other: "_Term") -> bool:
        has_variables = bool(self.variables) and other.variables <= self.variables
        return has_variables and other.factors == self.factors


def _split(column: str) -> list[str]:
    """Split an interaction's name at the colons that are outside all brackets."""
    parts, depth = [""], 0
    for character in column:
        depth += (character in "([") - (character in ")]")
        if character == ":" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts
