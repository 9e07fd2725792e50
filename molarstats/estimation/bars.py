"""What a formula's bars mean for the options, and which fits need the groupings jointly."""

from dataclasses import replace

import numpy as np

from molarstats.design.groupings import Grouping
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, name_some
from molarstats.estimation.methods import METHODS
from molarstats.estimation.options import Options
from molarstats.estimation.terms import for_terms

_TAKE_GROUPINGS = ("molar", "adaptive", "mixed", "pooled", "individual")


def main_bars(schema: Schema) -> Grouping | None:
    return next((grouping for grouping in schema.groupings if grouping.is_main), None)


def with_bars(options: Options, schema: Schema) -> Options:
    """Bars on the main grouping set `varying`, and under `mixed` the `variation`."""
    method = METHODS[options.method]
    if schema.further and options.method not in _TAKE_GROUPINGS:
        raise MolarError(
            f"method={options.method!r} takes one grouping, but the formula also has "
            f"{name_some([each.name for each in schema.further])}. Use the default method, "
            "'adaptive' or 'mixed'; or remove those bars."
        )
    if method.is_one_fit and options.settings.reml and not (schema.further or schema.ar1):
        raise MolarError(
            "method='pooled' has no reml without ar1= or further groupings, since it then has no "
            "variances to estimate. Remove it, or use method='mixed'."
        )
    bars = main_bars(schema)
    if bars is None or not method.has_random_effects:
        return for_terms(options, schema)
    in_bars = _terms(bars)
    shared = (
        {_parts(name): name for name in schema.encoder.column_terms()} if schema.encoder else {}
    )
    implied = replace(options, varying=tuple(shared[term] for term in in_bars if term in shared))
    implied = for_terms(implied, schema)
    given = for_terms(options, schema).settings.varying
    slopes = schema.terms != schema.intercept
    if given is not None and (given != implied.settings.varying)[slopes].any():
        _refuse(f"varying={list(options.varying or ())!r}", bars)
    variation = "full" if len(set(bars.blocks)) == 1 else "diagonal"
    variation = variation if in_bars else "level"
    if options.settings.variation not in (None, "auto", variation):
        _refuse(f"variation={options.settings.variation!r}", bars)
    if method.trusts_model:
        return replace(implied, settings=replace(implied.settings, variation=variation))
    return implied


def is_joint(options: Options, schema: Schema) -> bool:
    """Whether the model has random effects that the main groups' coefficients cannot hold."""
    bars = main_bars(schema)
    method = METHODS[options.method]
    if schema.further or bars is None or not method.has_random_effects:
        return bool(schema.further)
    if method.trusts_model:  # the engine centres the columns, which only one full block allows
        is_one_block = len(set(bars.blocks)) == 1 and "Intercept" in bars.columns
        return not (is_one_block and np.isin(bars.columns, schema.terms).all())
    assert schema.encoder is not None
    return not set(_terms(bars)) <= set(map(_parts, schema.encoder.column_terms()))


def _terms(bars: Grouping) -> list[frozenset[str]]:
    names = [name for encoder in bars.encoders for name in encoder.column_terms()]
    return [_parts(name) for name in dict.fromkeys(names) if name != "Intercept"]


def _parts(term: str) -> frozenset[str]:
    return frozenset(term.split(":"))


def _refuse(argument: str, bars: Grouping) -> None:
    raise MolarError(
        f"{argument} contradicts the formula's bars on {bars.name!r}, which say how its groups "
        "vary. Remove the argument, or those bars."
    )
