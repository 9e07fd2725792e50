"""The rows that effects and means are averaged over, and the values that `at` sets in them."""

import ast
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.design import matrices, newdata
from molarstats.design.formula import syntax
from molarstats.design.formula.evaluation import gather_columns
from molarstats.design.formula.factors import Factor, evaluate
from molarstats.design.frames import as_frame, as_numbers, find_column, get_column, plain
from molarstats.design.labels import encode_groups, group_columns, locate
from molarstats.design.schema import Schema
from molarstats.design.variables import Columns, Variables
from molarstats.errors import MolarError, count, name_some, quote, warn
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit import families
from molarstats.survey.imputations import completed
from molarstats.survey.parts import WEIGHTS

Settings = dict[Hashable, list[Any]]


@dataclass(frozen=True)
class Population:
    """The `columns` of n rows, with their groups' `codes` and how many each stands for.

    `further` (n,) is what the modes of further groupings add to their linear predictor.
    """

    columns: dict[Hashable, pd.Series]
    codes: Ints
    weights: Floats
    further: Floats | float = 0.0

    def __len__(self) -> int:
        return len(self.codes)

    def at(self, values: Mapping[Hashable, Any]) -> "Population":
        """Give every row the same `values`."""
        fixed = {name: repeated([value], len(self)) for name, value in values.items()}
        return replace(self, columns=self.columns | fixed)

    def is_numeric(self, name: Hashable) -> bool:
        return self.columns[name].dtype.kind in "fiu"

    def is_binary(self, name: Hashable) -> bool:
        column = self.columns[name]
        return self.is_numeric(name) and set(column.dropna().unique()) == {0, 1}

    def typical(self, name: Hashable, statistic: str = "mean") -> float:
        """The weighted mean or median."""
        values = self.columns[name].to_numpy(np.float64)
        values, weights = values[~np.isnan(values)], self.weights[~np.isnan(values)]
        if statistic == "mean":
            return float(np.clip(np.average(values, weights=weights), values.min(), values.max()))
        order = np.argsort(values)
        below = np.cumsum(weights[order]) / weights.sum()
        middle = np.searchsorted(below, [0.5 - 1e-12, 0.5 + 1e-12])
        return float(values[order][middle].mean())


def repeated(values: list[Any], codes: int | Ints) -> pd.Series:
    """A column of `values` at these `codes`, or of so many copies of the first."""
    codes = np.zeros(codes, dtype=int) if isinstance(codes, int) else codes
    return plain(pd.Series(values)).take(codes).reset_index(drop=True)


def shift_columns(schema: Schema) -> dict[str, Hashable]:
    """The column that holds the model's offset or exposure; for an array, that word."""
    given = schema.row_arguments
    return {word: given[word] or word for word in ("offset", "exposure") if word in given}


def total_shift(schema: Schema, columns: Columns) -> Floats | float:
    total: Floats | float = 0.0
    for word, name in shift_columns(schema).items():
        values = columns[name].to_numpy(np.float64)
        total = total + (values if word == "offset" else np.log(values))
    return total


def label_columns(variables: Variables) -> set[Hashable]:
    """The columns, of any type, that name groups or only serve as keys, and are not terms."""
    schema = variables.schema
    grouping = set(schema.group_columns).union(*(each.group_columns for each in schema.further))
    varied = set(variables.factors)
    for factor in variables.encoder.factors:
        varied |= computed_with(factor) - (set() if factor.expression.is_column else grouping)
    return set(variables.names) - varied


def computed_with(factor: Factor) -> set[Hashable]:
    """A factor's columns but for keys, such as `g` in ``x.groupby(g)`` or ``g.map(regions)``."""
    nodes = list(ast.walk(syntax.parse_expression(factor.expression.code)))
    keys: list[ast.AST] = []
    for node in nodes:
        match node:
            case ast.Call(func=ast.Attribute(attr="groupby")):
                keys += [*node.args, *node.keywords]
            case ast.Call(func=ast.Attribute(attr="map" | "isin", value=key), args=[table]):
                found = factor.expression.namespace.get(str(syntax.bare_name(table)))
                if isinstance(table, ast.Dict | ast.List) or pd.api.types.is_list_like(found):
                    keys.append(key)
    outside = set(nodes).difference(*map(ast.walk, keys))
    names = {syntax.bare_name(node) for node in outside if isinstance(node, ast.expr)}
    return {name for name in factor.expression.columns if name in names}


def read_settings(at: Any, variables: Variables) -> Settings:
    """Check `at`, and give each variable a list of values."""
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise MolarError(f"at={at!r} must map variables to values, as in {{'age': [40, 60]}}.")
    shifts, settings = shift_columns(variables.schema), {}
    labels = label_columns(variables)
    for key, given in at.items():
        name = key if key in variables.names else shifts.get(key, key)
        name = variables.named(name, "at", shifts.values())
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if not values or pd.isna(pd.Series(values, dtype=object)).any():
            raise MolarError(f"at= needs values for {quote(key)}, with none missing.")
        if name in variables.factors:
            levels = variables.levels(variables.factors[name])
            values = [levels[locate(value, levels, f"{name} level")] for value in values]
        elif name in {*variables.encoder.numeric_columns, *shifts.values()} - labels:
            numbers = as_numbers(pd.Series(values), f"at[{quote(key)}]")
            is_exposure = name == shifts.get("exposure")
            if not np.isfinite(numbers).all() or (is_exposure and (numbers <= 0).any()):
                raise MolarError(f"at[{quote(key)}] must be finite{' and positive' * is_exposure}.")
            values = numbers.tolist()
        settings[name] = list(dict.fromkeys(values))
    return settings


def without_groups(schema: Schema, data: Any, offset: Any, exposure: Any) -> newdata.NewRows:
    """New rows that belong to no group, and need no label."""
    schema = replace(schema, groupings=())
    return newdata.rows_to_predict(schema, data, None, offset, exposure, shared=True)


def read_population(
    estimation: Estimation, variables: Variables, data: Any, groups: Any, needs_groups: bool
) -> Population:
    """The fit's own rows, or those of `data`. Imputed predictors give one copy an imputation."""
    schema = estimation.schema
    if data is None and estimation.design is None:
        raise MolarError(
            "Averaging over the rows needs the rows, which this result does not hold (it was "
            "loaded, extended, or fitted from summaries or partitions). Pass them, or a sample of "
            "them, as data=."
        )
    if data is None:
        frame = estimation.rows("Averaging").frame
        assert frame is not None
    else:
        frame = as_frame(data) if schema.encoder else matrices.match_exog(data, schema)[0]
    imputed = {
        name: columns
        for name, columns in (estimation.options.imputations or {}).items()
        if name in variables.names and all(column in frame.columns for column in columns)
    }
    frames = [
        completed(frame, imputed, k) for k in range(max(map(len, imputed.values()), default=1))
    ]
    if data is None:
        copies = [_fitted(estimation, variables, each) for each in frames]
    else:
        frames = frames if schema.encoder else [data]
        copies = [_given(estimation, variables, each, groups, needs_groups) for each in frames]
    if len(copies) == 1:
        return copies[0]
    return Population(
        {
            n: pd.concat([c.columns[n] for c in copies], ignore_index=True)
            for n in copies[0].columns
        },
        np.concatenate([copy.codes for copy in copies]),
        np.concatenate([copy.weights for copy in copies]),
    )


def _fitted(estimation: Estimation, variables: Variables, frame: pd.DataFrame) -> Population:
    schema, design = estimation.schema, estimation.rows("Averaging")
    rows, positions = design.rows, design.positions
    if schema.encoder is None:
        columns = {name: pd.Series(x) for name, x in zip(schema.terms, rows.exog, strict=True)}
    else:
        columns = _columns(variables, frame, positions)
    left = np.zeros(len(positions)) if rows.offset is None else rows.offset
    for word, name in sorted(shift_columns(schema).items(), key=lambda item: item[0] == item[1]):
        if schema.row_arguments[word] is not None:
            values = _numbers(frame, name, positions)
        else:  # the rows keep only the total, so the first array takes what is left of it
            values = left if word == "offset" else np.exp(left)
        left = left - (values if word == "offset" else np.log(values))
        columns.setdefault(name, pd.Series(values))
    counts = rows.weights if families.is_binomial(schema.family) else rows.frequencies
    weights = np.ones(len(positions)) if counts is None else counts
    if (name := schema.row_arguments.get(WEIGHTS)) is not None:
        sampling = _numbers(frame, name, positions)
        weights = weights * sampling / group_means(sampling, rows.repeat(rows.groups))
    codes = rows.repeat(rows.groups)
    joint = estimation.fusion.joint
    return Population(
        columns, codes, weights, joint.further_predictor(codes, rows.effects) if joint else 0.0
    )


def group_means(sampling: Floats, codes: Ints) -> Floats:
    """What to divide sampling weights (n,) by, so that a group counts by its rows as in the fit."""
    sums, sizes = np.bincount(codes, sampling), np.bincount(codes, sampling > 0)
    return np.where(sums > 0, sums / sizes.clip(1), 1.0)[codes]


def sampling_scale(
    schema: Schema, frame: pd.DataFrame, positions: Ints, codes: Ints | None = None
) -> Floats | float:
    """The same for some rows of new data. Those that name no groups are weighted as given."""
    name = schema.row_arguments.get(WEIGHTS)
    if name is None or find_column(frame, name) is None:
        return 1.0
    if codes is None:
        names = schema.group_columns
        if not names or not all(n in frame.columns or n in frame.index.names for n in names):
            return 1.0
        columns = [group_columns(frame, n)[0][0] for n in names]
        codes = encode_groups(columns)[0][positions] + 1
    return group_means(np.nan_to_num(_numbers(frame, name, positions)), codes)


def _given(
    estimation: Estimation, variables: Variables, data: Any, groups: Any, needs_groups: bool
) -> Population:
    schema = estimation.schema
    frame, table = (data, data) if schema.encoder else matrices.match_exog(data, schema)
    shifts = shift_columns(schema)
    offset, exposure = shifts.get("offset"), shifts.get("exposure")
    if needs_groups:
        new = newdata.rows_to_predict(schema, data, groups, offset, exposure)
    else:
        new = without_groups(schema, data, offset, exposure)
    if len(new.unseen):
        raise MolarError(
            f"data has groups that the fit does not: {name_some(new.unseen)}. Leave them out, use "
            "add_group, or pass shared=True."
        )
    weights = _given_weights(schema, frame)[new.positions]
    weights /= sampling_scale(schema, frame, new.positions, new.codes if needs_groups else None)
    positions, is_counted = new.positions[weights > 0], weights > 0
    if not len(positions):
        raise MolarError("data has no complete row of positive weight to average over.")
    if len(positions) < len(frame):
        warn(
            f"{count(len(frame) - len(positions), 'row')} of data are incomplete or have no "
            "weight, and are left out of the average."
        )
    columns = _columns(variables, table, positions)
    columns |= {name: pd.Series(_numbers(frame, name, positions)) for name in shifts.values()}
    joint = estimation.fusion.joint if needs_groups else None
    further = joint.further_predictor(new.codes, new.effects)[is_counted] if joint else 0.0
    return Population(columns, new.codes[is_counted], weights[is_counted], further)


def _given_weights(schema: Schema, frame: pd.DataFrame) -> Floats:
    """Sampling weights, frequencies and binomial trials count; inverse variances do not."""
    weights = np.ones(len(frame))
    lacking: list[Hashable] = []
    remedy = "Add it."
    is_binomial = families.is_binomial(schema.family)
    for argument in (WEIGHTS, "freq_weights", *("var_weights", "weights") * is_binomial):
        name = schema.row_arguments.get(argument) or argument
        if argument in schema.row_arguments and find_column(frame, name) is None:
            lacking.append(name)
            if str(name).startswith("<"):  # a survey's stand-in for an array
                remedy = "Refit with the weights as a column's name."
        elif argument in schema.row_arguments:
            weights = weights * _numbers(frame, name, slice(None))
    left = [] if schema.response is None else schema.response.factors
    if sum(factor.width for factor in left) == 2:
        expressions = [factor.expression for factor in left]
        absent = [n for e in expressions for n in e.columns if find_column(frame, n) is None]
        lacking += absent
        if not absent:
            columns = {n: plain(x) for n, x in gather_columns(expressions, frame, {}).items()}
            counts = [evaluate(e, columns, len(frame)).numbers for e in expressions]
            weights = weights * np.hstack([c for c in counts if c is not None]).sum(axis=1)
    if lacking:
        warn(f"data has no {name_some(lacking)} to weigh its rows by, as the fit's were. {remedy}")
    if ((weights < 0) | np.isinf(weights)).any():
        raise MolarError("data has negative or infinite weights. Mend or remove those rows.")
    return weights


def _columns(variables: Variables, frame: pd.DataFrame, rows: Ints) -> dict[Hashable, pd.Series]:
    columns = {}
    for name in variables.names:
        column = plain(get_column(frame, name, "Averaging").take(rows)).reset_index(drop=True)
        if name in variables.encoder.numeric_columns and column.dtype.kind not in "fi":
            column = pd.Series(as_numbers(column, quote(name)))
        columns[name] = column
    return columns


def _numbers(frame: pd.DataFrame, name: Hashable, rows: Ints | slice) -> Floats:
    return as_numbers(get_column(frame, name, "Averaging"), quote(name))[rows]
