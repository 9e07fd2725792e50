"""A RowSource over partitions. Each answers as rows in memory do, and the answers are merged."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.labels import match_labels, warn_of_lookalikes
from molarstats.design.newdata import design_like, read_clusters
from molarstats.design.response import Family
from molarstats.design.rows import GroupedRows
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.design.selection import NoRowsError
from molarstats.errors import quote
from molarstats.groupfit import densities, families
from molarstats.groupfit.robust import ScoreMoments, sum_by_cluster
from molarstats.groupfit.source import Linearization, MemorySource, Request, Totals
from molarstats.linalg.roots import householder
from molarstats.partitioned import tasks
from molarstats.partitioned.keys import label_keys, label_kinds, warn_of_drift
from molarstats.partitioned.partitions import Partitions

# Some of the groups, and records about them: totals, a linearisation, score moments or sets.
_Answer = tuple[Ints, tuple[Any, ...]]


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
        return self._first_pass[0]

    def linearize(self, request: Request) -> Linearization:
        if request.params is None and families.is_linear(self.family):
            return self._first_pass[1]
        return self._ask(partial(_linearization, request), _merge)[1][0]

    def score_moments(
        self, params: Floats, inverse: Floats, dispersion: Floats, cov_type: str
    ) -> ScoreMoments:
        question = partial(_score_moments, self.clusters, (params, inverse, dispersion), cov_type)
        _, (moments, kinds, texts) = self._ask(question, _merge)
        warn_of_drift(kinds, self.clusters)
        warn_of_lookalikes(sorted(texts), f"The cluster column {quote(self.clusters)}")
        return moments

    def summed(self, function: Callable[[GroupedRows], tuple[Any, ...]]) -> tuple[Any, ...]:
        """Add up, in one pass, the tuples that a picklable function gives for each partition.

        The rows' `groups` are positions in the schema's labels, and their effects' codes positions
        in each grouping's.
        """
        return tuple(self._ask(partial(_of_rows, function), _add))

    def take_terms(self, keep: Bools) -> "PartitionSource":
        return replace(self, schema=self.schema.without(~keep))

    @cached_property
    def _first_pass(self) -> tuple[Totals, Linearization]:
        """For least squares this is the only pass. Other families get no linearisation here."""
        return self._ask(_totals, _merge)[1]

    @cached_property
    def _parts(self) -> list[Any]:
        schema = self.schema
        others = [*schema.group_columns, *schema.row_arguments.values(), self.clusters]
        others += [name for grouping in schema.further for name in grouping.group_columns]
        return self.partitions.read(schema.expressions, [n for n in others if n is not None])

    def _ask(self, question: Callable[[GroupedDesign], Any], merge: Callable[..., Any]) -> Any:
        boxed = tasks.constant((self.schema, question))
        answers = [tasks.delayed(_answer)(part, boxed) for part in self._parts]
        return tasks.merge_all(merge, answers, self.progress)


def _answer(frame: pd.DataFrame, boxed: tuple[Schema, Callable[[GroupedDesign], Any]]) -> Any:
    """Put the question to a partition's design, with its groups numbered as in the whole frame."""
    schema, question = boxed
    try:
        design = design_like(schema, frame)
    except NoRowsError:
        return None
    known = match_labels(design.schema.labels, schema.labels)
    return question(replace(design, rows=replace(design.rows, groups=known[design.rows.groups])))


def _of_rows(function: Callable[[GroupedRows], Any], design: GroupedDesign) -> Any:
    return function(design.rows)


def _in_memory(design: GroupedDesign, clusters: Ints | None = None) -> tuple[Ints, MemorySource]:
    """The groups that a partition has, and a source of just those."""
    groups, places = np.unique(design.rows.groups, return_inverse=True)
    rows = replace(design.rows, groups=places, clusters=clusters)
    return groups, MemorySource(rows, len(groups), design.schema.family)


def _totals(design: GroupedDesign) -> _Answer:
    groups, source = _in_memory(design)
    linearization = source.linearize(Request()) if families.is_linear(source.family) else None
    return groups, (source.totals(), linearization)


def _linearization(request: Request, design: GroupedDesign) -> _Answer:
    groups, source = _in_memory(design)
    own: Any = {name: v[groups] for name, v in vars(request).items() if isinstance(v, np.ndarray)}
    return groups, (source.linearize(replace(request, **own)),)


def _score_moments(
    clusters: str | None, at: tuple[Floats, ...], cov_type: str, design: GroupedDesign
) -> _Answer:
    """The moments, the kinds of cluster label, and those labels that are text."""
    labels = pd.Series()
    if clusters is not None and design.frame is not None:
        read_clusters(design, clusters, warns=False)  # refuses missing labels
        labels = design.frame[clusters].iloc[design.positions]
    groups, source = _in_memory(design, None if clusters is None else label_keys(labels))
    params, inverse, dispersion = (array[groups] for array in at)
    moments = source.score_moments(params, inverse, dispersion, cov_type)
    moments.cluster_keys[:, 0] = groups[moments.cluster_keys[:, 0]]
    texts = frozenset(label for label in labels.unique() if isinstance(label, str))
    return groups, (moments, label_kinds(labels), texts)


def _add(*answers: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(sum(parts[1:], parts[0]) for parts in zip(*answers, strict=True))


def _merge(*answers: _Answer) -> _Answer:
    groups = np.unique(np.concatenate([own for own, _ in answers]))
    places = [np.searchsorted(groups, own) for own, _ in answers]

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

    def merged(*parts: Any) -> Any:
        if parts[0] is None:
            return None
        if isinstance(parts[0], frozenset):
            return frozenset.union(*parts)
        names = [field.name for field in fields(parts[0])]
        record = type(parts[0])(*(combined(n, [getattr(part, n) for part in parts]) for n in names))
        if isinstance(record, ScoreMoments):
            keys, scores = sum_by_cluster(record.cluster_keys, record.cluster_scores)
            return replace(record, cluster_keys=keys, cluster_scores=scores)
        return record

    return groups, tuple(map(merged, *(records for _, records in answers)))
