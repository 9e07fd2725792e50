"""The weights that set a new observation's variance: variance weights times binomial trials."""

from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.design.formula.evaluation import evaluate_complete, gather_columns
from molarstats.design.frames import as_frame, as_numbers, find_column, is_number, per_row
from molarstats.design.newdata import NewRows
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.design.selection import RowSelection
from molarstats.errors import MolarError
from molarstats.groupfit import families


def of_fitted_rows(design: GroupedDesign, new: NewRows, weights: Any, trials: Any) -> Floats:
    """Those (n,) of the fit, in the order of the data, unless others are given."""
    rows, order = design.rows, np.argsort(design.positions)
    own_trials = np.ones(len(order)) if design.trials is None else design.trials[order]
    own = np.ones(len(order)) if rows.weights is None else rows.weights[order] / own_trials
    own = own if rows.frequencies is None else own / rows.frequencies[order]
    if weights is None and trials is None:
        return own * own_trials
    frame = pd.DataFrame(index=new.index)
    if design.frame is not None:
        frame = design.frame.iloc[design.positions[order]]
    own = own if weights is None else _given(design.schema, frame, weights, "weights")
    return own * (own_trials if trials is None else _given(design.schema, frame, trials, "trials"))


def of_new_rows(
    schema: Schema, data: Any, new: NewRows, weights: Any, trials: Any
) -> Floats | None:
    """Those (n,) given, or else in the model's columns. None if there are none to be had."""
    has_columns = schema.encoder is not None or isinstance(data, pd.DataFrame)
    frame = as_frame(data) if has_columns else pd.DataFrame(index=new.index)
    found = []
    if weights is not None:
        found.append(_given(schema, frame, weights, "weights"))
    for argument in ("weights", "var_weights") if weights is None else ():
        name = schema.row_arguments.get(argument)
        if name is not None and find_column(frame, name) is not None:
            found.append(as_numbers(per_row(frame, name, argument), argument))
    if trials is not None:
        found.append(_given(schema, frame, trials, "trials"))
    elif weights is None and (counted := _counted_trials(schema, frame)) is not None:
        found.append(counted)
    if not found:
        return None
    product = np.prod(found, axis=0)[new.positions]
    return np.where(product > 0, product, np.nan)


def _given(schema: Schema, frame: pd.DataFrame, value: Any, argument: str) -> Floats:
    if argument == "trials" and not families.is_binomial(schema.family):
        raise MolarError("trials is for the Binomial family. Use weights= or exposure=.")
    value = np.full(len(frame), value) if is_number(value) else value
    values = as_numbers(per_row(frame, value, argument), argument)
    if ((values <= 0) | np.isinf(values)).any():
        raise MolarError(f"{argument} must be positive and finite. Mend or remove the other rows.")
    return values


def _counted_trials(schema: Schema, frame: pd.DataFrame) -> Floats | None:
    """Successes plus failures, if the response is those two and `frame` has them in every row."""
    response = schema.response
    if response is None or sum(factor.width for factor in response.factors) != 2:
        return None
    expressions = [factor.expression for factor in response.factors]
    if any(find_column(frame, name) is None for each in expressions for name in each.columns):
        return None
    selection = RowSelection(len(frame))
    try:
        columns = gather_columns(expressions, frame, {})
        values = evaluate_complete(expressions, columns, selection, learn=False)
    except MolarError:  # a prediction needs no response, so it may hold anything
        return None
    return response.encode(values).sum(axis=1) if selection.keep.all() else None
