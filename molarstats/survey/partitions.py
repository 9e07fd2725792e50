"""A Sample whose rows stay in the partitions of a Dask frame."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from molarstats.design.formula.build import Call
from molarstats.design.frames import as_numbers, find_column
from molarstats.design.labels import encode_groups, match_labels
from molarstats.design.newdata import design_like
from molarstats.design.selection import NoRowsError
from molarstats.errors import MolarError, import_extra, quote
from molarstats.groupfit.source import RowSource
from molarstats.partitioned import tasks
from molarstats.partitioned.census import take_census
from molarstats.partitioned.partitions import Partitions
from molarstats.partitioned.source import PartitionSource, _add
from molarstats.survey import reading
from molarstats.survey.imputations import Imputed, completed, with_columns
from molarstats.survey.parts import WEIGHTS, Layout, Part, Sample
from molarstats.survey.plan import Survey, by_name, columns_of
from molarstats.survey.structure import IMPLIED

_SCALED = "<scaled weights>"


@dataclass(frozen=True)
class PartitionSample:
    """The rows that are `chosen` by the subset. Each question is one pass."""

    layout: Layout
    chosen: Partitions

    def with_layout(self, layout: Layout) -> "PartitionSample":
        return replace(self, layout=layout)

    def source(self, which: int, clusters: Any = None) -> RowSource:
        others = (
            [] if clusters is None else [self.chosen.column_name(clusters, "cov_kwds['groups']")]
        )
        data = self.chosen.data[self._model_columns(others)]
        prepared = _mapped(partial(_prepared, self.layout, which), data)
        schema = self.layout.schema
        if WEIGHTS in schema.row_arguments and self.layout.mean_weights is not None:
            schema = replace(schema, row_arguments=schema.row_arguments | {WEIGHTS: _SCALED})
        return PartitionSource(schema, replace(self.chosen, data=prepared), clusters)

    def total(self, task: Callable[[Part], tuple[Any, ...]]) -> tuple[Any, ...]:
        question = tasks.constant((self.layout, task))
        parts = self.chosen.read([], self._model_columns(columns_of(self.layout.survey)))
        answers = [tasks.delayed(_answer)(part, question) for part in parts]
        return tasks.merge_all(_add, answers, None)

    def _model_columns(self, others: list[Any]) -> list[Any]:
        schema, imputed = self.layout.schema, self.layout.imputed
        others = [*others, *schema.group_columns, *schema.row_arguments.values()]
        empty = completed(self.chosen.empty, imputed, 0)
        read = [
            name for expression in reading.expressions_of(schema) for name in expression.columns
        ]
        needed = [find_column(empty, name) for name in [*read, *others]]
        names = [column for name in needed for column in imputed.get(str(name), [name])]
        return list(dict.fromkeys(names))


def read_partitions(call: Call, data: Any) -> Sample:
    """Learn the formula, the groups and the structure across partitions."""
    survey = None if call.survey is None else _by_name(call.survey, data._meta)
    if call.imputations is not None and not isinstance(call.imputations, Mapping):
        raise MolarError(
            "With a Dask frame, imputations must name its columns, as in {'math': ['pv1', 'pv2']}."
        )
    imputed = {} if call.imputations is None else reading.checked_columns(call, data._meta)
    n_imputations = reading.count_imputations(imputed)
    structure, rscales = reading.learn_design(survey, partial(_each_frame, data, survey))
    if structure is not None and structure.implies_weights:
        weights = _mapped(structure.weights, data[list(structure.survey.strata)])
        data = data.assign(**{IMPLIED: weights})
    if call.subset is not None:
        data = Partitions(data).where(call.subset).data
    call = replace(call, subset=None, arguments=reading.weighted_arguments(call, survey, structure))
    schema, first = take_census(call, _completed(data, imputed, 0))
    imputed = imputed and reading.used_by(schema, imputed)
    if reading.needs_all_imputations(schema, imputed):
        frames = [_completed(data, imputed, which) for which in range(n_imputations)]
        stacked = import_extra("dask.dataframe", "dask", "A Dask frame").concat(frames)
        schema = reading.with_coding(schema, take_census(call, stacked)[0])
    layout = Layout(schema, survey, imputed, n_imputations, structure, rscales)
    return reading.with_weight_sums(PartitionSample(layout, replace(first, data=data)))


def _each_frame(data: Any, survey: Survey | None, task: Callable[[pd.DataFrame], Any]) -> list[Any]:
    parts = Partitions(data).read([], columns_of(survey) or list(data.columns[:1]))
    return tasks.compute_all([tasks.delayed(task)(part) for part in parts])


def _by_name(survey: Any, empty: pd.DataFrame) -> Survey:
    if isinstance(survey, Survey):
        for argument in ("weights", "clusters", "strata", "fpc", "replicates"):
            value = getattr(survey, argument)
            values = value if isinstance(value, list | tuple) else [value]
            is_share = argument == "fpc" and np.isscalar(value)
            if not is_share and not all(isinstance(name, str | None) for name in values):
                raise MolarError(
                    f"With a Dask frame, Survey's {argument} must be given by column name. "
                    "Assign it first."
                )
    return by_name(survey, empty)[0]


def _mapped(task: Callable[[pd.DataFrame], Any], data: Any) -> Any:
    return data.map_partitions(task, meta=task(data._meta), enforce_metadata=False)


def _completed(data: Any, imputed: Imputed, which: int) -> Any:
    """Assigning column by column lets Dask read only the columns that are used."""
    columns = {}
    for variable, names in imputed.items():
        complete = partial(_completed_column, variable=variable, names=names, which=which)
        columns[variable] = _mapped(complete, data[list(names)])
    return data.assign(**columns) if columns else data


def _completed_column(
    frame: pd.DataFrame, variable: str, names: tuple[str, ...], which: int
) -> pd.Series:
    return completed(frame, {variable: names}, which)[variable]


def _prepared(layout: Layout, which: int, frame: pd.DataFrame) -> pd.DataFrame:
    """One imputation's data, with the sampling weights divided by their group's mean."""
    frame, schema = completed(frame, layout.imputed, which), layout.schema
    name = schema.row_arguments.get(WEIGHTS)
    if name is None or layout.mean_weights is None:
        return frame
    codes, labels = encode_groups([frame[column] for column in schema.group_columns])
    known = np.append(match_labels(labels, schema.labels), -1)[codes]
    weights = as_numbers(frame[name], quote(name)) / np.append(layout.mean_weights, 1.0)[known]
    return with_columns(frame, {_SCALED: weights})


def _answer(frame: pd.DataFrame, question: tuple[Layout, Callable[[Part], Any]]) -> Any:
    layout, task = question
    try:
        design = design_like(layout.schema, completed(frame, layout.imputed, 0))
    except NoRowsError:
        return None
    known = match_labels(design.schema.labels, layout.schema.labels)
    rows = replace(design.rows, groups=known[design.rows.groups])
    return task(Part(layout, frame, replace(design, rows=rows)))
