"""A grouping that the formula gives random effects, and its part of the rows."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.design.formula.encoder import Encoder
from molarstats.design.formula.expressions import Expression
from molarstats.design.labels import match_labels
from molarstats.design.rows import Reordering
from molarstats.errors import MolarError, name_some

Encoded = Mapping[Expression, Floats | Ints]


@dataclass(frozen=True)
class Grouping:
    """All the bars on one grouping.

    Attributes
    ----------
    name : str
        Its columns joined by colons, the outer one first.
    group_columns : tuple
    labels : Index
        The L levels that have rows, sorted.
    columns : tuple of str
        The q columns that have random effects, as typed and not centred.
    blocks : tuple of int
        For each column. Effects are correlated if their columns have the same number.
    is_main : bool
    nested_in : tuple of str
        The other groupings, the main one included, within which each level lies wholly.
    contains_main : bool
        It is a further grouping, and each main group lies wholly in one of its levels.
    encoders : tuple of Encoder
        The coding of each block.
    """

    name: str
    group_columns: tuple[Hashable, ...]
    labels: pd.Index
    columns: tuple[str, ...]
    blocks: tuple[int, ...]
    is_main: bool
    nested_in: tuple[str, ...] = ()
    contains_main: bool = False
    encoders: tuple[Encoder, ...] = ()

    @classmethod
    def of(
        cls, names: tuple[Hashable, ...], encoders: Sequence[Encoder], is_main: bool
    ) -> "Grouping":
        """Start a grouping, as yet without levels, from the codings of its blocks."""
        name = grouping_name(names)
        columns = tuple(column for encoder in encoders for column in encoder.column_names)
        blocks = tuple(k for k, encoder in enumerate(encoders) for _ in encoder.column_names)
        if repeated := sorted({column for column in columns if columns.count(column) > 1}):
            raise MolarError(
                f"The bars on {name!r} give {name_some(repeated)} a random effect twice. A bar has "
                f"an intercept unless it says 0, so write (x | {name}), or for independent "
                f"effects (1 | {name}) + (0 + x | {name})."
            )
        if not columns:
            raise MolarError(f"The bar on {name!r} gives no columns. Write (1 | {name}).")
        return cls(name, names, pd.Index([]), columns, blocks, is_main, encoders=tuple(encoders))

    def design(self, encoded: Encoded, reorder: Reordering) -> Floats:
        """Return the columns (q, n), with their rows reordered."""
        out = np.empty((len(self.columns), len(reorder.order)))
        start = 0
        for encoder in self.encoders if out.size else ():
            end = start + len(encoder.column_names)
            encoder.fill(encoder.select(encoded), reorder, out[start:end])
            start = end
        return out

    def including(self, codes: Ints, labels: pd.Index) -> tuple["Grouping", Ints]:
        """Append the labels in use that are new, and turn `codes` into positions among them all."""
        used = np.flatnonzero(np.bincount(codes))
        places = np.full(len(labels), -1)
        if len(self.labels):
            places[used] = match_labels(labels[used], self.labels)
        new = used[places[used] < 0]
        places[new] = len(self.labels) + np.arange(len(new))
        known = self.labels
        if len(new):
            known = known.append(labels[new]) if len(known) else labels[new]
        if isinstance(known, pd.MultiIndex):
            known = known.remove_unused_levels()
        return replace(self, labels=known), places[codes]


def grouping_name(names: Iterable[Hashable]) -> str:
    return ":".join(map(str, names))
