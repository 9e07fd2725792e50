"""A sample's rows, held whole or in parts. Every question about them is a sum over the parts."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.design.formula.evaluation import evaluate_complete, gather_columns
from molarstats.design.frames import as_numbers
from molarstats.design.newdata import design_like, read_clusters
from molarstats.design.response import split_response
from molarstats.design.rows import GroupedRows
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.design.selection import RowSelection
from molarstats.errors import MolarError, count, name_some, quote
from molarstats.groupfit.source import MemorySource, RowSource
from molarstats.survey.imputations import Imputed, completed
from molarstats.survey.plan import Survey, variance_scale
from molarstats.survey.structure import Structure

WEIGHTS = "sampling_weights"  # among a schema's row arguments


@dataclass(frozen=True)
class Layout:
    """What every part needs to know of the whole sample.

    Attributes
    ----------
    n_imputations : int
        1 for data without any.
    structure, rscales : Structure and (R,), or None
        Whichever the survey's variance needs.
    mean_weights : (M,) or None
        Each group's mean sampling weight, by which its weights are divided.
    weight_effects : two of (M,), or None
        Kish's design effect n sum(w²) / sum(w)², and the mean of 1 - f weighted by w².
    """

    schema: Schema
    survey: Survey | None
    imputed: Imputed
    n_imputations: int
    structure: Structure | None = None
    rscales: Floats | None = None
    mean_weights: Floats | None = None
    weight_effects: tuple[Floats, Floats] | None = None

    @property
    def n_replicates(self) -> int:
        return 0 if self.survey is None else self.survey.n_replicates

    @property
    def shares_columns(self) -> bool:
        """Whether the imputations differ in a one-column response alone."""
        schema = self.schema
        assert schema.encoder is not None and schema.response is not None
        others = {name for f in schema.encoder.factors for name in f.expression.columns}
        is_single = sum(factor.width for factor in schema.response.factors) == 1
        return is_single and not self.imputed.keys() & {*others, *schema.row_arguments.values()}


@dataclass(frozen=True)
class Part:
    """Rows in memory. `design` is the first imputation's, with the whole sample's group codes.

    `arguments` holds the weights and offsets that are not columns of `frame`.
    """

    layout: Layout
    frame: pd.DataFrame
    design: GroupedDesign
    arguments: Mapping[str, Any] = field(default_factory=dict)

    def rows(self, which: int) -> GroupedRows:
        """One imputation's rows. They lie in the same order in all."""
        rows = self.design.rows
        if which and self.layout.shares_columns:
            rows = replace(rows, table=np.vstack([rows.exog, self.responses[which]]))
        elif which:
            rows = self.rebuilt(which)
        if self.layout.mean_weights is None or rows.weights is None:
            return rows
        means = rows.repeat(self.layout.mean_weights[rows.groups])
        return replace(rows, weights=rows.weights / means)

    def rebuilt(self, which: int) -> GroupedRows:
        """Build one imputation's columns anew, on the rows that `design` uses."""
        rows, positions = self.design.rows, self.design.positions
        groups = np.full(len(self.frame), np.nan)
        groups[positions] = rows.repeat(rows.groups)
        frame = completed(self.frame, self.layout.imputed, which)
        with _naming(self.layout.imputed, which):
            design = design_like(self.layout.schema, frame, groups, self.arguments)
            _check_same_rows(len(positions) - len(design.positions))
        return replace(design.rows, groups=rows.groups)

    @cached_property
    def responses(self) -> Floats:
        """The response (K, N) of every imputation, if the layout `shares_columns`."""
        schema, positions = self.layout.schema, self.design.positions
        assert schema.response is not None
        left = [factor.expression for factor in schema.response.factors]
        used = np.zeros(len(self.frame), dtype=bool)
        used[positions] = True
        order = np.cumsum(used)[positions] - 1
        responses = np.tile(self.design.rows.endog, (self.layout.n_imputations, 1))
        for which in range(1, len(responses)):
            columns = gather_columns(left, completed(self.frame, self.layout.imputed, which), {})
            selection = RowSelection(len(used), subset=used)
            with _naming(self.layout.imputed, which):
                values = evaluate_complete(left, columns, selection, learn=False)
                _check_same_rows(sum(selection.dropped.values()))
                endog = schema.response.encode(values)
                endog, _ = split_response(endog, schema.family, schema.response_name)
            responses[which] = endog[order]
        return responses

    @cached_property
    def sampling_weights(self) -> Floats:
        """Each row's sampling weight (N,), as given."""
        name = self.layout.schema.row_arguments.get(WEIGHTS)
        if name is None:
            return np.ones(len(self.design.positions))
        return as_numbers(self.frame[name], quote(name))[self.design.positions]

    @cached_property
    def units(self) -> Ints:
        """The code of each row's stratum and cluster."""
        assert self.layout.structure is not None
        return self.layout.structure.units(self.frame, self.design.positions)

    def unsampled(self) -> Floats:
        """Each row's finite-population correction 1 - f (N,).

        Replicates show it as the variance that they give a row's weight, over that weight squared.
        """
        layout = self.layout
        if layout.structure is not None:
            return 1 - layout.structure.fraction[layout.structure.strata_of(self.units)]
        assert layout.survey is not None and layout.rscales is not None
        total = np.zeros(len(self.sampling_weights))
        for rscale, column in zip(layout.rscales, self._replicates, strict=True):
            total += rscale * (column[self.design.positions] / self.sampling_weights - 1) ** 2
        return variance_scale(layout.survey) * total

    def replicate_weights(self, rows: slice) -> Floats:
        """The replicate weights (R, n) of a stretch of rows."""
        positions = self.design.positions[rows]
        weights = np.empty((len(self._replicates), len(positions)))
        for out, column in zip(weights, self._replicates, strict=True):
            out[:] = column[positions]
        if not np.isfinite(weights.sum()):
            assert self.layout.survey is not None
            name = self.layout.survey.replicates[np.isfinite(weights).all(axis=1).argmin()]
            raise MolarError(
                f"The replicate weight {quote(name)} is missing or infinite in rows that the "
                "model uses. Fill them, or leave them out with subset=."
            )
        return weights

    @cached_property
    def _replicates(self) -> list[np.ndarray]:
        """Plain numeric columns stay as they are: widening them all would double the data."""
        assert self.layout.survey is not None
        return [
            column.to_numpy()
            if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu"
            else as_numbers(column, f"The replicate weight {quote(column.name)}")
            for column in (self.frame[name] for name in self.layout.survey.replicates)
        ]


class Sample(Protocol):
    """The rows of a survey or of imputed data, wherever they are."""

    @property
    def layout(self) -> Layout: ...

    def with_layout(self, layout: Layout) -> "Sample":
        """The same rows, with more known of the whole or with fewer terms."""

    def source(self, which: int, clusters: Any = None) -> RowSource:
        """One imputation's rows, with sampling weights of mean 1 in every group."""

    def total(self, task: Callable[[Part], tuple[Any, ...]]) -> tuple[Any, ...]:
        """Add up the tuples that a picklable task gives for each part."""


@dataclass(frozen=True)
class MemorySample:
    """A sample that is one part."""

    part: Part

    @property
    def layout(self) -> Layout:
        return self.part.layout

    @property
    def design(self) -> GroupedDesign:
        """The first imputation's rows without sampling weights, which are no part of a residual."""
        design = self.part.design
        if design.rows.weights is None:
            return design
        weights = design.rows.weights / self.part.sampling_weights
        return replace(design, rows=replace(design.rows, weights=weights))

    def with_layout(self, layout: Layout) -> "MemorySample":
        design, keep = self.part.design, layout.schema.kept[self.layout.schema.kept]
        rows = design.rows if keep.all() else design.rows.take_terms(keep)
        design = replace(design, schema=layout.schema, rows=rows)
        return MemorySample(replace(self.part, layout=layout, design=design))

    def source(self, which: int, clusters: Any = None) -> RowSource:
        rows, schema = self.part.rows(which), self.layout.schema
        if clusters is not None:
            rows = replace(rows, clusters=read_clusters(self.part.design, clusters))
        return MemorySource(rows, len(schema.labels), schema.family)

    def total(self, task: Callable[[Part], tuple[Any, ...]]) -> tuple[Any, ...]:
        return task(self.part)


@contextmanager
def _naming(imputed: Imputed, which: int) -> Iterator[None]:
    """An error speaks of the formula's variable, so say which columns stood for it."""
    try:
        yield
    except MolarError as error:
        columns = name_some(names[which] for names in imputed.values())
        raise MolarError(f"In imputation {which + 1} ({columns}): {error}") from error


def _check_same_rows(n_lost: int) -> None:
    if n_lost:
        raise MolarError(
            f"The formula has no value for {count(n_lost, 'row')}, as with the log of a negative "
            "number, though it has one in imputation 1. Mend them, or leave them out with subset=."
        )
