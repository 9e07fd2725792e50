"""The array interface: a response and a design matrix that the caller has built."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.design import limits
from molarstats.design.frames import (
    as_frame,
    as_numbers,
    check_finite,
    get_column,
    per_row,
    tame_columns,
    unstrided,
)
from molarstats.design.grouped import assemble, read_row_inputs, warn_about_groups
from molarstats.design.response import Family
from molarstats.design.rows import Reordering
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.design.selection import RowSelection, no_rows
from molarstats.errors import MolarError, count, name_some, quote
from molarstats.parallel import run_all


def design_from_arrays(
    endog: Any,
    exog: Any,
    groups: Any,
    family: Family | None,
    arguments: Mapping[str, Any],
    missing: str = "drop",
    memory_limit: float | None = None,
) -> GroupedDesign:
    """Build a design from arrays. A constant column, if there is one, is the intercept."""
    frame, is_named = as_table(exog, "exog")
    if not is_named and isinstance(endog, pd.Series | pd.DataFrame) and len(endog) == len(frame):
        frame.index = endog.index
    elif not is_named:  # there is no index to align with
        groups = groups.array if isinstance(groups, pd.Series) else groups
        arguments = {k: v.array if isinstance(v, pd.Series) else v for k, v in arguments.items()}
    if not is_named:
        frame.columns = [f"x{k + 1}" for k in range(frame.shape[1])]
    names = [str(name) for name in frame.columns]
    if not names or len(set(names)) < len(names):
        raise MolarError(
            f"exog needs columns with distinct names; it has [{name_some(names, 12)}]."
        )
    if not len(frame):
        raise no_rows(0, {})
    inputs = read_row_inputs(frame, groups, arguments, missing=missing)
    limits.check_size(limits.least_size(len(frame), len(inputs.labels), memory_limit), len(names))
    response_name, response = read_endog(endog, frame, inputs.selection)
    columns = read_exog(frame, inputs.selection)
    inputs.selection.require_rows()

    selected = inputs.selection.positions
    constant = next(
        (k for k, x in enumerate(columns) if 0 != x[selected[0]] == x[selected[-1]]
         and np.ptp(x[selected]) == 0),
        None,
    )  # fmt: skip
    if constant is not None and not is_named:  # statsmodels' names
        names = [*names[:constant], "const", *names[constant:-1]]
    intercept = None if constant is None else names[constant]
    schema = Schema(pd.Index([]), tuple(names), intercept, response_name, family)
    if len(selected) < len(frame):
        columns = [column[selected] for column in columns]
        response = response[selected]
    design = assemble(schema, inputs, response, partial(fill, columns))
    warn_about_groups(design.schema)
    return design


def as_table(values: Any, argument: str) -> tuple[pd.DataFrame, bool]:
    """Return a matrix or vector as a frame, and whether its columns came with names."""
    if isinstance(values, pd.Series):
        return values.to_frame(), values.name is not None
    if isinstance(values, pd.DataFrame | Mapping) or hasattr(values, "to_pandas"):
        return as_frame(values), True
    try:
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except ValueError as error:
        raise MolarError(f"The rows of {argument} differ in length. Pass a matrix.") from error
    if array.ndim not in (1, 2):
        raise MolarError(f"{argument} must be a vector or a matrix; its shape is {array.shape}.")
    names = getattr(getattr(values, "design_info", None), "column_names", None)
    return pd.DataFrame(array, columns=names, copy=False), names is not None


def read_endog(endog: Any, frame: pd.DataFrame, selection: RowSelection) -> tuple[str, Floats]:
    """Return the response's name and its columns, dropping rows where it is missing."""
    table, is_named = as_table(endog, "endog")
    has_index = isinstance(endog, pd.Series | pd.DataFrame)
    parts = [
        per_row(frame, part if has_index else part.array, "endog") for _, part in table.items()
    ]
    name = " + ".join(map(str, table.columns)) if is_named else "y"
    response = np.column_stack([as_numbers(part, "endog") for part in parts])
    selection.drop_missing(np.isnan(response).any(axis=1), name if is_named else "endog")
    check_finite(response[selection.keep], "endog")
    return name, response


def read_exog(frame: pd.DataFrame, selection: RowSelection) -> list[Floats]:
    """Return the columns as numbers, dropping rows where one is missing."""
    given = unstrided(dict(frame.items()))
    columns = {name: as_numbers(x, f"Column {quote(name)} of exog") for name, x in given.items()}
    tame = tame_columns(columns)
    suspects = [name for name in columns if name not in tame]
    for name in suspects:
        selection.drop_missing(np.isnan(columns[name]), name)
    for name in suspects:
        check_finite(columns[name][selection.keep], f"Column {quote(name)} of exog")
    return list(columns.values())


def match_exog(exog: Any, schema: Schema) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return new rows as given, and their design: by name if they have names, else by position."""
    n_columns = len(schema.columns)
    if n_columns > 1 and np.ndim(exog) == 1 and not isinstance(exog, pd.Series):
        exog = [exog]
    frame, is_named = as_table(exog, "exog")
    if is_named:
        named = frame.rename(columns=str)
        if schema.intercept in ("const", "Intercept") and schema.intercept not in named:
            named = named.assign(**{schema.intercept: 1.0})
        design = {name: get_column(named, name, "The model").array for name in schema.columns}
        return frame, pd.DataFrame(design, frame.index)
    if frame.shape[1] != n_columns:
        raise MolarError(
            f"exog has {count(frame.shape[1], 'column')}, but the model has {n_columns}: "
            f"{name_some(schema.columns)}."
        )
    return frame, frame.set_axis(list(schema.columns), axis=1)


def fill(columns: list[Floats], reorder: Reordering, out: Floats) -> None:
    """Write each column, reordered, into a row of `out`."""
    run_all(lambda k: reorder(columns[k], out[k]), range(len(columns)), out.size)
