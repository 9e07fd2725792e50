"""From a formula and a frame to an encoder, a schema and a design."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
import patsy

from molarstats.design import limits, nesting
from molarstats.design.formula import habits
from molarstats.design.formula.bars import Formula, parse_plain
from molarstats.design.formula.encoder import Encoder
from molarstats.design.formula.evaluation import evaluate_complete, gather_columns
from molarstats.design.formula.expressions import Columns, Expression
from molarstats.design.formula.factors import Factor, Values
from molarstats.design.formula.size import check_formula_size
from molarstats.design.frames import as_frame
from molarstats.design.grouped import assemble, read_row_inputs, warn_about_groups, with_times
from molarstats.design.groupings import Encoded, Grouping
from molarstats.design.labels import naming_stray_text
from molarstats.design.response import Family, Response
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.design.selection import no_rows
from molarstats.design.serial import Serial
from molarstats.errors import MolarError, quote, warn


@dataclass(frozen=True)
class Call:
    """The arguments of `ols` or `glm`, but for the data.

    `arguments` are the weights, offset and exposure. `caller` holds the names that the formula may
    use.
    """

    formula: str | Formula
    groups: Any
    family: Family | None
    arguments: Mapping[str, Any]
    caller: Mapping[str, Any]
    subset: Any = None
    missing: str = "drop"
    memory_limit: float | None = None
    survey: Any = None
    imputations: Any = None

    def parsed(self) -> Formula:
        """A formula that is still text cannot have bars."""
        return self.formula if isinstance(self.formula, Formula) else parse_plain(self.formula)


def design_from_formula(call: Call, data: Any, ar1: Hashable = None) -> GroupedDesign:
    """Build one design for all groups."""
    formula = call.parsed()
    frame = as_frame(data)
    if not len(frame):
        raise no_rows(0, {})
    left = resolve_expressions(formula.left, frame, call.caller)
    right = resolve_expressions(formula.right, frame, call.caller)
    inputs = read_row_inputs(
        frame, call.groups, call.arguments, call.subset, call.missing, formula.further, time=ar1
    )
    if formula.main not in formula.bars:
        check_groups_not_in_formula(right, inputs.group_columns)
    columns = gather_columns(left + right, frame, call.caller)
    with naming_stray_text(columns):
        values = evaluate_complete(left + right, columns, inputs.selection, learn=True)
        inputs.selection.require_rows()
        response = Response.learn(left, values[: len(left)])
        is_sampled = call.survey is not None or call.imputations is not None
        size_of = limits.Size if is_sampled else limits.least_size
        size = size_of(int(inputs.selection.keep.sum()), len(inputs.labelled), call.memory_limit)
        predictors = dict(zip(right, values[len(left) :], strict=True))
        schema, encoded = learn_schema(formula, response, call.family, predictors, columns, size)
    assert schema.encoder is not None
    endog = response.encode(values[: len(left)])
    fill = partial(schema.encoder.fill, schema.encoder.select(encoded))
    design = assemble(schema, inputs, endog, fill, encoded)
    schema = replace(design.schema, ar1=None if ar1 is None else Serial(ar1))
    nesting.check_levels(schema, len(design.positions))
    if schema.further:
        schema = nesting.with_nesting(schema, nesting.cross_tables(schema, design.rows))
    warn_about_groups(schema)
    return with_times(replace(design, schema=schema))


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
        boxes = tuple(f"C({name}{end}" for name in names for end in ",)")
        is_itself = expression.is_column or expression.code.startswith(boxes)
        if len(names) == 1 and is_itself and expression.columns == list(names):
            raise MolarError(
                f"The group column {quote(names[0])} is also in the formula. Remove it from the "
                "formula: every group already gets its own intercept and slopes."
            )


def learn_encoder(
    terms: Sequence[patsy.Term],
    values: Mapping[Expression, Values],
    columns: Columns,
    size: limits.Size,
) -> tuple[Encoder, Encoded]:
    """Learn levels and codings from training values, and return the terms' values encoded too."""
    by_code = {expression.code: expression for expression in values}
    encoded = {}
    factors = []
    for expression in dict.fromkeys(by_code[f.code] for term in terms for f in term.factors):
        factor, encoded[expression] = Factor.learn(expression, values[expression])
        factors.append(factor)
    check_formula_size(terms, factors, size)
    contrasts = [values[expression].contrast for expression in encoded]
    return Encoder.settle(terms, factors, contrasts, columns), encoded


def learn_schema(
    formula: Formula,
    response: Response,
    family: Family | None,
    values: Mapping[Expression, Values],
    columns: Columns,
    size: limits.Size,
) -> tuple[Schema, Encoded]:
    """Start a schema from training values, and return those values encoded too.

    `assemble` adds what depends on the rows.
    """
    shared, encoded = learn_encoder(formula.shared, values, columns, size)
    schema = _shared_schema(formula.text, shared, response, family)
    groupings = []
    for names, blocks in formula.bars.items():
        encoders = []
        for terms in blocks:
            encoder, in_bar = learn_encoder(terms, values, columns, replace(size, n_groups=1))
            encoders.append(encoder)
            encoded = {**encoded, **in_bar}
        groupings.append(Grouping.of(names, encoders, is_main=names == formula.main))
        _check_not_also_shared(groupings[-1], shared)
    return replace(schema, groupings=tuple(groupings)), encoded


def _check_not_also_shared(grouping: Grouping, encoder: Encoder) -> None:
    """A dummy for each level leaves nothing to a random intercept. A trend in them is fine."""
    for factor in encoder.factors:
        code = factor.expression.code
        is_itself = factor.levels and code in (grouping.name, f"C({grouping.name})")
        if is_itself and code in encoder.column_terms() and "Intercept" in grouping.columns:
            raise MolarError(
                f"{quote(grouping.name)} is both a factor among the shared terms and a grouping "
                f"with a random intercept. Remove {code} from the formula, or the bar's intercept."
            )


def _shared_schema(
    formula: str, encoder: Encoder, response: Response, family: Family | None
) -> Schema:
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
