"""Which groups are outlying, which differ, and whether any do: against known truths."""

import sys
from dataclasses import replace
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LASSO_METHODS, SCRIPTED_METHODS, assert_same, families, fit, make_data, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats
from statsmodels.stats.multitest import multipletests

import molarstats as ms
from molarstats.inference.calibration import clear_kurtosis
from molarstats.inference.deviations import Estimates, qvalues_by_term
from molarstats.inference.outliers import expectations

DATA = make_data()


def grouped(seed=0, n_groups=30, n_rows=40):
    """Levels and the slope of x vary. `arm` and `dose` describe whole groups."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n_groups), n_rows)
    rows = pd.DataFrame(rng.normal(size=(len(g), 2)), columns=["x", "z"]).assign(g=g, arm=g % 2)
    level, slope, dose = rng.normal(0, [[0.5], [0.15], [1]], (3, n_groups))[:, g]
    return rows.assign(dose=dose, y=level + (1 + slope) * rows.x + rng.normal(size=len(g)))


def named(table):
    return table.index[table.reject].tolist()


def test_the_table_holds_own_estimates_and_two_families():
    rows = grouped().eval("y = y + 2 * x * (g == 7) + 5 * (g == 11)")
    result = fit(rows, "y ~ x + z")
    table = result.outlier_test()
    assert named(table) == [(7, "x"), (11, "level")]
    assert table.loc[0].index.tolist() == ["x", "z", "level"]
    assert_same(table.estimate.unstack()[["x", "z"]], result.individual_params[["x", "z"]])
    is_level = table.index.get_level_values("term") == "level"
    for family in (table[is_level], table[~is_level]):
        assert_same(family.qvalue, multipletests(family.pvalue, method="fdr_bh")[1])
    assert (table.lower.notna() == table.reject).all()
    found, own = table.loc[(7, "x")], smf.ols("y ~ x + z", rows[rows.g == 7]).fit()
    assert_same(found[["lower", "upper"]], own.conf_int(0.05 / 60).loc["x"], 0.03)
    assert found.expected == pytest.approx(1.0, abs=0.1)


def test_without_noise_a_pvalue_is_nearly_that_of_a_deleted_residual():
    values = stats.norm.ppf((np.arange(200) + 0.5) / 200)
    term = Estimates(values, np.full(200, 1e-4), np.full(200, 1e9), np.ones((200, 1)))
    [found] = expectations([term])
    peer = smf.ols("y ~ 1", pd.DataFrame({"y": values})).fit().outlier_test().unadj_p
    np.testing.assert_allclose(found.pvalue(found.difference), peer, rtol=0.1, atol=1e-3)
    assert_same(found.pvalue(found.reach(0.05)), np.full(200, 0.05), 1e-4)


def test_a_gross_outlier_does_not_hide_a_plain_one():
    rows = grouped().eval("y = y + x * (1e8 * (g == 3) + 1.8 * (g == 7))")
    table = fit(rows, "y ~ x + z", "individual").outlier_test()
    assert named(table.drop("level", level="term")) == [(3, "x"), (7, "x")]


def with_wild_row():
    """Group 3 has one wild response at a far value of x. Group 7 has a slope of its own."""
    rows = grouped().eval("y = y + 2 * x * (g == 7)")
    rows.loc[120, ["x", "y"]] = 12.0, 50.0
    return rows.assign(t=np.arange(len(rows)) % 40)


@pytest.mark.parametrize("options", [{}, {"ar1": "t"}, {"weights": np.tile([1.0, 1.2], 600)}])
def test_a_wild_row_at_a_far_value_is_no_outlying_slope(options):
    result = ms.ols("y ~ x + z", with_wild_row(), "g", **options).fit()
    assert named(result.outlier_test().drop("level", level="term")) == [(7, "x")]
    assert named(result.outlier_test(by="group")) == [7]
    assert result.deviation_test().pvalue[3, "x"] > 0.001  # its plain t is 9.6


@pytest.mark.parametrize("bar", ["(1 | t)", "(1 | g:part)"])
def test_further_groupings_allow_for_a_wild_row(bar):
    rows = with_wild_row().eval("part = t % 4")
    result = fit(rows, f"y ~ x + z + {bar}")
    assert named(result.outlier_test().drop("level", level="term")) == [(7, "x")]


def test_an_added_group_is_tested_as_if_it_had_been_there():
    rows = with_wild_row()
    added = fit(rows[rows.g != 3], "y ~ x + z").add_group(rows[rows.g == 3])
    found, expected = (each.outlier_test().pvalue for each in (added, fit(rows, "y ~ x + z")))
    assert_same(found.drop("level", level="term"), expected.drop("level", level="term"), 1e-6)


def test_every_sandwich_over_rows_is_tested_by_the_jackknife():
    rows = with_wild_row()
    expected = ms.ols("y ~ x + z", rows, "g").fit(cov_type="HC3").outlier_test()
    for data, name in ((rows, "HC0"), (dd.from_pandas(rows, npartitions=4), "HC1")):
        found = ms.ols("y ~ x + z", data, "g").fit(cov_type=name).outlier_test()
        assert_same(found.pvalue, expected.pvalue, 1e-6)


def test_a_group_estimates_no_more_terms_than_it_has_rows():
    rows = grouped(n_groups=60, n_rows=6)
    rows = rows[(rows.g > 9) | (rows.index % 6 < 2)].assign(part=lambda d: d.index % 2)
    rows = rows.assign(item=rows.index % 7).eval("y = y + sin(g * (1 + part)) + cos(item)")
    with quietly():
        result = fit(rows, "y ~ x + z + (1 | g:part) + (1 | item)")
    assert result.individual_params.iloc[:10].isna().all(axis=None)
    assert result.outlier_test(by="group").pvalue.notna().sum() == 50


def test_a_file_keeps_the_allowance_for_wild_rows(tmp_path):
    result = loaded = fit(with_wild_row(), "y ~ x + z")
    for _ in range(2):
        loaded.save(tmp_path / "fit.molar")
        loaded = ms.load(tmp_path / "fit.molar")
        pd.testing.assert_frame_equal(loaded.outlier_test(), result.outlier_test())
        pd.testing.assert_frame_equal(loaded.deviation_test(), result.deviation_test())


def test_heavy_tails_put_a_variance_between_the_plain_one_and_hc3():
    rows = with_wild_row()
    own = [smf.ols("y ~ x + z", part).fit() for _, part in rows.groupby("g")]
    residuals = np.concatenate([each.get_influence().resid_studentized_internal for each in own])
    kurtosis = (np.mean(residuals**4) * 39 / 37 - 3) * (40 / 37) ** 2
    deleted = [np.minimum(each.get_influence().resid_press ** 2, each.ssr) for each in own]
    hc3 = np.array([e.model.pinv_wexog[1] ** 2 @ d for e, d in zip(own, deleted, strict=True)])
    plain = np.array([each.bse["x"] ** 2 for each in own])
    usual = max(np.median(hc3 / plain), 1)
    expected = (kurtosis * hc3[3] / usual + 2 * plain[3]) / (kurtosis + 2)
    found = fit(rows, "y ~ x + z").deviation_test().std_error[3, "x"]
    assert found**2 == pytest.approx(expected, rel=2e-3)  # the others' mean adds a little
    assert clear_kurtosis(fit(grouped(), "y ~ x + z")._estimation.tested) == 0


def test_frequencies_give_the_tails_of_repeated_rows():
    rows = with_wild_row().assign(n=np.tile([1, 3], 600))
    counted = ms.glm("y ~ x + z", rows, "g", families.Gaussian(), freq_weights="n").fit()
    repeated = fit(rows.loc[rows.index.repeat(rows.n)], "y ~ x + z")
    assert_same(counted.outlier_test().pvalue, repeated.outlier_test().pvalue, 1e-6)


def test_a_sites_standard_errors_count_as_estimated():
    own = fit(grouped(n_rows=8), "y ~ x + z", "individual")
    sites = ms.from_estimates(own.individual_params, own.individual_bse, nobs=8)
    found, expected = (each.deviation_test().xs("z", level="term") for each in (sites, own))
    assert_same(found.pvalue, expected.pvalue, 1e-6)
    level = sites.deviation_test().xs("level", level="term")
    assert_same(level.pvalue, 2 * stats.t.sf(np.abs(level.difference) / level.std_error, 5))


def test_a_variance_that_is_tiny_by_chance_does_not_decide_the_others_mean():
    rows = grouped(n_groups=100, n_rows=4)
    rows.loc[:3, "y"] = 0.5 * rows.z[:4] + [1e-3, 0, 0, 0]
    result = fit(rows, "y ~ x + z", "individual")
    differences = result.deviation_test().difference.xs("z", level="term")
    assert np.abs(result.individual_params.z - differences).max() < 0.2  # the true slope is 0


def test_clear_overdispersion_does_not_pass_for_differences():
    rng, rows = np.random.default_rng(1), grouped()
    rows["y"] = rng.poisson(8 * rng.gamma(2, 0.5, len(rows)))
    result = ms.glm("y ~ x + z", rows, "g", families.Poisson()).fit("individual")
    without_rows = ms.MOLARResults(replace(result._estimation, design=None))  # as from format 2
    for each in (result, without_rows):
        assert not each.deviation_test().reject.any()
        assert each.heterogeneity_test().pvalue.min() > 0.01


def test_a_level_with_few_events_has_about_poissons_tail():
    events = np.r_[7, np.resize([1, 2, 3], 300)]
    rows = pd.DataFrame({"g": np.arange(301), "y": events})
    result = ms.glm("y ~ 1", rows, "g", families.Poisson()).fit("pooled")
    exact = 2 * stats.poisson.sf(6, 2) - stats.poisson.pmf(7, 2)  # mid-p; the normal's is 0.0004
    assert result.deviation_test().pvalue[0, "level"] == pytest.approx(exact, rel=0.35)


def test_the_answer_is_the_same_under_every_method_and_after_loading(tmp_path):
    expected = fit(DATA, "y ~ x * z + f").outlier_test()
    for method in (*SCRIPTED_METHODS[1:], "mixed", LASSO_METHODS[0]):
        fit(DATA, "y ~ x * z + f", method).save(tmp_path / "fit.molar")
        pd.testing.assert_frame_equal(ms.load(tmp_path / "fit.molar").outlier_test(), expected)


@settings(max_examples=32)
@given(
    st.sampled_from(["y ~ x + z", "y ~ x * z", "y ~ x + I(x**2)", "y ~ x * dose + z"]),
    st.sampled_from(["nonrobust", "HC1", "cluster", "survey"]),
    st.sampled_from([-30.0, 2000.0]),
    st.sampled_from([-1e-3, 1e4]),
)
def test_origins_units_and_labels_do_not_matter(formula, cov_type, origin, unit):
    rows = grouped(n_groups=12).eval("y = y + 2 * x * (g == 7)")
    moved = rows.assign(g=11 - rows.g, y=3 * rows.y + origin)
    moved[["x", "z", "dose"]] = unit * (rows[["x", "z", "dose"]] + origin)
    clusters = np.arange(len(rows)) // 2
    survey = ms.Survey(clusters=clusters) if cov_type == "survey" else None
    options = {} if survey else {"cov_type": cov_type}
    options |= {"cov_kwds": {"groups": clusters}} if cov_type == "cluster" else {}
    first, second = (
        ms.ols(formula, each, "g", survey=survey).fit("individual", **options)
        for each in (rows, moved)
    )
    assert_same(
        first.outlier_test().pvalue.unstack(), second.outlier_test().pvalue.unstack()[::-1], 1e-4
    )
    by_group = [result.outlier_test(by="group").pvalue for result in (first, second)]
    assert_same(by_group[0], by_group[1][::-1], 1e-4)


def test_estimates_from_sites_give_the_answer_from_rows():
    own = {label: smf.ols("y ~ x + z", part).fit() for label, part in DATA.groupby("g")}
    expected = fit(DATA, "y ~ x + z").outlier_test()
    pd.testing.assert_frame_equal(ms.from_fits(own).outlier_test(), expected, rtol=1e-5)


def test_a_glm_and_a_survey_find_the_odd_slope():
    counts = ms.glm("visits ~ x + z", DATA, "g", families.Poisson())
    survey = ms.ols("y ~ x + z", DATA, "g", survey=ms.Survey("w", clusters="school", strata="g"))
    for result in (counts.fit(), counts.fit(cov_type="HC0"), survey.fit()):
        assert named(result.outlier_test().drop("level", level="term")) == [("g1", "x")]


def test_a_group_a_little_off_in_many_terms_is_found():
    rng, g = np.random.default_rng(0), np.arange(2400) // 60
    x = np.column_stack([np.ones(2400), rng.normal(size=(2400, 12))])
    y = x[:, 1:].sum(axis=1) * (1 + 2.4 / np.sqrt(46) * (g == 5)) + rng.normal(size=2400)
    table = ms.MOLAR(y, x, g).fit("individual").outlier_test(by="group")
    assert named(table) == [5]
    assert (table.df == 12).all()


@pytest.mark.parametrize("formula", ["y ~ x * arm", "y ~ C(arm, Sum) * x", "y ~ x * I(arm + 5)"])
def test_a_slope_is_held_against_its_own_arm(formula):
    """Group 7 is treated but has the slope of the controls."""
    rows = grouped().eval("y = y + 2 * x * arm * (g != 7) + 4 * arm")
    result = fit(rows, formula)
    assert named(result.outlier_test()) == [(7, "x")]
    own = pd.Series({g: smf.ols("y ~ x", part).fit().params["x"] for g, part in rows.groupby("g")})
    tests = result.deviation_test().xs("x", level="term")
    assert tests.pvalue.idxmin() == 7
    np.testing.assert_allclose(own - tests.difference, 1 + 2 * (own.index % 2), atol=0.15)
    forest = {line.get_label(): line.get_xdata() for line in result.plot_forest("x").axes[0].lines}
    assert_same(np.sort(forest["own estimate"]), np.sort(own))
    assert_same(np.unique(np.round(forest["shared value"])), [1, 3])
    axes = result.plot_outliers("x").axes[0]
    assert [(text.get_text(), text.xy[1]) for text in axes.texts] == [("7", pytest.approx(own[7]))]
    column = result.params.columns.get_loc("x") + 1  # after the level and a gap
    assert not np.ma.is_masked(result.plot_deviations().axes[0].images[0].get_array()[:, column])
    pyplot.close("all")


def test_a_level_is_on_the_scale_of_the_fitted_ones():
    rows = grouped().eval("y = y + 2 * x * arm + 4 * arm").eval("x = x + 2000")
    result = fit(rows, "y ~ x * arm")
    found = result.outlier_test().estimate.xs("level", level="term")
    np.testing.assert_allclose(found, result.levels, atol=0.2)


def test_levels_are_tested_where_no_group_can_fit_its_slopes():
    rows = grouped(n_groups=60, n_rows=2).eval("y = y + 15 * (g == 4)")
    assert named(fit(rows, "y ~ x + z").outlier_test()) == [(4, "level")]


def test_what_cannot_be_tested_is_said():
    few = fit(DATA[DATA.g < "g2"], "y ~ x")
    truth = ms.simulate.regression(5, 8, 30, 1, seed=0)
    for result in (few, ms.MOLAR(truth.endog, truth.exog, truth.groups).fit("lasso")):
        with pytest.warns(ms.MolarWarning, match="three or more groups"):
            assert not result.outlier_test().reject.any()
        assert "Nothing could be tested" in result.summary().notes[0]
        with pytest.raises(ms.MolarError, match="three or more groups"):
            result.plot_outliers()
    lacking = fit(DATA[(DATA.g != "g3") | (DATA.f != "c")])
    assert lacking.outlier_test().pvalue.isna().sum() == 1
    assert "own estimates: 1 cell" in lacking.summary().notes[0]
    with pytest.raises(ms.MolarError, match="Did you mean 'group'"):
        lacking.outlier_test(by="groups")
    with pytest.raises(ms.MolarError, match="fdr"):
        lacking.outlier_test(5)


def test_thousands_of_groups_are_judged_from_a_part_of_them():
    rows = grouped(n_groups=3000, n_rows=12).eval("y = y + 4 * x * (g == 7)")
    table = fit(rows, "y ~ x", "individual").outlier_test().xs("x", level="term")
    assert named(table) == [7]
    assert 0.03 < np.mean(table.pvalue < 0.05) < 0.06


def test_a_difference_is_from_the_weighted_mean_of_the_others():
    result = fit(DATA, "y ~ x + z")
    own, weights = result.individual_params.z, result.individual_bse.z**-2
    found = result.deviation_test().loc[("g0", "z")]
    assert_same(found.difference, own["g0"] - np.average(own[1:], weights=weights[1:]))
    assert_same(found.std_error**2, 1 / weights["g0"] + 1 / weights[1:].sum())


@given(st.integers(0, 999), st.floats(0.01, 0.5))
def test_qvalues_by_term_follow_the_two_steps(seed, rate):
    pvalues = np.random.default_rng(seed).random((6, 4)) ** [1, 2, 4, 8]
    simes = [multipletests(column, method="fdr_bh")[1].min() for column in pvalues.T]
    chosen = multipletests(simes, rate, "fdr_bh")[0]
    within = [multipletests(column, rate * chosen.mean(), "fdr_bh")[0] for column in pvalues.T]
    assert ((qvalues_by_term(pvalues) <= rate) == (np.transpose(within) & chosen)).all()


@pytest.mark.parametrize("slopes", [0.0, 0.5])
def test_tiny_groups_give_the_true_share_of_heterogeneity(slopes):
    rng, g, t = np.random.default_rng(0), np.arange(4000) // 4, np.arange(4000) % 4
    y = rng.normal(size=1000)[g] + rng.normal(0, slopes, 1000)[g] * t + rng.normal(size=4000)
    found = ms.ols("y ~ t", {"y": y, "t": t}, g).fit("individual").heterogeneity_test().loc["t"]
    assert pytest.approx(slopes**2 / (slopes**2 + 1 / 5), abs=0.06) == found.I2
    assert found.tau == pytest.approx(slopes, abs=0.06)
    assert (found.pvalue < 0.05) == bool(slopes)


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "benchmarks")
    with quietly():
        yield __import__("outliers")
    del sys.modules["outliers"]


@pytest.mark.slow
@pytest.mark.parametrize("variation", [0.0, 1.5])
def test_power_false_discoveries_and_coverage(study, variation):
    for shift, least in ((3.0, 0.2), (4.5, 0.8)):
        design = study.Design(variation=variation, shift=shift)
        found = study.summarized([study.outlier_run(design, seed) for seed in range(100)])
        assert found["power"] >= least
        assert found["FDR"] <= 0.075
        assert found["covered"] >= 0.93


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "t(3) noise, skewed columns",
        "100 groups of 4 to 10, unequal",
        "10 groups",
        "Poisson, sparse",
    ],
)
def test_ordinary_groups_are_rarely_named(study, name):
    runs = [study.outlier_run(study.ERRORS[name], seed) for seed in range(200)]
    found = study.summarized(runs)
    assert max(found["FDR"], found["level"]) <= 0.075


@pytest.mark.slow
def test_slopes_that_vary_together_do_not_make_outlying_groups(study):
    design = replace(study.Design(), variation=3.0, correlation=0.8)
    assert np.mean([study.group_run(design, seed).any() for seed in range(100)]) <= 0.075


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "12 clusters a group, survey",
        "20 clusters a group, sandwich",
        "grows with a skewed column",
        "100 groups of 6",
        "over-dispersed",
    ],
)
def test_equal_slopes_are_rarely_told_apart(study, name):
    [(_, found)] = study.size(150, name)
    assert max(found.values()) <= 0.08


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sampling weights", "lognormal", "rare events"])
def test_equal_levels_are_rarely_told_apart(study, name):
    [(_, found)] = study.levels(400, name)
    assert max(found.values()) <= 0.08
