"""Every column of labels gets the same checks, and labels print as they were typed."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import molarstats as ms

pytestmark = pytest.mark.filterwarnings("error::molarstats.MolarWarning")

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "label"}}
ROLES = {
    "groups": lambda data: ms.ols("y ~ x", data, "label"),
    "two group columns": lambda data: ms.ols("y ~ x", data, ["g", "label"]),
    "further grouping": lambda data: ms.ols("y ~ x + (1 | label)", data, "g"),
    "inner grouping": lambda data: ms.ols("y ~ x + (1 | g/label)", data),
    "factor": lambda data: ms.ols("y ~ label", data, "g"),
    "factor in a bar": lambda data: ms.ols("y ~ x + (C(label) | g)", data),
}
UNITS = {
    "clusters": lambda data: ms.ols("y ~ x", data, "g").fit("individual", **CLUSTERED),
    "strata": lambda data: sampled(data, strata="label"),
    "survey clusters": lambda data: sampled(data, clusters="label"),
}


def sampled(data, **units):
    return ms.ols("y ~ x", data, "g", survey=ms.Survey(weights="w", **units)).fit("individual")


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    columns = {"g": np.arange(240) % 3, "label": np.repeat(list("abcdefgh"), 30), "w": 2.0}
    return pd.DataFrame(columns).assign(x=rng.normal(size=240), y=rng.normal(size=240))


def lazily(data, is_lazy):
    return dd.from_pandas(data, npartitions=2) if is_lazy else data


@pytest.mark.parametrize("dtype", [object, "string", "category", "lazy"])
@pytest.mark.parametrize("role", ROLES)
def test_a_blank_label_is_missing(data, role, dtype):
    data.loc[[3, 50, 90, 200], "label"] = [" ", "\t\n", "\u00a0", ""]
    given = lazily(data, True) if dtype == "lazy" else data.astype({"label": dtype})
    schema = ROLES[role](given)._schema
    clean = ROLES[role](data.drop([3, 50, 90, 200]))._schema
    assert sum(schema.dropped_rows.values()) == 4
    assert not schema.lost_groups
    assert (schema.columns, list(schema.labels)) == (clean.columns, list(clean.labels))
    for found, expected in zip(schema.groupings, clean.groupings, strict=True):
        assert (found.columns, list(found.labels)) == (expected.columns, list(expected.labels))
    assert data.label[3] == " "


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("role", UNITS)
def test_a_blank_cluster_or_stratum_is_missing(data, role, is_lazy):
    data.loc[3, "label"] = "  "
    with pytest.raises(ms.MolarError, match="'label' is missing in 1 row"):
        UNITS[role](lazily(data, is_lazy))
    data.loc[3, "y"] = np.nan
    expected = UNITS[role](data.assign(label=data.label.mask(data.index == 3)))
    assert_allclose(UNITS[role](lazily(data, is_lazy)).bse, expected.bse)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("role", ROLES | UNITS)
def test_stray_spaces_and_case_draw_a_warning(data, role, is_lazy):
    data["label"] = data.label.replace({"h": "A "})
    with pytest.warns(ms.MolarWarning, match="label.* differ only by case"):
        (ROLES | UNITS)[role](lazily(data, is_lazy))


def test_a_blank_in_a_new_row_is_missing(data):
    result = ms.ols("y ~ label", data, "g").fit("pooled")
    found = result.predict({"g": [0, 0, " "], "label": ["a", " ", "a"]})
    assert list(found.isna()) == [False, True, True]


def test_numpys_numbers_print_as_typed(data):
    lost = data.assign(y=data.y.mask((data.g == 2) & (data.label == "a")))
    with pytest.warns(ms.MolarWarning, match=re.escape("(2, 'a')")):
        ms.ols("y ~ x", lost, ["g", "label"])
    model = ms.ols("y ~ C(w, levels=np.arange(1.0, 3.0))", data, "g")
    assert model.exog_names[1].endswith("[T.2.0]")


@pytest.mark.parametrize("name", ["age (years)", "age(years)", "cost+tax", "km/h", "% up"])
@pytest.mark.parametrize("formula", ["y ~ x + {}", "{} ~ x", "y ~ x + ({} | label)"])
def test_an_odd_name_gets_the_hint_to_quote_it(data, formula, name):
    with pytest.raises(ms.MolarError, match=re.escape(f"Q({name!r})")):
        ms.ols(formula.format(name), data.assign(**{name: data.x}), "g")
