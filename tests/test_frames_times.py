"""The times and series of ar1=, from a column to distances in a unit."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.genmod import families

import molarstats as ms
from molarstats.design import newdata

pytestmark = pytest.mark.filterwarnings("error::molarstats.MolarWarning")

STEPS = np.array([0, 1, 2, 4, 5, 9])
OSLO = pd.Timestamp("2021-03-26", tz="Europe/Oslo")  # summer time begins two days later


def panel(times):
    """Four series at the same times, in shuffled rows."""
    frame = pd.concat([pd.DataFrame({"g": g, "t": times, "step": STEPS}) for g in "abcd"])
    frame = frame.reset_index(drop=True).sample(frac=1, random_state=0)
    return frame.assign(y=np.sin(np.arange(len(frame))))


def every(offset, start="2001-01-01"):
    return pd.date_range(start, periods=10, freq=offset)[STEPS]


@pytest.mark.parametrize(
    ("times", "unit", "size"),
    [
        (1990 + 5 * STEPS, "1 unit of t", 5),
        (0.1 + STEPS, "1 unit of t", 1),
        (STEPS / 4, "1 unit of t", 0.25),
        (2**62 + STEPS, "1 unit of t", 1),
        (pd.array(STEPS, "Int8"), "1 unit of t", 1),
        (pd.Categorical(STEPS), "1 unit of t", 1),
        (every(pd.offsets.YearBegin()), "1 year", 1),
        (every(pd.offsets.YearEnd(5)), "1 year", 5),
        (every(pd.offsets.QuarterEnd()), "1 quarter", 1),
        (every(pd.offsets.MonthEnd()), "1 month", 1),
        (every(pd.offsets.BMonthEnd()), "1 month", 1),
        (every(pd.offsets.MonthBegin(), OSLO), "1 month", 1),
        (every(pd.offsets.MonthBegin()).date, "1 month", 1),
        (every(pd.offsets.Week(4)), "1 week", 4),
        (every(pd.DateOffset(days=1), OSLO), "1 day", 1),
        (every(datetime.timedelta(hours=36)), "1 day", 1.5),
        (every(datetime.timedelta(hours=8), OSLO), "1 hour", 8),
        (every(datetime.timedelta(minutes=15)).as_unit("s"), "1 minute", 15),
        (pd.to_timedelta(STEPS, unit="D"), "1 day", 1),
        (pd.period_range("2001Q3", periods=10, freq="Q")[STEPS], "1 quarter", 1),
        (pd.period_range("2001-01", periods=10, freq="2M")[STEPS], "2 months", 1),
    ],
)
def test_distances_are_in_the_natural_unit(times, unit, size):
    data = panel(times)
    design = ms.ols("y ~ 1", data, "g", ar1="t")._design
    serial = design.schema.ar1
    assert (serial.unit, serial.is_whole, serial.series) == (unit, size % 1 == 0, "g")
    assert_allclose(design.rows.times, size * data.step.iloc[design.positions])
    assert_array_equal(design.rows.series, design.rows.repeat(design.rows.groups))
    new = data[(data.g == "a") & data.step.isin([0, 4])]
    added = newdata.design_like(design.schema, new)
    assert_allclose(added.rows.times, size * new.step.iloc[added.positions])
    lone = newdata.design_like(design.schema, new[:1])
    assert_array_equal(lone.rows.times, [0])


def test_a_series_is_a_level_of_the_innermost_nested_grouping():
    data = panel(STEPS).assign(top=lambda d: d.g < "c", row=np.arange(24))
    formula = "y ~ (1 | top/g) + (1 | top:t) + (1 | row) + (1 | t)"
    design = ms.ols(formula, data, ar1="t")._design
    assert design.schema.ar1.series == "top:g"
    assert_array_equal(design.rows.series, design.rows.effects[1].codes)
    assert ms.ols("y ~ (1 | top)", data, "g", ar1="t")._schema.ar1.series == "g"


def test_missing_times_are_dropped_and_counted():
    data = panel(every(pd.offsets.MonthEnd()))
    data["t"] = data.t.mask(data.step == 2)
    assert ms.glm("y ~ 1", data, "g", ar1="t")._schema.dropped_rows == {"missing t": 4}


def test_two_rows_at_one_time_are_named():
    data = panel(STEPS + 1990)
    data.loc[8, "t"] = 1991
    with pytest.raises(ms.MolarError, match=r"g 'b' has 2 rows at t 1991.*labels (7, 8|8, 7)"):
        ms.ols("y ~ 1", data, "g", ar1="t")


def test_what_cannot_take_ar1_names_the_alternative():
    data = panel(STEPS)
    for message, arguments in {
        "cov_type='cluster'": {"family": families.Poisson()},
        r"Survey\(clusters": {"survey": ms.Survey(weights="step")},
        "var_weights": {"freq_weights": "step"},
        r"compute\(\)": {"data": dd.from_pandas(data, npartitions=2)},
        "name of the column": {"ar1": data.t},
        "needs the column 'when'": {"ar1": "when"},
        "pd.to_datetime": {"data": data.astype({"t": str})},
        "has one row": {"data": data[data.t == 0]},
    }.items():
        with pytest.raises(ms.MolarError, match=message):
            ms.glm("step ~ 1", **{"data": data, "groups": "g", "ar1": "t"} | arguments)
