"""Decide which rows are used, and keep count of those that are not."""

from collections.abc import Hashable, Mapping

import numpy as np

from molarstats.arrays import Bools, Ints
from molarstats.errors import MolarError, check_choice, count, quote


class NoRowsError(MolarError):
    """No row is usable."""


class RowSelection:
    """The rows still in use. Each dropped row is counted once, under the first reason found."""

    def __init__(self, n_rows: int, missing: str = "drop", subset: Bools | None = None) -> None:
        check_choice("missing", missing, ("drop", "raise"))
        self.keep = np.ones(n_rows, dtype=bool) if subset is None else subset.copy()
        self.dropped: dict[str, int] = {}
        self._raises = missing == "raise"

    @property
    def positions(self) -> Ints:
        return np.flatnonzero(self.keep)

    def drop(self, rows: Bools, reason: str) -> None:
        if rows.any() and (number := int(np.count_nonzero(rows & self.keep))):
            self.dropped[reason] = self.dropped.get(reason, 0) + number
            self.keep = self.keep & ~rows

    def drop_missing(self, rows: Bools, name: Hashable) -> None:
        if self._raises and (number := np.count_nonzero(rows & self.keep)):
            raise MolarError(
                f"{quote(name)} is missing in {count(number, 'row')}. "
                "Fill or remove them, or pass missing='drop'."
            )
        self.drop(rows, f"missing {name}")

    def drop_among(self, positions: Ints, rows: Bools, reason: str) -> None:
        """As `drop`, with `rows` given for `positions` only."""
        if rows.any():
            self.drop(self._spread(positions[rows]), reason)

    def drop_missing_among(self, positions: Ints, rows: Bools, name: Hashable) -> None:
        """As `drop_missing`, with `rows` given for `positions` only."""
        if rows.any():
            self.drop_missing(self._spread(positions[rows]), name)

    def _spread(self, positions: Ints) -> Bools:
        rows = np.zeros(len(self.keep), dtype=bool)
        rows[positions] = True
        return rows

    def require_rows(self) -> None:
        if not len(self.keep):
            raise NoRowsError(
                "The data are empty: they have no rows. Check any filter before this."
            )
        if not self.keep.any():
            if not self.dropped:
                raise NoRowsError("subset selects no rows. Check the condition.")
            raise NoRowsError(
                f"No rows are left ({describe_dropped(self.dropped)}). "
                "Fill the missing values, or leave the emptiest column out of the model."
            )


def describe_dropped(dropped: Mapping[str, int], most: int = 4) -> str:
    """List the commonest reasons with their counts."""
    reasons = sorted(dropped.items(), key=lambda item: -item[1])
    parts = [f"{reason}: {number:,}" for reason, number in reasons[:most]]
    if reasons[most:]:
        parts.append(f"other reasons: {sum(number for _, number in reasons[most:]):,}")
    return ", ".join(parts)
