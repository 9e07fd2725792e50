"""The times and series of residuals that follow AR(1)."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from molarstats.arrays import Floats, Ints
from molarstats.design.frames import check_finite, plain, take_rows
from molarstats.errors import MolarError, count, name_some, quote

_MONTHS = {"1 year": 12, "1 quarter": 3, "1 month": 1}
_SECONDS = {"1 week": 604800, "1 day": 86400, "1 hour": 3600, "1 minute": 60, "1 second": 1}
_SECONDS_IN_A_MONTH = 2629746
_MOST_DAYS_ADRIFT = 5  # a month's last working day is between the 26th and the 31st
_PERIODS = {  # by pandas' codes, old and new
    "YE": "year", "A": "year", "QE": "quarter", "Q": "quarter", "ME": "month", "M": "month",
    "W": "week", "D": "day", "h": "hour", "H": "hour", "min": "minute", "T": "minute",
}  # fmt: skip
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Serial:
    """Two residuals of a series have the correlation rho to the power of their distance in time.

    Attributes
    ----------
    column : hashable
        Holds the times.
    unit : str
        Of distances, in words. It is empty until it has been learned from the rows.
    is_whole : bool
        All distances are whole numbers, so rho may be negative.
    series : str
        The name of the grouping whose levels are the series.
    """

    column: Hashable
    unit: str = ""
    is_whole: bool = False
    series: str = ""


def as_times(column: pd.Series, name: Hashable) -> pd.Series:
    """Return a column without missing values as numbers, dates, durations or periods."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    column = plain(column).infer_objects()
    if column.dtype == object and types.infer_dtype(column) in ("date", "datetime"):
        column = pd.to_datetime(column, utc=getattr(column.iloc[0], "tzinfo", None) is not None)
    if column.dtype.kind not in "ifMm" and not isinstance(column.dtype, pd.PeriodDtype):
        raise MolarError(
            f"ar1 needs numbers, dates or periods, but {quote(name)} holds "
            f"{name_some(column.unique(), 3)}. Convert it with pd.to_numeric or pd.to_datetime."
        )
    if column.dtype.kind == "f":
        check_finite(column.to_numpy(), f"ar1 ({quote(name)})")
    return column


def measure_times(
    serial: Serial, times: pd.Series, series: Ints, labels: pd.Index
) -> tuple[Serial, Floats]:
    """Return each row's time since the first of its series, and `serial` with its unit.

    `times` has the index of the data, and `series` are positions in `labels`.
    """
    ticks = times.to_numpy() if times.dtype.kind in "if" else times.array.asi8
    order = np.lexsort((ticks, series))
    follows = np.append(False, np.diff(series[order]) == 0)
    repeats = order[follows & np.append(False, np.diff(ticks[order]) == 0)]
    if len(repeats):
        row = repeats[0]
        twins = times.index[(series == series[row]) & (ticks == ticks[row])]
        raise MolarError(
            f"ar1 needs one row for each time in a series, but {serial.series} "
            f"{quote(labels[series[row]])} has {count(len(twins), 'row')} at {serial.column} "
            f"{quote(times.iloc[row])}, with the index labels {name_some(twins)}; in all, "
            f"{count(len(repeats), 'time')} came again. Drop or average the repeats. If they are "
            f"several series, add the grouping that tells them apart: (1 | {serial.series}:unit)."
        )
    if not serial.unit and not follows.any():
        raise MolarError(f"ar1 has no use: each level of {serial.series!r} has one row. Remove it.")
    unit, elapsed = _elapsed(serial, take_rows(times, order), follows)
    if serial.unit not in ("", unit):
        raise MolarError(
            f"The fit measured {quote(serial.column)} in steps of {serial.unit}, but here it holds "
            f"{times.dtype} values. Give it the type that it had in the fit."
        )
    is_whole = _are_whole(np.diff(elapsed)[follows[1:]])
    measured = np.empty(len(order))
    measured[order] = np.round(elapsed) if is_whole else elapsed
    return Serial(serial.column, unit, is_whole, serial.series), measured


def _elapsed(serial: Serial, times: pd.Series, follows: np.ndarray) -> tuple[str, Floats]:
    """The unit, and the time since each series began, for rows in order of series and time."""
    first = np.flatnonzero(~follows)[np.cumsum(~follows) - 1]

    def since_first(values: np.ndarray) -> np.ndarray:
        return values - values[first]

    def gaps(values: np.ndarray) -> np.ndarray:
        return np.diff(values)[follows[1:]]

    if times.dtype.kind in "if":
        return f"1 unit of {serial.column}", since_first(times.to_numpy()).astype(float)
    if isinstance(times.dtype, pd.PeriodDtype):
        frequency = times.dtype.freq
        code = frequency.rule_code.partition("-")[0]
        noun = _PERIODS.get(code, f"{code!r} period")
        return count(frequency.n, noun), since_first(times.array.asi8) / frequency.n
    second = np.timedelta64(1, "s")
    seconds = (times.array - times.array[first]).to_numpy() / second
    if times.dtype.kind == "M":
        clock = times.dt.tz_localize(None)
        by_clock = since_first(clock.to_numpy()) / second
        if _are_whole(gaps(by_clock) / _SECONDS["1 day"]):  # across changes to summer time too
            seconds = by_clock
        months = since_first((12 * clock.dt.year + clock.dt.month).to_numpy())
        drift = np.abs(since_first(clock.dt.day.to_numpy())).max()
        is_fixed_step = drift > 0 and np.ptp(gaps(seconds)) == 0  # every four weeks, say
        if _are_whole(gaps(months)) and drift <= _MOST_DAYS_ADRIFT and not is_fixed_step:
            whole = [unit for unit, size in _MONTHS.items() if not (months % size).any()]
            if (unit := serial.unit or whole[0]) in _MONTHS:
                return unit, months / _MONTHS[unit]
    if serial.unit in _MONTHS:
        return serial.unit, seconds / (_MONTHS[serial.unit] * _SECONDS_IN_A_MONTH)
    unit = serial.unit if serial.unit in _SECONDS else _clock_unit(gaps(seconds))
    return unit, seconds / _SECONDS[unit]


def _clock_unit(gaps: Floats) -> str:
    """Weeks for weekly dates, and otherwise the longest unit within the usual gap."""
    if _are_whole(gaps / _SECONDS["1 week"]):
        return "1 week"
    usual = np.median(gaps)
    return next((u for u in ("1 day", "1 hour", "1 minute") if _SECONDS[u] <= usual), "1 second")


def _are_whole(gaps: Floats) -> bool:
    return bool((np.abs(gaps - np.maximum(np.round(gaps), 1)) < _ROUNDING).all())
