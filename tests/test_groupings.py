"""Several groupings and AR(1) residuals, against dense algebra and known truths."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, families, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import molarstats as ms
from molarstats.estimation.joint import maximum
from molarstats.linalg.sparse import Elimination

METHODS = ["mixed", "molar", "adaptive"]
CROSSED = "y ~ x + z + (1 | item)"
NESTED = "y ~ x + z + (1 | g:part)"


def make_rows(seed=0, n_groups=16, n_items=12, spread=0.0):
    """`z` belongs to the item, and each group has 4 parts."""
    rng = np.random.default_rng(seed)
    g, item = np.divmod(np.arange(n_groups * n_items * 2) // 2, n_items)
    data = pd.DataFrame({"g": g, "item": item, "part": rng.integers(0, 4, len(g))})
    data = data.assign(x=rng.normal(size=len(g)), z=rng.normal(size=n_items)[item])
    level, slope = rng.normal(size=(2, n_groups))[:, g]
    mean = level + (1 + spread * slope) * data.x + rng.normal(size=n_items)[item]
    mean += 0.6 * rng.normal(size=(n_groups, 4))[g, data.part]
    time = np.arange(len(g)) % (2 * n_items)
    return data.assign(y=mean + rng.normal(size=len(g)), n=rng.poisson(np.exp(mean / 3)), t=time)


DATA = make_rows()


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([30, 900]), st.sampled_from([1, 3]))
def test_the_sparse_factor_is_the_dense_one(seed, size, per_row):
    rng = np.random.default_rng(seed)
    rows = np.repeat(np.arange(size), per_row + 1)
    design = sparse.csr_matrix(
        (rng.normal(size=len(rows)), (rows, rng.integers(0, size, len(rows)))), (size, size)
    )
    matrix = (design.T @ design + sparse.eye(size)).tocoo()
    plan = Elimination.of(matrix.tocsr() != 0, np.zeros(size), lambda *_: None)
    places = plan.places(matrix.row, matrix.col)
    factor, inverse = plan.factor(places, matrix.data), np.linalg.inv(matrix.toarray())
    assert (plan.n_sparse > 0) == (size > 100)
    assert factor.log_det == pytest.approx(-np.linalg.slogdet(inverse)[1])
    assert_same(factor.solve(np.eye(size)[:, :3]), inverse[:, :3])
    assert_same(factor.inverse[places], inverse[matrix.row, matrix.col])


def indicators(*columns):
    return pd.get_dummies(DATA.groupby(list(columns)).ngroup()).to_numpy(float)


def test_errors_of_predictions_and_effects_are_those_of_the_mixed_model_equations():
    result = ms.ols("y ~ x + z + (1 | g) + (1 | item) + (1 | g:part)", DATA).fit("mixed")
    blocks = [indicators("g"), indicators("item"), indicators("g", "part")]
    variances = [result.cov_re(name).iloc[0, 0] for name in ("g", "item", "g:part")]
    design = np.column_stack([np.ones(len(DATA)), DATA.x, DATA.z, *blocks])
    prior = np.concatenate(
        [np.zeros(3), *(np.full(b.shape[1], 1 / v) for b, v in zip(blocks, variances, strict=True))]
    )
    noise = variances[0] / result.icc - sum(variances)
    covariance = np.linalg.inv(design.T @ design / noise + np.diag(prior))
    assert_same(result.fittedvalues, design @ covariance @ design.T @ DATA.y / noise, 1e-6)
    assert_same(result.shared_bse, np.sqrt(np.diag(covariance)[:3]), 1e-6)
    assert_same(result.random_effects("item").std_error, np.sqrt(np.diag(covariance)[19:31]), 1e-6)
    exact = np.sqrt(np.einsum("ij,jk,ik->i", design, covariance, design))
    assert result.get_prediction().se_mean.div(exact).between(1, 1.03).all()  # Kackar-Harville
    design[:, 19:31] = 0
    unseen = np.sqrt(np.einsum("ij,jk,ik->i", design, covariance, design) + variances[1])
    with pytest.warns(ms.MolarWarning, match="1 level of item not seen"):
        assert_same(result.get_prediction(DATA.assign(item=-1)).se_mean, unseen, 0.01)
    level = np.sqrt(covariance[0, 0] + 2 * covariance[0, 3] + covariance[3, 3])
    assert result.bse.loc[0, "Intercept"] == pytest.approx(level, rel=0.02)


def test_own_fits_are_generalised_least_squares():
    result = ms.ols("y ~ x + z + (1 | g) + (1 | g:part)", DATA).fit("mixed")
    within = result.cov_re("g:part").iloc[0, 0]
    noise = result.cov_re().iloc[0, 0] * (1 / result.icc - 1) - within
    rows = DATA[DATA.g == 3]
    inverse = np.linalg.inv(
        noise * np.eye(len(rows)) + within * np.equal.outer(*[rows.part.values] * 2)
    )
    exog = np.column_stack([np.ones(len(rows)), rows.x, rows.z])
    expected = np.linalg.solve(exog.T @ inverse @ exog, exog.T @ inverse @ rows.y)
    assert_same(result.individual_params.loc[3], expected, 1e-6)


@pytest.mark.parametrize("method", ["molar", "adaptive"])
@pytest.mark.parametrize(("formula", "ar1"), [(CROSSED, None), (NESTED, None), ("y ~ x + z", "t")])
def test_a_planted_deviation_is_found(method, formula, ar1):
    data = DATA.assign(y=DATA.y + 3 * DATA.x * (DATA.g == 5))
    result = ms.ols(formula, data, "g", ar1=ar1).fit(method)
    assert result.outlier_test().qvalue.nsmallest(1).lt(0.001).to_dict() == {(5, "x"): True}
    assert result.params.loc[5, "x"] > 3 > 1.5 > result.params.x.drop(5).max()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.sampled_from(METHODS),
    st.sampled_from([CROSSED, NESTED]),
    st.sampled_from([None, "t"]),
)
def test_order_labels_origin_and_units_do_not_matter(seed, method, formula, ar1):
    data = make_rows(seed, 8, 6, spread=0.5)
    other = data.assign(item=[f"i{-k}" for k in data.item], x=2000 + 5 * data.x, y=100 * data.y)
    before, after = (
        ms.ols(formula, rows, "g", ar1=ar1).fit(method).get_prediction()
        for rows in (data, other.sample(frac=1, random_state=seed))
    )
    assert_same(after.linear[data.index] / 100, before.linear, 0.02)
    assert_same(after.se_mean[data.index] / 100, before.se_mean, 0.02)


@pytest.mark.parametrize("method", METHODS)
def test_a_full_set_of_dummies_is_the_fit_with_an_intercept(method):
    data = DATA.assign(f=np.where(DATA.x > 0, "a", "b"))
    one, other = (ms.ols(f"y ~ {k} + f + z + (1 | item)", data, "g").fit(method) for k in "10")
    assert_same(other.fittedvalues, one.fittedvalues, 1e-4)
    assert_same(other.get_prediction().se_mean, one.get_prediction().se_mean, 1e-3)


@pytest.mark.parametrize("method", ["mixed", "molar"])
def test_partitions_give_the_fit_from_memory(method):
    formula = "y ~ x + (x | g) + (1 | item) + (1 | g:part)"
    frame = dd.from_pandas(DATA.sample(frac=1, random_state=0, ignore_index=True), 3)
    here, there = (ms.ols(formula, rows).fit(method) for rows in (DATA, frame))
    pd.testing.assert_frame_equal(there.tidy(), here.tidy(), rtol=1e-4)
    assert_same(there.predict(DATA), here.fittedvalues, 1e-5)


@pytest.mark.parametrize("method", [*METHODS, "pooled", "individual"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 | item) + (1 | g:part)", {}),
        ("y ~ z + (x | g) + (1 | item)", {"ar1": "t"}),
        ("y ~ x", {"ar1": "t"}),
        ("n ~ x + (1 | item) + (1 | g:part)", {"family": families.Poisson()}),
    ],
)
def test_a_saved_fit_is_whole_and_takes_a_new_group(method, formula, options, tmp_path):
    whole, result = (
        ms.glm(formula, rows, "g", **options).fit(method) for rows in (DATA, DATA[DATA.g != 4])
    )
    result.save(tmp_path / "fit")
    loaded, old, new = ms.load(tmp_path / "fit"), DATA[DATA.g != 4], DATA[DATA.g == 4]
    pd.testing.assert_frame_equal(loaded.tidy(), result.tidy())
    assert_same(loaded.get_prediction(old).se_mean, result.get_prediction().se_mean)
    assert loaded.rho == result.rho
    loaded.add_group(new).save(tmp_path / "fit")
    added = ms.load(tmp_path / "fit")
    assert_same(added.predict(old), result.fittedvalues)
    assert_same(added.get_prediction(old).se_mean, result.get_prediction().se_mean, 0.1)
    found, expected = added.get_prediction(new), whole.get_prediction(new)
    assert ((found.linear - expected.linear).abs() < 1.2 * expected.linear_se).all()
    assert 0.6 < (found.linear_se / expected.linear_se).median() < 1.5


@pytest.mark.parametrize("method", ["molar", "mixed"])
def test_a_fit_with_one_bar_can_be_saved_after_adding_a_group(method, tmp_path):
    is_new = DATA.g == DATA.g.iloc[0]
    added = ms.ols("y ~ x + (x | g)", DATA[~is_new]).fit(method).add_group(DATA[is_new])
    added.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        ms.load(tmp_path / "fit").random_effects(), added.random_effects()
    )


def test_a_glm_with_a_dispersion_takes_new_groups():
    data = DATA.assign(cost=np.exp(DATA.y / 4))
    family = families.Gamma(families.links.Log())
    old, whole = (
        ms.glm("cost ~ x + (1 | g) + (1 | item)", rows, family=family).fit("mixed")
        for rows in (data[data.g > 1], data)
    )
    added = old.add_group(data[data.g < 2])
    np.testing.assert_allclose(added.levels, whole.levels, atol=0.05)


def test_a_numerical_breakdown_names_a_remedy(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(maximum.JointMarginal, "curvature", fail)
    with pytest.raises(ms.MolarError, match="Let fewer terms vary"):
        ms.ols(CROSSED, DATA, "g").fit("mixed")


def test_anova_tests_a_grouping_and_refuses_models_that_are_not_nested():
    small, large, other = (
        ms.ols(f"y ~ x + (1 | g){more}", DATA).fit("mixed")
        for more in ("", " + (1 | item)", " + z + (1 | g:part)")
    )
    by_ml = [
        ms.ols(f"y ~ x + (1 | g){more}", DATA).fit("mixed", reml=False).llf
        for more in ("", " + (1 | item)")
    ]
    row = ms.anova(large, small).iloc[1]
    assert row.pvalue == pytest.approx(stats.chi2.sf(2 * (by_ml[1] - by_ml[0]), 1), rel=1e-3)
    serial = ms.ols("y ~ x + (1 | g)", DATA, ar1="t").fit("mixed")
    assert ms.anova(small, serial).df_constraint.iloc[1] == 1
    with pytest.raises(ms.MolarError, match=r"only the smaller has .*\| item"):
        ms.anova(large, other)


def test_compare_and_effects_count_the_further_modes():
    models = {"one": ms.ols("y ~ x", DATA, "g"), "two": ms.ols("y ~ x + (1 | item)", DATA, "g")}
    loss = ms.compare(models, ["molar"], folds=3).loss
    assert loss.iloc[1] < 0.85 * loss.iloc[0]
    result = ms.glm("n ~ x + (1 | item)", DATA, "g", families.Poisson()).fit()
    slope = (result.predict(DATA.assign(x=DATA.x + 1e-6)) - result.fittedvalues).mean() / 1e-6
    assert result.get_margeff().estimate.iloc[0] == pytest.approx(slope, rel=1e-4)


def test_the_summary_lists_each_grouping_and_rho():
    data = DATA.assign(region=DATA.g // 4)
    model = ms.ols("y ~ x + (x | g) + (1 | item) + (1 | g:part) + (1 | region)", data, ar1="t")
    result = model.fit("mixed")
    text = " ".join(str(result.summary()).split())
    sd = np.sqrt(result.cov_re("item").iloc[0, 0])
    for words in (f"item crossed Intercept 12 {sd:.4f}", "g:part nested in g", "region contains g"):
        assert words in text
    assert f"AR(1) rho: {result.rho:.3g} [" in text
    limits = result.variance_components(grouping="item").loc["level"]
    assert limits.lower < sd == pytest.approx(limits.sd) and sd < limits.upper


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (CROSSED, {"method": "hard"}, "one grouping.*'item'.*'mixed'"),
        (CROSSED, {"method": "lasso"}, "one grouping"),
        (CROSSED, {"cov_type": "HC1"}, "cov_type='HC1' cannot be used"),
        ("y ~ x + (1 | g)", {"variation": "full"}, "variation='full' contradicts"),
        ("y ~ x + (x || g)", {"method": "mixed", "variation": "full"}, "contradicts"),
        ("y ~ x + z + (x | g)", {"varying": ["z"]}, r"varying=\['z'\] contradicts"),
        ("y ~ x", {"method": "pooled", "reml": True}, "no reml without"),
    ],
)
def test_what_cannot_be_fitted_names_the_alternative(formula, options, message):
    with pytest.raises(ms.MolarError, match=message):
        ms.ols(formula, DATA, "g").fit(**options)


def test_a_crossing_too_large_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(maximum, "allowed_memory", lambda: 1e4)
    with pytest.raises(ms.MolarError, match=r"item \(12 levels\) leaves 60 random effects"):
        ms.ols(CROSSED, DATA, "g").fit()
    with pytest.raises(ms.MolarError, match="Did you mean 'g'|They are 'g'"):
        ms.ols("y ~ x", DATA, "g").fit().cov_re("item")


def test_memory_limit_also_bounds_a_crossing(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 200, (4000, 2)), columns=["a", "b"])
    data["y"] = rng.normal(size=4000)
    model = ms.ols("y ~ 1 + (1 | a) + (1 | b)", data, memory_limit=1e6)
    with pytest.raises(ms.MolarError, match="tied together.*over the limit of 1 MB"):
        model.fit("mixed")
    result = ms.ols("y ~ 1 + (1 | a) + (1 | b)", data, memory_limit=1e8).fit("mixed")
    result.save(tmp_path / "fit.molar")
    assert ms.load(tmp_path / "fit.molar").llf == result.llf


@pytest.mark.slow
@pytest.mark.parametrize("formula", [CROSSED, NESTED])
def test_true_nulls_are_rejected_at_their_rate(formula):
    """Without the further grouping, z is rejected about half the time."""
    found = []
    for seed in range(300):
        rng, data = np.random.default_rng(seed), make_rows(seed, 20, 20).iloc[::2]
        level = data.item if formula == CROSSED else 4 * data.g + data.part
        z, effects = rng.normal(size=(2, 80))[:, level]
        data = data.assign(z=z, y=rng.normal(size=20)[data.g] + effects + rng.normal(size=400))
        with quietly():
            result = ms.ols(formula, data, "g").fit()
        found.append(
            [*result.shared_table().pvalue[["x", "z"]], result.heterogeneity_test().pvalue["z"]]
        )
    assert 0.025 < np.mean(np.less(found, 0.05)) < 0.075


@pytest.mark.parametrize("method", ["molar", "adaptive"])
def test_a_chosen_model_keeps_the_interval_of_alpha(method):
    data = make_rows()
    rng = np.random.default_rng(0)
    data["n"] = rng.negative_binomial(2, 2 / (2 + np.exp(2 + data.y / 4)))
    result = ms.negativebinomial("n ~ x + (1 | g) + (1 | item)", data).fit(method)
    assert "Interval of alpha" in str(result.summary())


@pytest.mark.parametrize("method", ["mixed", "molar"])
def test_a_column_that_a_group_lacks_has_no_own_estimate(method):
    data = make_rows()
    rng = np.random.default_rng(1)
    data["z"] = rng.normal(size=len(data))
    data["lacking"] = rng.normal(size=len(data)) * (data.g != data.g.iloc[0])
    result = ms.ols("y ~ x + lacking + (z | g) + (0 + x | item)", data).fit(method)
    assert result.individual_params.lacking.isna().sum() == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_the_response_do_not_matter(unit, method):
    plain, scaled = (ms.ols(CROSSED, DATA.assign(y=DATA.y * u), "g").fit(method) for u in (1, unit))
    assert_same(scaled.shared_bse / unit, plain.shared_bse, 1e-5)
    assert_same(scaled.params / unit, plain.params, 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("formula", "by"), [(CROSSED, ["item"]), (NESTED, ["g", "part"])])
def test_a_response_measured_once_a_level_is_refused(formula, by, method):
    data = DATA.assign(y=DATA.groupby(by).y.transform("mean"))
    with pytest.raises(ms.MolarError, match="explain 'y' exactly.*one row a level"):
        ms.ols(formula, data, "g").fit(method)


def sparse_counts(seed, alpha=0.0, nested=False):
    rng = np.random.default_rng(seed)
    g = np.arange(600) // 20
    item = g * 5 + np.arange(600) % 5 if nested else rng.integers(0, 150, 600)
    mean = np.exp(1 + 0.4 * rng.normal(size=30)[g] + 0.6 * rng.normal(size=150)[item])
    if alpha:
        mean *= rng.gamma(1 / alpha, alpha, 600)
    data = pd.DataFrame({"g": g, "item": item, "x": rng.normal(size=600), "y": rng.poisson(mean)})
    return ms.glm("y ~ x + (1 | item)", data, "g", families.Poisson())


def test_q_has_its_mean_although_crossing_effects_absorb_noise():
    with quietly():
        tests = [sparse_counts(seed).fit().heterogeneity_test().loc["x"] for seed in range(40)]
    # The mean's standard error is 0.04, and at the nominal dispersion it is 0.8.
    assert 0.9 < np.mean([test.Q / test.df for test in tests]) < 1.1


@pytest.mark.parametrize("method", ["molar", "mixed"])
@pytest.mark.parametrize("nested", [False, True])
def test_over_dispersion_does_not_pass_for_heterogeneity(method, nested):
    with quietly():
        results = [sparse_counts(seed, 1.0, nested).fit(method) for seed in range(4)]
    assert min(result.heterogeneity_test().pvalue["x"] for result in results) > 0.01
    assert sum(result.deviation_test().reject.unstack().x.sum() for result in results) <= 1
    advice = " ".join(str(results[0].summary()).split())
    assert "Refit with negativebinomial or scale='X2'." in advice


@pytest.mark.parametrize("method", ["mixed", "molar"])
@pytest.mark.parametrize("family", [families.Gaussian(), families.Gamma(families.links.Log())])
def test_frequencies_are_repeated_rows_in_the_tests_between_groups(family, method):
    rng = np.random.default_rng(0)
    data = DATA.assign(y=np.exp(DATA.y / 3), count=rng.integers(1, 4, len(DATA)))
    repeated = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    found = ms.glm(CROSSED, data, "g", family, freq_weights="count").fit(method)
    expected = ms.glm(CROSSED, repeated, "g", family).fit(method)
    assert found.llf == pytest.approx(expected.llf, abs=0.2)
    for test in ("outlier_test", "deviation_test"):
        assert_same(getattr(found, test)().pvalue, getattr(expected, test)().pvalue, 0.02)


def test_costs_more_skewed_than_a_gamma_get_pearsons_errors():
    rng = np.random.default_rng(0)
    g, item = np.divmod(np.arange(3000), 100)
    data = pd.DataFrame({"g": g, "item": item % 10, "x": rng.normal(size=3000)})
    mean = 0.5 * (rng.normal(size=30)[g] + rng.normal(size=10)[data.item])
    data["y"] = rng.lognormal(mean)
    gamma = families.Gamma(families.links.Log())
    small, large = (
        ms.glm(f"y ~ {terms} + (1 | g) + (1 | item)", data, family=gamma).fit("mixed")
        for terms in ("1", "x")
    )
    # The squared coefficient of variation is e - 1, where a gamma's likelihood finds 0.87.
    assert large.shared_bse["x"] == pytest.approx(np.sqrt((np.e - 1) / 3000), rel=0.1)
    row = ms.anova(small, large).iloc[1]
    wald = (large.shared_params["x"] / large.shared_bse["x"]) ** 2
    assert (row.test, row.statistic) == ("scaled LR", pytest.approx(wald, rel=0.05))


def test_own_intervals_and_unseen_labels_count_a_crossing_with_few_levels():
    """With 30 groups that all meet 5 items, the items' mean is most of an intercept's error."""
    own, unseen = [], []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        g, item = np.divmod(np.arange(900) // 6, 5)
        levels, effects = rng.normal(size=30), rng.normal(size=5)
        data = pd.DataFrame({"g": g, "item": item, "y": levels[g] + effects[item]})
        data["y"] += rng.normal(size=900)
        with quietly():
            result = ms.ols("y ~ 1 + (1 | g) + (1 | item)", data).fit("mixed")
            unseen.append(result.get_prediction({"g": [0], "item": [-1]}).df.iloc[0])
        own.append((result.individual_params.Intercept - levels) / result.individual_bse.Intercept)
    assert 0.85 < np.median(np.abs(own)) / stats.t.ppf(0.75, 4) < 1.25
    assert 4 < np.median(unseen) < 6
    test = result.t_test("Intercept", group=0, kind="individual")
    assert_same(np.ravel(test.sd), [result.individual_bse.Intercept[0]])
