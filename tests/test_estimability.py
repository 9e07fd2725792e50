"""Groups that cannot estimate everything alone."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LASSO_METHODS, SCRIPTED_METHODS, assert_same, families, fit, quietly
from hypothesis import given
from hypothesis import strategies as st

import molarstats as ms


def lacking(result, label):
    return list(result.params.columns[result.individual_params.loc[label].isna()])


@pytest.fixture
def awkward(data):
    data = data[
        ~((data.g == "g2") & (data.f == "c")) & ~((data.g == "g3") & (data.f == "a"))
    ].copy()
    data.loc[data.g == "g4", "z"] = 2.0
    return data[(data.g != "g5") | (data.groupby("g").cumcount() < 2)]


@pytest.mark.parametrize("method", SCRIPTED_METHODS + LASSO_METHODS)
def test_cells_that_are_not_estimable_get_finite_estimates(awkward, method):
    result = fit(awkward, method=method)
    assert lacking(result, "g2") == ["f[T.c]"]
    assert lacking(result, "g3") == ["Intercept", "f[T.b]", "f[T.c]"]
    assert lacking(result, "g4") == ["Intercept", "z"]
    assert {"x", "z"} <= set(lacking(result, "g5"))
    assert np.isfinite(result.params).all(axis=None)
    assert "Not estimable" in str(result.summary())
    peer = smf.ols("y ~ x + z + f", awkward[awkward.g == "g3"]).fit()
    assert_same(result.individual_bse.loc["g3", ["x", "z"]], peer.bse[["x", "z"]])


def test_only_estimable_cells_vote(awkward):
    result = ms.ols("y ~ x + z + f", awkward, "g").fit("hard", fusion_weights="equal")
    assert_same(result.shared_params, result.individual_params.median())
    assert result.params.loc["g2", "f[T.c]"] == result.shared_params["f[T.c]"]
    assert result.params.loc["g4", "z"] == result.shared_params["z"]


@pytest.mark.parametrize("method", ["molar", "hard", "adaptive", "individual"])
def test_a_group_without_the_reference_level_keeps_what_it_knows(awkward, method):
    rows = awkward.g == "g3"
    awkward.loc[rows, "y"] += 4 + 3 * (awkward.f[rows] == "c")
    assert fit(awkward, method=method).resid[rows].std() < 0.4
    assert abs(fit(awkward, method=method).resid[rows].mean()) < 0.15


def test_separate_fits_reproduce_each_groups_fitted_values(awkward):
    model = ms.ols("y ~ x + z + f", awkward, "g")
    for result in (model.fit("individual"), model.fit(threshold=0)):
        for _, rows in awkward.groupby("g"):
            with quietly():
                peer = smf.ols("y ~ x + z + f", rows).fit()
            assert_same(result.fittedvalues[rows.index], peer.fittedvalues, 1e-7)


@pytest.mark.parametrize("method", ["molar", "hard", "adaptive"])
def test_a_perfect_fit_does_not_take_over(data, method):
    rows = data.g == "g0"
    data.loc[rows, "y"] = 5 * data.x[rows]
    result = fit(data, method=method)
    assert result.shared_params["x"] == pytest.approx(0.3, abs=0.05)
    assert result.diagnostics().weight_share["g0"] < 0.2


@pytest.mark.parametrize("method", SCRIPTED_METHODS)
def test_data_without_noise(data, method):
    result = fit(data.assign(y=1 + 2 * data.x), method=method)
    assert_same(result.params["x"], np.full(8, 2.0), 1e-6)


@pytest.mark.parametrize("method", SCRIPTED_METHODS)
def test_separation_is_found_and_gets_a_moderate_estimate(data, method):
    data.loc[(data.g == "g2") & (data.f == "b"), "binary"] = 1
    data.loc[data.g == "g3", "binary"] = (data.x[data.g == "g3"] > 1).astype(int)
    data.loc[data.g == "g4", "binary"] = 0
    with pytest.warns(ms.MolarWarning, match="3 groups separated"):
        result = ms.glm("binary ~ x + f", data, "g", families.Binomial()).fit(method)
    assert lacking(result, "g2") == ["f[T.b]"]
    assert len(lacking(result, "g3")) == len(lacking(result, "g4")) == 4
    assert list(result.diagnostics().query("separated").index) == ["g2", "g3", "g4"]
    assert result.converged
    assert result.params.abs().max(axis=None) < 15
    rest = smf.logit("binary ~ x + f", data[(data.g == "g2") & (data.f != "b")]).fit(disp=0)
    assert_same(result.individual_params.loc["g2", "x"], rest.params["x"], 1e-6)


@pytest.mark.filterwarnings("ignore:.*separated")
def test_robust_errors_of_a_separated_group_come_from_its_other_rows(data):
    empty = (data.g == "g2") & (data.f == "a")
    data.loc[empty, "visits"] = 0
    result = ms.glm("visits ~ x + f", data, "g", families.Poisson()).fit(cov_type="HC0")
    rest = smf.poisson("visits ~ x + f", data[(data.g == "g2") & ~empty])
    assert_same(
        result.individual_bse.loc["g2", "x"], rest.fit(disp=0, cov_type="HC0").bse["x"], 1e-6
    )


def test_zero_counts_in_a_level_are_separation(data):
    data.loc[(data.g == "g2") & (data.f == "c"), "visits"] = 0
    with pytest.warns(ms.MolarWarning, match="separated"):
        result = ms.glm("visits ~ x + f", data, "g", families.Poisson()).fit()
    assert lacking(result, "g2") == ["f[T.c]"]


@pytest.mark.parametrize("method", ["molar", "hard", "adaptive"])
def test_separation_in_all_groups_together_warns(data, method):
    data.loc[data.f == "b", "binary"] = 1
    with pytest.warns(ms.MolarWarning) as caught:
        ms.glm("binary ~ x + f", data, "g", families.Binomial()).fit(method)
    assert any("together are separated on 'f[T.b]'" in str(w.message) for w in caught)


@pytest.mark.parametrize("method", ["molar", "adaptive"])
def test_a_term_constant_within_groups_is_estimated_between_them(method):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(60), 20)
    sector, x, level = g % 2, rng.normal(size=1200), rng.normal(size=60)
    y = 2 * sector + x + level[g] + rng.normal(size=1200)
    data = {"y": y, "x": x, "sector": sector, "g": g}
    result = ms.ols("y ~ x + sector", data, "g").fit(method)
    peer = smf.mixedlm("y ~ x + sector", pd.DataFrame(data), groups=g).fit()
    assert result.individual_params["sector"].isna().all()
    assert result.shared_params["sector"] == pytest.approx(peer.params["sector"], abs=0.03)
    assert result.shared_bse["sector"] == pytest.approx(peer.bse["sector"], rel=0.1)


@given(st.integers(0, 10_000), st.integers(1, 7))
def test_estimable_means_that_dropping_the_column_loses_rank(seed, n_rows):
    rng = np.random.default_rng(seed)
    exog = np.vstack([rng.integers(0, 2, (n_rows, 4)), rng.normal(size=(12, 4))])
    groups = np.repeat([0, 1], [n_rows, 12])
    result = ms.MOLAR(rng.normal(size=len(exog)), exog * [1, 1e6, 1e-6, 1], groups).fit("hard")
    own, rank = exog[:n_rows], np.linalg.matrix_rank
    expected = [rank(np.delete(own, k, axis=1)) < rank(own) for k in range(4)]
    assert result.individual_params.loc[0].notna().tolist() == expected


@pytest.mark.parametrize("cell", [("a", 1), ("b", 2), ("c", 4)])
@pytest.mark.parametrize("coding", ["f * C(k)", "C(f, Sum) * C(k, Poly)", "0 + f:C(k)"])
def test_a_combination_that_no_row_has_is_not_predicted(data, cell, coding, tmp_path):
    empty = (data.f == cell[0]) & (data.k == cell[1])
    with quietly():
        result = fit(data[~empty], f"y ~ x + {coding}")
    result.save(tmp_path / "fit")
    for each in (result, ms.load(tmp_path / "fit")):
        with pytest.warns(ms.MolarWarning, match=f"not estimable in {empty.sum()} rows"):
            table = each.get_prediction(data).summary_frame()
        assert table[empty].isna().all(axis=None)
        assert_same(table["mean"][~empty], result.fittedvalues)
    with pytest.warns(ms.MolarWarning, match="not estimable in .* new rows"):
        result.add_group(data.assign(g="new"))


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("survey", [None, ms.Survey(weights="w")])
def test_surveys_and_partitions_find_the_empty_cell_too(data, survey, is_lazy):
    empty = (data.f == "a") & (data.k == 1)
    rows = dd.from_pandas(data[~empty], npartitions=2) if is_lazy else data[~empty]
    with quietly():
        predicted = fit(rows, "y ~ f * C(k)", survey=survey).predict(data)
    assert predicted.isna().equals(empty)


def test_a_lasso_warns_of_an_empty_cell_and_keeps_its_value(data):
    empty = (data.f == "b") & (data.k == 2)
    result = fit(data[~empty], "y ~ f * C(k)", "lasso")
    with pytest.warns(ms.MolarWarning, match="not estimable.*penalty"):
        assert result.predict(data).notna().all()


@given(st.integers(0, 10_000))
def test_a_row_is_predicted_if_it_adds_no_rank(seed):
    rng = np.random.default_rng(seed)
    exog = rng.integers(0, 3, (30, 3)) @ rng.integers(-1, 2, (3, 5))
    new = np.vstack([exog[:4] - 50 * exog[4:8], exog[:4] + rng.integers(0, 2, (4, 5))])
    units, rank = 10.0 ** rng.integers(-6, 7, 5), np.linalg.matrix_rank
    with quietly():
        result = ms.MOLAR(rng.normal(size=30), exog * units, np.arange(30) % 2).fit("pooled")
        predicted = result.predict(new * units, groups=[0] * 8)
    assert predicted.notna().tolist() == [rank([*exog, row]) == rank(exog) for row in new]
