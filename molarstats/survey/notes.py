"""What the summary says about a design and its imputations."""

from dataclasses import replace

import numpy as np

from molarstats.design.schema import Schema
from molarstats.errors import count, name_some, quote, warn
from molarstats.groupfit.fits import GroupFits
from molarstats.survey.covariance import DesignCovariance
from molarstats.survey.parts import Layout
from molarstats.survey.plan import METHOD_NAMES, variance_scale

_LONELY_WORDS = {
    "adjust": "is measured from the overall mean",
    "certainty": "adds no variance",
    "average": "gets the other strata's mean variance",
}


def with_notes(layout: Layout, designs: list[DesignCovariance], fits: GroupFits) -> Schema:
    notes = list(layout.schema.notes)
    lost = {}
    if layout.survey is not None:
        notes += [_design(layout), *_lonely(layout), *_dependence(layout, designs[0])]
        lost = lost_replicates(layout, designs)
        notes += lost
    if layout.n_imputations > 1:
        notes.append(_imputations(layout, fits))
    return replace(layout.schema, notes=tuple(notes), concerned=lost)


def lost_replicates(layout: Layout, designs: list[DesignCovariance]) -> dict[str, tuple[str, ...]]:
    """Warn of replicates that were left out. Returns that note, with the groups it concerns."""
    each = [design.usable for design in designs if design.usable is not None]
    if np.all(each):
        return {}
    lost = np.sum(~np.all(each, axis=0), axis=1)
    note = (
        f"Up to {lost.max()} of {each[0].shape[1]} replicates lose a term, or have no finite "
        f"fit, in {count(np.count_nonzero(lost), 'group')}: "
        f"{name_some(layout.schema.labels[lost > 0], 3)}. They are left out, as in R, so "
        "individual_bse is too small there. Merge rare levels or small groups."
    )
    warn(note)
    return {note: tuple(map(quote, layout.schema.labels[lost > 0]))}


def _design(layout: Layout) -> str:
    survey, structure = layout.survey, layout.structure
    assert survey is not None
    parts = ["equal weights" if survey.weights is None else f"weights{_named(survey.weights)}"]
    if structure is not None and structure.implies_weights:
        parts = ["weights implied by fpc"]
    if structure is None:
        kind = "" if survey.method is None else f"{METHOD_NAMES[survey.method]} "
        how = f"scale {variance_scale(survey):.4g}" if survey.rho is None else f"rho {survey.rho:g}"
        centre = "the full-sample estimate" if survey.mse else "their mean"
        parts.append(f"{survey.n_replicates:,} {kind}replicates ({how}), measured from {centre}")
        return f"Survey design: {'; '.join(parts)}."
    if survey.strata is not None:
        noun = "stratum" if len(structure.sampled) == 1 else "strata"
        parts.append(f"{len(structure.sampled):,} {noun}{_named(*survey.strata)}")
    if survey.clusters is not None:
        parts.append(count(structure.sampled.sum(), "cluster") + _named(survey.clusters))
    if survey.fpc is not None:
        parts.append("a finite-population correction")
    return f"Survey design, by linearisation: {'; '.join(parts)}."


def _named(*names: str) -> str:
    shown = [name for name in names if not name.startswith("<")]
    return f" ({', '.join(shown)})" if shown else ""


def _lonely(layout: Layout) -> list[str]:
    assert layout.survey is not None
    if layout.structure is None or not layout.structure.lonely.any():
        return []
    n_lonely, n_strata = layout.structure.lonely.sum(), len(layout.structure.sampled)
    rule = _LONELY_WORDS[layout.survey.lonely]
    return [f"In {n_lonely:,} of {n_strata:,} strata there is only one cluster, which {rule}."]


def _dependence(layout: Layout, design: DesignCovariance) -> list[str]:
    if design.joint is None or len(layout.schema.labels) == 1:
        return []
    allowed = "the shared errors allow for it, and tests between groups do not."
    if layout.structure is None:
        return [f"If clusters span groups, {allowed}"]
    return [
        f"{design.n_spanning:,} of {layout.structure.sampled.sum():,} clusters span groups; "
        f"{allowed} If the labels merely repeat between groups, add the group column to strata."
    ]


def _imputations(layout: Layout, fits: GroupFits) -> str:
    assert fits.missing_information is not None
    what = f" of {', '.join(layout.imputed)}" if layout.imputed else ""
    note = f"{layout.n_imputations} imputations{what}, combined by Rubin's rules in each group."
    known = fits.missing_information[~np.isnan(fits.missing_information)]
    if not known.size:
        return note
    return (
        f"{note} Fraction of missing information: median {np.median(known):.2f}, "
        f"at most {known.max():.2f}."
    )
