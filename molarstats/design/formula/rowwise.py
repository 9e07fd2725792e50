"""What to say when an expression's value in one row depends on which other rows are there."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from molarstats.design.formula.evaluation import (
    drop_incomplete,
    evaluate_complete,
    selected_columns,
)
from molarstats.design.formula.expressions import Expression
from molarstats.design.formula.factors import Values
from molarstats.design.selection import RowSelection
from molarstats.errors import MolarError, name_some, quote, warn


def check_row_by_row(
    expressions: Sequence[Expression], columns: Mapping[Hashable, Any], selection: RowSelection
) -> tuple[str, ...]:
    """Refuse what would mean something else in each partition, such as x - x.mean().

    Call it before the expressions drop any row, since a partition's own summary may drop all.
    Returns the warnings that a fit in memory would give, since a worker's do not reach the user.
    """
    computed = [expression for expression in expressions if not expression.is_column]
    if not computed:
        return ()
    rows = RowSelection(len(selection.keep), subset=selection.keep)
    drop_incomplete(expressions, columns, rows)
    stateful = [expression for expression in computed if expression.passes]
    parts = [part for expression in stateful for part in expression.transform_inputs()]
    for part in parts:
        part.remembered = None  # each partition chose its rows by these before any were learned
    simple = [expression for expression in computed if not expression.passes] + parts
    doubts = _reviewed(simple, columns, rows)
    if stateful:
        evaluate_complete(simple, columns, rows, learn=False)
    return (*doubts, *_reviewed(stateful, columns, rows))


def _reviewed(
    expressions: Sequence[Expression], columns: Mapping[Hashable, Any], rows: RowSelection
) -> list[str]:
    data = selected_columns({n: columns[n] for e in expressions for n in e.columns}, rows)
    doubts: list[str] = []
    for expression in expressions if rows.keep.any() else ():
        review = expression.review(data, int(rows.keep.sum()))
        if review.reads_other_rows:
            raise MolarError(
                f"{quote(expression.code)} depends on other rows, so it would differ between "
                "partitions. Use center() or standardize(), or compute the column first."
            )
        doubts += () if expression.is_part else review.doubts
    return doubts


def warn_if_recomputed(expressions: Sequence[Expression], values: Sequence[Values]) -> None:
    """Warn of expressions that took from new rows what the fit took from its own."""
    flags = [found.is_recomputed for found in values] or [e.reads_other_rows for e in expressions]
    codes = [expression.code for expression, flag in zip(expressions, flags, strict=True) if flag]
    if codes:
        warn(
            f"{name_some(codes)} depends on other rows, and the fit holds no training value that "
            "can stand for them. It was computed from the rows given now, so it may not mean what "
            "it meant in the fit. Compute it as a column, for old and new rows alike."
        )
