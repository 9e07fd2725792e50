"""From a formula and a frame to an encoder, a schema and a design."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd
import patsy

from molarstats.arrays import Floats, Ints
from molarstats.design import limits
from molarstats.design.formula import habits, syntax
from molarstats.design.formula.encoder import Encoder
from molarstats.design.formula.evaluation import evaluate_complete, gather_columns
from molarstats.design.formula.expressions import Columns, Expression
from molarstats.design.formula.factors import Factor, Values
from molarstats.design.formula.size import check_formula_size
from molarstats.design.frames import as_frame
from molarstats.design.grouped import assemble, read_row_inputs, warn_about_groups
from molarstats.design.labels import naming_stray_text
from molarstats.design.response import Family, Response
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.design.selection import (
    RowSelection,
)
from molarstats.errors import MolarError, quote, warn


def design_from_formula(
    formula: str,
    data: Any,
    groups: Any,
    family: Family | None,
    arguments: Mapping[str, Any],
    caller: Mapping[str, Any],
    subset: Any = None,
    missing: str = "drop",
    memory_limit: float | None = None,
) -> GroupedDesign:
    """Build one design for all groups. `caller` holds the names that the formula may use."""
    description = parse_model(formula)
    frame = as_frame(data)
    if not len(frame):
        RowSelection(0).require_rows()
    left = resolve_expressions(description.lhs_termlist, frame, caller)
    right = resolve_expressions(description.rhs_termlist, frame, caller)
    inputs = read_row_inputs(frame, groups, arguments, subset, missing)
    check_groups_not_in_formula(right, inputs.group_columns)
    columns = gather_columns(left + right, frame, caller)
    with naming_stray_text(columns):
        values = evaluate_complete(left + right, columns, inputs.selection, learn=True)
        inputs.selection.require_rows()
        response = Response.learn(left, values[: len(left)])
        size = limits.Size(int(inputs.selection.keep.sum()), len(inputs.labelled), memory_limit)
        encoder, encoded = learn_encoder(
            description.rhs_termlist, right, values[len(left) :], columns, size
        )
    schema = formula_schema(formula, encoder, response, family)
    endog = response.encode(values[: len(left)])
    design = assemble(schema, inputs, endog, partial(encoder.fill, encoded))
    warn_about_groups(design.schema)
    return design


def parse_model(formula: str) -> patsy.ModelDesc:
    """Parse a formula that must have both sides."""
    description = syntax.parse(formula)
    if not description.lhs_termlist or not description.rhs_termlist:
        raise MolarError(f"The formula {formula!r} needs a response and terms, as in 'y ~ x'.")
    if patsy.INTERCEPT in description.lhs_termlist:
        raise MolarError(f"The response in {formula!r} is a constant. Name a column.")
    return description


def resolve_expressions(
    terms: Sequence[patsy.Term], frame: pd.DataFrame, caller: Mapping[str, Any]
) -> list[Expression]:
    """Return the distinct expressions in some terms."""
    formulas = {factor.code: factor.origin.code for term in terms for factor in term.factors}
    return [Expression.resolve(code, frame, caller, text) for code, text in formulas.items()]


def check_groups_not_in_formula(right: Sequence[Expression], names: Sequence[Hashable]) -> None:
    """Refuse the group column as a term. A function of it, such as its region, is fine."""
    for expression in right:
        if expression.code.endswith(tuple(f" | {name}" for name in names)):
            raise MolarError(habits.for_bars(expression.formula))
        is_itself = expression.is_column or expression.code.startswith(
            tuple(f"C({name}{end}" for name in names for end in ",)")
        )
        if len(names) == 1 and is_itself and expression.columns == list(names):
            raise MolarError(
                f"The group column {quote(names[0])} is also in the formula. Remove it from the "
                "formula: every group already gets its own intercept and slopes."
            )


def learn_encoder(
    terms: Sequence[patsy.Term],
    expressions: Sequence[Expression],
    values: Sequence[Values],
    columns: Columns,
    size: limits.Size,
) -> tuple[Encoder, list[Floats | Ints]]:
    """Settle levels and codings on training values, and return those values encoded too."""
    learned = [Factor.learn(*pair) for pair in zip(expressions, values, strict=True)]
    factors = [factor for factor, _ in learned]
    check_formula_size(terms, factors, size)
    encoder = Encoder.settle(terms, factors, [value.contrast for value in values], columns)
    return encoder, [encoded for _, encoded in learned]


def formula_schema(
    formula: str, encoder: Encoder, response: Response, family: Family | None
) -> Schema:
    """Start a schema; `assemble` adds what depends on the rows."""
    names = encoder.column_names
    if not names:
        raise MolarError(f"The formula {formula!r} gives no columns. Add a term or an intercept.")
    notes = tuple(
        f"{quote(factor.expression.code)} has one level in the rows used, so it has no contrast."
        for factor in encoder.factors
        if factor.levels is not None and len(factor.levels) == 1
    )
    for note in notes:
        warn(f"{note} Remove it from the formula.")
    intercept = "Intercept" if any(not block.factors for block in encoder.blocks) else None
    return Schema(
        pd.Index([]), names, intercept, response.name, family, formula, encoder, response,
        notes=notes,
    )  # fmt: skip
