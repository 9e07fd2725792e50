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

    def drop(self, rows: Bools | Ints, reason: str) -> None:
        """Drop the `rows`, given as a mask or as distinct positions."""
        if number := int(np.count_nonzero(self.keep[rows])):
            self.dropped[reason] = self.dropped.get(reason, 0) + number
            self.keep = self.keep.copy()
            self.keep[rows] = False

    def drop_missing(self, rows: Bools | Ints, name: Hashable) -> None:
        if self._raises and (number := np.count_nonzero(self.keep[rows])):
            raise MolarError(
                f"{quote(name)} is missing in {count(number, 'row')}. "
                "Fill or remove them, or pass missing='drop'."
            )
        self.drop(rows, f"missing {name}")

    def require_rows(self) -> None:
        if not self.keep.any():
            raise no_rows(len(self.keep), self.dropped)


def no_rows(n_given: int, dropped: Mapping[str, int]) -> NoRowsError:
    """Say why none of the rows given is left."""
    if not n_given:
        return NoRowsError("The data are empty: they have no rows. Check any filter before this.")
    if not dropped:
        return NoRowsError("subset selects no rows. Check the condition.")
    return NoRowsError(
        f"No rows are left ({describe_dropped(dropped)}). "
        "Fill the missing values, or leave the emptiest column out of the model."
    )


def describe_dropped(dropped: Mapping[str, int], most: int = 4) -> str:
    """List the commonest reasons with their counts."""
    reasons = sorted(dropped.items(), key=lambda item: -item[1])
    parts = [f"{reason}: {number:,}" for reason, number in reasons[:most]]
    if reasons[most:]:
        parts.append(f"other reasons: {sum(number for _, number in reasons[most:]):,}")
    return ", ".join(parts)
