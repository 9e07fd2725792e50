"""Marginal effects and means, against statsmodels, emmeans and differences of predictions."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import two_stage
from helpers import SCRIPTED_METHODS, assert_same, families, fit, links, make_data, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from reference.comparisons import ANSWERS, make_rows
from scipy.special import expit
from statsmodels.genmod.generalized_linear_model import GLMResults

import molarstats as ms

DATA, EMMEANS = make_data(), json.loads(ANSWERS.read_text())["means"]
DATA = DATA.assign(flag=(DATA.k > 2).astype(int), sex=np.where(DATA.school % 3, "f", "m"))
COLUMNS = ["estimate", "std_error", "lower", "upper"]


def reloaded(result, folder):
    result.save(folder / "fit.molar")
    return ms.load(folder / "fit.molar")


def slopes(result, rows, name, step=1e-6, **options):
    ends = [result.predict(rows.assign(**{name: rows[name] + s}), **options) for s in (step, -step)]
    return (ends[0] - ends[1]) / (2 * step)


@pytest.mark.skipif(not hasattr(GLMResults, "get_margeff"), reason="needs a later statsmodels")
@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize("dummy", [False, True])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("binary", families.Binomial()),
        ("binary", families.Binomial(links.Probit())),
        ("binary", families.Binomial(links.CLogLog())),
        ("visits", families.Poisson()),
    ],
)
def test_pooled_effects_are_statsmodels(response, family, at, dummy):
    formula = f"{response} ~ sex + x + z + flag"
    ours = ms.glm(formula, DATA, "g", family).fit("pooled").get_margeff(at, dummy=dummy)
    theirs = smf.glm(formula, DATA, family=family).fit(tol=1e-13).get_margeff(at, dummy=dummy)
    assert list(ours.index) == list(theirs.summary_frame().index)
    assert_same(ours, theirs.summary_frame().iloc[:, [0, 1, 3, 4, 5]], 1e-7)


@pytest.mark.parametrize("shared", [False, True])
def test_effects_are_differences_of_predictions_through_every_term(shared):
    formula = "visits ~ cr(x, df=3, constraints='center') + np.log(z) * C(f, Treatment('b')) + x:z"
    result = ms.glm(formula, DATA, "g", families.Poisson(), exposure="w").fit()
    by_row = {name: slopes(result, DATA, name, shared=shared) for name in ("x", "z")}
    at = {f: result.predict(DATA.assign(f=f), shared=shared) for f in "abc"}
    by_row = pd.DataFrame({f"C(f, Treatment('b'))[T.{f}]": at[f] - at["b"] for f in "ac"} | by_row)
    assert_same(result.get_margeff(shared=shared).estimate[by_row.columns], by_row.mean(), 1e-7)
    by_group = result.get_margeff(by_group=True, shared=shared).estimate.unstack()
    assert_same(by_group[by_row.columns], by_row.groupby(DATA.g).mean(), 1e-7)
    chosen = result.get_margeff({"z": [1, 2], "f": "c", "w": 1}, variables="x", shared=shared)
    wanted = slopes(result, DATA.assign(z=2.0, f="c", w=1.0), "x", shared=shared).mean()
    assert_same(chosen.estimate["x", 2], wanted, 1e-7)


@settings(max_examples=20)
@given(
    st.sampled_from(["np.log(w)", "w * f", "bs(w, df=4)", "I(x / w) + w:z", "np.sqrt(w) * x"]),
    st.sampled_from(
        [
            ("visits", families.Poisson(), "exposure"),
            ("visits", families.Poisson(), "offset"),
            ("binary", families.Binomial(), "offset"),
            ("y", families.Gaussian(), "offset"),
        ]
    ),
)
def test_an_offset_or_exposure_moves_with_its_variable(terms, case):
    response, family, argument = case
    result = ms.glm(f"{response} ~ {terms}", DATA, "g", family, **{argument: "w"}).fit("pooled")
    rows = DATA[DATA.w.between(0.6, 1.9)]
    wanted = slopes(result, rows, "w").mean()
    assert_same(result.get_margeff(data=rows).estimate["w"], wanted, 1e-6)


@pytest.mark.parametrize(
    ("term", "name", "ends"), [("C(k)", "k", (1, 2)), ("flag", "flag", (0, 1))]
)
def test_an_offset_also_moves_with_a_factor_or_a_dummy(term, name, ends):
    result = ms.glm(f"visits ~ {term}", DATA, "g", families.Poisson(), offset=name).fit("pooled")
    low, high = (result.predict(DATA.assign(**{name: end})) for end in ends)
    assert_same(result.get_margeff(dummy=True).estimate.iloc[0], (high - low).mean())


@settings(max_examples=30)
@given(
    st.sampled_from(
        [
            ("np.log1p(v)", lambda v: 1 / (1 + v)),
            ("np.arcsinh(v)", lambda v: 1 / np.hypot(1, v)),
            ("np.log(v + 0.01)", lambda v: 1 / (v + 0.01)),
            ("I(v / (v + 2))", lambda v: 2 / (v + 2) ** 2),
            ("I(v ** 3)", lambda v: 3 * v**2),
        ]
    ),
    st.floats(-2, 25),
    st.sampled_from([0.0, 1e-13]),
)
def test_slopes_are_right_at_and_near_zero_on_any_scale(transform, power, least):
    term, derivative = transform
    rows = DATA.assign(v=np.exp(power + 2 * DATA.x) * DATA.flag + least)
    result = fit(rows, f"y ~ {term}", "pooled")
    wanted = result.shared_params.iloc[1] * derivative(rows.v).mean()
    assert result.get_margeff().estimate["v"] == pytest.approx(wanted, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.groupby(g).transform('mean'))",
        "I(x - x.groupby(school).transform('mean')) + z",
        "x.groupby([g, school]).transform('mean') + x",
        "I(x * (g == {g}))",
        "x + I(g == {g})",
        "I(x * school.isin([{school}]))",
    ],
)
def test_a_column_of_labels_gives_the_same_whatever_its_type(term):
    codes = {"g": DATA.g.str[1].astype(int), "school": DATA.school}
    tables = []
    for label in (str, int, lambda code: 1000.0 - code**2):
        rows = DATA.assign(**{name: values.map(label) for name, values in codes.items()})
        formula = "y ~ f + " + term.format(g=repr(label(1)), school=repr(label(2)))
        result = fit(rows, formula, "pooled")
        with quietly():
            effects = result.get_margeff(), result.get_margeff("mean")
        assert not {"g", "school"} & set(effects[0].index)
        tables.append(np.vstack([t[COLUMNS] for t in (*effects, result.marginal_means("f"))]))
    assert_same(tables[1], tables[0])
    assert_same(tables[2], tables[0])


def test_a_label_is_varied_only_where_it_is_a_term():
    rows = DATA.assign(g=DATA.g.str[1].astype(int))
    result = ms.ols("y ~ x + I(g % 2) + k.map({1: 5, 2: 1, 3: 2, 4: 0})", rows, "g").fit("pooled")
    assert list(result.get_margeff().index) == ["x"]
    with pytest.raises(ms.MolarError, match="column of labels"):
        result.get_margeff(variables="g")
    result = fit(DATA, "y ~ I(2 * k) + I(x - x.groupby(k).transform('mean'))", "pooled")
    assert_same(result.get_margeff().estimate, result.shared_params.iloc[1:] * [2, 1], 1e-7)


def test_a_spline_has_a_slope_at_the_ends_of_its_range():
    rows = DATA.assign(y=DATA.x**3 + 1e-6 * DATA.y)
    result = fit(rows, "y ~ bs(x, df=5)", "pooled")
    assert_same(result.get_margeff().estimate, [3 * (rows.x**2).mean()], 1e-5)
    ends = [rows.x.min(), rows.x.max()]
    assert_same(result.get_margeff({"x": ends}).estimate, 3 * np.square(ends), 1e-4)


@settings(max_examples=10)
@given(st.floats(-6, 6), st.sampled_from([0.0, 3.0, -2000.0]))
def test_effects_follow_a_variables_units_and_ignore_its_origin(power, origin):
    unit, formula = 10.0**power, "y ~ x * f + I(x ** 2)"
    moved = fit(DATA.assign(x=(DATA.x + origin) * unit), formula, "pooled").get_margeff()[COLUMNS]
    moved.loc["x"] *= unit
    assert_same(moved, fit(DATA, formula, "pooled").get_margeff()[COLUMNS], 1e-5)


def test_a_threshold_is_a_contrast_and_a_numeric_step_is_named():
    result = fit(DATA, "y ~ x + I(k > 2)", "pooled")
    assert_same(result.get_margeff().estimate, result.shared_params.iloc[1:])
    result = fit(DATA, "y ~ k + I(1.0 * (k > 2))", "pooled")
    with pytest.warns(ms.MolarWarning, match="moves in steps"):
        assert_same(result.get_margeff().estimate, result.shared_params[["k"]])


def test_slopes_that_mean_nothing_get_a_warning():
    with pytest.warns(ms.MolarWarning, match="infinite slope"):
        fit(DATA, "y ~ np.sqrt(k - 1)", "pooled").get_margeff()
    exog = DATA[["x", "z"]].assign(**{"x:z": DATA.x * DATA.z})
    with pytest.warns(ms.MolarWarning, match="'x:z' will not move"):
        ms.MOLAR(DATA.y, exog, DATA.g).fit("pooled").get_margeff()


@pytest.mark.parametrize("method", [*SCRIPTED_METHODS, "mixed"])
def test_linear_effects_and_draws_have_the_coefficients_errors(method):
    result = fit(DATA, method=method)
    by_group = result.get_margeff(by_group=True).xs("x", level="term")
    assert_same(by_group[COLUMNS], result.tidy().query("term == 'x'")[COLUMNS])
    assert_same(result.get_margeff(shared=True)[COLUMNS], result.shared_table()[COLUMNS].iloc[1:])
    draws = result.sample_params(20_000, seed=0)
    assert np.abs((draws.mean(axis=0) - result.params) / result.bse).max(axis=None) < 0.04
    assert_same(draws.std(axis=0) / result.bse, np.ones((8, 5)), 0.02)
    spread = (draws[:, 2, 3] - draws[:, 4, 3]).std()
    assert spread == pytest.approx(result.t_test("x", "g2", "g4").sd[0], rel=0.03, abs=1e-12)
    average = (draws[:, :, 3] @ result.group_sizes.to_numpy() / result.nobs).std()
    error = result.get_margeff().std_error["x"]
    assert error in (pytest.approx(average, rel=0.03), pytest.approx(result.shared_bse["x"]))
    assert np.array_equal(result.sample_params(2, seed=1), result.sample_params(2, seed=1))


def test_the_delta_method_agrees_with_draws():
    result = ms.glm("binary ~ x", DATA, "g", families.Binomial()).fit()
    draws, x = result.sample_params(20_000, seed=0)[:, 1], DATA.x[DATA.g == "g1"].to_numpy()
    means = expit(draws[:, :1] + draws[:, 1:] * x)
    spread = (means * (1 - means) * draws[:, 1:]).mean(axis=1).std()
    assert result.get_margeff(by_group=True).std_error["g1", "x"] == pytest.approx(spread, rel=0.1)


def test_counted_rows_weigh_as_if_written_out():
    rows = DATA.loc[DATA.index.repeat(DATA.k + 2)]
    rows = rows.assign(hit=1 * (rows.groupby(level=0).cumcount() < rows.hits), one=1)
    counted = rows.groupby(["g", "x", "f", "hit"], as_index=False).one.sum()
    long, *others = (
        ms.glm(formula, data, "g", families.Binomial(), **more).fit("pooled")
        for formula, data, more in [
            ("hit ~ x * f", rows, {}),
            ("hits + misses ~ x * f", DATA, {}),
            ("hit ~ x * f", counted, {"freq_weights": "one"}),
        ]
    )
    for other, data in zip(others, (DATA, counted), strict=True):
        assert_same(other.get_margeff(), long.get_margeff(), 1e-6)
        assert_same(other.get_margeff("median", data=data), long.get_margeff("median"), 1e-6)
        assert_same(other.marginal_means("f"), long.marginal_means("f"), 1e-6)


def test_a_survey_averages_with_its_weights_and_keeps_its_errors(tmp_path):
    rows, _, _ = two_stage.draw(0, n_groups=6, n_schools=24, n_pupils=10, binary=True)
    model = ms.glm("y ~ x1 * x2", rows, "g", families.Binomial(), survey=two_stage.BY_CLUSTERS)
    result = model.fit()
    table = result.get_margeff()
    weights = rows.w / rows.groupby("g").w.transform("mean")  # a group counts by its rows
    assert_same(table.estimate["x2"], np.average(slopes(result, rows, "x2"), weights=weights), 1e-7)
    assert_same(reloaded(result, tmp_path).get_margeff(data=rows), table)
    with pytest.warns(ms.MolarWarning, match="no 'w' to weigh"):
        result.get_margeff(data=rows.drop(columns="w"))
    ignoring = ms.glm("y ~ x1 * x2", rows, "g", families.Binomial()).fit("individual")
    errors = [r.get_margeff().std_error["x2"] for r in (model.fit("individual"), ignoring)]
    assert errors[0] > 1.3 * errors[1]


def test_imputed_predictors_are_averaged_over_all_imputations():
    rows = DATA.assign(z1=DATA.z, z2=DATA.z + DATA.w).drop(columns="z")
    frames = [DATA, DATA.assign(z=DATA.z + DATA.w)]
    for data, imputations in ((rows, {"z": ["z1", "z2"]}), (DATA, frames)):
        result = ms.ols("y ~ x * z", data, "g", imputations=imputations).fit()
        wanted = np.mean([slopes(result, frame, "x") for frame in frames])
        assert_same(result.get_margeff().estimate["x"], wanted, 1e-7)


def test_arrays_give_what_the_formula_gives():
    exog, offset = sm.add_constant(DATA[["x", "z"]].to_numpy()), DATA.o.to_numpy()
    result = ms.MOLAR(DATA.visits, exog, DATA.g, families.Poisson(), offset=offset).fit()
    peer = ms.glm("visits ~ x + z", DATA, "g", families.Poisson(), offset="o").fit()
    assert_same(result.get_margeff(), peer.get_margeff())
    assert_same(
        result.marginal_means("x1", at={"x1": [0, 1], "offset": 0}),
        peer.marginal_means("x", at={"x": [0, 1], "o": 0}),
    )
    plain = ms.MOLAR(DATA.y, exog, DATA.g).fit()
    assert_same(plain.get_margeff(data=exog, groups=DATA.g.to_numpy()), plain.get_margeff())


def test_marginal_means_under_mixed_are_emmeans():
    rows = make_rows()
    wide = ms.ols("y ~ x + f * h + arm + bs(z, df=4)", rows, "g").fit(
        "mixed", variation="full", varying=["x"]
    )
    logit = ms.glm("hit ~ x * f + h", rows, "g", families.Binomial())
    with pytest.warns(ms.MolarWarning, match="separated"):
        logit = logit.fit("mixed", variation="level")
    for name, table in {
        "factor": wide.marginal_means("f"),
        "crossed": wide.marginal_means("f:h"),
        "arm": wide.marginal_means(["arm"]),
        "spline": wide.marginal_means("z", at={"z": [1.5, 3, 4.5]}),
        "proportional": wide.marginal_means("f", weights="proportional"),
        "logit": logit.marginal_means("f", at={"x": 1}),
    }.items():
        peer = np.array(EMMEANS[name])
        assert_same(table.iloc[:, :2], peer[:, :2], 1e-4)
        assert_same(table.iloc[:, 2:], peer[:, 2:], 2e-3)


def test_a_groups_means_are_its_predictions(result):
    grid = pd.DataFrame({"g": "g1", "f": list("abc"), "x": DATA.x.mean(), "z": DATA.z.mean()})
    table = result.marginal_means("f", by_group=True).loc["g1"]
    assert_same(table.iloc[:, :2], result.get_prediction(grid).summary_frame().iloc[:, :2])


def test_after_load_only_averages_need_rows(tmp_path):
    result = ms.glm("binary ~ x * f + flag + np.log(z)", DATA, "g", families.Binomial()).fit()
    loaded = reloaded(result, tmp_path)
    assert_same(loaded.marginal_means("f", at={"z": 2}), result.marginal_means("f", at={"z": 2}))
    assert_same(loaded.marginal_means("f", data=DATA), result.marginal_means("f"))
    assert_same(loaded.get_margeff(data=DATA), result.get_margeff())
    assert_same(loaded.sample_params(2, 0), result.sample_params(2, 0))
    for call in (loaded.get_margeff, loaded.marginal_means, lambda: loaded.plot_effect("x")):
        with pytest.raises(ms.MolarError, match="needs the rows.*data="):
            call()


def test_an_empty_cell_makes_only_its_own_answers_nan():
    with pytest.warns(ms.MolarWarning, match="aliased"):
        result = fit(DATA[(DATA.f != "c") | (DATA.sex != "m")], "y ~ f * sex + x")
    with pytest.warns(ms.MolarWarning, match="1 mean cannot be estimated"):
        assert result.marginal_means("f").isna().all(axis=1).tolist() == [False, False, True]
    with pytest.warns(ms.MolarWarning, match="not estimable"):
        assert list(result.get_margeff().dropna().index) == ["f[T.b]", "x"]


def test_shared_predictions_need_no_group():
    result = ms.ols("y ~ x", DATA, ["g", "sex"], offset="o").fit()
    wanted = result.shared_params["Intercept"] + result.shared_params["x"] * DATA.x + DATA.o
    for rows in (None, DATA[["x", "o"]], DATA.assign(g="new")):
        assert_same(result.predict(rows, shared=True), wanted)
    assert result.get_margeff(by_group=True).shape == (16, 5)


def test_the_plot_draws_the_means_and_keeps_labels_as_text():
    rows = DATA.assign(f=DATA.f.map({"a": "$x^$", "b": "_b", "c": "c"}))
    result = fit(rows, "y ~ bs(x, df=4) + f")
    axes = result.plot_effect("x", max_groups=3).axes[0]
    x, y = axes.lines[-1].get_data()
    assert len(axes.lines) == 4 and (x[0], x[-1]) == (rows.x.min(), rows.x.max())
    assert_same(y, result.marginal_means("x", at={"x": x}).estimate)
    for figure in (result.plot_effect("f"), result.plot_effect("x", by="f")):
        figure.canvas.draw()
    assert len(figure.axes[0].get_legend().get_texts()) == 3
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.get_margeff("means"), "Did you mean 'mean'"),
        (lambda r: r.get_margeff({"xx": 1}), "at names 'xx'.*Did you mean 'x'"),
        (lambda r: r.get_margeff({"f": "d"}), "no f level 'd'"),
        (lambda r: r.get_margeff({"x": []}), "needs values"),
        (lambda r: r.get_margeff({"x": np.inf}), "finite"),
        (lambda r: r.get_margeff({"x": "high"}), "at\\['x'\\]"),
        (lambda r: r.get_margeff(data=DATA.assign(g="new")), "groups that the fit does not"),
        (lambda r: r.get_margeff(data=DATA.assign(x=np.nan)), "no complete row"),
        (lambda r: r.get_margeff(alpha=5), "alpha"),
        (lambda r: r.marginal_means("y"), "not a variable"),
        (lambda r: r.marginal_means("f", at="mean"), "must map"),
        (lambda r: r.marginal_means("f", weights="cells"), "weights="),
        (lambda r: r.plot_effect("x", by="x"), "both"),
        (lambda r: r.sample_params(0), "size"),
        (lambda r: r.sample_params(5, seed=-1), "seed"),
        (lambda r: fit(DATA, "y ~ 1").get_margeff(), "no variable"),
        (lambda r: fit(DATA, "y ~ np.log(z)").marginal_means(at={"z": -1}), "no value"),
        (lambda r: fit(DATA, "y ~ x.rank()").get_margeff(), "depends on other rows"),
    ],
)
def test_bad_requests_are_refused(result, call, message):
    with pytest.raises(ms.MolarError, match=message):
        call(result)
