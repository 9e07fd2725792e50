"""cov_params and Wald tests, against statsmodels, lmerTest and Hotelling's exact test."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import two_stage
from helpers import FORMULA, SCRIPTED_METHODS, assert_same, families, fit, links, make_data
from hypothesis import given, settings
from hypothesis import strategies as st
from reference.comparisons import ANSWERS, make_rows
from scipy import stats

import molarstats as ms

DATA = make_data()


@pytest.mark.parametrize(
    ("response", "family", "cov_type"),
    [
        ("y", None, "nonrobust"),
        ("y", None, "HC3"),
        ("binary", families.Binomial(), "nonrobust"),
        ("visits", families.Poisson(), "HC0"),
        ("positive", families.Gamma(links.Log()), "nonrobust"),
    ],
)
def test_pooled_tests_are_statsmodels(response, family, cov_type):
    formula = f"{response} ~ x * f + bs(z, df=4)"
    if family is None:
        model, peer = ms.ols(formula, DATA, "g"), smf.ols(formula, DATA).fit(cov_type=cov_type)
    else:
        model = ms.glm(formula, DATA, "g", family)
        peer = smf.glm(formula, DATA, family=family).fit(cov_type=cov_type, tol=1e-13)
    result = model.fit("pooled", cov_type=cov_type)
    assert_same(result.cov_params(), peer.cov_params(), 1e-7)
    ours, theirs = result.wald_test_terms(), peer.wald_test_terms(scalar=True).table
    assert list(ours.index) == list(theirs.index)
    assert_same(ours[["statistic", "pvalue", "df_constraint"]], theirs.iloc[:, :3], 1e-6)
    constraints = "x = 0.2, f[T.b] = 2 * f[T.c]"
    ours, theirs = result.wald_test(constraints), peer.wald_test(constraints, scalar=True)
    assert_same([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], 1e-6)


def test_a_groups_own_test_is_statsmodels(result):
    ours = result.wald_test(["f", "z"], "g2", kind="individual")
    theirs = result.group_results("g2").wald_test("f[T.b], f[T.c], z", scalar=True)
    assert_same([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue])


def test_mixed_tests_are_lmertests():
    model = ms.ols("y ~ x + f * h + arm + bs(z, df=4)", make_rows(), "g")
    test = model.fit("mixed", variation="full", varying=["x"]).wald_test("bs(z,df=4)")
    df, statistic, pvalue = json.loads(ANSWERS.read_text())["joint"]
    assert [test.statistic, test.pvalue] == pytest.approx([statistic, pvalue], rel=1e-3)
    assert test.df_denom == pytest.approx(df, rel=0.02)


def test_widely_varying_slopes_give_nearly_hotellings_test_of_the_own_fits():
    rng, groups = np.random.default_rng(3), np.repeat(np.arange(15), 40)
    x = np.tile(rng.normal(size=(40, 3)), (15, 1))
    y = (x * rng.normal(0.4, 1, (15, 3))[groups]).sum(axis=1) + 0.3 * rng.normal(size=600)
    result = ms.MOLAR(y, np.column_stack([np.ones(600), x]), groups).fit(
        threshold=np.inf, variation="full"
    )
    own = result.individual_params.to_numpy()[:, 1:]
    exact = 15 * own.mean(axis=0) @ np.linalg.solve(np.cov(own.T), own.mean(axis=0)) * 12 / (3 * 14)
    test = result.wald_test("x1, x2, x3")
    assert [test.statistic, test.df_denom] == pytest.approx([exact, 12], rel=0.06)


@pytest.mark.parametrize("method", [*SCRIPTED_METHODS, "mixed"])
def test_tests_agree_with_the_tables_also_after_load(method, tmp_path):
    result = fit(DATA, method=method)
    result.save(tmp_path / "fit.molar")
    loaded = ms.load(tmp_path / "fit.molar")
    assert_same(np.diag(loaded.cov_params()), result.shared_bse**2)
    assert_same(np.diag(loaded.cov_params("g1")), result.bse.loc["g1"] ** 2)
    assert_same(
        loaded.wald_test_terms().pvalue[["x", "z"]], result.shared_table().pvalue[["x", "z"]]
    )
    assert_same(loaded.wald_test_terms("g3").pvalue["z"], result.pvalues.loc["g3", "z"])
    for where in ({}, {"group": "g1", "versus": "g2"})[: 1 + (method != "pooled")]:
        assert_same(
            loaded.wald_test("x = z", **where).pvalue, result.t_test("x = z", **where).pvalue
        )


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(2, 4))
def test_a_test_does_not_depend_on_how_it_is_written(result, seed, size):
    rng = np.random.default_rng(seed)
    weights, constants = rng.normal(size=(size, 5)), rng.normal(size=size)
    mixing = rng.normal(size=(size + 1, size)) * 10.0 ** rng.integers(-4, 5, (size + 1, 1))
    one, other = (
        result.wald_test((weights, constants)),
        result.wald_test((mixing @ weights, mixing @ constants)),
    )
    assert_same([other.statistic, other.df_denom], [one.statistic, one.df_denom], 1e-6)


@pytest.mark.slow
def test_estimated_correlations_do_not_make_a_group_level_term_significant():
    rng, groups, rejected = np.random.default_rng(0), np.repeat(np.arange(10), 20), []
    for _ in range(150):
        x = np.column_stack([np.ones(200), rng.normal(size=(200, 4))])
        y = (x * rng.normal(size=(10, 5))[groups]).sum(axis=1) + rng.normal(size=200)
        result = ms.MOLAR(y, np.column_stack([x, groups % 2]), groups).fit(variation="full")
        rejected.append(result.wald_test("x5").pvalue < 0.05)
    assert np.mean(rejected) < 0.075


def test_a_factor_with_more_levels_than_groups_can_be_tested():
    rows = DATA[DATA.g < "g5"]
    rows = rows.assign(y=rows.y + 0.3 * (rows.school % 2), idle=np.arange(len(rows)) % 12)
    table = fit(rows, "y ~ x + z + f + C(school) + C(idle)").wald_test_terms()
    assert table.pvalue["C(school)"] < 0.001 and table.pvalue["C(idle)"] > 0.05
    assert table.df_constraint["C(school)"] == 11


def test_a_surveys_design_reaches_the_tests():
    rows, formula, _ = two_stage.draw(0, n_groups=6, n_schools=40, n_pupils=10)
    result = ms.ols(formula, rows, "g", survey=ms.Survey("w", clusters="school")).fit()
    own = rows[rows.g == rows.g.iloc[0]]
    peer = smf.wls(formula, own, weights=own.w).fit(
        cov_type="cluster", cov_kwds={"groups": own.school, "use_correction": False}
    )
    test = result.wald_test("x1, x2", own.g.iloc[0], kind="individual")
    wald = peer.wald_test("x1, x2", scalar=True).statistic * 239 / 240
    assert_same([test.statistic, test.df_denom], [wald / 2 * 38 / 39, 38], 1e-6)
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic, 2, 38))


def test_a_singular_covariance_is_named_and_still_gives_a_test():
    rows, formula, _ = two_stage.draw(1, n_groups=6, n_schools=4, n_pupils=60)
    result = ms.ols(formula, rows, "g", survey=two_stage.BY_CLUSTERS).fit()
    group = rows.g.iloc[0]
    with pytest.warns(ms.MolarWarning, match="3 constraints has rank 2"):
        test = result.wald_test("x1, x2, x3", group, kind="individual")
    assert 1e-4 < test.pvalue < 1 and test.df_denom <= 4
    assert result.wald_test("x1, x2, x3", group).pvalue < 0.5
    assert np.isfinite(result.get_margeff(by_group=True)).all(axis=None)
    assert np.isfinite(result.sample_params(3, 0)).all()


def test_aliased_columns_are_left_out_of_their_term():
    with pytest.warns(ms.MolarWarning, match="aliased"):
        table = fit(DATA.assign(c=DATA.f == "c"), "y ~ c + f + x").wald_test_terms()
    assert table.df_constraint.to_dict() == {"Intercept": 1, "c": 1, "f": 1, "x": 1}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.wald_test("x = 0, 2 * x = 1"), "contradict"),
        (lambda r: r.wald_test(np.zeros((1, 5))), "no coefficient"),
        (lambda r: r.wald_test(np.full((1, 5), np.nan)), "not finite"),
        (lambda r: r.wald_test(np.eye(3)), "cannot be read"),
        (lambda r: r.wald_test(None), "cannot be read"),
        (lambda r: r.wald_test("ff"), "Did you mean 'f'"),
        (lambda r: r.cov_params("g11"), "Did you mean 'g1'"),
        (lambda r: fit(DATA, FORMULA, "lasso").wald_test_terms(), "no calibrated"),
    ],
)
def test_bad_constraints_are_refused(result, call, message):
    with pytest.raises(ms.MolarError, match=message):
        call(result)


def test_cov_params_is_labelled(result):
    pd.testing.assert_index_equal(result.cov_params().columns, result.params.columns)
