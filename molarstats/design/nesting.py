"""How the groupings lie to each other, judged from the rows that each two levels share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from molarstats.design.response import is_gaussian_identity
from molarstats.design.restarts import labels_restart
from molarstats.design.rows import GroupedRows
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, quote, warn


def cross_tables(schema: Schema, rows: GroupedRows) -> tuple[Any, ...]:
    """For each two groupings, the main one first, the rows and the response's sum in each cell.

    The response's sum of squares comes last. The tables of several sets of rows add up.
    """
    sides = [(rows.repeat(rows.groups), len(schema.labels))]
    for grouping, effect in zip(schema.groupings, rows.effects, strict=True):
        if not grouping.is_main:
            sides.append((effect.codes, len(grouping.labels)))
    tables = [
        sparse.csr_matrix((values, (first, second)), (n_first, n_second))
        for (first, n_first), (second, n_second) in combinations(sides, 2)
        for values in (np.ones(len(rows.endog)), rows.endog)
    ]
    return (*tables, rows.endog @ rows.endog)


def check_levels(schema: Schema, n_rows: int) -> None:
    """Refuse a grouping whose variance cannot be told from the intercept, or from the noise."""
    has_noise = is_gaussian_identity(schema.family) and "freq_weights" not in schema.row_arguments
    for grouping in schema.groupings:
        name = quote(grouping.name)
        if len(grouping.labels) == 1:
            raise MolarError(
                f"The grouping {name} has one level in the rows used, {quote(grouping.labels[0])}, "
                "so it has no variance. Remove its bar from the formula."
            )
        is_nugget = schema.ar1 is not None and not grouping.is_main
        if len(grouping.labels) == n_rows and has_noise and not is_nugget:
            raise MolarError(
                f"The grouping {name} has one level for each row, so in a linear model its effects "
                "cannot be told from the residuals. Remove its bar from the formula."
            )


def with_nesting(schema: Schema, tables: Sequence[Any]) -> Schema:
    """Record which groupings are nested in which, given their `cross_tables`.

    Warn of any that cross only because their labels restart.
    """
    names = [schema.main_name, *(grouping.name for grouping in schema.further)]
    nested_in: dict[str, list[str]] = {name: [] for name in names}
    for (first, second), table in zip(combinations(names, 2), tables[:-1:2], strict=True):
        if table.nnz == table.shape[0] == table.shape[1]:
            raise MolarError(
                f"{quote(first)} and {quote(second)} are the same grouping under two names: they "
                "divide the rows alike. Use one of them, by its column's name, in both places."
            )
        if table.nnz == table.shape[0]:
            nested_in[first].append(second)
        if table.nnz == table.shape[1]:
            nested_in[second].append(first)
    groupings = tuple(
        replace(
            grouping,
            nested_in=tuple(nested_in[names[0] if grouping.is_main else grouping.name]),
            contains_main=grouping.name in nested_in[names[0]],
        )
        for grouping in schema.groupings
    )
    notes = _restart_notes(schema, tables, nested_in)
    for note in notes:
        warn(note)
    return replace(schema, groupings=groupings, notes=(*schema.notes, *notes))


def _restart_notes(
    schema: Schema, tables: Sequence[Any], nested_in: Mapping[str, list[str]]
) -> list[str]:
    labels = {schema.main_name: schema.labels} | {g.name: g.labels for g in schema.further}
    pairs = zip(combinations(labels, 2), tables[:-1:2], tables[1::2], strict=True)
    notes = []
    for (first, second), counts, sums in pairs:
        if any({first, second} <= {name, *above} for name, above in nested_in.items()):
            continue  # one lies in the other, or the model has their cells too
        readings = [(first, second, counts, sums)]
        if counts.nnz < math.prod(counts.shape):  # of a full table only the order is a clue
            readings.append((second, first, counts.T, sums.T))
        # Numbers that count from 1 are better evidence than text.
        readings.sort(key=lambda reading: labels[reading[1]].dtype.kind not in "iuf")
        for outer, inner, sizes, totals in readings:
            if labels_restart(labels[inner], sizes, totals, tables[-1]):
                notes.append(
                    f"The labels of {quote(inner)} seem to restart in each {quote(outer)}, but the "
                    "model crosses the two, and takes equal labels for one level. If they are "
                    f"different units, write (1 | {outer}:{inner})."
                )
                break
    return notes
