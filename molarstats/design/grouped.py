"""Read each row's group, weights and offset, and lay the usable rows out as a GroupedDesign."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.design.frames import as_numbers, check_finite, is_number, per_row, select_subset
from molarstats.design.labels import encode_groups, group_columns, warn_of_lookalikes
from molarstats.design.response import Family, split_response
from molarstats.design.rows import GroupedRows, Reordering, arrange
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.design.selection import (
    RowSelection,
    describe_dropped,
)
from molarstats.errors import MolarError, count, name_some, quote, warn

_WEIGHT_ARGUMENTS = ("weights", "var_weights", "freq_weights", "sampling_weights")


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


def read_row_inputs(
    frame: pd.DataFrame,
    groups: Any,
    arguments: Mapping[str, Any],
    subset: Any = None,
    missing: str = "drop",
) -> RowInputs:
    """Resolve and check groups and `arguments` (weights, offset, exposure) on the whole frame."""
    mask = None if subset is None else select_subset(frame, subset)
    selection = RowSelection(len(frame), missing, mask)
    columns, names = group_columns(frame, groups)
    codes, labels = encode_groups(columns)
    selection.drop_missing(codes < 0, "/".join(map(str, names)) or "group label")
    labelled = np.arange(len(labels))
    if not selection.keep.all():
        labelled = np.flatnonzero(np.bincount(codes[selection.keep], minlength=len(labels)))
    given = {argument: value for argument, value in arguments.items() if value is not None}
    sources = {argument: v if isinstance(v, str) else None for argument, v in given.items()}
    numbers = {}
    for argument, value in given.items():
        what = argument if sources[argument] is None else f"{argument} ({quote(value)})"
        if is_number(value):
            value = np.full(len(frame), value)
        values = numbers[argument] = as_numbers(per_row(frame, value, argument), what)
        selection.drop_missing(np.isnan(values), sources[argument] or argument)
        used = values[selection.keep]
        check_finite(used, what)
        if (
            argument != "offset"
            and (wrong := used <= 0 if argument == "exposure" else used < 0).any()
        ):
            raise MolarError(
                f"{what} has {count(wrong.sum(), 'value')} such as {used[wrong][0]:g}, but must "
                f"{'be positive' if argument == 'exposure' else 'not be negative'}. "
                "Mend or remove those rows."
            )
        if argument in _WEIGHT_ARGUMENTS:
            selection.drop(values == 0, "zero weight")
    return RowInputs(frame, selection, codes, labels, names, labelled, numbers, sources)


def assemble(
    schema: Schema, inputs: RowInputs, endog: Floats, fill: Callable[[Reordering, Floats], None]
) -> GroupedDesign:
    """Lay the selected rows out by group.

    `endog` holds the selected rows, and `fill(reorder, out)` writes their design, reordered.
    """
    selection, numbers = inputs.selection, inputs.numbers
    if "exposure" in numbers:
        check_exposure_link(schema.family)
    endog, trials = split_response(endog, schema.family, schema.response_name)
    selected = None if selection.keep.all() else selection.positions
    codes = inputs.codes if selected is None else inputs.codes[selected]
    if trials is None or trials.all():
        order, groups, sizes = arrange(codes, len(inputs.labels))
    else:
        selection.drop_among(selection.positions, trials == 0, "no trials")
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
    numbers = {argument: values[positions] for argument, values in numbers.items()}
    trials = None if trials is None else trials[order]
    weights = [numbers[name] for name in _WEIGHT_ARGUMENTS if name in numbers]
    weights += [] if trials is None else [trials]
    rows = GroupedRows(
        table,
        np.searchsorted(present, groups),
        sizes,
        np.prod(weights, axis=0) if weights else None,
        numbers.get("freq_weights"),
        total_offset(numbers),
    )
    labels = inputs.labels[present]
    schema = replace(
        schema,
        labels=labels.remove_unused_levels() if isinstance(labels, pd.MultiIndex) else labels,
        group_columns=inputs.group_columns,
        row_arguments=inputs.row_arguments,
        dropped_rows=dict(selection.dropped),
        lost_groups=tuple(map(str, inputs.labels[np.setdiff1d(inputs.labelled, present, True)])),
    )
    if not schema.kept.all():
        rows = rows.take_terms(schema.kept)
    frame = inputs.frame.copy(deep=False)
    return GroupedDesign(schema, rows, frame.index, positions, trials, frame)


def total_offset(numbers: Mapping[str, Floats]) -> Floats | None:
    """Add the log of any exposure to any offset."""
    if "exposure" not in numbers:
        return numbers.get("offset")
    return np.log(numbers["exposure"]) + numbers.get("offset", 0.0)


def check_exposure_link(family: Family | None) -> None:
    if family is None or type(family.link).__name__.lower() != "log":
        raise MolarError("exposure needs a family with a log link. For other links, use offset.")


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
    for level in labels.levels if isinstance(labels, pd.MultiIndex) else [labels]:
        if level.dtype.kind not in "iufMb":
            warn_of_lookalikes(level, f"The group column {quote(level.name)}")
    if len(labels) == 1:
        warn(
            f"There is only one group, {quote(labels[0])}, so nothing can be shared and the "
            "result is its own fit. Check the groups argument."
        )
