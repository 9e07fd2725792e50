"""The paths that only many groups, long groups or whole-number labels take."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, families, quietly
from hypothesis import given, settings
from hypothesis import strategies as st

import molarstats as ms


def shuffled_rows(sizes):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    data = pd.DataFrame(rng.normal(size=(len(groups), 3)), columns=["x", "z", "y"])
    return data.assign(g=groups, f=rng.choice(list("abcdefghijkl"), len(groups)))


@pytest.mark.parametrize("n_groups", [1200, 9000])
def test_many_small_groups_match_statsmodels(n_groups):
    data = shuffled_rows([10] * n_groups)
    result = ms.ols("y ~ x * z", data, "g").fit("hard")
    for group in range(0, n_groups, n_groups // 25):
        peer = smf.ols("y ~ x * z", data[data.g == group]).fit()
        assert_same(result.individual_params.loc[group], peer.params)
        assert_same(result.individual_bse.loc[group], peer.bse)
    alone = result.individual_params.loc[data.g].to_numpy()
    resid = data.y - (alone * np.c_[np.ones(len(data)), data.x, data.z, data.x * data.z]).sum(1)
    assert (resid * data.x).groupby(data.g).sum().abs().max() < 1e-9


def test_awkward_groups_among_many_keep_their_accuracy():
    data = shuffled_rows([20] * 200)
    data.loc[data.g == 3, "z"] = 2.0
    data.loc[data.g == 4, "z"] = 0.0
    data.loc[data.g == 5, "z"] = data.x + 1e-7 * data.z
    data.loc[data.g == 6, "y"] = 1 + data.x
    own = ms.ols("y ~ x + z", data, "g").fit("hard").individual_params
    assert own.loc[3].isna().tolist() == [True, False, True]
    assert own.loc[4].isna().tolist() == [False, False, True]
    for group in (2, 5, 6):
        peer = smf.ols("y ~ x + z", data[data.g == group]).fit(method="qr")
        assert_same(own.loc[group], peer.params, 1e-6)


@pytest.mark.parametrize("family", [families.Gaussian(), families.Binomial()])
def test_long_groups_match_statsmodels(family):
    data, formula = shuffled_rows([1300, 1300, 2000, 500]), "I(1.0 * (y > x)) ~ x * f + z"
    result = ms.glm(formula, data, "g", family).fit("hard")
    for group, rows in data.groupby("g"):
        peer = smf.glm(formula, rows, family=family).fit(tol=1e-12)
        assert_same(result.individual_params.loc[group], peer.params, 1e-6)
        assert_same(result.individual_bse.loc[group], peer.bse, 1e-6)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from([0, -5, 2**63 - 40, -(2**63)]),
    st.lists(st.integers(0, 30), min_size=2, max_size=40),
    st.booleans(),
)
def test_whole_number_labels_keep_their_values(lowest, offsets, has_outlier):
    labels = pd.Series([lowest + offset for offset in offsets] + [10**12] * has_outlier)
    data = pd.DataFrame({"g": labels, "y": np.arange(len(labels)) ** 2.0})
    with quietly():
        own = ms.ols("y ~ 1", data, "g").fit("individual").individual_params["Intercept"]
    pd.testing.assert_series_equal(own, data.groupby("g").y.mean(), check_names=False)
