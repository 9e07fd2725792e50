"""What a bandit has learned, as tables and as a fit."""

from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.bandit.learning.history import History
from molarstats.bandit.policies.inputs import BATCH_TYPES, Inputs
from molarstats.bandit.policies.instances import Slots, by_instance, in_order
from molarstats.design.response import Family
from molarstats.design.schema import Schema
from molarstats.errors import MolarError
from molarstats.estimation.methods import MethodName
from molarstats.estimation.options import check_options
from molarstats.estimation.pipeline import estimate
from molarstats.groupfit.families import mean_of
from molarstats.results.results import MOLARResults

_ADAPTIVE_DATA_NOTE = (
    "The rows were collected adaptively by a bandit, which biases estimates and makes intervals "
    "and tests less reliable than stated."
)


def params_table(means: Floats, slots: Slots, inputs: Inputs) -> pd.DataFrame:
    """Label the coefficients (S, V, d) of the slots in use."""
    labels, order = in_order(slots)
    if inputs.model == "P":
        labels = by_instance(labels, pd.RangeIndex(means.shape[1], name="arm"))
    return pd.DataFrame(means[order].reshape(-1, means.shape[2]), labels, inputs.feature_names)


def scores_table(
    instance: Any, predictors: Floats, errors: Floats, family: Family | None
) -> pd.DataFrame:
    """Put predictors and their errors (n, K) on the scale of the reward."""
    index: pd.Index = pd.RangeIndex(predictors.shape[1], name="arm")
    predictors, errors = predictors.ravel(), errors.ravel()
    if family is not None:
        with np.errstate(all="ignore"):  # far out in a tail the slope is inf / inf
            slopes = np.nan_to_num(np.abs(family.link.inverse_deriv(predictors)), posinf=np.inf)
            errors = np.where(np.isinf(errors), errors, errors * slopes)
    if isinstance(instance, BATCH_TYPES):
        index = by_instance(instance, index)
    return pd.DataFrame({"estimate": mean_of(family, predictors), "std_error": errors}, index)


def fit_history(
    history: History,
    vector: int,
    slots: Slots,
    inputs: Inputs,
    method: MethodName,
    scale: float | None,
) -> MOLARResults:
    """Fit one vector's rewards, with instances as groups. The totals must be up to date."""
    labels, order = in_order(slots)
    has_rows = history.weights[order, vector] > 0
    if not has_rows.any():
        raise MolarError("There are no rewards to fit yet, or all have faded. Call update.")
    names, intercept = inputs.feature_names, history.intercept()
    schema = Schema(
        labels[has_rows], tuple(names), None if intercept is None else names[intercept],
        "reward", inputs.family, encoder=inputs.encoder,
        lost_groups=tuple(map(str, labels[~has_rows])), notes=(_ADAPTIVE_DATA_NOTE,),
    )  # fmt: skip
    options = check_options(schema.labels, method, scale=scale)
    source = history.source(vector, order[has_rows], inputs.family)
    return MOLARResults(estimate(schema, source, options, None))
