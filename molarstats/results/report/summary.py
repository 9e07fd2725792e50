"""What goes into a summary. It fits on a screen however many groups there are."""

from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Ints
from molarstats.deferred import sm_families
from molarstats.design.labels import locate
from molarstats.errors import count
from molarstats.estimation.arguments import whole_number
from molarstats.estimation.pipeline import Estimation
from molarstats.estimation.shape import alpha_interval
from molarstats.groupfit import families
from molarstats.hierarchy.coordinates import is_level
from molarstats.inference.levels import level_row, shared_level
from molarstats.results.postestimation import explained, intervals, levels, variation
from molarstats.results.postestimation.outliers import Outliers
from molarstats.results.report import findings, groupings, notes, tables
from molarstats.results.report.render import Number, Summary, Table, as_text, number
from molarstats.results.report.tables import level_scale

_ALIKE = 1e-8  # in standard errors; among such levels, rounding would pick the lowest


def summarize(
    estimation: Estimation,
    outliers: Outliers,
    group: Any,
    alpha: float,
    exponentiate: bool,
    max_terms: int | None,
) -> Summary:
    intervals.check_alpha(alpha)
    most = (
        len(estimation.schema.terms)
        if max_terms is None
        else whole_number("max_terms", max_terms, 1)
    )
    heading = tables.ratio_name(estimation.schema) if exponentiate else "coef"
    position = None if group is None else locate(group, estimation.schema.labels, "group")
    remarks = [findings.in_words(outliers, position), estimation.method.promise]
    if position is None:
        title = "MOLAR Regression Results"
        facts = (
            _facts(estimation, alpha, heading)
            + groupings.rho_facts(estimation, alpha)
            + findings.facts(outliers)
        )
        parts = [_shared(estimation, outliers, alpha, heading, most), *groupings.table(estimation)]
        parts += _levels(estimation.with_intercept[0], alpha, heading)
        parts += _outlying(outliers, heading)
        remarks += _legend(estimation, parts[0].header, heading) + groupings.notes(estimation)
    else:
        title = f"MOLAR Results for Group {as_text(estimation.schema.labels[position])}"
        facts = _model_facts(estimation, alpha) + _group_facts(estimation, position, heading)
        parts = [_one_group(estimation, position, alpha, heading, most)]
    remarks += notes.data_notes(estimation, position) + notes.warnings(estimation, position)
    return Summary(title, facts, parts, remarks)


def _model_facts(estimation: Estimation, alpha: float) -> list[tuple[str, str]]:
    schema, family = estimation.schema, estimation.schema.family
    model = "OLS" if "weights" not in schema.row_arguments else "WLS"
    if family is not None:
        link = type(family.link).__name__
        link += f"({family.link.power:g})" if link == "Power" else ""
        model = f"{type(family).__name__}, {link} link"
    shape = _shape(estimation, alpha)
    return [
        ("Dep. Variable", schema.response_name),
        ("Model", model),
        *shape,
        ("Method", _method(estimation)),
    ]


def _shape(estimation: Estimation, alpha: float) -> list[tuple[str, str]]:
    family = estimation.schema.family
    if isinstance(family, sm_families.Tweedie):
        return [("Variance Power", f"{family.var_power:.4g}")]
    if not isinstance(family, sm_families.NegativeBinomial):
        return []
    origin = "estimated" if estimation.options.estimates_alpha else "given"
    facts = [("Shape", f"alpha = {family.alpha:.4g} ({origin})")]
    if limits := alpha_interval(estimation, alpha):
        facts.append(("Interval of alpha", Number("[{:.3g}, {:.3g}]".format(*limits))))
    return facts


def _facts(estimation: Estimation, alpha: float, heading: str) -> list[tuple[str, str]]:
    schema, fits, options = estimation.schema, estimation.fits, estimation.options
    covariance = options.cov_type + (f" ({options.clusters})" if options.clusters else "")
    if options.scale is not None:
        covariance += f", scale {options.scale if isinstance(options.scale, str) else 'known'}"
    by = f" ({', '.join(map(str, schema.group_columns))})" if schema.group_columns else ""
    ends = dict.fromkeys([fits.sizes.min(), fits.sizes.max()])
    facts = [
        *_model_facts(estimation, alpha),
        ("Covariance Type", covariance),
        ("No. Observations", f"{fits.sizes.sum():,}"),
        ("No. Groups", f"{fits.n_groups:,}{by}"),
        ("Group Size", " to ".join(f"{size:,}" for size in ends)),
    ]
    estimation = estimation.with_intercept[0]
    if estimation.has_levels and not variation.is_separate(estimation):
        sd = np.sqrt(estimation.fusion.level_variance or 0.0)
        facts += [("SD of Levels" + " (log)" * (heading != "coef"), number(sd))]
        facts += _noise_facts(estimation, alpha) if levels.knows_noise(estimation) else []
    return facts


def _noise_facts(estimation: Estimation, alpha: float) -> list[tuple[str, str]]:
    share = ("Intraclass Corr.", Number(f"{levels.intraclass_correlation(estimation):.3f}"))
    if not families.is_linear(estimation.schema.family):
        return [share]
    facts = [("Residual SD", number(np.sqrt(levels.noise_of_a_row(estimation))))]
    if limits := explained.residual_sd_limits(estimation, alpha):
        facts.append(("Its Interval", Number(f"[{number(limits[0])}, {number(limits[1])}]")))
    return [*facts, share]


def _legend(estimation: Estimation, header: list[str], heading: str) -> list[str]:
    """What the words mean that other regression tables do not have."""
    sentences = []
    if any(name.startswith("group sd") for name in header):
        what = "a coefficient" if heading == "coef" else f"the log of the {heading}"
        sentences.append(f"group sd: the standard deviation of {what} between groups.")
    if n_own := estimation.fusion.deviates.sum():
        what = "the group's own estimate" if estimation.fusion.normal else "a value of its own"
        sentences.append(
            f"The estimator kept {count(n_own, 'cell')} at {what} (see deviates). That is a "
            "choice in fitting, not a test."
        )
    return [" ".join(sentences)] if sentences else []


def _method(estimation: Estimation) -> str:
    """Its name and tuning. A threshold that stands for a kind of model is left to the words."""
    options, fusion = estimation.options, estimation.fusion
    method, threshold = options.method, fusion.threshold
    if estimation.fusion.normal is not None:
        threshold = options.settings.threshold
        if isinstance(threshold, float) and threshold in (0.0, np.inf):
            threshold = None
    for name, value in (("threshold", threshold), ("penalty", fusion.penalty)):
        if value is not None:
            method += f", {name} " + ("by group" if np.ndim(value) else f"{value:.3g}")
    if estimation.method.trusts_model and fusion.normal is not None:
        fitted_by = "ML" if families.is_linear(estimation.schema.family) else "Laplace"
        method += f", {fusion.normal.variation}, {'REML' if fusion.normal.reml else fitted_by}"
    return method + " (cv)" * bool(options.cross_validated)


def _group_facts(estimation: Estimation, group: int, heading: str) -> list[tuple[str, str]]:
    fits = estimation.fits
    facts = [
        ("No. Observations", f"{fits.sizes[group]:,}"),
        ("Design Rank", f"{fits.rank[group]} of {fits.n_terms}"),
        ("Dispersion", number(tables.own_dispersion(estimation)[group])),
    ]
    if fits.design_effect is not None and fits.design_df is not None:
        facts += [("Design Effect", number(fits.design_effect[group]))]
        facts += [("Design Df", f"{fits.design_df[group]:,.0f}")]
    if estimation.has_levels:
        both = [estimation.fusion.params[group], estimation.fusion.shared] @ level_row(fits)
        frame = _on_scale(pd.DataFrame({"estimate": both}), estimation, heading)
        scale = "" if heading == "coef" else f" ({level_scale(estimation.schema, True)})"
        names = (f"Level{scale}", f"Shared Level{scale}")
        facts += list(zip(names, map(number, frame["estimate"]), strict=True))
    return facts


def _shared(
    estimation: Estimation, outliers: Outliers, alpha: float, heading: str, most: int
) -> Table:
    frame = _on_scale(tables.shared_table(estimation, alpha), estimation, heading)
    is_slope = ~(is_level(estimation.fits) & estimation.has_levels)
    applies, extra = is_slope & ~variation.between_groups(estimation), {}
    n_outlying = np.zeros(len(frame), dtype=int)
    tested = estimation.schema.terms.get_indexer(outliers.names[: len(outliers.slopes)])
    n_outlying[tested] = outliers.usual["reject"].sum(axis=0)[: len(tested)]
    if n_outlying.any():
        extra["outlying"] = [Number(f"{n:,}") for n in n_outlying]
    sds = variation.term_sds(estimation)
    if sds is not None and sds[applies].any():
        shown = [number(value) if value else Number("common") for value in sds]
        extra["group sd" + " (log)" * (heading != "coef")] = shown
    for column in extra.values():
        for term in np.flatnonzero(~applies):
            column[term] = Number("")
    words = variation.in_words(estimation.with_intercept[0])
    title = "Shared coefficients" + (f" ({words})" if words else "")
    return _coefficients(title, frame, alpha, heading, extra, most)


def _one_group(estimation: Estimation, group: int, alpha: float, heading: str, most: int) -> Table:
    n_terms = estimation.fits.n_terms
    frame = _cells(estimation, group * n_terms + np.arange(n_terms), alpha, heading)
    sds = variation.term_sds(estimation)
    source = np.where(sds is not None and sds > 0, "shrunk", "shared")
    source = np.where(frame["deviates"], "own", source)
    if estimation.has_levels:
        source[estimation.fits.intercept] = "level"
    extra = {"alone": list(map(number, frame["individual"])), "value": list(map(Number, source))}
    return _coefficients("Coefficients", frame, alpha, heading, extra, most)


def _cells(estimation: Estimation, flat: Ints, alpha: float, heading: str) -> pd.DataFrame:
    """By term, the few cells at these positions in an array (M, d)."""
    fusion, cells = estimation.fusion, np.unravel_index(flat, estimation.fusion.params.shape)
    columns = {"estimate": fusion.params[cells], "shared": fusion.shared[cells[1]]}
    columns |= {"individual": estimation.fits.params[cells], "deviates": fusion.deviates[cells]}
    if estimation.has_intervals:
        errors, df = estimation.uncertainty.errors[cells], estimation.uncertainty.cell_df[cells]
        columns |= tables.wald_columns(columns["estimate"], errors, df, alpha)
    return _on_scale(pd.DataFrame(columns, estimation.schema.terms[cells[1]]), estimation, heading)


def _coefficients(
    title: str, frame: pd.DataFrame, alpha: float, heading: str, extra: dict[str, Any], most: int
) -> Table:
    columns = {heading: [number(value) for value in frame["estimate"]]}
    if "std_error" in frame:
        columns["std err"] = [number(value) for value in frame["std_error"]]
        columns["P>|t|"] = [Number(f"{value:.3f}") for value in frame["pvalue"]]
        columns |= _limit_columns(frame, alpha)
    columns |= extra
    rows = [list(row) for row in zip(frame.index, *columns.values(), strict=True)]
    if len(rows) > most:
        title += f". The first {most} of {len(rows):,} terms; max_terms=None shows all"
    return Table(title, ["", *columns], rows[:most], n_text=1)


def _levels(estimation: Estimation, alpha: float, heading: str) -> list[Table]:
    if not estimation.has_levels:
        return []
    fits, uncertainty = estimation.fits, estimation.uncertainty
    values, middle = levels.levels(estimation).to_numpy(), shared_level(fits, estimation.fusion)
    ends = levels.level_intervals(estimation, alpha, np.array([values.argmin(), values.argmax()]))
    error = np.linalg.norm(level_row(fits) @ uncertainty.shared_root)
    df = uncertainty.shared_df[fits.intercept]
    limits = intervals.t_limits(np.asarray(middle), np.asarray(error), df, alpha)
    frame = pd.DataFrame([ends.iloc[0].values, [middle, error, *limits], ends.iloc[1].values])
    frame = _on_scale(frame.set_axis(ends.columns, axis=1), estimation, heading)
    columns: dict[str, Any] = {"": ["lowest", "shared", "highest"]}
    columns["group"] = [as_text(ends.index[0]), "", as_text(ends.index[1])]
    columns[level_scale(estimation.schema, heading != "coef")] = map(number, frame["estimate"])
    columns |= {"std err": map(number, frame["std_error"])} | _limit_columns(frame, alpha)
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    if np.ptp(values) <= _ALIKE * error:
        rows = rows[1:2]
    title = "Group levels: the prediction at the means of all columns (see level_table)"
    return [Table(title, list(columns), rows, n_text=2)]


def _outlying(outliers: Outliers, heading: str) -> list[Table]:
    estimation, found = outliers.estimation, outliers.usual
    groups, terms = (at[: findings.MOST_NAMED] for at in outliers.strongest(found["reject"]))
    if not groups.size:
        return []
    values = {"own": "estimate", "lower": "lower", "upper": "upper", "expected": "expected"}
    numbers = {title: found[name][groups, terms] for title, name in values.items()}
    numbers["fitted"] = outliers.fitted()[groups, terms]
    columns: dict[str, Any] = {"group": map(as_text, estimation.schema.labels[groups])}
    columns["term"] = outliers.names[terms]
    with np.errstate(over="ignore"):
        for title, each in numbers.items():
            columns[title] = map(number, each if heading == "coef" else np.exp(each))
    columns["sds away"] = [number(value, 1) for value in found["statistic"][groups, terms]]
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    title = "Outlying cells: the group's own estimate, and what the others lead one to expect"
    if len(rows) < found["reject"].sum():
        title += f". The {len(rows)} clearest of {found['reject'].sum():,}"
    return [Table(title, list(columns), rows, n_text=2)]


def _limit_columns(frame: pd.DataFrame, alpha: float) -> dict[str, list[Number]]:
    return {
        f"[{alpha / 2:g}": [number(value) for value in frame["lower"]],
        f"{1 - alpha / 2:g}]": [number(value) for value in frame["upper"]],
    }


def _on_scale(frame: pd.DataFrame, estimation: Estimation, heading: str) -> pd.DataFrame:
    return frame if heading == "coef" else tables.exponentiated(frame, estimation.schema)
