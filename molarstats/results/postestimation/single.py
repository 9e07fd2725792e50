"""One group's own fit, made by statsmodels."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from molarstats.deferred import sm_glm, sm_linear
from molarstats.design.labels import locate
from molarstats.errors import MolarError
from molarstats.estimation.pipeline import Estimation


def statsmodels_fit(estimation: Estimation, label: Any) -> Any:
    schema, options = estimation.schema, estimation.options
    if not estimation.fits.has_likelihood:
        raise MolarError(
            "group_results fits with statsmodels, which knows no survey design or imputations. "
            "Use individual_params, individual_bse, or t_test(..., kind='individual')."
        )
    group = locate(label, schema.labels, "group")
    design = estimation.rows("group_results")
    chosen = design.rows.groups == group
    rows, among = design.rows.take_groups(chosen), design.rows.repeat(chosen)
    index = design.index[design.positions[among]]
    exog = pd.DataFrame(rows.exog.T, index, schema.terms, copy=True)
    endog = pd.Series(rows.endog, index, name=schema.response_name, copy=True)
    scale = options.scale[group] if isinstance(options.scale, np.ndarray) else options.scale
    arguments: dict[str, Any] = {"cov_type": options.cov_type}
    if rows.clusters is not None:
        arguments["cov_kwds"] = {"groups": np.unique(rows.clusters, return_inverse=True)[1]}
    if schema.family is None:
        endog = endog if rows.offset is None else endog - rows.offset
        if isinstance(scale, float) and options.cov_type == "nonrobust":
            arguments = {"cov_type": "fixed scale", "cov_kwds": {"scale": scale}}
        if rows.weights is None:
            return sm_linear.OLS(endog, exog).fit(**arguments)
        return sm_linear.WLS(endog, exog, rows.weights.copy()).fit(**arguments)
    weights = rows.weights
    if weights is not None and rows.frequencies is not None:
        weights = weights / rows.frequencies
    per_row = {"offset": rows.offset, "var_weights": weights, "freq_weights": rows.frequencies}
    per_row = {
        name: v.copy()
        for name, v in per_row.items()
        if v is not None and (v != 1).any() | (name == "offset")
    }
    model = sm_glm.GLM(endog, exog, copy.deepcopy(schema.family), **per_row)
    start = estimation.fits.solution[group] if estimation.fits.estimable[group].all() else None
    return model.fit(start, scale=float(scale) if isinstance(scale, float) else scale, **arguments)
