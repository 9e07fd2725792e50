"""Rows that arrive after the fit, built with the coding of the training data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.design import estimability, matrices
from molarstats.design.formula.encoder import Encoder
from molarstats.design.formula.evaluation import evaluate_complete, gather_columns
from molarstats.design.formula.expressions import Expression
from molarstats.design.formula.factors import Values
from molarstats.design.formula.rowwise import warn_if_recomputed
from molarstats.design.frames import as_frame, as_numbers, check_finite, is_number, per_row
from molarstats.design.grouped import (
    assemble,
    check_exposure_link,
    read_further,
    read_row_inputs,
    total_offset,
    with_times,
)
from molarstats.design.groupings import Encoded
from molarstats.design.labels import (
    encode_groups,
    group_columns,
    match_labels,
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
        given = group_columns(frame, _groups(schema, frame, groups))[0]
        main = encode_groups(given)
        selection.drop_missing(main[0] < 0, "group")
        by_name = dict(zip(schema.group_columns, given, strict=False))
        further = read_further(frame, [g.group_columns for g in schema.further], by_name, selection)
    numbers = {}
    for argument, value in {"offset": offset, "exposure": exposure}.items():
        value = _row_argument(schema, argument, value)
        if value is not None:
            value = np.full(len(frame), value) if is_number(value) else value
            numbers[argument] = as_numbers(per_row(frame, value, argument), argument)
            selection.drop_missing(np.isnan(numbers[argument]), argument)
            check_finite(numbers[argument][selection.keep], argument)
    if "exposure" in numbers:
        check_exposure_link(schema.family)
        if (numbers["exposure"] <= 0).any():
            raise MolarError("exposure must be positive. Mend or remove the other rows.")
    encoded: Encoded = {}
    if schema.encoder is None:
        columns = matrices.read_exog(exog, selection)
        design = np.array([column[selection.keep] for column in columns])
    else:
        encoded = _encode(schema.encoders, _evaluate(schema.encoders, [], frame, selection))
        design = _design(schema.encoder, encoded, selection)
    outside = estimability.rows_to_leave_out(schema, design)
    if outside.any():
        selection.drop_among(selection.positions, outside, "not estimable")
        design = design[:, ~outside]
    keep = selection.keep
    codes, unseen = _among(schema.labels, main[0][keep], main[1])
    effects = []
    unseen_levels = {}
    for grouping in schema.groupings:
        levels = codes
        if grouping.group_columns in further:
            found, labels = further[grouping.group_columns]
            levels, strangers = _among(grouping.labels, found[keep], labels)
            if len(strangers):
                unseen_levels[grouping.name] = strangers
        effects.append(
            EffectRows(levels, grouping.design(encoded, Reordering(np.flatnonzero(~outside))))
        )
    shift = total_offset({argument: values[keep] for argument, values in numbers.items()})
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
    missing: str = "drop",
) -> GroupedDesign:
    """Build a design, response included, for new rows. Its schema has their groups and counts.

    Each grouping keeps its labels and their codes, and labels that are new come after them.
    """
    frame, exog = _read(schema, data)
    given = dict(arguments or {})
    for argument in schema.row_arguments:
        given[argument] = _row_argument(schema, argument, given.get(argument))
    inputs = read_row_inputs(
        frame,
        _groups(schema, frame, groups),
        given,
        missing=missing,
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
        return assemble(schema, inputs, response[selection.keep], fill)
    left = [factor.expression for factor in schema.response.factors]
    values = _evaluate(schema.encoders, left, frame, selection)
    selection.require_rows()
    encoded = _encode(schema.encoders, values)
    fill = partial(schema.encoder.fill, schema.encoder.select(encoded))
    response = schema.response.encode([values[expression] for expression in left])
    return with_times(assemble(schema, inputs, response, partial(_checked, schema, fill), encoded))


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
    for encoder in encoders:
        for name in encoder.numeric_columns:
            columns[name] = _as_numeric(columns[name], name)
    values = evaluate_complete(expressions, columns, selection, learn=False)
    warn_if_recomputed(expressions, values)
    return dict(zip(expressions, values, strict=False))


def _encode(encoders: Sequence[Encoder], values: Mapping[Expression, Values]) -> Encoded:
    factors = {factor.expression: factor for encoder in encoders for factor in encoder.factors}
    return {e: factors[e].encode(value) for e, value in values.items() if e in factors}


def _as_numeric(column: pd.Series, name: Any) -> pd.Series:
    if column.dtype.kind in "fiu":
        return column
    return pd.Series(as_numbers(column, f"The column {quote(name)}"), name=column.name)


def _groups(schema: Schema, frame: pd.DataFrame, groups: Any) -> Any:
    if groups is None:
        if schema.group_columns:
            names = schema.group_columns
            return names[0] if len(names) == 1 else _named_columns(frame, names)
        if None not in schema.labels.names and all(n in frame for n in schema.labels.names):
            return frame[list(schema.labels.names)]
        raise MolarError("The groups were given as an array, so pass groups= for the new rows.")
    is_one_label = np.ndim(groups) == 0 or (
        isinstance(groups, tuple) and isinstance(schema.labels, pd.MultiIndex)
    )
    return [groups] * len(frame) if is_one_label and groups not in frame.columns else groups


def _named_columns(frame: pd.DataFrame, names: tuple[Any, ...]) -> pd.DataFrame:
    return pd.DataFrame({n: group_columns(frame, n)[0][0].array for n in names}, frame.index)


def _row_argument(schema: Schema, argument: str, value: Any) -> Any:
    if value is not None or argument not in schema.row_arguments:
        return value
    if schema.row_arguments[argument] is None:
        raise MolarError(
            f"The model was given {argument} as an array, so pass {argument}= for the new rows."
        )
    return schema.row_arguments[argument]
