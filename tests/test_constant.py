"""Columns that span a constant give the fit with an intercept, in other coordinates."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import cell_means, term_tests

import molarstats as ms

METHODS = ["molar", "adaptive", "mixed"]
PAIRS = [
    ("0 + f + x", "f + x"),
    ("0 + f + f:x", "f + f:x"),
    ("0 + arm + x", "arm + x"),
    ("0 + bs(x, df=4, include_intercept=True)", "bs(x, df=3)"),
    ("0 + a + b + c", "b + c"),
    ("0 + f + year + I(year ** 2)", "f + year + I(year ** 2)"),
]


def make_rows(seed=0):
    """`arm` is a property of the groups, a, b and c are shares, and one group differs in f."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(12), rng.integers(30, 50, 12))
    rows = pd.DataFrame(rng.dirichlet([2, 2, 2], len(g)), columns=list("abc"))
    rows = rows.assign(
        g=g,
        f=np.array(list("uvw"))[np.arange(len(g)) % 3],
        arm=np.array(list("pqr"))[g % 3],
        x=rng.normal(1, 1, len(g)),
        year=rng.integers(1990, 2020, len(g)),
        w=rng.uniform(0.5, 2, len(g)),
    )
    level, slope = rng.normal(size=(2, 12))[:, g]
    mean = 1 + 0.5 * level + 0.2 * slope * rows.x + (rows.f == "v") * (0.3 + 1.5 * (g == 3))
    return rows.assign(y=mean + 0.5 * rng.normal(size=len(g)), k=rng.poisson(np.exp(mean)))


ROWS = make_rows()


def assert_same_fit(found, expected, rows=ROWS):
    close = {"rtol": 1e-4, "atol": 1e-5}
    frames = [fit.get_prediction(rows).summary_frame() for fit in (found, expected)]
    assert_allclose(*frames, **close)
    assert_allclose(found.levels, expected.levels, **close)
    assert_allclose(found.icc, expected.icc, **close)
    tables = [fit.variance_components().loc["level"] for fit in (found, expected)]
    assert_allclose(*tables, **close)
    assert_allclose(*(fit.level_table().iloc[:, :4] for fit in (found, expected)), **close)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.integers(0, 10_000),
    st.sampled_from(PAIRS),
    st.sampled_from(METHODS),
    st.sampled_from([None, "level", "diagonal"]),
)
def test_dropping_the_intercept_changes_no_prediction(seed, pair, method, variation):
    rows = make_rows(seed)
    models = [ms.ols(f"y ~ {terms}", rows, "g", weights="w") for terms in pair]
    found, expected = (model.fit(method, variation=variation) for model in models)
    assert_same_fit(found, expected, rows)
    if method != "adaptive":
        assert_allclose(found.llf, expected.llf)


@pytest.mark.parametrize("method", METHODS)
def test_a_glm_is_the_same_fit_and_takes_new_groups_after_loading(method, tmp_path):
    old, new = ROWS.query("g != 3"), ROWS.query("g == 3")
    models = [ms.glm(f"k ~ {terms}", old, "g", family=sm.families.Poisson()) for terms in PAIRS[0]]
    found, expected = (model.fit(method) for model in models)
    found.save(tmp_path / "fit.molar")
    loaded = ms.load(tmp_path / "fit.molar")
    assert_allclose(loaded.bse, found.bse)
    with pytest.warns(ms.MolarWarning, match="not seen"):
        assert_same_fit(loaded, expected)
    assert_same_fit(loaded.add_group(new), expected.add_group(new))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_survey", [False, True])
def test_levels_count_what_crosses_the_groups_as_with_an_intercept(method, is_survey):
    rows = ROWS.assign(y=ROWS.y + np.random.default_rng(0).normal(size=30)[ROWS.year - 1990])
    bar = "" if is_survey else " + (1 | year)"
    survey = ms.Survey(clusters="year") if is_survey else None
    models = [ms.ols(f"y ~ {terms}{bar}", rows, "g", survey=survey) for terms in PAIRS[0]]
    found, expected = (model.fit(method, varying=["x"]) for model in models)
    assert_allclose(found.level_table().std_error, expected.level_table().std_error, rtol=1e-3)
    tables = [fit.variance_components().loc["level"] for fit in (found, expected)]
    assert_allclose(*tables, rtol=1e-3)


@pytest.mark.parametrize(
    "options", [{"threshold": 1.5}, {"threshold": "cv"}, {"varying": ["f"]}, {"varying": ["level"]}]
)
def test_options_mean_what_they_do_with_an_intercept(options):
    assert_same_fit(*(ms.ols(f"y ~ {terms}", ROWS, "g").fit(**options) for terms in PAIRS[0]))


def test_the_first_dummy_can_vary_alone():
    found = ms.ols("y ~ 0 + f", ROWS, "g").fit("mixed", varying=["f[u]"])
    expected = ms.ols("y ~ C(f, Treatment('v'))", ROWS, "g").fit(
        "mixed", varying=["C(f, Treatment('v'))[T.u]"]
    )
    assert_same_fit(found, expected)


def test_methods_compare_as_with_an_intercept():
    tables = [ms.compare(ms.ols(f"y ~ {t}", ROWS, "g"), ["molar", "mixed"]) for t in PAIRS[0]]
    assert_allclose(*(table.select_dtypes("float") for table in tables), atol=1e-6)


def test_arrays_partitions_and_sites_find_the_constant():
    expected = ms.ols("y ~ f + x", ROWS, "g").fit()
    exog = pd.get_dummies(ROWS.f, dtype=float).assign(x=ROWS.x)
    assert_allclose(ms.MOLAR(ROWS.y, exog, ROWS.g).fit().fittedvalues, expected.fittedvalues)
    sites = ms.from_fits({g: smf.ols("y ~ 0 + f + x", own).fit() for g, own in ROWS.groupby("g")})
    assert_allclose(sites.levels, expected.levels)
    partitions = dd.from_pandas(ROWS[["y", "a", "b", "c", "g"]], npartitions=3)
    assert_same_fit(*(ms.ols(f"y ~ {terms}", partitions, "g").fit() for terms in PAIRS[4]))


def test_columns_that_span_no_constant_have_no_level():
    rows = ROWS.assign(**{"X[0]": ROWS.x, "X[1]": ROWS.w})
    matrix = {g: sm.OLS(own.y, own[["X[0]", "X[1]"]]).fit() for g, own in rows.groupby("g")}
    model = ms.ols("y ~ 0 + a + b + f:x", ROWS, "g")
    for fit in (model.fit(), ms.from_fits(matrix)):
        assert "level" not in fit.variance_components().index
    with pytest.raises(ms.MolarError, match="Add an intercept"):
        model.fit(varying=["level"])


def test_threshold_zero_keeps_the_users_own_medians():
    fit = ms.ols("y ~ 0 + f", ROWS.query("g < 11"), "g").fit(threshold=0, fusion_weights="equal")
    means = ROWS.query("g < 11").groupby(["g", "f"]).y.mean().unstack()
    assert_allclose(fit.params, means)
    assert_allclose(fit.shared_params, means.median())


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("within", "y ~ 0 + f + f:x", {"variation": "level"}),
        ("between", "y ~ 0 + arm + x", {"variation": "full"}),
        ("counts", "count ~ 0 + f + x", {"variation": "level"}),
    ],
)
def test_mixed_agrees_with_lme4(name, formula, options):
    expected = json.loads(cell_means.ANSWERS.read_text())[name]
    estimate, error, df = np.transpose(expected["table"])

    rows = term_tests.make_rows()
    model = ms.glm(formula, rows, "g", family=sm.families.Poisson()) if name == "counts" else None
    with quietly():  # a few groups have no counts in a cell
        fit = (model or ms.ols(formula, rows, "g")).fit("mixed", **options)
    assert_allclose(fit.shared_params, estimate, atol=1e-4)
    assert_allclose(fit.shared_bse, error, rtol=2e-3)
    assert_allclose(fit.llf, expected["llf"], atol=1e-4)
    # Every cell mean varies as lme4's random intercept does.
    components = fit.variance_components().drop("level")
    assert_allclose(components["sd"].iloc[:3], expected["sd"][0], rtol=1e-3)
    assert_allclose(components.iloc[0], components.iloc[2])
    if name != "counts":
        assert_allclose([fit.t_test(row).df_denom for row in np.eye(len(df))], df, rtol=0.03)
