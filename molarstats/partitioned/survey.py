"""Settle a formula's design across partitions: transforms, levels, groups and dropped rows."""

import copy
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Ints
from molarstats.design import grouped, limits
from molarstats.design.formula import build
from molarstats.design.formula.evaluation import (
    drop_incomplete,
    evaluate_complete,
    gather_columns,
    selected_columns,
)
from molarstats.design.formula.expressions import Expression
from molarstats.design.formula.factors import Values
from molarstats.design.formula.rowwise import check_row_by_row
from molarstats.design.frames import find_column, get_column
from molarstats.design.labels import encode_groups
from molarstats.design.response import Family, Response
from molarstats.design.schema import Schema
from molarstats.design.selection import RowSelection
from molarstats.errors import MolarError
from molarstats.partitioned import tasks


@dataclass(frozen=True)
class _Plan:
    """What a worker needs in order to select and evaluate a partition's rows."""

    expressions: list[Expression]
    n_left: int
    groups: list[Hashable]
    arguments: dict[str, str]
    missing: str


@dataclass(frozen=True)
class _Findings:
    """One partition: each expression's distinct levels (or its width), and each group once."""

    values: list[Values]
    groups: pd.DataFrame
    has_rows: Ints
    n_rows: int
    dropped: dict[str, int]


def survey(
    formula: str,
    data: Any,
    groups: Any,
    family: Family | None,
    arguments: Mapping[str, Any],
    caller: Mapping[str, Any],
    subset: Any,
    missing: str,
    memory_limit: float | None,
) -> tuple[Schema, Any]:
    """Return the schema, and the frame reduced to `subset`."""
    description, empty = build.parse_model(formula), data._meta
    left = build.resolve_expressions(description.lhs_termlist, empty, caller)
    right = build.resolve_expressions(description.rhs_termlist, empty, caller)
    names = list(groups) if isinstance(groups, list | tuple) else [groups]
    given = {argument: value for argument, value in arguments.items() if value is not None}
    for argument, name in [*given.items(), *(("groups", name) for name in names)]:
        column_name(empty, name, argument)
    build.check_groups_not_in_formula(right, names)
    if subset is not None:
        is_lazy_mask = hasattr(subset, "npartitions")
        data = data[subset if is_lazy_mask else data[column_name(empty, subset, "subset")]]
    plan = _Plan(left + right, len(left), names, given, missing)
    parts = data[columns_needed(empty, plan.expressions, [*names, *given.values()])].to_delayed()
    boxed = tasks.constant(plan)
    if any(expression.passes for expression in plan.expressions):
        inputs = [tasks.delayed(_transform_columns)(part, boxed) for part in parts]
        [plan] = tasks.compute_all([tasks.delayed(_learn)(inputs, boxed)])
        boxed = tasks.constant(plan)
    findings = tasks.compute_all([tasks.delayed(_examine)(part, boxed) for part in parts])

    dropped = dict(sum((Counter(found.dropped) for found in findings), Counter[str]()))
    n_rows = sum(found.n_rows for found in findings)
    if not n_rows:
        nothing = RowSelection(sum(dropped.values()))
        nothing.keep[:], nothing.dropped = False, dropped
        nothing.require_rows()
    values = [_merged(each) for each in zip(*(f.values for f in findings if f.values), strict=True)]
    seen = pd.concat([found.groups for found in findings if len(found.groups)])
    codes, labels = encode_groups([seen[name] for name in seen])
    present = np.unique(codes[np.concatenate([found.has_rows for found in findings])])
    encoder, _ = build.learn_encoder(
        description.rhs_termlist,
        plan.expressions[len(left) :],
        values[len(left) :],
        gather_columns(right, empty, {}),
        limits.Size(n_rows, len(present), memory_limit, holds_rows=False),
    )
    response = Response.learn(plan.expressions[: len(left)], values[: len(left)])
    schema = replace(
        build.formula_schema(formula, encoder, response, family),
        labels=labels[present],
        group_columns=tuple(names),
        row_arguments=dict(given),
        dropped_rows=dropped,
        lost_groups=tuple(map(str, labels.delete(present))),
    )
    grouped.warn_about_groups(schema)
    return schema, data


def column_name(empty: pd.DataFrame, name: Any, argument: str) -> Hashable:
    if not isinstance(name, str):
        raise MolarError(f"With a Dask frame, {argument} must be a column name. Assign it first.")
    return get_column(empty, name, argument).name


def columns_needed(
    empty: pd.DataFrame, expressions: Sequence[Expression], others: Sequence[Hashable]
) -> list[Hashable]:
    """The columns to read; a Parquet reader then skips the rest."""
    names = [name for expression in expressions for name in expression.columns]
    return list(dict.fromkeys(find_column(empty, name) for name in [*names, *others]))


def _transform_columns(frame: pd.DataFrame, plan: _Plan) -> dict[Hashable, pd.Series]:
    """The usable rows of just the columns that stateful transforms read."""
    selection = grouped.read_row_inputs(
        frame, tuple(plan.groups), plan.arguments, None, plan.missing
    ).selection
    columns = gather_columns(plan.expressions, frame, {})
    stateful = [expression for expression in plan.expressions if expression.passes]
    drop_incomplete(plan.expressions, columns, selection)
    others = [expression for expression in plan.expressions if not expression.passes]
    inputs = [inner for expression in stateful for inner in expression.transform_inputs()]
    evaluate_complete(others + inputs, columns, selection, learn=False)
    return selected_columns(
        {name: columns[name] for e in stateful for name in e.columns}, selection
    )


def _learn(parts: list[dict[Hashable, pd.Series]], plan: _Plan) -> _Plan:
    """Run on one worker: a spline's knots are quantiles, which need the whole column."""
    columns = {
        name: pd.concat([part[name] for part in parts], ignore_index=True) for name in parts[0]
    }
    plan = copy.deepcopy(plan)
    if all(len(column) for column in columns.values()):
        for expression in plan.expressions:
            expression.learn(columns)
    return plan


def _examine(frame: pd.DataFrame, plan: _Plan) -> _Findings:
    inputs = grouped.read_row_inputs(frame, tuple(plan.groups), plan.arguments, None, plan.missing)
    selection, columns = inputs.selection, gather_columns(plan.expressions, frame, {})
    values = evaluate_complete(plan.expressions, columns, selection, learn=False)
    check_row_by_row(plan.expressions, columns, selection)
    counts = [value.numbers for value in values[: plan.n_left] if value.numbers is not None]
    if counts and np.hstack(counts).shape[1] == 2:
        trials = np.abs(np.hstack(counts)).sum(axis=1)
        selection.drop_among(selection.positions, trials == 0, "no trials")
    codes, first = np.unique(inputs.codes, return_index=True)
    return _Findings(
        [_without_rows(value) for value in values],
        frame[plan.groups].iloc[first[codes >= 0]].reset_index(drop=True),
        np.isin(codes[codes >= 0], inputs.codes[selection.keep]),
        int(selection.keep.sum()),
        selection.dropped,
    )


def _without_rows(values: Values) -> Values:
    if values.labels is not None:
        return replace(values, labels=values.labels.drop_duplicates().reset_index(drop=True))
    assert values.numbers is not None
    return Values(numbers=np.zeros((0, values.numbers.shape[1])))


def _merged(parts: Sequence[Values]) -> Values:
    if parts[0].labels is None:
        return parts[0]
    return replace(parts[0], labels=pd.concat([part.labels for part in parts], ignore_index=True))
