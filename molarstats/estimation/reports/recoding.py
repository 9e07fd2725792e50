"""Put every site's estimates on the levels, contrasts and centres of all sites together."""

import contextlib
import graphlib
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import patsy

from molarstats.design.labels import match_labels, sort_order, warn_of_lookalikes
from molarstats.errors import name_some, quote, warn
from molarstats.estimation.reports.codings import Coding, Contrast, Product, Variable
from molarstats.groupfit.reported import Report

_SUMMARY = re.compile(
    r"\b(nan)?(mean|median|std|var|min|max|sum|quantile|percentile|rank|rankdata|zscore|qcut)\("
    r"|\bcut\([^,]*, (bins=)?\d+[,)]"
)


def recoded(
    labels: Sequence[Hashable], reports: Sequence[Report], codings: Sequence[Coding | None]
) -> tuple[list[Report], tuple[str, ...]]:
    """Return the reports in a common coding, where theirs is known, and notes for the summary."""
    counts = Counter(coding for coding in codings if coding is not None)
    if not counts:
        return list(reports), ()
    sites = [(coding, r) for coding, r in zip(codings, reports, strict=True) if coding]
    variables = {name: _common_variable(name, sites) for c in counts for name in c.variables}
    _warn_of_learned(variables, list(counts))
    if len(counts) == 1 and variables == next(iter(counts)).variables:
        return list(reports), ()
    commons = _common_codings(variables, counts)
    template = commons[counts.most_common(1)[0][0]]
    changes = {}
    for coding in counts:
        for common in (template, commons[coding]):
            if coding not in changes and (change := coding.to(common)) is not None:
                changes[coding] = common.names, change
    stuck = [label for label, c in zip(labels, codings, strict=True) if c and c not in changes]
    if stuck:
        warn(
            f"The levels, contrasts or centres of {name_some(stuck)} differ from the other sites', "
            "and their formula has too few terms to be recoded, so their coefficients mean "
            "something else. Give every site the same levels and centres."
        )
    note = "The sites' levels, contrasts or centres differed, and were recoded to common ones."
    pairs = zip(reports, codings, strict=True)
    return [r.recoded(*changes[c]) if c in changes else r for r, c in pairs], (note,)


def _common_variable(name: str, sites: Sequence[tuple[Coding, Report]]) -> Variable:
    found = [coding.variables[name] for coding, _ in sites if name in coding.variables]
    code = Counter(variable.code for variable in found).most_common(1)[0][0]
    usual = next(variable for variable in found if variable.code == code)
    if usual.levels is not None:
        levels = _all_levels(Counter(variable.levels or () for variable in found))
        if "," not in code and not isinstance(levels[0], bool):  # the user has not named any
            levels = _in_use(name, levels, sites)
        warn_of_lookalikes(levels, quote(code))
        return replace(usual, levels=levels)
    origins, units = np.array([(variable.origin, variable.unit) for variable in found]).T
    if np.ptp(origins) + np.ptp(units) <= 1e-12 * (units.min() + np.abs(origins).min()):
        return usual
    sizes = [report.nobs for coding, report in sites if name in coding.variables]
    origin = float(np.average(origins, weights=sizes))
    variance = np.average(units**2 + (origins - origin) ** 2, weights=sizes)
    warn(
        f"Each site took {quote(code)} from its own rows. It is recoded to all rows together, as "
        "in a fit from rows. To centre within sites, compute the column beforehand."
    )
    unit = 1.0 if code.startswith("center") else float(np.sqrt(variance))
    return replace(usual, origin=origin, unit=unit)


def _all_levels(orders: Counter[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Every level once: sorted if each site's are, otherwise in an order that suits them all."""
    ranked = sorted(orders, key=lambda order: (-len(order), -orders[order]))
    levels: list[Any] = []
    for order in ranked:
        levels += [x for x, at in zip(order, match_labels(order, levels), strict=True) if at < 0]
    if len(levels) == len(ranked[0]):
        return tuple(levels)
    if all(order == _sorted(order) for order in ranked):
        return _sorted(levels)
    graph = graphlib.TopologicalSorter({n: () for n in range(len(levels))})
    for order in ranked:
        for before, after in itertools.pairwise(match_labels(order, levels)):
            graph.add(after, before)
    with contextlib.suppress(graphlib.CycleError):
        return tuple(levels[n] for n in graph.static_order())
    return tuple(levels)


def _in_use(
    name: str, levels: tuple[Any, ...], sites: Sequence[tuple[Coding, Report]]
) -> tuple[Any, ...]:
    """patsy keeps a category without rows, even as the reference. The fit from rows does not."""
    used = np.zeros(len(levels), dtype=bool)
    for coding, report in sites:
        if name in coding.variables and not used.all():
            root = report.root if report.design is None else report.design
            used[match_labels(coding.levels_in_use(name, root), levels)] = True
    return tuple(itertools.compress(levels, used))


def _sorted(levels: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(levels[n] for n in sort_order(pd.Index(list(levels), tupleize_cols=False)))


def _warn_of_learned(variables: dict[str, Variable], codings: Sequence[Coding]) -> None:
    own = [
        variable.code
        for name, variable in variables.items()
        if _SUMMARY.search(variable.code)
        or len({c.variables[name].learned for c in codings if name in c.variables}) > 1
    ]
    if own:
        warn(
            f"Each site took {name_some(own)} from its own rows, so those columns differ between "
            "sites and their coefficients are not comparable. Write the same numbers into every "
            "site's formula: the centre, or knots=, lower_bound= and upper_bound=."
        )


def _common_codings(
    variables: dict[str, Variable], codings: Counter[Coding]
) -> dict[Coding, Coding]:
    """For each coding, the same terms in the common levels, contrasts and centres."""
    seen: dict[tuple[str, bool], Counter[Any]] = defaultdict(Counter)
    for coding, n_sites in codings.items():
        for name, contrast in itertools.chain(*coding.products):
            variable = coding.variables[name]
            if contrast is not None and variable.code == variables[name].code:
                seen[name, contrast.is_full][variable.levels, contrast] += n_sites

    @cache
    def common(name: str, is_full: bool) -> Contrast:
        return _common_contrast(variables[name].levels or (), seen[name, is_full], is_full)

    def converted(product: Product) -> Product:
        return tuple((name, own and common(name, own.is_full)) for name, own in product)

    named = tuple(variables.items())
    return {coding: Coding(named, tuple(map(converted, coding.products))) for coding in codings}


def _common_contrast(levels: tuple[Any, ...], seen: Counter[Any], is_full: bool) -> Contrast:
    """A contrast over all `levels`, of the kind `seen` at the sites, by (levels, contrast)."""
    for (own, contrast), _ in seen.most_common():
        if own == levels:
            return contrast
    kinds = [patsy.Treatment(), patsy.Sum(), patsy.Helmert(), patsy.Poly(), patsy.Diff()]
    kinds += [kind(level) for level in levels for kind in (patsy.Treatment, patsy.Sum)]
    fitting = (k for k in kinds if all(_coded(k, own, is_full).rows == c.rows for own, c in seen))
    return _coded(next(fitting, kinds[0]), levels, is_full)


def _coded(kind: Any, levels: Sequence[Any], is_full: bool) -> Contrast:
    code = kind.code_with_intercept if is_full else kind.code_without_intercept
    try:
        return Contrast.of(code(list(levels)))
    except (patsy.PatsyError, ValueError, IndexError):  # its reference is not among these levels
        return Contrast((), ())
