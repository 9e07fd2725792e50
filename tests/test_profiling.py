"""Levels, their ranks and tests, the intraclass correlation, and standardised rates."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, SCRIPTED_METHODS, assert_same, families, fit, make_data, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from reference import profiling
from scipy import special, stats

import molarstats as ms
from molarstats.inference import ranks, standardization

DATA, ROWS = make_data(), profiling.make_rows()
LME4 = json.loads(profiling.ANSWERS.read_text())
pytestmark = pytest.mark.filterwarnings("ignore:.*separated")


def logistic(data=DATA, formula="binary ~ x + f", **arguments):
    return ms.glm(formula, data, "g", families.Binomial(), **arguments)


@pytest.mark.parametrize(("response", "family"), [("y", None), ("hit", families.Binomial())])
def test_levels_and_icc_match_lme4(response, family):
    formula = f"{response} ~ x"
    model = ms.ols(formula, ROWS, "g") if family is None else ms.glm(formula, ROWS, "g", family)
    result, peer = model.fit("mixed", variation="level"), LME4[response]
    table = result.level_table()
    assert_same(table.estimate, peer["levels"], 1e-3)
    assert result.icc == pytest.approx(peer["icc"], rel=2e-3)
    # lme4 takes the shared coefficients and the variance as known.
    assert (table.std_error / peer["sd"]).between(1.0, 1.2).all()
    assert table["rank"].tolist() == stats.rankdata(peer["levels"]).tolist()


def test_own_levels_are_statsmodels_predictions_at_the_means():
    table = fit(DATA, "y ~ x + z", "individual").level_table(0.1)
    peer = smf.ols("y ~ x + z", DATA[DATA.g == "g4"]).fit()
    at_means = peer.get_prediction(DATA[["x", "z"]].mean().to_frame().T).summary_frame(0.1)
    assert_same(table.loc["g4"].iloc[:4], at_means.iloc[0, :4])


def test_groups_that_cannot_differ_have_every_rank():
    table = fit(DATA, method="pooled").level_table()
    assert (table[["rank", "rank_lower", "rank_upper"]] == [1, 1, 8]).all(axis=None)


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([0.02, 0.3, 2.0]))
def test_ranks_among_many_groups_agree_with_plain_simulation(seed, noise):
    rng = np.random.default_rng(seed)
    estimate, own = rng.normal(size=1100), noise * np.exp(rng.normal(size=1100))
    rank, lower, upper = ranks.ranks(estimate, own, np.ones((1100, 1)), 0.1)
    drawn = stats.rankdata(rng.normal(estimate, own, (300, 1100)), axis=1)
    assert ((lower <= rank) & (rank <= upper)).all()
    assert 0.89 < np.mean((lower <= drawn) & (drawn <= upper)) < 0.94


def test_ranks_follow_errors_that_some_groups_share():
    shared = np.array([[5.0], [5.0], [0.0], [0.0]])
    _, lower, upper = ranks.ranks(np.arange(4.0), np.full(4, 0.01), shared, 0.05)
    assert (lower.tolist(), upper.tolist()) == ([1, 2, 1, 2], [3, 4, 3, 4])


@pytest.mark.parametrize("extra", ["", " + arm"])
def test_the_level_test_is_the_analysis_of_covariance(extra):
    rows = ROWS.eval("arm = g % 3").assign(
        y=lambda rows: rows.y - 0.6 * np.take(LME4["y"]["levels"], rows.g)
    )
    result = ms.ols(f"y ~ x{extra}", rows, "g").fit("mixed", variation="level")
    with quietly():  # no group can estimate arm alone
        found = result.heterogeneity_test().loc["level"]
    small, large = smf.ols(f"y ~ x{extra}", rows).fit(), smf.ols("y ~ x + C(g)", rows).fit()
    statistic, pvalue, df = large.compare_f_test(small)
    assert found["df"] == df
    noise = float(dict(result.summary().facts)["Residual SD"]) ** 2
    assert found["Q"] * noise / large.scale == pytest.approx(statistic * df, rel=1e-3)
    assert np.log(found["pvalue"]) == pytest.approx(np.log(pvalue), rel=0.1)


def test_at_the_pooled_fit_the_level_test_is_the_score_test():
    found = logistic().fit("pooled").heterogeneity_test().loc["level"]
    peer = smf.glm("binary ~ x + f", DATA, family=families.Binomial()).fit(tol=1e-12)
    score = peer.score_test(exog_extra=pd.get_dummies(DATA.g, dtype=float).to_numpy()[:, 1:])
    assert_same(found[["Q", "pvalue"]], np.hstack(list(score))[:2], 1e-5)


def test_slopes_that_vary_do_not_pass_for_levels():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(20):
        g = np.arange(600) % 20
        x = rng.normal(size=20)[g] + rng.normal(size=600)
        y = rng.normal(size=20)[g] * (x - x.mean()) + rng.normal(size=600)
        result = ms.ols("y ~ x", {"g": g, "x": x, "y": y}, "g").fit()
        pvalues.append(result.heterogeneity_test().loc["level", "pvalue"])
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_an_odd_level_is_found_and_drawn_even_if_it_separates():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(1500) % 30, "x": rng.normal(size=1500)})
    rows["y"] = (rng.random(1500) < special.expit(rows.x)) & (rows.g != 7)
    result = logistic(rows, "y ~ x").fit()
    tests = result.deviation_test(0.01).xs("level", level="term")
    assert tests.query("reject").index.tolist() == [7]
    axes = result.plot_funnel().axes[0]
    assert axes.texts[0].get_text() == "7"
    assert axes.texts[0].xy[1] == pytest.approx(tests.difference[7], abs=0.2)
    pyplot.close("all")


def test_a_term_called_level_keeps_its_rows():
    result = fit(DATA.eval("level = x"), "y ~ level")
    assert result.heterogeneity_test().index.tolist() == ["Intercept", "level", "group level"]
    assert result.deviation_test().index.is_unique


def test_levels_follow_a_surveys_clusters():
    rng = np.random.default_rng(0)
    school = np.arange(6000) // 20
    rows = pd.DataFrame({"g": school % 10, "school": school, "x": rng.normal(size=6000)})
    rows["y"] = rows.x + rng.normal(size=300)[school] + rng.normal(size=6000)
    naive = ms.ols("y ~ x", rows, "g").fit()
    result = ms.ols("y ~ x", rows, "g", survey=ms.Survey(clusters="school")).fit()
    assert naive.heterogeneity_test().pvalue["level"] < 1e-6
    assert result.heterogeneity_test().pvalue["level"] > 0.05
    errors = result.deviation_test().xs("level", level="term").std_error
    assert errors.mean() == pytest.approx(np.sqrt(1.05 / 30 * 10 / 9), rel=0.15)
    table = result.level_table()
    assert (table.rank_upper - table.rank_lower).min() >= 6


def test_clustered_level_tests_hold_their_size():
    rng, school, pvalues = np.random.default_rng(0), np.arange(2000) // 10, []
    for _ in range(40):
        rows = pd.DataFrame(rng.normal(size=(2000, 3)), columns=["x", "z", "w"])
        rows = rows.assign(g=school % 20, school=school)
        rows["y"] = rng.normal(size=200)[school] + rng.normal(size=2000)
        model = ms.ols("y ~ x + z + w", rows, "g")
        result = model.fit("pooled", cov_type="cluster", cov_kwds={"groups": "school"})
        pvalues.append(result.heterogeneity_test().loc["level", "pvalue"])
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def by_prediction(result, rows, weights=None):
    each = [result.predict(rows.assign(g=group)) for group in result.params.index]
    return np.average(each, axis=1, weights=weights)


@pytest.mark.parametrize("method", SCRIPTED_METHODS)
def test_rates_are_means_of_predictions(method):
    result = logistic(formula="hits + misses ~ x + f").fit(method)
    table, trials = result.standardized_rates(), DATA.hits + DATA.misses
    assert_same(table.estimate, by_prediction(result, DATA, trials))
    assert_same(table.observed, DATA.groupby("g").hits.sum())
    with quietly():
        expected = (result.predict(DATA.assign(g="new")) * trials).groupby(DATA.g).sum()
    assert_same(table.ratio, table.observed / expected)


def test_a_rates_error_is_that_of_statsmodels_average_prediction():
    table = ms.glm("visits ~ x", DATA, "g", families.Poisson(), exposure="w").fit("individual")
    table, own = table.standardized_rates(), DATA[DATA.g == "g3"]
    peer = smf.poisson("visits ~ x", own, exposure=own.w).fit(disp=0)
    mean = peer.get_prediction(DATA, exposure=DATA.w.to_numpy(), which="mean", average=True)
    found = table.loc["g3", ["estimate", "std_error"]] * DATA.w.mean()
    assert_same(found, np.hstack([mean.predicted, mean.se]), 1e-5)


def test_rates_use_a_surveys_weights_and_every_imputation(tmp_path):
    rows = DATA.assign(pv1=DATA.y + 0.1, pv2=DATA.y - 0.3).drop(columns="y")
    survey = ms.Survey(weights="w", clusters="school")
    result = fit(rows, survey=survey, imputations={"y": ["pv1", "pv2"]})
    table = result.standardized_rates()
    means = (DATA.y * DATA.w).groupby(DATA.g).sum() / DATA.groupby("g").w.sum()
    assert_same(table.observed, means - 0.1)
    weights = DATA.w / DATA.groupby("g").w.transform("mean")  # a group counts by its rows
    assert_same(table.estimate, by_prediction(result, DATA, weights))
    result.save(tmp_path / "fit.molar")
    assert_same(ms.load(tmp_path / "fit.molar").standardized_rates(rows), table)


def test_rates_for_other_rows():
    result, older = logistic().fit(), DATA[DATA.x > 1]
    assert_same(result.standardized_rates(older).observed, older.groupby("g").binary.sum())
    table = result.standardized_rates(older[["x", "f"]])
    assert_same(table.estimate, by_prediction(result, older))
    assert_same(table.ratio, result.standardized_rates().ratio)
    with pytest.warns(ms.MolarWarning, match="no rows of 1 group"):
        result.standardized_rates(DATA[DATA.g != "g0"])
    with pytest.warns(ms.MolarWarning, match="not seen"):
        result.standardized_rates(pd.concat([DATA, older.assign(g="new")]))
    with pytest.warns(ms.MolarWarning, match="Left out 1 row"):
        result.standardized_rates(DATA.assign(x=DATA.x.mask(DATA.index == 0)))


@pytest.mark.parametrize("family", [families.Binomial(), families.Poisson()])
def test_a_condensed_population_gives_nearly_the_same_rates(family, monkeypatch):
    rng, n = np.random.default_rng(0), 20_000
    columns = [np.ones(n), rng.normal(size=n), rng.exponential(size=n), rng.random(n) < 0.2]
    table, weights = np.column_stack([*columns, np.zeros(n)]), rng.dirichlet(np.ones(n))
    shared = np.array([-2.0, 1.0, 0.2, 0.5])
    params = shared + rng.normal(size=(20, 4)) * [1.0, 0.2, 0.1, 0.4]
    exact = standardization.standardized_means(family, table, weights, params)
    monkeypatch.setattr(standardization, "MOST_PAIRS", 0)
    rough = standardization.standardized_means(family, table, weights, params)
    np.testing.assert_allclose(rough[0], exact[0], rtol=3e-3)
    np.testing.assert_allclose(rough[1], exact[1], rtol=0.03, atol=2e-3)


def test_everything_but_rates_works_without_rows(result, tmp_path):
    result.save(tmp_path / "fit.molar")
    loaded = ms.load(tmp_path / "fit.molar")
    for name in ("level_table", "deviation_test"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(result, name)())
    assert loaded.icc == result.icc
    assert loaded.plot_funnel().axes[0].has_data()
    pyplot.close("all")
    with pytest.raises(ms.MolarError, match="data="):
        loaded.standardized_rates()
    assert_same(loaded.standardized_rates(DATA), result.standardized_rates())


def test_refusals_say_why():
    with pytest.raises(ms.MolarError, match="intercept"):
        fit(DATA, "y ~ 0 + x").level_table()
    with pytest.raises(ms.MolarError, match="no intraclass"):
        _ = fit(DATA, FORMULA, "hard").icc
    with pytest.raises(ms.MolarError, match="link"):
        fit(DATA).plot_funnel(exponentiate=True)
