"""A dict of statsmodels results, checked against each other and put in one coding."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.design.labels import sort_order
from molarstats.errors import MolarError
from molarstats.estimation.reports import agreement
from molarstats.estimation.reports.assembly import INTERCEPT_NAMES, Reading, assemble, site_schema
from molarstats.estimation.reports.codings import read_coding
from molarstats.estimation.reports.recoding import recoded
from molarstats.estimation.reports.site import Site
from molarstats.groupfit.reported import Report
from molarstats.groupfit.robust import nominal_dispersion


def read_fits(results: Any, drops_aliased: bool) -> Reading:
    if not isinstance(results, Mapping) or not results:
        raise MolarError(
            "from_fits takes a non-empty dict from group labels to statsmodels results."
        )
    labels = pd.Index(list(results), tupleize_cols=False)
    order, fitted = sort_order(labels), list(results.values())
    labels, sites = labels[order], [Site(labels[n], fitted[n]) for n in order]
    family = agreement.common_family(sites)
    notes = agreement.check_settings(sites)
    response, reports = agreement.with_common_response(sites, [site.report() for site in sites])

    codings = [read_coding(site.model, site.names) for site in sites]
    reports, recoding = recoded(labels, reports, codings)
    reports = _with_one_intercept(reports)
    names = [report.names for report in reports]
    terms = list(dict.fromkeys(name for own in [max(names, key=len), *names] for name in own))
    agreement.check_terms(labels, reports, terms, may_lack=False)
    notes += recoding + (agreement.unchecked_transforms(terms) if None in codings else ())

    schema = site_schema(labels, terms, response, family)
    # As with arrays here, a constant column of any name is the intercept, unless a formula made it.
    constant = None if any(codings) else _only({site.constant for site in sites})
    schema = replace(
        schema,
        intercept=schema.intercept or (constant if constant in terms else None),
        dropped_rows=dict(sum((Counter(site.dropped_rows) for site in sites), Counter[str]())),
        notes=schema.notes + notes,
    )
    reading = assemble(schema, reports, drops_aliased)
    agreement.check_optimizers(sites, reports, reading.fits.separated)
    return _with_settings(reading, sites, reports)


def _with_one_intercept(reports: Sequence[Report]) -> list[Report]:
    """A formula calls it Intercept, and add_constant const."""
    found = [set(report.names) & set(INTERCEPT_NAMES) for report in reports]
    if not any(found) or any(len(names) > 1 for names in found):
        return list(reports)
    usual = Counter(name for names in found for name in names).most_common(1)[0][0]
    return [
        replace(report, names=tuple(usual if name in own else name for name in report.names))
        for report, own in zip(reports, found, strict=True)
    ]


def _with_settings(reading: Reading, sites: Sequence[Site], reports: Sequence[Report]) -> Reading:
    fits, options = reading.fits, [site.scale_option for site in sites]
    is_known = all(isinstance(option, float) for option in options)
    scale = np.array(options) if is_known else _only(set(options))
    if fits.noise is not None and fits.is_discrete and set(options) == {None}:
        are_averages = any(report.are_averages for report in reports)
        fits = fits.with_known_dispersion(nominal_dispersion(fits, are_averages))
    return Reading(
        reading.schema, fits, _only({site.cov_type for site in sites}) or "robust", scale
    )


def _only(values: set[Any]) -> Any:
    return next(iter(values)) if len(values) == 1 else None
