"""Results as labelled data frames."""

from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import TINY, Floats
from molarstats.design.schema import Schema
from molarstats.errors import MolarError
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit import families
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import column_norms, row_squares
from molarstats.results.postestimation import intervals


def by_group_and_term(schema: Schema, values: Floats) -> pd.DataFrame:
    return pd.DataFrame(values, schema.labels.copy(), schema.terms, copy=True)


def by_cell(schema: Schema, columns: dict[str, Any], terms: pd.Index | None = None) -> pd.DataFrame:
    """Stack arrays (M, d) into columns indexed by (group, term)."""
    terms = schema.terms if terms is None else terms
    shape = len(schema.labels), len(terms)
    index = pd.MultiIndex(
        [schema.labels.to_flat_index(), terms],
        [np.repeat(np.arange(shape[0]), shape[1]), np.tile(np.arange(shape[1]), shape[0])],
        names=["group", "term"],
    )
    return pd.DataFrame({k: np.broadcast_to(v, shape).flatten() for k, v in columns.items()}, index)


def ratio_name(schema: Schema) -> str:
    """What an exponentiated coefficient is called under the model's link."""
    link = "identity" if schema.family is None else families.link_name(schema.family)
    names = {"logit": "odds ratio", "log": "rate ratio", "cloglog": "hazard ratio"}
    if link not in names:
        raise MolarError(
            f"exponentiate=True needs a logit, log or cloglog link, not {link}. Remove it."
        )
    return names[link]


def level_scale(schema: Schema, exponentiate: bool) -> str:
    """What a level is, under the model's link."""
    link = "identity" if schema.family is None else families.link_name(schema.family)
    is_rate = "exposure" in schema.row_arguments or "offset" in schema.row_arguments
    names = {"logit": "odds", "log": "rate" if is_rate else "mean", "cloglog": "hazard"}
    if link not in names:
        return "level" if link == "identity" else "linear predictor"
    return names[link] if exponentiate else f"log {names[link]}"


def exponentiated(table: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Turn estimates and limits into ratios; standard errors follow by the delta method."""
    ratio_name(schema)
    table = table.copy()
    with np.errstate(over="ignore"):
        for name in table.columns.intersection(
            ["estimate", "lower", "upper", "shared", "individual"]
        ):
            table[name] = np.exp(table[name])
    for error, estimate in (("std_error", "estimate"), ("individual_std_error", "individual")):
        if error in table:
            table[error] *= table[estimate]
    return table


def wald_columns(estimate: Floats, error: Floats, df: Floats, alpha: float) -> dict[str, Floats]:
    lower, upper = intervals.t_limits(estimate, error, df, alpha)
    pvalue = intervals.t_pvalues(estimate, error, df)
    return {"std_error": error, "pvalue": pvalue, "lower": lower, "upper": upper}


def tidy(estimation: Estimation, alpha: float) -> pd.DataFrame:
    fusion = estimation.fusion
    columns = {"estimate": fusion.params}
    if estimation.has_intervals:
        uncertainty = estimation.uncertainty
        columns |= wald_columns(fusion.params, uncertainty.errors, uncertainty.cell_df, alpha)
    columns |= {"deviates": fusion.deviates, "shared": fusion.shared}
    columns |= {"individual": estimation.fits.params, "individual_std_error": estimation.own_errors}
    if fusion.probability is not None:
        columns["deviation_probability"] = fusion.probability
    fits = estimation.fits
    sampled = {"individual_df": fits.own_df, "design_effect": fits.term_effects}
    sampled |= {"missing_information": fits.missing_information}
    columns |= {name: values for name, values in sampled.items() if values is not None}
    return by_cell(estimation.schema, columns).reset_index()


def shared_table(estimation: Estimation, alpha: float) -> pd.DataFrame:
    columns = {"estimate": estimation.fusion.shared}
    if estimation.has_intervals:
        uncertainty = estimation.uncertainty
        errors = np.sqrt(np.diag(uncertainty.shared))
        columns |= wald_columns(columns["estimate"], errors, uncertainty.shared_df, alpha)
    columns["n_deviating"] = estimation.fusion.deviates.sum(axis=0)
    return pd.DataFrame(columns, estimation.schema.terms.rename("term"), copy=True)


def level_name(taken: Any) -> str:
    return "group level" if "level" in taken else "level"


def own_dispersion(estimation: Estimation) -> Floats:
    """Each group's own (M,), without any design effect."""
    fits = estimation.fits
    if fits.has_likelihood:
        return fits.dispersion
    return fits.pearson / np.where(fits.df_resid > 0, fits.df_resid, np.nan)


def diagnostics(estimation: Estimation) -> pd.DataFrame:
    fits = estimation.fits.working
    norms = column_norms(fits.root)
    values = np.linalg.svd(
        fits.root / np.where(norms > 0, norms, 1.0)[:, None, :], compute_uv=False
    )
    full = fits.rank == fits.n_terms
    columns = {
        "nobs": fits.sizes,
        "rank": fits.rank,
        "condition_number": np.where(full, values[:, 0] / np.where(full, values[:, -1], 1), np.inf),
        "dispersion": own_dispersion(estimation),
        "deviance": fits.deviance,
    }
    if families.is_linear(estimation.schema.family):
        columns["rsquared"] = _r_squared(fits)
    else:
        columns["pearson_dispersion"] = fits.pearson / np.where(
            fits.df_resid > 0, fits.df_resid, np.nan
        )
    shares = estimation.vote_shares.sum(axis=1)
    columns |= {
        "converged": fits.converged,
        "separated": fits.separated,
        "weight_share": shares / max(shares.sum(), TINY),
        "n_not_estimable": (~fits.estimable).sum(axis=1),
        "n_deviating": estimation.fusion.deviates.sum(axis=1),
    }
    if fits.design_effect is not None and fits.design_df is not None:
        with np.errstate(divide="ignore"):
            size = fits.nobs / fits.design_effect
        columns |= {"design_effect": fits.design_effect, "effective_size": size}
        columns["design_df"] = fits.design_df
    if fits.missing_information is not None:
        columns["missing_information"] = pd.DataFrame(fits.missing_information).mean(axis=1).values
    return pd.DataFrame(columns, estimation.schema.labels.copy(), copy=True)


def _r_squared(fits: GroupFits) -> Floats:
    explained = fits.target
    if fits.intercept is not None:
        level = fits.root[:, :, fits.intercept]
        mean = np.einsum("gi,gi->g", level, explained) / np.maximum(row_squares(level), TINY)
        explained = explained - level * mean[:, None]
    total = row_squares(explained) + fits.deviance
    return 1 - fits.deviance / np.where(total > 1e-26 * row_squares(fits.target), total, np.nan)
