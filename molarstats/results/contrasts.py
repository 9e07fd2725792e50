"""Tests of linear combinations of coefficients, within a group and between two."""

from typing import Any

import numpy as np
import patsy
from statsmodels.stats.contrast import ContrastResults

from molarstats.arrays import Floats
from molarstats.design.labels import locate
from molarstats.errors import MolarError, check_choice, name_some, quote, suggest
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit.effects import own_covariances
from molarstats.groupfit.noise import unmoderated
from molarstats.results.intervals import own_df


def t_test(
    estimation: Estimation, r_matrix: Any, group: Any, versus: Any, kind: str
) -> ContrastResults:
    check_choice("kind", kind, ("calibrated", "individual"))
    terms, labels = list(estimation.schema.terms), estimation.schema.labels
    try:
        constraint = patsy.DesignInfo(terms).linear_constraint(r_matrix)
    except (patsy.PatsyError, ValueError) as failure:
        raise MolarError(
            f"The constraint cannot be read: {failure}\n{suggest(r_matrix, terms).strip()} "
            f"The terms are {name_some(terms, 12)}."
        ) from failure
    if group is None and (versus is not None or kind == "individual"):
        raise MolarError("Say which group with group=; without it the shared vector is tested.")
    members = [locate(label, labels, "group") for label in (group, versus) if label is not None]
    if len(set(members)) < len(members):
        raise MolarError(f"group and versus are both {quote(group)}. Name two different groups.")
    parts = _own if kind == "individual" else _calibrated
    weights = constraint.coefs
    params, covariance, df = parts(estimation, members, weights.any(axis=0))
    effect = weights @ params
    error = np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", weights, covariance, weights), 0.0))
    statistic = (effect - constraint.constants[:, 0]) / np.maximum(error, 1e-150)
    if df > 1e6:
        return ContrastResults(effect=effect, statistic=statistic, sd=error, distribution="norm")
    return ContrastResults(effect=effect, t=statistic, sd=error, df_denom=df)


def _calibrated(
    estimation: Estimation, members: list[int], used: Floats
) -> tuple[Floats, Floats, float]:
    uncertainty, fusion = estimation.uncertainty, estimation.fusion
    covariance = uncertainty.covariance
    if not members:
        return fusion.shared, uncertainty.shared, uncertainty.shared_df[used].min(initial=1e12)
    signs = np.array([1.0, -1.0][: len(members)])
    loading = np.tensordot(signs, covariance.loading[members], 1)
    total = loading @ covariance.shared @ loading.T + covariance.own[members].sum(axis=0)
    return signs @ fusion.params[members], total, uncertainty.df[members][:, used].min(initial=1e12)


def _own(estimation: Estimation, members: list[int], used: Floats) -> tuple[Floats, Floats, float]:
    fits, schema = estimation.fits, estimation.schema
    for member in members:
        if (lacking := used & np.isnan(estimation.own_errors[member])).any():
            raise MolarError(
                f"Group {quote(schema.labels[member])} cannot estimate "
                f"{name_some(schema.terms[lacking])} alone. Use kind='calibrated'."
            )
    signs = np.array([1.0, -1.0][: len(members)])
    if fits.has_likelihood or fits.noise is None:
        each = own_covariances(fits, unmoderated(fits))[members]
    else:  # as estimated, even if singular
        each = fits.inverse[members] @ fits.noise[members] @ fits.inverse[members].swapaxes(1, 2)
    df = own_df(estimation)[members][:, used].min(initial=np.inf)
    return signs @ fits.solution[members], each.sum(axis=0), df
