"""A RowSource over partitions. Each answers as rows in memory do, and the answers are merged."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.labels import match_labels, warn_of_lookalikes
from molarstats.design.newdata import design_like, read_clusters
from molarstats.design.response import Family
from molarstats.design.rows import GroupedRows
from molarstats.design.schema import Schema
from molarstats.design.selection import NoRowsError
from molarstats.errors import quote
from molarstats.groupfit import densities, families
from molarstats.groupfit.robust import ScoreMoments, sum_by_cluster
from molarstats.groupfit.source import Linearization, MemorySource, Request, Totals
from molarstats.linalg.roots import householder
from molarstats.partitioned import tasks
from molarstats.partitioned.keys import label_keys, label_kinds, warn_of_drift
from molarstats.partitioned.partitions import Partitions


@dataclass(frozen=True)
class _Answer:
    """Totals, a linearisation or score moments, for some of the groups."""

    groups: Ints
    totals: Totals | None = None
    linearization: Linearization | None = None
    moments: ScoreMoments | None = None
    cluster_kinds: frozenset[str] = frozenset()
    cluster_texts: frozenset[str] = frozenset()


@dataclass(frozen=True)
class _Question:
    schema: Schema
    clusters: str | None
    wants_totals: bool = False
    request: Request | None = None
    scores_at: tuple[Floats, Floats, Floats, str] | None = None


@dataclass(frozen=True)
class PartitionSource:
    """Every question is one pass over the partitions, which are read afresh and not kept."""

    schema: Schema
    partitions: Partitions
    clusters: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.clusters is not None:
            self.partitions.column_name(self.clusters, "cov_kwds['groups']")

    @property
    def family(self) -> Family | None:
        return self.schema.family

    def totals(self) -> Totals:
        assert self._first_pass.totals is not None
        return self._first_pass.totals

    def linearize(self, request: Request) -> Linearization:
        is_settled = request.params is None and families.is_linear(self.family)
        answer = self._first_pass if is_settled else self._ask(request=request)
        assert answer.linearization is not None
        return answer.linearization

    def score_moments(
        self, params: Floats, inverse: Floats, dispersion: Floats, cov_type: str
    ) -> ScoreMoments:
        answer = self._ask(scores_at=(params, inverse, dispersion, cov_type))
        assert answer.moments is not None
        warn_of_drift(answer.cluster_kinds, self.clusters)
        warn_of_lookalikes(
            sorted(answer.cluster_texts), f"The cluster column {quote(self.clusters)}"
        )
        return answer.moments

    def summed(self, function: Callable[[GroupedRows], tuple[Any, ...]]) -> tuple[Any, ...]:
        """Add up, in one pass, the tuples that a picklable function gives for each partition.

        The rows' `groups` are positions in the schema's labels, and their effects' codes positions
        in each grouping's.
        """
        question = tasks.constant((self.schema, function))
        answers = [tasks.delayed(_apply)(part, question) for part in self._parts]
        return tuple(tasks.merge_all(_add, answers, self.progress))

    def take_terms(self, keep: Bools) -> "PartitionSource":
        return replace(self, schema=self.schema.without(~keep))

    @cached_property
    def _first_pass(self) -> _Answer:
        """For least squares this is the only pass."""
        request = Request() if families.is_linear(self.family) else None
        return self._ask(wants_totals=True, request=request)

    @cached_property
    def _parts(self) -> list[Any]:
        schema = self.schema
        others = [*schema.group_columns, *schema.row_arguments.values(), self.clusters]
        others += [name for grouping in schema.further for name in grouping.group_columns]
        return self.partitions.read(schema.expressions, [n for n in others if n is not None])

    def _ask(self, **wanted: Any) -> _Answer:
        question = tasks.constant(_Question(self.schema, self.clusters, **wanted))
        answers = [tasks.delayed(_answer)(part, question) for part in self._parts]
        return tasks.merge_all(_merge, answers, self.progress)


def _apply(frame: pd.DataFrame, question: tuple[Schema, Callable[[GroupedRows], Any]]) -> Any:
    schema, function = question
    try:
        design = design_like(schema, frame)
    except NoRowsError:
        return None
    known = match_labels(design.schema.labels, schema.labels)
    return function(replace(design.rows, groups=known[design.rows.groups]))


def _add(*given: tuple[Any, ...] | None) -> tuple[Any, ...] | None:
    answers = [answer for answer in given if answer is not None]
    if not answers:
        return None
    return tuple(sum(parts[1:], parts[0]) for parts in zip(*answers, strict=True))


def _answer(frame: pd.DataFrame, question: _Question) -> _Answer | None:
    schema = question.schema
    try:
        design = design_like(schema, frame)
    except NoRowsError:
        return None
    known = match_labels(design.schema.labels, schema.labels)
    groups = np.sort(known)
    rows = replace(design.rows, groups=np.searchsorted(groups, known)[design.rows.groups])
    kinds = texts = frozenset[str]()
    if question.clusters is not None and question.scores_at is not None:
        read_clusters(design, question.clusters, warns=False)  # refuses missing labels
        labels = frame[question.clusters].iloc[design.positions]
        rows = replace(rows, clusters=label_keys(labels))
        kinds = label_kinds(labels)
        texts = frozenset(label for label in labels.unique() if isinstance(label, str))
    source = MemorySource(rows, len(groups), schema.family)
    answer = _Answer(groups, source.totals() if question.wants_totals else None)
    if (request := question.request) is not None:
        per_group = {k: v[groups] for k, v in vars(request).items() if isinstance(v, np.ndarray)}
        answer = replace(
            answer, linearization=source.linearize(Request(**vars(request) | per_group))
        )
    if question.scores_at is not None:
        params, inverse, dispersion, cov_type = question.scores_at
        moments = source.score_moments(
            params[groups], inverse[groups], dispersion[groups], cov_type
        )
        moments.cluster_keys[:, 0] = groups[moments.cluster_keys[:, 0]]
        answer = replace(answer, moments=moments, cluster_kinds=kinds, cluster_texts=texts)
    return answer


def _merge(*given: _Answer | None) -> _Answer | None:
    answers = [answer for answer in given if answer is not None]
    if not answers:
        return None
    groups = np.unique(np.concatenate([answer.groups for answer in answers]))
    places = [np.searchsorted(groups, answer.groups) for answer in answers]

    def combined(name: str, arrays: list[Any]) -> Any:
        if arrays[0] is None:
            return None
        if name == "shapes":
            return densities.merged(arrays, places)
        if name == "column_sums":
            return np.sum(arrays, axis=0)
        if name in ("cluster_keys", "cluster_scores"):
            return np.concatenate(arrays)
        total = np.zeros((len(groups), *arrays[0].shape[1:]), dtype=arrays[0].dtype)
        for place, array in zip(places, arrays, strict=True):
            if name == "augmented" and total[place].any():  # roots merge by stacking their rows
                total[place] = householder(np.concatenate([total[place], array], axis=1))
            else:
                total[place] += array
        return total

    def merged(parts: list[Any]) -> Any:
        if parts[0] is None:
            return None
        names = [field.name for field in fields(parts[0])]
        return type(parts[0])(*(combined(n, [getattr(part, n) for part in parts]) for n in names))

    moments = merged([answer.moments for answer in answers])
    if moments is not None:
        keys, scores = sum_by_cluster(moments.cluster_keys, moments.cluster_scores)
        moments = replace(moments, cluster_keys=keys, cluster_scores=scores)
    totals = merged([answer.totals for answer in answers])
    linearization = merged([answer.linearization for answer in answers])
    kinds = frozenset(kind for answer in answers for kind in answer.cluster_kinds)
    texts = frozenset(text for answer in answers for text in answer.cluster_texts)
    return _Answer(groups, totals, linearization, moments, kinds, texts)
