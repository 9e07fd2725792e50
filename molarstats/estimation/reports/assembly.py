"""From the sites' reports, in one coding, to a schema and GroupFits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.design.grouped import warn_about_groups
from molarstats.design.response import Family
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, name_some
from molarstats.estimation.aliasing import with_unbounded, without_aliased
from molarstats.groupfit import separation
from molarstats.groupfit.families import is_linear
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.reported import Report, fits_from_reports
from molarstats.linalg.roots import column_norms, stacked_root
from molarstats.linalg.solve import aliased_columns

INTERCEPT_NAMES = ("Intercept", "const", "(Intercept)")


@dataclass(frozen=True)
class Reading:
    """What the sites sent, and the `cov_type` and `scale` that they used."""

    schema: Schema
    fits: GroupFits
    cov_type: str = "nonrobust"
    scale: str | Floats | None = None


def site_schema(
    labels: pd.Index, terms: Sequence[str], response: str, family: Family | None
) -> Schema:
    intercepts = [name for name in INTERCEPT_NAMES if name in terms]
    if len(intercepts) > 1:
        raise MolarError(f"The intercept is named both {name_some(intercepts)}. Use one name.")
    how = "" if is_linear(family) else ", with a normal approximation to each group's likelihood"
    notes = (f"Fused from estimates made elsewhere{how}.",)
    intercept = next(iter(intercepts), None)
    schema = Schema(
        labels, tuple(terms), intercept, response, family, notes=notes, is_from_sites=True
    )
    warn_about_groups(schema)
    return schema


def assemble(schema: Schema, reports: Sequence[Report], drops_aliased: bool) -> Reading:
    """Do as the fit from rows does: set separated directions aside, and drop aliased terms."""
    reports = [report.over(schema.columns) for report in reports]
    intercept = schema.intercept_position
    if not is_linear(schema.family):
        reports = separation.set_aside(reports, intercept)
    scale = column_norms(np.vstack([report.root for report in reports]))
    reports = [report.sharpened(scale) for report in reports]
    design = np.vstack([each.root if each.design is None else each.design for each in reports])
    if drops_aliased and (aliased := aliased_columns(stacked_root(design), intercept)).any():
        schema = without_aliased(schema, aliased, design, sum(round(r.nobs) for r in reports))
        reports = [report.without(aliased) for report in reports]
        intercept = schema.intercept_position
    fits = fits_from_reports(reports, intercept, schema.family)
    if not drops_aliased or not fits.separated.any():
        return Reading(schema, fits)
    unbounded = aliased_columns(stacked_root(fits.root), intercept)
    if unbounded.any():
        reports = separation.held_far_out(reports, np.flatnonzero(unbounded))
        held = fits_from_reports(reports, intercept, schema.family)
        fits = replace(held, estimable=fits.estimable)
    return Reading(with_unbounded(schema, unbounded), fits)
