"""Learn a formula's design across partitions: transforms, levels, groups and dropped rows."""

import copy
import itertools
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Ints
from molarstats.design import grouped, limits, nesting
from molarstats.design.formula import build, evaluation
from molarstats.design.formula.bars import Formula, Names
from molarstats.design.formula.expressions import Expression
from molarstats.design.formula.factors import Values
from molarstats.design.formula.rowwise import check_row_by_row
from molarstats.design.frames import plain
from molarstats.design.labels import encode_groups, naming_stray_text
from molarstats.design.response import Family, Response
from molarstats.design.schema import Schema
from molarstats.design.selection import no_rows
from molarstats.errors import as_text, warn
from molarstats.partitioned import tasks
from molarstats.partitioned.keys import label_kinds, warn_of_drift
from molarstats.partitioned.partitions import Partitions, common_dtypes, held_dtypes
from molarstats.partitioned.source import PartitionSource


@dataclass(frozen=True)
class _Plan:
    """What a worker needs in order to select and evaluate a partition's rows."""

    expressions: list[Expression]
    n_left: int
    groups: list[Hashable]
    further: list[Names]
    arguments: dict[str, str]
    missing: str
    as_labels: frozenset[int] = frozenset()  # expressions that are a factor somewhere

    @property
    def label_columns(self) -> list[Hashable]:
        """The columns of all groupings."""
        return list(dict.fromkeys(name for names in (self.groups, *self.further) for name in names))

    def row_inputs(self, frame: pd.DataFrame) -> grouped.RowInputs:
        return grouped.read_row_inputs(
            frame, tuple(self.groups), self.arguments, None, self.missing, self.further
        )


@dataclass(frozen=True)
class _Findings:
    """One partition: each expression's distinct levels (or its width), and each group once."""

    values: list[Values]
    groups: pd.DataFrame
    has_rows: Ints
    levels: dict[Names, pd.DataFrame]  # of each further grouping, those that have rows
    n_rows: int
    dropped: dict[str, int]
    empty: pd.DataFrame
    dtypes: dict[Hashable, Any]  # none if there are no rows to give the columns one
    group_kinds: list[frozenset[str]]
    cautions: tuple[str, ...]  # warnings about the formula


def take_census(call: build.Call, data: Any) -> tuple[Schema, Partitions]:
    """Return the schema, and the frame reduced to the call's subset."""
    formula = call.parsed()
    partitions = Partitions(data)
    plan = _first_plan(formula, partitions, call)
    if call.subset is not None:
        partitions = partitions.where(call.subset)
    partitions, plan, findings = _visit_until_alike(partitions, plan)
    n_rows = sum(found.n_rows for found in findings)
    dropped = sum((Counter(found.dropped) for found in findings), Counter[str]())
    if not n_rows:
        raise no_rows(dropped.total(), dropped)

    codes, labels = _merged_labels([found.groups for found in findings])
    present = np.unique(codes[np.concatenate([found.has_rows for found in findings])])
    size = limits.Size(n_rows, len(present), call.memory_limit, holds_rows=False)
    schema = _learn_schema(formula, call.family, plan, findings, size)
    groupings = []
    for grouping in schema.groupings:
        levels = labels[present]
        if not grouping.is_main:
            _, levels = _merged_labels([found.levels[grouping.group_columns] for found in findings])
        groupings.append(replace(grouping, labels=levels))
    schema = replace(
        schema,
        labels=labels[present],
        group_columns=tuple(plan.groups),
        row_arguments=dict(plan.arguments),
        dropped_rows=dict(dropped),
        lost_groups=tuple(map(as_text, labels.delete(present))),
        groupings=tuple(groupings),
    )

    nesting.check_levels(schema, n_rows)
    if schema.further:
        tables = PartitionSource(schema, partitions).summed(partial(nesting.cross_tables, schema))
        schema = nesting.with_nesting(schema, tables)
    grouped.warn_about_groups(schema)
    return schema, partitions


def _first_plan(formula: Formula, partitions: Partitions, call: build.Call) -> _Plan:
    """Check all that can be checked without reading a row."""
    left = build.resolve_expressions(formula.left, partitions.empty, call.caller)
    right = build.resolve_expressions(formula.right, partitions.empty, call.caller)
    names = list(call.groups) if isinstance(call.groups, list | tuple) else [call.groups]
    given = {argument: value for argument, value in call.arguments.items() if value is not None}
    for argument, name in given.items():
        partitions.column_name(name, argument)
    for name in names:
        partitions.column_name(name, "groups")
    for name in itertools.chain(*formula.further):
        partitions.column_name(name, "A grouping")
    if formula.main not in formula.bars:
        build.check_groups_not_in_formula(right, names)
    return _Plan(left + right, len(left), names, formula.further, given, call.missing)


def _visit_until_alike(
    partitions: Partitions, first: _Plan
) -> tuple[Partitions, _Plan, list[_Findings]]:
    """Visit the partitions, and again wherever they disagree about a column's type."""
    plan, findings = _visit(partitions, first)
    for n, name in enumerate(plan.label_columns):
        warn_of_drift({kind for found in findings for kind in found.group_kinds[n]}, name)
    casts = common_dtypes([found.dtypes for found in findings if found.dtypes])
    if casts:
        partitions = replace(partitions, casts=casts)
        plan, findings = _visit(partitions, first)
    mixed = _text_among_numbers(findings)
    if mixed:
        plan, findings = _visit(partitions, replace(first, as_labels=mixed))
    for caution in dict.fromkeys(caution for found in findings for caution in found.cautions):
        warn(caution)
    return partitions, plan, findings


def _merged_labels(parts: Sequence[pd.DataFrame]) -> tuple[Ints, pd.Index]:
    seen = pd.concat([part for part in parts if len(part)])
    return encode_groups([seen[name] for name in seen])


def _learn_schema(
    formula: Formula,
    family: Family | None,
    plan: _Plan,
    findings: Sequence[_Findings],
    size: limits.Size,
) -> Schema:
    """Learn the codings from the distinct values of all partitions."""
    each = zip(*(found.values for found in findings if found.values), strict=True)
    values = [_merged(parts) for parts in each]
    left = plan.expressions[: plan.n_left]
    right = plan.expressions[plan.n_left :]
    distinct = {e.code: value.labels for e, value in zip(left, values, strict=False)}
    with naming_stray_text(distinct, has_rows=False):
        response = Response.learn(left, values[: plan.n_left])
    empty = next(found.empty for found in findings if found.n_rows)
    predictors = dict(zip(right, values[plan.n_left :], strict=True))
    columns = evaluation.gather_columns(right, empty, {})
    return build.learn_schema(formula, response, family, predictors, columns, size)[0]


def _visit(partitions: Partitions, plan: _Plan) -> tuple[_Plan, list[_Findings]]:
    """Learn any transforms in one pass, and examine the partitions in another."""
    parts = partitions.read(plan.expressions, [*plan.label_columns, *plan.arguments.values()])
    boxed = tasks.constant(plan)
    if any(expression.passes for expression in plan.expressions):
        inputs = [tasks.delayed(_transform_columns)(part, boxed) for part in parts]
        [plan] = tasks.compute_all([tasks.delayed(_learn)(inputs, boxed)])
        boxed = tasks.constant(plan)
    return plan, tasks.compute_all([tasks.delayed(_examine)(part, boxed) for part in parts])


def _text_among_numbers(findings: Sequence[_Findings]) -> frozenset[int]:
    """The expressions that are a factor in some partitions and numbers in others."""
    each = zip(*(found.values for found in findings if found.values), strict=True)
    kinds = [{value.labels is None for value in parts} for parts in each]
    return frozenset(n for n, found in enumerate(kinds) if len(found) > 1)


def _transform_columns(frame: pd.DataFrame, plan: _Plan) -> dict[Hashable, pd.Series]:
    """The usable rows of just the columns that stateful transforms read."""
    selection = plan.row_inputs(frame).selection
    columns = evaluation.gather_columns(plan.expressions, frame, {})
    evaluation.drop_incomplete(plan.expressions, columns, selection)
    simple, stateful = evaluation.stages(plan.expressions)
    evaluation.evaluate_complete(simple, columns, selection, learn=False)
    return evaluation.selected_columns(stateful, columns, selection)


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
    inputs = plan.row_inputs(frame)
    selection = inputs.selection
    columns = evaluation.gather_columns(plan.expressions, frame, {})
    with naming_stray_text(columns):
        cautions = check_row_by_row(plan.expressions, columns, selection)
        values = evaluation.evaluate_complete(plan.expressions, columns, selection, learn=False)
    counts = [value.numbers for value in values[: plan.n_left] if value.numbers is not None]
    if counts and np.hstack(counts).shape[1] == 2:
        trials = np.abs(np.hstack(counts)).sum(axis=1)
        selection.drop(selection.positions[trials == 0], "no trials")
    codes, first = np.unique(inputs.codes, return_index=True)
    positions = selection.positions
    levels = {}
    for names, (found, _) in inputs.further.items():
        once = positions[np.unique(found[positions], return_index=True)[1]]
        levels[names] = frame[list(names)].iloc[once].reset_index(drop=True)
    return _Findings(
        [_without_rows(value, n in plan.as_labels) for n, value in enumerate(values)],
        frame[plan.groups].iloc[first[codes >= 0]].reset_index(drop=True),
        np.isin(codes[codes >= 0], inputs.codes[selection.keep]),
        levels,
        len(positions),
        selection.dropped,
        frame.iloc[:0].copy(),
        held_dtypes(frame) if len(frame) else {},
        [label_kinds(frame[name]) for name in plan.label_columns],
        cautions,
    )


def _without_rows(values: Values, as_labels: bool) -> Values:
    if values.labels is not None:
        return replace(values, labels=values.labels.drop_duplicates().reset_index(drop=True))
    assert values.numbers is not None
    if as_labels:
        distinct = np.unique(values.numbers).tolist()
        labels = [int(x) if x % 1 == 0 else x for x in distinct]
        return Values(labels=pd.Series(labels, dtype=object))
    return Values(numbers=np.zeros((0, values.numbers.shape[1])))


def _merged(parts: Sequence[Values]) -> Values:
    if parts[0].labels is None:
        return parts[0]
    labels = pd.concat([part.labels for part in parts], ignore_index=True)
    if any(part.labels is not None and part.labels.dtype == bool for part in parts):
        labels = labels.astype(bool) if labels.isin([0, 1]).all() else labels
    return replace(parts[0], labels=plain(labels))
