"""What must be the same at every site for their coefficients to mean the same."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from molarstats.arrays import Bools
from molarstats.design import ranges
from molarstats.design.response import Family
from molarstats.errors import MolarError, name_some, quote, warn
from molarstats.estimation.reports.site import Site
from molarstats.groupfit.families import is_binomial, is_linear, link_name
from molarstats.groupfit.reported import Report

_SYMMETRIC_LINKS = ("logit", "probit", "cauchy")
_CONTRAST = re.compile(r"(.+)\[[TSHD]\.(.*)\]")
_LEARNED = re.compile(r"\b(center|standardize|scale|poly|bs|ns|cr|cc|te)\(")


def common_family(sites: Sequence[Site]) -> Family | None:
    """Refuse coefficients on different scales, and warn of different variance functions."""
    kinds = [_kind(site.family) for site in sites]
    if odd := next((n for n, kind in enumerate(kinds) if kind != kinds[0]), 0):
        raise MolarError(
            f"Group {quote(sites[0].label)} is {kinds[0]} but {quote(sites[odd].label)} is "
            f"{kinds[odd]}. Fit the same kind of model everywhere."
        )
    if is_linear(sites[0].family):
        return sites[0].family
    variances = [_variance(site.family) for site in sites]
    remedy = "Each site keeps its own, and predictions and added groups use the commonest."
    return sites[variances.index(commonest(sites, variances, "variance function", remedy))].family


def commonest(sites: Sequence[Site], values: Sequence[str], what: str, remedy: str) -> str:
    """Return the value that most sites have, with a warning that names the others."""
    usual = Counter(values).most_common(1)[0][0]
    odd = {site.label: value for site, value in zip(sites, values, strict=True) if value != usual}
    if odd:
        warn(
            f"The sites differ in their {what}: it is {usual} at most, but "
            f"{next(iter(odd.values()))}{' or another' * (len(set(odd.values())) > 1)} at "
            f"{name_some(odd)}. {remedy}"
        )
    return usual


def with_common_response(
    sites: Sequence[Site], reports: Sequence[Report]
) -> tuple[str, list[Report]]:
    """Return the response's name, and the reports with the same outcome as the success."""
    responses = [site.response for site in sites]
    pairs = Counter(response for response in responses if len(response) == 2)
    reports, family = list(reports), sites[0].family
    if pairs and family is not None and is_binomial(family):
        usual = pairs.most_common(1)[0][0]
        for n, site in enumerate(sites):  # a site that saw one outcome has one column
            is_reversed = site.response in (usual[::-1], usual[1:])
            if is_reversed and link_name(family) in _SYMMETRIC_LINKS and not site.offsets:
                params, runaway = reports[n].params, reports[n].runaway
                runaway = None if runaway is None else -runaway
                reports[n] = replace(reports[n], params=-params, runaway=runaway)
                responses[n] = usual
            elif site.response == usual[:1]:
                responses[n] = usual
    names = [response[0] if len(response) == 1 else str(list(response)) for response in responses]
    remedy = "Check that it is one outcome, on one scale, under different names."
    return commonest(sites, names, "response", remedy), reports


def check_settings(sites: Sequence[Site]) -> tuple[str, ...]:
    """Warn of offsets, covariances and restrictions that differ. Returns notes for the summary."""
    commonest(
        sites, ["given" if site.offsets else "absent" for site in sites], "offset or exposure",
        "Their intercepts are not comparable, unless every row there has the same exposure of 1.",
    )  # fmt: skip
    commonest(
        sites, [_errors(site) for site in sites], "kind of standard error",
        "Those with the smaller errors get too much weight. Fit all in the same way.",
    )  # fmt: skip
    if restricted := [site.label for site in sites if site.is_restricted]:
        warn(
            f"The fits of {name_some(restricted)} are penalised or constrained, and are fused as "
            "if they were not, which misstates their precision. Send plain fits."
        )
    if given := sorted({name for site in sites for name in site.offsets}):
        return (f"The sites gave {' and '.join(given)}, which predict leaves out unless passed.",)
    return ()


def check_optimizers(sites: Sequence[Site], reports: Sequence[Report], separated: Bools) -> None:
    found = zip(sites, reports, separated, strict=True)
    doubtful = [
        s.label for s, report, known in found if not known and s.may_hide_separation(report)
    ]
    if doubtful:
        warn(
            f"{name_some(doubtful)} may be separated: a large coefficient has a larger error, and "
            "the optimiser stops too early to tell. It still votes. Refit with the default method."
        )


def check_terms(
    labels: Sequence[Hashable], reports: Sequence[Report], terms: Sequence[str], may_lack: bool
) -> None:
    """Warn where a column that a site lacks may change the meaning of those that it has."""
    contrasts = {term: _contrast(term) for term in terms}
    longest = max((report.names for report in reports), key=len)
    # A table's columns may come in any order, and levels are usually sorted.
    firsts: set[str] = set()
    for order in (sorted(terms, key=_natural_key), longest):
        firsts.update({c[0]: t for t in reversed(order) if (c := contrasts[t])}.values())
    rebased, short = {}, {}
    for label, report in zip(labels, reports, strict=True):
        own = set(report.names)
        lacking = [term for term in terms if term not in own] if own else []
        # Without the first level, the second becomes the reference and its column goes.
        if suspect := [t for t in lacking if (c := contrasts[t]) and (c[1] or t in firsts)]:
            rebased[label] = suspect[0]
        elif absent := [t for t in lacking if not _CONTRAST.search(t) and not may_lack]:
            short[label] = absent[0]
    if rebased:
        warn(
            f"{name_some(rebased)} did not report {name_some(dict.fromkeys(rebased.values()))}. "
            "If that is because the factor has another reference level or coding there, its other "
            "columns and the intercept mean something else, and the fusion is wrong. Give every "
            "site the same levels, or send results of formulas, which are recoded."
        )
    if short:
        warn(
            f"{name_some(short)} fitted no {name_some(dict.fromkeys(short.values()))}, which is "
            "taken to be 0 in all rows there. If it was left out or named otherwise, the other "
            "coefficients are not adjusted for it. Fit the same terms everywhere."
        )


def unchecked_transforms(terms: Sequence[str]) -> tuple[str, ...]:
    """A note on columns whose names show centres or knots, but not which."""
    names = dict.fromkeys(term.split("[")[0] for term in terms if _LEARNED.search(term))
    if not names:
        return ()
    return (
        f"{name_some(names, 3)} is assumed to have the same centre, scale or knots at all sites.",
    )


def _contrast(term: str) -> tuple[str, bool] | None:
    """The factor of a main effect's column, and whether every level changes its meaning."""
    found = _CONTRAST.fullmatch(term)
    if found is None or "]:" in found[1]:
        return None
    return found[1], not term[found.end(1) :].startswith("[T.")


def _natural_key(term: str) -> list[Any]:
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", term))]


def _kind(family: Family | None) -> str:
    if family is None or is_linear(family):
        return "OLS"
    link: Any = family.link
    name = type(link).__name__
    details = {"Power": "power", "NegativeBinomial": "alpha"}.get(name, "")
    detail = getattr(link.dbn, "name", "") if name == "CDFLink" else getattr(link, details, "")
    detail = detail if isinstance(detail, str) else f"{detail:g}"
    name = name.capitalize() if name.islower() else name
    return f"{type(family).__name__}-{name}" + f"({detail})" * bool(detail)


def _variance(family: Any) -> str:
    variance = ranges.variance_of(family)
    return "the user's own" if variance is None else f"{variance[0]}({variance[1]:g})"


def _errors(site: Site) -> str:
    option = site.scale_option
    scale = "a known scale" if isinstance(option, float) else f"scale={option!r}"
    return site.cov_type if option is None else f"{site.cov_type} with {scale}"
