"""Rows that arrive after the fit, built with the coding of the training data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.design import estimability, grouped, matrices
from molarstats.design.formula.encoder import Encoder
from molarstats.design.formula.evaluation import evaluate_complete, gather_columns
from molarstats.design.formula.expressions import Expression
from molarstats.design.formula.factors import Values
from molarstats.design.formula.rowwise import warn_if_recomputed
from molarstats.design.frames import as_frame, as_numbers, per_row
from molarstats.design.groupings import Encoded
from molarstats.design.labels import (
    encode_groups,
    group_columns,
    match_labels,
    named_column,
    warn_of_lookalike_groups,
)
from molarstats.design.rows import EffectRows, Reordering
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.design.selection import RowSelection
from molarstats.errors import MolarError, count, quote


@dataclass(frozen=True)
class NewRows:
    """The complete rows among some new data.

    Attributes
    ----------
    index : Index
        Of all the data; `positions` (n,) says which rows are complete.
    exog : (n, d)
    codes : (n,)
        Position among the schema's groups, or -1 for one of the `unseen` labels.
    offset : (n,)
    effects : tuple of EffectRows
        One for each of the schema's groupings. An unseen label has the code -1.
    unseen_levels : dict
        The unseen labels of each further grouping that has any, by its name.
    """

    index: pd.Index
    positions: Ints
    exog: Floats
    codes: Ints
    unseen: pd.Index
    offset: Floats
    effects: tuple[EffectRows, ...] = ()
    unseen_levels: dict[str, pd.Index] = field(default_factory=dict)


def rows_to_predict(
    schema: Schema,
    data: Any,
    groups: Any = None,
    offset: Any = None,
    exposure: Any = None,
    shared: bool = False,
) -> NewRows:
    """Build predictors, groups and offsets for new rows. No response is needed.

    If `shared`, the rows belong to no level of any grouping: no label is read, and codes are -1.
    """
    frame, exog = _read(schema, data)
    selection = RowSelection(len(frame))
    main = (np.full(len(frame), -1), schema.labels[:0])
    further = {}
    if not shared:
        label_columns = group_columns(frame, _groups(schema, frame, groups))[0]
        main = encode_groups(label_columns)
        selection.drop_missing(main[0] < 0, "group")
        by_name = dict(zip(schema.group_columns, label_columns, strict=False))
        names = [grouping.group_columns for grouping in schema.further]
        further = grouped.read_further(frame, names, by_name, selection)
    given = {"offset": offset, "exposure": exposure}
    numbers = grouped.read_numbers(frame, _row_arguments(schema, given), selection)
    encoded: Encoded = {}
    if schema.encoder is None:
        columns = matrices.read_exog(exog, selection)
        design = np.array([column[selection.keep] for column in columns])
    else:
        encoded = _encode(schema.encoders, _evaluate(schema.encoders, [], frame, selection))
        design = _design(schema.encoder, encoded, selection)
    outside = estimability.rows_to_leave_out(schema, design)
    if outside.any():
        selection.drop(selection.positions[outside], "not estimable")
        design = design[:, ~outside]
    keep = selection.keep
    codes, unseen = _among(schema.labels, main[0][keep], main[1])
    estimable = Reordering(np.flatnonzero(~outside))
    effects = []
    unseen_levels = {}
    for grouping in schema.groupings:
        levels = codes
        if grouping.group_columns in further:
            found, labels = further[grouping.group_columns]
            levels, strangers = _among(grouping.labels, found[keep], labels)
            if len(strangers):
                unseen_levels[grouping.name] = strangers
        effects.append(EffectRows(levels, grouping.design(encoded, estimable)))
    numbers = {argument: values[keep] for argument, values in numbers.items()}
    shift = grouped.total_offset(numbers, schema.family)
    return NewRows(
        frame.index,
        selection.positions,
        design[schema.kept].T,
        codes,
        unseen,
        np.zeros(keep.sum()) if shift is None else shift,
        tuple(effects),
        unseen_levels,
    )


def _among(known: pd.Index, codes: Ints, labels: pd.Index) -> tuple[Ints, pd.Index]:
    """Turn codes of `labels` into positions in `known` or -1, and list the labels that get -1."""
    places = match_labels(labels, known)
    unseen = labels[np.intersect1d(np.flatnonzero(places < 0), codes)]
    return np.append(places, -1)[codes], unseen


def encode_predictors(encoder: Encoder, frame: pd.DataFrame, selection: RowSelection) -> Floats:
    """Return the design (n, columns) of the complete rows, and drop the others from `selection`."""
    encoded = _encode([encoder], _evaluate([encoder], [], frame, selection))
    return _design(encoder, encoded, selection).T


def _design(encoder: Encoder, encoded: Encoded, selection: RowSelection) -> Floats:
    out = np.empty((len(encoder.column_names), selection.keep.sum()))
    if out.size:
        encoder.fill(encoder.select(encoded), Reordering(np.arange(out.shape[1])), out)
    return out


def design_like(
    schema: Schema,
    data: Any,
    groups: Any = None,
    arguments: Mapping[str, Any] | None = None,
    endog: Any = None,
) -> GroupedDesign:
    """Build a design, response included, for new rows. Its schema has their groups and counts.

    Each grouping keeps its labels and their codes, and labels that are new come after them.
    """
    frame, exog = _read(schema, data)
    inputs = grouped.read_row_inputs(
        frame,
        _groups(schema, frame, groups),
        _row_arguments(schema, dict.fromkeys(schema.row_arguments) | dict(arguments or {})),
        further=[grouping.group_columns for grouping in schema.further],
        main=schema.group_columns,
        time=schema.ar1.column if schema.ar1 else None,
    )
    selection = inputs.selection
    if schema.encoder is None or schema.response is None:
        if endog is None and schema.response_name not in frame:
            raise MolarError("This model has no formula, so pass the response as endog=.")
        endog = frame[schema.response_name] if endog is None else endog
        response = matrices.read_endog(endog, frame, selection)[1]
        columns = matrices.read_exog(exog, selection)
        selection.require_rows()
        columns = [column[selection.keep] for column in columns]
        fill = partial(_checked, schema, partial(matrices.fill, columns))
        return grouped.assemble(schema, inputs, response[selection.keep], fill)
    left = [factor.expression for factor in schema.response.factors]
    values = _evaluate(schema.encoders, left, frame, selection)
    selection.require_rows()
    encoded = _encode(schema.encoders, values)
    fill = partial(schema.encoder.fill, schema.encoder.select(encoded))
    response = schema.response.encode([values[expression] for expression in left])
    design = grouped.assemble(schema, inputs, response, partial(_checked, schema, fill), encoded)
    return grouped.with_times(design)


def _checked(
    schema: Schema, fill: Callable[[Reordering, Floats], None], reorder: Reordering, out: Floats
) -> None:
    """Fill the design, and look at its aliased columns before they are left out."""
    fill(reorder, out)
    estimability.warn_of_unmodelled_rows(schema, out)


def read_clusters(design: GroupedDesign, clusters: Any, warns: bool = True) -> Ints:
    """Code the cluster of each of the design's rows, and if `warns` look for typos in them."""
    frame = pd.DataFrame(index=design.index) if design.frame is None else design.frame
    column = per_row(frame, clusters, "cov_kwds['groups']")
    codes, labels = encode_groups([column], "cluster")
    codes = codes[design.positions]
    if (codes < 0).any():
        raise MolarError(
            f"The cluster label {quote(column.name)} is missing in "
            f"{count((codes < 0).sum(), 'row')}. Fill them, or leave them out with subset=."
        )
    if warns:
        warn_of_lookalike_groups([labels], "cluster")
    return codes


def _read(schema: Schema, data: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    if schema.encoder is None:
        return matrices.match_exog(data, schema)
    frame = as_frame(data)
    return frame, frame


def _evaluate(
    encoders: Sequence[Encoder],
    left: list[Expression],
    frame: pd.DataFrame,
    selection: RowSelection,
) -> dict[Expression, Values]:
    """Evaluate on the complete rows. There are no values if no row is complete."""
    right = [factor.expression for encoder in encoders for factor in encoder.factors]
    expressions = list(dict.fromkeys(left + right))
    columns = gather_columns(expressions, frame, {})
    for name in (name for encoder in encoders for name in encoder.numeric_columns):
        if columns[name].dtype.kind not in "fiu":
            numbers = as_numbers(columns[name], f"The column {quote(name)}")
            columns[name] = pd.Series(numbers, name=columns[name].name)
    values = evaluate_complete(expressions, columns, selection, learn=False)
    warn_if_recomputed(expressions, values)
    return dict(zip(expressions, values, strict=False))


def _encode(encoders: Sequence[Encoder], values: Mapping[Expression, Values]) -> Encoded:
    factors = {factor.expression: factor for encoder in encoders for factor in encoder.factors}
    return {e: factors[e].encode(value) for e, value in values.items() if e in factors}


def _groups(schema: Schema, frame: pd.DataFrame, groups: Any) -> Any:
    if groups is None:
        if len(names := schema.group_columns) == 1:
            return names[0]
        if names:
            columns = {name: named_column(frame, name, "groups").array for name in names}
            return pd.DataFrame(columns, frame.index)
        if None not in schema.labels.names and all(n in frame for n in schema.labels.names):
            return frame[list(schema.labels.names)]
        raise MolarError("The groups were given as an array, so pass groups= for the new rows.")
    is_one_label = np.ndim(groups) == 0 or (
        isinstance(groups, tuple) and isinstance(schema.labels, pd.MultiIndex)
    )
    return [groups] * len(frame) if is_one_label and groups not in frame.columns else groups


def _row_arguments(schema: Schema, given: Mapping[str, Any]) -> dict[str, Any]:
    """Where a weight, offset or exposure of the fit is given as None, name the fit's column."""
    arguments = dict(given)
    for argument, column in schema.row_arguments.items():
        if argument in given and given[argument] is None:
            if column is None:
                raise MolarError(
                    f"The model was given {argument} as an array, so pass {argument}= for the new "
                    "rows."
                )
            arguments[argument] = column
    return arguments
