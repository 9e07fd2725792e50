"""Read each row's group, weights and offset, and lay the usable rows out as a GroupedDesign."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.design import frames
from molarstats.design.formula.bars import Names
from molarstats.design.groupings import Encoded, grouping_name
from molarstats.design.labels import (
    encode_groups,
    group_columns,
    named_column,
    warn_of_lookalike_groups,
)
from molarstats.design.response import Family, split_response
from molarstats.design.rows import EffectRows, GroupedRows, Reordering, arrange
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.design.selection import RowSelection, describe_dropped
from molarstats.design.serial import as_times, measure_times
from molarstats.errors import MolarError, as_text, count, name_some, quote, warn

_WEIGHT_ARGUMENTS = ("weights", "var_weights", "freq_weights", "sampling_weights")

Coded = dict[Names, tuple[Ints, pd.Index]]


@dataclass(frozen=True)
class RowInputs:
    """A frame's group codes, weights and offsets, one per row, and which rows are usable."""

    frame: pd.DataFrame
    selection: RowSelection
    codes: Ints
    labels: pd.Index
    group_columns: tuple[Hashable, ...]
    labelled: Ints  # the groups that had rows in the subset
    numbers: dict[str, Floats]
    row_arguments: dict[str, str | None]
    further: Coded  # the codes and labels of each further grouping


def read_row_inputs(
    frame: pd.DataFrame,
    groups: Any,
    arguments: Mapping[str, Any],
    subset: Any = None,
    missing: str = "drop",
    further: Iterable[Names] = (),
    main: Names = (),
    time: Hashable = None,
) -> RowInputs:
    """Resolve and check groups and `arguments` (weights, offset, exposure) on the whole frame.

    `further` and `main` are as in `read_further`, and `time` is the column of ``ar1``.
    """
    mask = None if subset is None else frames.select_subset(frame, subset)
    selection = RowSelection(len(frame), missing, mask)
    columns, names = group_columns(frame, groups)
    codes, labels = encode_groups(columns)
    selection.drop_missing(codes < 0, "/".join(map(str, names)) or "group label")
    labelled = np.arange(len(labels))
    if not selection.keep.all():
        labelled = np.flatnonzero(np.bincount(codes[selection.keep], minlength=len(labels)))
    coded = read_further(frame, further, dict(zip(main, columns, strict=False)), selection)
    if time is not None:
        times = frames.without_blanks(named_column(frame, time, "ar1"))
        selection.drop_missing(frames.is_missing(times), time)
    numbers = read_numbers(frame, arguments, selection)
    sources = {k: v if isinstance(v, str) else None for k, v in arguments.items() if k in numbers}
    return RowInputs(frame, selection, codes, labels, names, labelled, numbers, sources, coded)


def read_numbers(
    frame: pd.DataFrame, arguments: Mapping[str, Any], selection: RowSelection
) -> dict[str, Floats]:
    """Read and check the weights, offset and exposure given, and drop the rows they rule out."""
    numbers = {}
    for argument, value in arguments.items():
        if value is None:
            continue
        is_named = isinstance(value, str)
        what = f"{argument} ({quote(value)})" if is_named else argument
        if frames.is_number(value):
            value = np.full(len(frame), value)
        values = numbers[argument] = frames.as_numbers(frames.per_row(frame, value, argument), what)
        selection.drop_missing(np.isnan(values), value if is_named else argument)
        used = values[selection.keep]
        frames.check_finite(used, what)
        wrong = used <= 0 if argument == "exposure" else used < 0
        if argument != "offset" and wrong.any():
            raise MolarError(
                f"{what} has {count(wrong.sum(), 'value')} such as {used[wrong][0]:g}, but must "
                f"{'be positive' if argument == 'exposure' else 'not be negative'}. "
                "Mend or remove those rows."
            )
        if argument in _WEIGHT_ARGUMENTS:
            selection.drop(values == 0, "zero weight")
    return numbers


def read_further(
    frame: pd.DataFrame,
    further: Iterable[Names],
    main: Mapping[Hashable, pd.Series],
    selection: RowSelection,
) -> Coded:
    """Code the further groupings, and drop the rows that lack a label.

    `main` holds the main grouping's columns, which a caller may have given apart from the frame.
    """
    coded = {}
    for names in further:
        role = f"The grouping {grouping_name(names)!r}"
        columns = [
            main[name].rename(name) if name in main else named_column(frame, name, role)
            for name in names
        ]
        coded[names] = encode_groups(columns)
        own = "/".join(str(name) for name in names if name not in main)
        selection.drop_missing(coded[names][0] < 0, own)
    return coded


def assemble(
    schema: Schema,
    inputs: RowInputs,
    endog: Floats,
    fill: Callable[[Reordering, Floats], None],
    encoded: Encoded | None = None,
) -> GroupedDesign:
    """Lay the selected rows out by group.

    `endog` holds the selected rows, and `fill(reorder, out)` writes their design, reordered.
    `encoded` holds their values of the expressions in bars.
    """
    selection = inputs.selection
    endog, trials = split_response(endog, schema.family, schema.response_name)
    selected = None if selection.keep.all() else selection.positions
    codes = inputs.codes if selected is None else inputs.codes[selected]
    if trials is None or trials.all():
        order, groups, sizes = arrange(codes, len(inputs.labels))
    else:
        selection.drop(selection.positions[trials == 0], "no trials")
        selection.require_rows()
        usable = np.flatnonzero(trials)
        order, groups, sizes = arrange(codes[usable], len(inputs.labels))
        order = usable[order]
    positions = order if selected is None else selected[order]
    present = np.sort(groups)

    table = np.empty((len(schema.columns) + 1, len(order)))
    reorder = Reordering.into_groups(order, len(endog), len(groups))
    fill(reorder, table[:-1])
    reorder(endog, table[-1])
    numbers = {argument: values[positions] for argument, values in inputs.numbers.items()}
    trials = None if trials is None else trials[order]
    weights = [numbers[name] for name in _WEIGHT_ARGUMENTS if name in numbers]
    weights += [] if trials is None else [trials]
    groupings = []
    effects = []
    for grouping in schema.groupings:
        codes, labels = inputs.further.get(grouping.group_columns, (inputs.codes, inputs.labels))
        grouping, codes = grouping.including(codes[positions], labels)
        groupings.append(grouping)
        effects.append(EffectRows(codes, grouping.design(encoded or {}, reorder)))
    rows = GroupedRows(
        table,
        np.searchsorted(present, groups),
        sizes,
        np.prod(weights, axis=0) if weights else None,
        numbers.get("freq_weights"),
        total_offset(numbers, schema.family),
        effects=tuple(effects),
    )
    labels = inputs.labels[present]
    lost = inputs.labels[np.setdiff1d(inputs.labelled, present, True)]
    schema = replace(
        schema,
        labels=labels.remove_unused_levels() if isinstance(labels, pd.MultiIndex) else labels,
        group_columns=inputs.group_columns,
        row_arguments=inputs.row_arguments,
        groupings=tuple(groupings),
        dropped_rows=dict(selection.dropped),
        lost_groups=tuple(map(as_text, lost)),
    )
    if not schema.kept.all():
        rows = rows.take_terms(schema.kept)
    frame = inputs.frame.copy(deep=False)
    return GroupedDesign(schema, rows, frame.index, positions, trials, frame)


def with_times(design: GroupedDesign) -> GroupedDesign:
    """Add each row's time and series, if the schema has ``ar1``."""
    schema = design.schema
    rows = design.rows
    if schema.ar1 is None:
        return design
    serial = replace(schema.ar1, series=schema.ar1.series or _innermost(schema, len(rows.endog)))
    series = rows.repeat(rows.groups)
    labels = schema.labels
    for grouping, effect in zip(schema.groupings, rows.effects, strict=True):
        if grouping.name == serial.series and not grouping.is_main:
            series = effect.codes
            labels = grouping.labels
    column = frames.take_rows(named_column(design.frame, serial.column, "ar1"), design.positions)
    column = as_times(column, serial.column).set_axis(design.index[design.positions])
    serial, times = measure_times(serial, column, series, labels)
    rows = replace(rows, times=times, series=series)
    return replace(design, schema=replace(schema, ar1=serial), rows=rows)


def _innermost(schema: Schema, n_rows: int) -> str:
    """Name the finest grouping within the main one whose levels can hold a series."""
    assert schema.ar1 is not None
    n_levels = {schema.main_name: len(schema.labels)}
    for grouping in schema.further:
        spans_times = schema.ar1.column not in grouping.group_columns
        if schema.main_name in grouping.nested_in and spans_times and len(grouping.labels) < n_rows:
            n_levels[grouping.name] = len(grouping.labels)
    return max(n_levels, key=lambda name: n_levels[name])


def total_offset(numbers: Mapping[str, Floats], family: Family | None) -> Floats | None:
    """Add the log of any exposure to any offset."""
    if "exposure" not in numbers:
        return numbers.get("offset")
    if family is None or type(family.link).__name__.lower() != "log":
        raise MolarError("exposure needs a family with a log link. For other links, use offset.")
    return np.log(numbers["exposure"]) + numbers.get("offset", 0.0)


def warn_of_lost_groups(schema: Schema) -> None:
    if schema.lost_groups:
        warn(
            f"{count(len(schema.lost_groups), 'group')} lost every row and got no estimates: "
            f"{name_some(schema.lost_groups)}. Rows dropped: "
            f"{describe_dropped(schema.dropped_rows)}. Fill those values or drop the term."
        )


def warn_about_groups(schema: Schema) -> None:
    """Warn of groups that lost every row, of probable typos, and of a lone group."""
    warn_of_lost_groups(schema)
    labels = schema.labels
    warn_of_lookalike_groups([labels, *(grouping.labels for grouping in schema.further)])
    if len(labels) == 1:
        warn(
            f"There is only one group, {quote(labels[0])}, so nothing can be shared and the "
            "result is its own fit. Check the groups argument."
        )
