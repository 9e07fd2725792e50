"""What goes into a summary. It fits on a screen however many groups there are."""

from typing import Any

import numpy as np
import pandas as pd

from molarstats.design.labels import locate
from molarstats.errors import count
from molarstats.estimation.arguments import whole_number
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.centering import to_centered
from molarstats.results import intervals, notes, tables, variation
from molarstats.results.render import Number, Summary, Table

_MOST_DEVIATIONS = 6


def summarize(
    estimation: Estimation, group: Any, alpha: float, exponentiate: bool, max_terms: int | None
) -> Summary:
    intervals.check_alpha(alpha)
    most = (
        len(estimation.schema.terms)
        if max_terms is None
        else whole_number("max_terms", max_terms, 1)
    )
    heading = tables.ratio_name(estimation.schema) if exponentiate else "coef"
    remarks = [estimation.method.promise, *notes.data_notes(estimation)]
    if group is None:
        title, facts = "MOLAR Regression Results", _facts(estimation)
        parts = [_shared(estimation, alpha, heading, most), *_levels(estimation)]
        parts += _deviations(estimation, alpha, heading)
    else:
        position = locate(group, estimation.schema.labels, "group")
        title = f"MOLAR Results for Group {estimation.schema.labels[position]}"
        facts = _facts(estimation)[:3] + _group_facts(estimation, position)
        parts = [_one_group(estimation, position, alpha, heading, most)]
    return Summary(title, facts, parts, remarks + notes.warnings(estimation))


def _facts(estimation: Estimation) -> list[tuple[str, str]]:
    schema, fits, fusion, options = (
        estimation.schema, estimation.fits, estimation.fusion, estimation.options,
    )  # fmt: skip
    model = "OLS" if "weights" not in schema.row_arguments else "WLS"
    if schema.family is not None:
        model = f"{type(schema.family).__name__}, {type(schema.family.link).__name__} link"
    covariance = options.cov_type + (f" ({options.clusters})" if options.clusters else "")
    if options.scale is not None:
        covariance += f", scale {options.scale if isinstance(options.scale, str) else 'known'}"
    n_cells = fits.n_groups * (variation.may_vary(estimation).sum() - estimation.has_levels)
    by = f" ({', '.join(map(str, schema.group_columns))})" if schema.group_columns else ""
    return [
        ("Dep. Variable", schema.response_name),
        ("Model", model),
        ("Method", _method(estimation)),
        ("Covariance Type", covariance),
        ("No. Observations", f"{fits.sizes.sum():,}"),
        ("No. Groups", f"{fits.n_groups:,}{by}"),
        ("Group Size", f"{fits.sizes.min():,} to {fits.sizes.max():,}"),
        ("Deviating Cells", f"{fusion.deviates.sum():,} of {n_cells:,}"),
    ]


def _method(estimation: Estimation) -> str:
    """Its name and tuning. A threshold that stands for a kind of model is left to the words."""
    options, fusion = estimation.options, estimation.fusion
    method, threshold = options.method, fusion.threshold
    if estimation.method.linear is not None:
        threshold = options.settings.threshold
        if isinstance(threshold, float) and threshold in (0.0, np.inf):
            threshold = None
    for name, value in (("threshold", threshold), ("penalty", fusion.penalty)):
        if value is not None:
            method += f", {name} " + ("by group" if np.ndim(value) else f"{value:.3g}")
    if "reml" in estimation.method.options and fusion.normal is not None:
        fitted_by = "ML" if fusion.quadratic is None else "Laplace"
        method += f", {fusion.normal.variation}, {'REML' if fusion.normal.reml else fitted_by}"
    return method + " (cv)" * bool(options.cross_validated)


def _group_facts(estimation: Estimation, group: int) -> list[tuple[str, str]]:
    fits = estimation.fits
    facts = [
        ("No. Observations", f"{fits.sizes[group]:,}"),
        ("Rank", f"{fits.rank[group]} of {fits.n_terms}"),
        ("Dispersion", _number(tables.own_dispersion(estimation)[group])),
    ]
    if fits.design_effect is not None and fits.design_df is not None:
        facts += [("Design Effect", _number(fits.design_effect[group]))]
        facts += [("Design Df", f"{fits.design_df[group]:,.0f}")]
    if estimation.has_levels:
        facts += [("Level", _number(tables.levels(estimation).iloc[group]))]
        facts += [("Shared Level", _number(_shared_level(estimation)))]
    return facts


def _shared(estimation: Estimation, alpha: float, heading: str, most: int) -> Table:
    frame = _on_scale(tables.shared_table(estimation, alpha), estimation, heading)
    last = [Number(f"{n:,}") for n in frame["n_deviating"]]
    if estimation.has_levels:
        last[estimation.fits.intercept or 0] = Number("see levels")
    extra = {"deviating": last}
    if (spreads := variation.term_spreads(estimation)) is not None:
        shown = [_number(value) if value else Number("common") for value in spreads]
        for term in np.flatnonzero(variation.between_groups(estimation)):
            shown[term] = last[term] = Number("")
        if estimation.has_levels:
            shown[estimation.fits.intercept or 0] = Number("see levels")
            last[estimation.fits.intercept or 0] = Number("")
        extra = {"group sd": shown} | extra
    words = variation.in_words(estimation)
    title = "Shared coefficients" + (f" ({words})" if words else "")
    return _coefficients(title, frame, alpha, heading, extra, most)


def _one_group(estimation: Estimation, group: int, alpha: float, heading: str, most: int) -> Table:
    n_terms = estimation.fits.n_terms
    frame = tables.tidy(estimation, alpha).iloc[group * n_terms : (group + 1) * n_terms]
    frame = _on_scale(frame.set_index("term"), estimation, heading)
    source = [Number("own" if own else "shared") for own in frame["deviates"]]
    if estimation.has_levels:
        source[estimation.fits.intercept or 0] = Number("level")
    extra = {"alone": [_number(value) for value in frame["individual"]], "value": source}
    return _coefficients("Coefficients", frame, alpha, heading, extra, most)


def _coefficients(
    title: str, frame: pd.DataFrame, alpha: float, heading: str, extra: dict[str, Any], most: int
) -> Table:
    columns = {heading: [_number(value) for value in frame["estimate"]]}
    if "std_error" in frame:
        columns["std err"] = [_number(value) for value in frame["std_error"]]
        columns["P>|t|"] = [Number(f"{value:.3f}") for value in frame["pvalue"]]
        columns |= _limit_columns(frame, alpha)
    columns |= extra
    rows = [list(row) for row in zip(frame.index, *columns.values(), strict=True)]
    if len(rows) > most:
        title += f": the first {most} of {len(rows):,} (max_terms=None shows all)"
    return Table(title, ["", *columns], rows[:most], n_text=1)


def _levels(estimation: Estimation) -> list[Table]:
    if not estimation.has_levels:
        return []
    levels = tables.levels(estimation)
    ends = [levels.to_numpy().argmin(), levels.to_numpy().argmax()]
    spread = np.sqrt(estimation.fusion.level_variance or 0.0)
    figures = [*levels.iloc[ends], _shared_level(estimation), spread]
    row = [*map(str, levels.index[ends]), *map(_number, figures)]
    title = "Group levels: the linear predictor at the means of all columns"
    return [Table(title, ["lowest", "highest", "min", "max", "mean", "std dev"], [row], n_text=2)]


def _deviations(estimation: Estimation, alpha: float, heading: str) -> list[Table]:
    fusion = estimation.fusion
    if not fusion.deviates.any():
        return []
    distance = np.abs(fusion.params - fusion.shared) / np.sqrt(estimation.noise.variance)
    size = np.where(fusion.deviates, np.nan_to_num(distance), -1.0).ravel()
    top = np.argsort(-size, kind="stable")[: min(_MOST_DEVIATIONS, fusion.deviates.sum())]
    frame = _on_scale(tables.tidy(estimation, alpha).iloc[top], estimation, heading)
    columns = {heading: frame["estimate"].map(_number), "shared": frame["shared"].map(_number)}
    if "lower" in frame:
        columns |= _limit_columns(frame, alpha)
    rows = [
        [str(group), term, *map(Number, cells)]
        for group, term, *cells in zip(
            frame["group"], frame["term"], *columns.values(), strict=True
        )
    ]
    total = count(fusion.deviates.sum(), "cell")
    title = f"Largest deviations, in standard errors: {len(top)} of {total}"
    return [Table(title, ["group", "term", *columns], rows, n_text=2)]


def _shared_level(estimation: Estimation) -> float:
    return float(to_centered(estimation.fusion.shared, estimation.fits)[estimation.fits.intercept])


def _limit_columns(frame: pd.DataFrame, alpha: float) -> dict[str, list[Number]]:
    return {
        f"[{alpha / 2:g}": [_number(value) for value in frame["lower"]],
        f"{1 - alpha / 2:g}]": [_number(value) for value in frame["upper"]],
    }


def _on_scale(frame: pd.DataFrame, estimation: Estimation, heading: str) -> pd.DataFrame:
    return frame if heading == "coef" else tables.exponentiated(frame, estimation.schema)


def _number(value: float) -> Number:
    if np.isnan(value):
        return Number("n/a")
    return Number(f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e4 else f"{value:.3e}")
