"""What a growth study, a ranking and a survey need between the fit and the paper."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, families, make_data, quietly
from matplotlib import pyplot
from sklearn.utils import estimator_checks

import molarstats as ms
from molarstats.sklearn import MOLARClassifier, MOLARRegressor

FOLDER = Path(__file__).parent
DATA = make_data()
STUDIES = pd.read_csv(FOLDER / "reference" / "studies.csv", index_col="study")
RESIDUAL = pd.read_csv(FOLDER / "reference" / "metafor_heterogeneity.csv", index_col="moderators")


def growth(slopes=0.3, n_visits=5, levels=5.0):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(30), n_visits)
    week, arm = np.tile(np.arange(n_visits), 30), subject % 3
    level, slope = rng.normal(0, [[levels], [slopes]], (2, 30))[:, subject]
    y = level + (2 + arm + slope) * week + rng.normal(size=len(week))
    return pd.DataFrame({"g": subject, "week": week, "arm": np.array(list("abc"))[arm], "y": y})


@pytest.mark.parametrize("term", ["Intercept", "treated"])
@pytest.mark.parametrize("moderators", RESIDUAL.index)
def test_heterogeneity_with_moderators_is_metafors_residual_test(moderators, term):
    params, bse = (STUDIES[[name]].set_axis([term], axis=1) for name in ("effect", "se"))
    given = STUDIES[moderators.split(" + ")]
    result = ms.from_estimates(params, bse, nobs=STUDIES.n, moderators=given, method="mixed")
    with pytest.warns(ms.MolarWarning, match="leave unexplained"):
        found = result.heterogeneity_test().loc[term, RESIDUAL.columns]
    np.testing.assert_allclose(found.astype(float), RESIDUAL.loc[moderators], rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ week * arm", "y ~ C(arm, Sum) * week"])
def test_slopes_are_tested_in_every_arm_and_beyond_the_treatments_effect(formula):
    rows = growth(n_visits=8)
    own = [smf.ols("y ~ week", part).fit() for _, part in rows.groupby("g")]
    slopes = rows.groupby("g").first().assign(b=[each.params["week"] for each in own])
    peer = smf.wls("b ~ arm", slopes, weights=[each.bse["week"] ** -2 for each in own]).fit()
    with pytest.warns(ms.MolarWarning, match="leave unexplained"):
        found = ms.ols(formula, rows, "g").fit().heterogeneity_test().loc["week"]
    assert_same(found[["Q", "df", "n_groups"]], [peer.ssr, 27, 30])
    with quietly():
        null = ms.ols(formula, growth(0.0, 8), "g").fit().heterogeneity_test().loc["week"]
    assert found.pvalue < 0.001 and null.pvalue > 0.05


def test_an_interaction_is_named_in_any_order():
    result = ms.ols("y ~ week * C(arm, Treatment('b'))", growth(), "g").fit()
    wanted = result.wald_test_terms().statistic.iloc[-1]
    assert_same(result.wald_test("C(arm, Treatment('b')) : week").statistic, wanted)


def test_two_groups_levels_are_compared_by_name():
    result = ms.ols("y ~ x + z", DATA, "g").fit()
    table = result.level_table()
    one = result.t_test("level", group="g2")
    assert_same([one.effect[0], one.sd[0]], table.loc["g2", ["estimate", "std_error"]])
    both = result.t_test("level = 0", group="g2", versus="g5")
    draws = result.sample_params(20_000, seed=0) @ [1, DATA.x.mean(), DATA.z.mean()]
    assert_same(both.effect[0], table.estimate["g2"] - table.estimate["g5"])
    assert both.sd[0] == pytest.approx(np.std(draws[:, 2] - draws[:, 5]), rel=0.02)
    named = ms.ols("y ~ level", DATA.assign(level=DATA.x), "g").fit()
    assert_same(named.t_test("level = 0").effect[0], named.shared_params["level"])
    assert_same(named.t_test("group level", group="g2").effect[0], named.levels["g2"])


def test_anova_says_how_fits_of_one_formula_differ():
    model = ms.ols("y ~ week", growth(), "g")
    fits = [model.fit("mixed", variation=variation) for variation in ("full", "level")]
    names = ms.anova(*fits, model.fit("pooled")).index
    assert list(names) == [f"y ~ week ({kind})" for kind in ("pooled", "level", "full")]


def test_the_funnel_shows_all_its_limits_and_the_qq_line_follows_normal_residuals():
    rows = growth(2.0, 4)
    rows["y"] += 10 * (rows.g % 2)  # no level lies two standard deviations out
    result = ms.ols("y ~ week", rows, "g").fit()
    ax = result.plot_funnel().axes[0]
    low, high = ax.get_ylim()
    dotted = [line.get_ydata()[-1] for line in ax.lines if line.get_linestyle() == ":"]
    assert len(dotted) == 2 and low < min(dotted) and max(dotted) < high
    points, line = result.plot_qq().axes[0].lines
    drawn = line.get_transform() - line.axes.transData
    slope = np.divide(*np.diff(drawn.transform(line.get_xydata()), axis=0)[0][::-1])
    assert slope == pytest.approx(np.polyfit(*points.get_data(), 1)[0], rel=0.15)
    pyplot.close("all")


def test_an_effect_plot_names_the_outcome():
    rows = DATA.assign(vote=DATA.binary.map({0: "no", 1: "yes"}))
    figure = ms.glm("vote ~ x", rows, "g", families.Binomial()).fit().plot_effect("x")
    assert figure.axes[0].get_ylabel() == "probability that vote is yes"
    pyplot.close(figure)


def survey_tables(rows, path):
    survey = ms.Survey(weights="w", clusters="school", strata="g")
    result = ms.glm("binary ~ x + f", rows, "g", families.Binomial(), survey=survey).fit()
    result.save(path)
    loaded = ms.load(path)
    return [
        result.get_margeff(),
        result.get_margeff("median", by_group=True),
        result.marginal_means("f"),
        result.marginal_means(weights="proportional"),
        result.standardized_rates(),
        result.level_table(),
        loaded.get_margeff(data=rows),
        loaded.get_margeff(data=rows, shared=True),
        loaded.marginal_means("f", data=rows),
        loaded.standardized_rates(rows),
        loaded.standardized_rates(rows.drop(columns="binary")),
    ]


def test_no_average_depends_on_the_scale_of_a_groups_sampling_weights(tmp_path):
    scaled = DATA.assign(w=DATA.w * DATA.g.map({"g1": 1e4, "g6": 0.01}).fillna(7))
    tables = [survey_tables(rows, tmp_path / "fit.molar") for rows in (DATA, scaled)]
    for plain, rescaled in zip(*tables, strict=True):
        assert_same(rescaled, plain, 1e-6)


def test_rows_without_groups_are_weighted_as_given():
    rows = DATA.assign(w=DATA.w * np.where(DATA.g == "g1", 100, 1))
    result = ms.ols("y ~ x", rows, "g", survey=ms.Survey(weights="w")).fit()
    mean = [1, np.average(rows.x, weights=rows.w)]
    assert_same(result.standardized_rates(rows[["x", "w"]]).estimate, result.params @ mean)
    assert_same(result.marginal_means(data=rows[["x", "w"]]).estimate, result.shared_params @ mean)


def test_each_lack_of_a_likelihood_has_its_own_reason():
    old = ms.load(FOLDER / "reference" / "plain_fit_v1.molar")
    sites = ms.from_fits({g: smf.ols("y ~ x", rows).fit() for g, rows in DATA.groupby("g")})
    for result, reason in [
        (old, "format 1.*Fit the rows again"),
        (sites, "made elsewhere.*wald_test"),
        (sites.fit("adaptive"), "made elsewhere.*wald_test"),
        (ms.ols("y ~ x", DATA, "g").fit("adaptive"), "averages over which cells.*'mixed'"),
    ]:
        for name in ("llf", "aic"):
            with pytest.raises(ms.MolarError, match=reason):
                getattr(result, name)
        assert np.isfinite(result.wald_test_terms().pvalue).all()


@pytest.mark.parametrize("method", ["molar", "adaptive"])
@pytest.mark.parametrize("n_visits", [2, 5])
@pytest.mark.parametrize("value", [0.0, 5.0])
def test_a_constant_response_gives_no_silent_nan(value, n_visits, method):
    result = ms.ols("y ~ week", growth(n_visits=n_visits).assign(y=value), "g").fit(method)
    assert_same(result.params, np.tile([value, 0.0], (30, 1)))
    tables = result.conf_int(), result.pvalues, result.variance_components(), result.level_table()
    assert all(np.isfinite(table).all(axis=None) for table in tables)
    if not value:
        with pytest.warns(ms.MolarWarning, match="ratio is undefined"):
            result.standardized_rates()


def test_labels_stay_text_in_a_latex_table():
    maketables = pytest.importorskip("maketables")
    rows = DATA.assign(f=DATA.f.replace("c", r"r&d 5% \input{a}"), net_pay=DATA.y)
    formula = "net_pay ~ f + I(x > 1)"
    fits = [ms.ols(formula, rows, "g").fit("individual_lasso"), smf.ols(formula, rows).fit()]
    table = maketables.ETable(fits, model_stats=["N", "method"])
    before, latex = table.df.copy(), ms.latex_table(table)
    escaped = r"r\&d 5\% \textbackslash{}input\{a\}", r"net\_pay", r"individual\_lasso"
    assert all(latex.count(text) == 1 for text in (*escaped, r"x \textgreater{} 1"))
    pd.testing.assert_frame_equal(table.df, before)
    with pytest.raises(ms.MolarError, match="ETable"):
        ms.latex_table(fits[0])


@pytest.mark.parametrize(
    ("estimator", "check"),
    [
        (MOLARRegressor(), "check_dtype_object"),
        (MOLARRegressor(), "check_fit2d_1sample"),
        (MOLARClassifier(), "check_dtype_object"),
        (MOLARClassifier(), "check_classifiers_one_label_sample_weights"),
    ],
)
def test_bad_input_is_refused_as_scikit_learn_expects(estimator, check):
    with quietly():
        getattr(estimator_checks, check)(type(estimator).__name__, estimator)


def test_weights_given_as_an_array_are_not_asked_of_new_rows():
    result = ms.ols("y ~ x", DATA, "g", survey=ms.Survey(DATA.w.to_numpy())).fit()
    with pytest.warns(ms.MolarWarning, match="Refit with the weights as a column"):
        result.get_margeff(data=DATA)


def test_a_surveys_small_errors_do_not_pass_for_differences_between_groups():
    """With each group's errors as estimated, a fifth of these tests reject."""
    pvalues, survey = [], ms.Survey("w", clusters="school", strata="g")
    for seed in range(30):
        rng, school = np.random.default_rng(seed), np.arange(2400) // 10
        rows = pd.DataFrame({"g": school // 12, "school": school, "x": rng.normal(size=2400)})
        z, shift, w = rng.normal([[0], [0], [2]], [[1], [0.5], [0.4]], (3, 240))[:, school]
        rows = rows.assign(z=z, w=np.abs(w), y=shift + rng.normal(size=2400))
        result = ms.ols("y ~ x + z", rows, "g", survey=survey).fit("pooled")
        pvalues += list(result.heterogeneity_test().pvalue[["Intercept", "x", "z"]])
    assert np.mean(np.array(pvalues) < 0.05) < 0.1
