"""What a model is about, without its rows: names, labels, coding, and what was left out."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.formula.encoder import Encoder
from molarstats.design.formula.expressions import Expression
from molarstats.design.groupings import Grouping, grouping_name
from molarstats.design.response import Family, Response
from molarstats.design.rows import GroupedRows
from molarstats.design.serial import Serial


@lru_cache(maxsize=8, typed=True)
def _as_index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(names))


@dataclass(frozen=True)
class Schema:
    """Everything needed to label results and to build the design for new rows.

    Attributes
    ----------
    labels : Index
        The M groups, sorted.
    columns : tuple of str
        Every column of the design. `terms` leaves out those in `aliased`.
    intercept : str or None
        The constant column.
    family : Family or None
        None for OLS.
    formula, encoder, response
        None for a model made from arrays or estimates.
    group_columns : tuple
        The names of the group columns; empty if groups came as an array.
    row_arguments : dict
        For each of weights, var_weights, freq_weights, offset and exposure that was given: its
        column name, or None if it came as an array.
    dropped_rows : dict
        Row counts by reason.
    lost_groups : tuple of str
        Groups left without rows, as text.
    notes : tuple of str
        Further sentences for the summary.
    concerned : dict
        For each of the `notes` that is about some groups only, their labels as text.
    null_directions, null_slack : (columns, k) or None
        Combinations of `columns` that are zero in every training row, and the rounding allowed
        in them for each unit of a column. A row in which one is not zero is not estimable.
    groupings : tuple of Grouping
        Those that have a bar, in order of the formula. `encoder` and `columns` leave the bars out.
    ar1 : Serial or None
    is_from_sites, is_extended : bool
        The own fits were made elsewhere; and groups were added after the shared estimate was made.
    """

    labels: pd.Index
    columns: tuple[str, ...]
    intercept: str | None
    response_name: str
    family: Family | None = None
    formula: str | None = None
    encoder: Encoder | None = None
    response: Response | None = None
    group_columns: tuple[Hashable, ...] = ()
    row_arguments: dict[str, str | None] = field(default_factory=dict)
    aliased: tuple[str, ...] = ()
    dropped_rows: dict[str, int] = field(default_factory=dict)
    lost_groups: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    null_directions: Floats | None = None
    null_slack: Floats | None = None
    groupings: tuple[Grouping, ...] = ()
    ar1: Serial | None = None
    is_from_sites: bool = False
    is_extended: bool = False
    concerned: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def further(self) -> tuple[Grouping, ...]:
        """The groupings other than the main one."""
        return tuple(grouping for grouping in self.groupings if not grouping.is_main)

    @property
    def main_name(self) -> str:
        """The name of the main grouping; "groups" if it came as an array."""
        return grouping_name(self.group_columns) or "groups"

    @property
    def encoders(self) -> list[Encoder]:
        """The coding of the shared terms, and of each block in a bar."""
        in_bars = [encoder for grouping in self.groupings for encoder in grouping.encoders]
        return [] if self.encoder is None else [self.encoder, *in_bars]

    @property
    def expressions(self) -> list[Expression]:
        """Everything that the formula evaluates, the response and the bars included."""
        factors = list(self.response.factors if self.response else ())
        factors += [factor for encoder in self.encoders for factor in encoder.factors]
        return list(dict.fromkeys(factor.expression for factor in factors))

    @property
    def kept(self) -> Bools:
        """Which of `columns` are `terms`."""
        return np.array([name not in self.aliased for name in self.columns])

    @property
    def terms(self) -> pd.Index:
        return _as_index(tuple(name for name in self.columns if name not in self.aliased)).copy()

    @property
    def intercept_position(self) -> int | None:
        kept = [name for name in self.columns if name not in self.aliased]
        return None if self.intercept is None else kept.index(self.intercept)

    def without(self, aliased: Bools) -> "Schema":
        """Leave out some of `terms`."""
        return replace(self, aliased=(*self.aliased, *self.terms[aliased]))


@dataclass(frozen=True)
class GroupedDesign:
    """A schema and its rows.

    Attributes
    ----------
    index : Index
        The index of the data as given.
    positions : (N,)
        Where in the data each of `rows` came from.
    trials : (N,) or None
        Binomial trials, if the response was two counts.
    frame : DataFrame or None
        The data as given, kept so that cluster columns can be named later.
    """

    schema: Schema
    rows: GroupedRows
    index: pd.Index
    positions: Ints
    trials: Floats | None = None
    frame: pd.DataFrame | None = None

    def as_series(self, values: Floats) -> pd.Series:
        """Put one value per row back in the order, and on the index, of the data."""
        order = np.argsort(self.positions)
        return pd.Series(values[order], self.index[self.positions[order]])
