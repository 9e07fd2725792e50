"""From a formula, a frame, a Survey and imputations to a Sample."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.design.formula.build import Call, design_from_formula
from molarstats.design.formula.evaluation import gather_columns
from molarstats.design.formula.expressions import Expression
from molarstats.design.frames import as_frame, find_column, take_rows
from molarstats.design.newdata import design_like
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, name_some, quote
from molarstats.survey import imputations as imputing
from molarstats.survey.imputations import Imputed, completed, with_columns
from molarstats.survey.parts import WEIGHTS, Layout, MemorySample, Part, Sample
from molarstats.survey.plan import Survey, by_name, columns_of
from molarstats.survey.replicates import EachFrame, replicate_scales
from molarstats.survey.structure import IMPLIED, Structure, learn_structure, list_units

_MAY_BE_IMPUTED = ("offset", "exposure")


def learn_design(
    survey: Survey | None, each_frame: EachFrame
) -> tuple[Structure | None, Floats | None]:
    """The strata and clusters, or else the replicates' scales."""
    if survey is None:
        return None, None
    if survey.replicates is not None:
        return None, replicate_scales(survey, each_frame)
    return learn_structure(survey, each_frame(partial(list_units, survey))), None


def weighted_arguments(
    call: Call, survey: Survey | None, structure: Structure | None
) -> dict[str, Any]:
    if survey is None:
        return dict(call.arguments)
    if call.arguments.get("freq_weights") is not None:
        raise MolarError(
            "freq_weights cannot be used with a survey, whose rows are sampled one by one. "
            "Multiply them into the Survey's weights."
        )
    return {**call.arguments, WEIGHTS: _weights_column(survey, structure)}


def fixed_columns(call: Call) -> set[Hashable]:
    """The columns that choose, group or weigh the rows, and so cannot be imputed."""
    values = [value for name, value in call.arguments.items() if name not in _MAY_BE_IMPUTED]
    values += [call.groups, call.subset]
    if isinstance(survey := call.survey, Survey):
        values += [survey.weights, survey.clusters, survey.strata, survey.fpc]
        values += [survey.replicates]
    listed = [value if isinstance(value, list | tuple) else [value] for value in values]
    return {name for names in listed for name in names if isinstance(name, str)}


def read_sample(call: Call, data: Any) -> Sample:
    """Build the first imputation's design, and learn the structure of the whole sample."""
    frame, imputed, n_imputations = _read_imputations(call, data)
    survey = None
    if call.survey is not None:
        survey, arrays = by_name(call.survey, frame)
        frame = with_columns(frame, arrays)
    structure, rscales = learn_design(survey, lambda task: [task(frame)])
    frame = _with_implied_weights(frame, structure)
    arguments = weighted_arguments(call, survey, structure)
    design = design_from_formula(replace(call, arguments=arguments), completed(frame, imputed, 0))
    schema = design.schema
    if isinstance(call.imputations, Mapping):
        imputed = used_by(schema, imputed)
    assert design.frame is not None
    read = gather_columns(expressions_of(schema), design.frame, call.caller)
    borrowed = {name: read[name] for name in read if find_column(design.frame, name) is None}
    frame = with_columns(frame, {name: _flat(name, value) for name, value in borrowed.items()})
    layout = Layout(schema, survey, imputed, n_imputations, structure, rscales)
    part = Part(layout, frame, design, arguments)
    if needs_all_imputations(schema, imputed):
        part = _coded_on_all(part, call, list(read))
    return with_weight_sums(MemorySample(part))


def read_new_groups(
    schema: Schema,
    survey: Survey | None,
    imputations: Imputed | None,
    data: Any,
    groups: Any,
    values: Mapping[str, Any],
) -> Sample:
    """Read further rows with the coding, the survey and the imputations of an earlier fit."""
    frame = as_frame(data)
    imputed = imputations or {}
    names = [*columns_of(survey), *(n for c in imputed.values() for n in c)]
    if any(str(name).startswith("<") for name in names) or imputations == {}:
        raise MolarError(
            "add_group needs the survey and the imputations to have been given as column names, "
            "not as arrays or frames. Refit with the new rows included."
        )
    survey = survey and by_name(survey, frame)[0]
    imputed = imputing.read_columns(imputed, frame) if imputed else {}
    structure, rscales = learn_design(survey, lambda task: [task(frame)])
    frame = _with_implied_weights(frame, structure)
    if survey and survey.weights is None:  # the new rows imply their own weights, or equal ones
        values = {**values, WEIGHTS: _weights_column(survey, structure) or 1.0}
    design = design_like(schema, completed(frame, imputed, 0), groups, values)
    layout = Layout(design.schema, survey, imputed, count_imputations(imputed), structure, rscales)
    return with_weight_sums(MemorySample(Part(layout, frame, design, values)))


def with_weight_sums(sample: Sample) -> Sample:
    """Sum up each group's sampling weights."""
    if sample.layout.survey is None:
        return sample
    sizes, sums, squares, unsampled = sample.total(_weight_sums)
    effects = sizes * squares / sums**2, unsampled / squares
    layout = replace(sample.layout, mean_weights=sums / sizes, weight_effects=effects)
    return sample.with_layout(layout)


def _with_implied_weights(frame: pd.DataFrame, structure: Structure | None) -> pd.DataFrame:
    if structure is None or not structure.implies_weights:
        return frame
    return with_columns(frame, {IMPLIED: structure.weights(frame).array})


def _weights_column(survey: Survey, structure: Structure | None) -> str | None:
    return IMPLIED if structure and structure.implies_weights else survey.weights


def checked_columns(call: Call, frame: pd.DataFrame) -> Imputed:
    """Check imputations that are given as columns of `frame`."""
    imputed = imputing.read_columns(call.imputations, frame)
    if fixed := sorted(imputed.keys() & fixed_columns(call)):
        raise MolarError(
            f"{name_some(fixed)} chooses, groups or weighs the rows, so it cannot be imputed. "
            "Remove it from imputations."
        )
    return imputed


def count_imputations(imputed: Imputed) -> int:
    return max(map(len, imputed.values()), default=1)


def expressions_of(schema: Schema) -> list[Expression]:
    assert schema.encoder is not None and schema.response is not None
    return [factor.expression for factor in (*schema.response.factors, *schema.encoder.factors)]


def used_by(schema: Schema, imputed: Imputed) -> Imputed:
    """Keep the imputed variables that the model reads, of which there must be one."""
    read = {name for expression in expressions_of(schema) for name in expression.columns}
    read |= set(schema.row_arguments.values())
    if not imputed.keys() & read:
        raise MolarError(
            f"The formula {schema.formula!r} does not use {name_some(imputed)}. The keys of "
            "imputations are the names that the formula calls the imputed variables by."
        )
    return {name: columns for name, columns in imputed.items() if name in read}


def needs_all_imputations(schema: Schema, imputed: Imputed) -> bool:
    """Whether levels, centres or knots are learned from an imputed variable."""
    assert schema.encoder is not None and schema.response is not None
    return any(
        factor.expression.passes or factor.levels not in (None, (False, True))
        for factor in (*schema.response.factors, *schema.encoder.factors)
        if imputed.keys() & set(factor.expression.columns)
    )


def with_coding(schema: Schema, other: Schema) -> Schema:
    return replace(schema, columns=other.columns, encoder=other.encoder, response=other.response)


def _read_imputations(call: Call, data: Any) -> tuple[pd.DataFrame, Imputed, int]:
    if call.imputations is None:
        return as_frame(data), {}, 1
    if isinstance(call.imputations, Mapping):
        frame = as_frame(data)
        imputed = checked_columns(call, frame)
        return frame, imputed, count_imputations(imputed)
    named = [value for value in call.arguments.values() if isinstance(value, str)]
    wanted = " ".join([str(call.formula), *named])
    frame, imputed = imputing.read_frames(call.imputations, data, wanted, fixed_columns(call))
    return frame, imputed, len(call.imputations)


def _coded_on_all(part: Part, call: Call, names: list[Hashable]) -> Part:
    """Learn one coding from all imputations together, so that a term means the same in each."""
    layout, design = part.layout, part.design
    frames = [completed(part.frame, layout.imputed, k) for k in range(layout.n_imputations)]
    found = [find_column(frames[0], name) for name in names]
    stacked = {
        name: pd.concat([take_rows(f[name], design.positions) for f in frames], ignore_index=True)
        for name in found
    }
    groups = np.tile(design.rows.repeat(design.rows.groups), len(frames))
    plain = replace(call, groups=groups, arguments={}, subset=None, missing="drop")
    learned = design_from_formula(plain, pd.DataFrame(stacked)).schema
    part = replace(part, layout=replace(layout, schema=with_coding(layout.schema, learned)))
    return replace(part, design=replace(design, schema=part.layout.schema, rows=part.rebuilt(0)))


def _flat(name: Hashable, value: Any) -> Any:
    if not isinstance(value, pd.Series):
        raise MolarError(
            f"With survey= or imputations=, the matrix {quote(name)} must be columns of the data. "
            "Add them, and name them in the formula."
        )
    return value.array


def _weight_sums(part: Part) -> tuple[Floats, ...]:
    rows = part.design.rows
    weights = part.sampling_weights
    sums = np.zeros((4, len(part.layout.schema.labels)))
    columns = weights, weights**2, weights**2 * part.unsampled()
    sums[:, rows.groups] = rows.sizes, *map(rows.sum, columns)
    return tuple(sums)
