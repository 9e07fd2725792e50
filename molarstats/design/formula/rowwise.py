"""What to say when an expression's value in one row depends on which other rows are there."""

from collections.abc import Sequence

from molarstats.design.formula import evaluation
from molarstats.design.formula.expressions import Columns, Expression
from molarstats.design.formula.factors import Values
from molarstats.design.selection import RowSelection
from molarstats.errors import MolarError, name_some, quote, warn


def check_row_by_row(
    expressions: Sequence[Expression], columns: Columns, selection: RowSelection
) -> tuple[str, ...]:
    """Refuse what would mean something else in each partition, such as x - x.mean().

    Call it before the expressions drop any row, since a partition's own summary may drop all.
    Returns the warnings that a fit in memory would give, since a worker's do not reach the user.
    """
    computed = [expression for expression in expressions if not expression.is_column]
    if not computed:
        return ()
    rows = RowSelection(len(selection.keep), subset=selection.keep)
    evaluation.drop_incomplete(expressions, columns, rows)
    simple, stateful = evaluation.stages(computed)
    for expression in simple:
        if expression.is_part:  # each partition chose its rows by these before any were learned
            expression.remembered = None
    cautions = _reviewed(simple, columns, rows)
    if stateful:
        evaluation.evaluate_complete(simple, columns, rows, learn=False)
    return (*cautions, *_reviewed(stateful, columns, rows))


def _reviewed(expressions: Sequence[Expression], columns: Columns, rows: RowSelection) -> list[str]:
    data = evaluation.selected_columns(expressions, columns, rows)
    cautions: list[str] = []
    for expression in expressions if rows.keep.any() else ():
        found, reads_other_rows = expression.review(data, int(rows.keep.sum()))
        if reads_other_rows:
            raise MolarError(
                f"{quote(expression.code)} depends on other rows, so it would differ between "
                "partitions. Use center() or standardize(), or compute the column first."
            )
        cautions += () if expression.is_part else found
    return cautions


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
