"""`molar` and `adaptive` where groups differ a little in most terms, and have few rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, families, links, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import molarstats as ms
from molarstats.simulate import regression

BOTH = ["molar", "adaptive"]
WITH_SPREAD = [*BOTH, "mixed"]


def growth(seed, spread=0.5, effect=0.0, n_groups=40, n_visits=10):
    """Slopes vary by `spread`; their standard error is 0.11 with ten visits."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n_groups), n_visits)
    time, arm = np.tile(np.arange(n_visits), n_groups), g % 2
    level, slope = rng.normal(size=(2, n_groups))[:, g]
    y = 2 * level + time * (1 + effect * arm + spread * slope) + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "time": time, "arm": arm, "y": y, "x": rng.normal(size=len(g))})


def slope_test(data):
    slopes = np.polyfit(np.arange(10), data.y.to_numpy().reshape(-1, 10).T, 1)[0]
    test = stats.ttest_ind(slopes[1::2], slopes[::2])
    return (slopes[1::2].mean() - slopes[::2].mean()) / test.statistic, len(slopes) - 2


@pytest.mark.parametrize("method", WITH_SPREAD)
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize("spread", [0.15, 0.5])
def test_a_cross_level_interaction_has_the_error_of_a_t_test_on_slopes(method, cov_type, spread):
    data = growth(0, spread, effect=1.0)
    row = (
        ms.ols("y ~ time * arm", data, "g")
        .fit(method, cov_type=cov_type)
        .shared_table()
        .loc["time:arm"]
    )
    error, df = slope_test(data)
    assert row.std_error == pytest.approx(error, rel=0.12)
    assert (row.upper - row.estimate) / row.std_error == pytest.approx(
        stats.t.isf(0.025, df), rel=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "spreads"),
    [
        ({}, [0.11]),
        ({}, [0.55]),
        ({"method": "adaptive"}, [0.11, 0.55]),
        ({"variation": "level"}, [0.11, 0.55]),
        ({"threshold": 0.0}, [0.11, 0.55]),
        pytest.param(
            {"method": "hard"},
            [0.11, 0.55],
            marks=pytest.mark.xfail(reason="The test of arm rejects 9.5%.", strict=True),
        ),
    ],
    ids=str,
)
def test_a_true_null_is_seldom_rejected(options, spreads):
    """In 400 runs, a test of size 10% passes one time in 20, and one of 5% fails one in 100."""
    tables = []
    for seed in range(400):
        data = growth(seed, spreads[seed % len(spreads)], n_groups=16)
        exog = np.column_stack([np.ones(160), data.time, data.arm, data.time * data.arm])
        result = ms.MOLAR(data.y.to_numpy(), exog, data.g.to_numpy()).fit(**options)
        tables.append(result.shared_table()[["estimate", "std_error", "pvalue"]].to_numpy()[2:])
    estimates, errors, pvalues = np.transpose(tables)
    assert (pvalues < 0.05).mean(axis=1).max() <= 0.075
    ratios = np.sqrt((errors**2).mean(axis=1) / (estimates**2).mean(axis=1))
    is_median = "variation" in options or "threshold" in options  # whose errors are cautious
    assert 0.9 < ratios.min() <= ratios.max() < (1.45 if is_median else 1.15)


@pytest.mark.parametrize("method", BOTH)
def test_few_rows_a_group_predict_as_well_as_the_true_model(method):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(300), 3)
    exog = np.column_stack([np.ones(900), rng.normal(size=(900, 3))])
    root = np.array([[1, 0, 0, 0], [0.4, 0.3, 0, 0], [0, 0, 0.4, 0], [0, 0, 0, 0]])
    truth = 1 + rng.normal(size=(300, 4)) @ root.T
    endog = (exog * truth[groups]).sum(axis=1) + 0.5 * rng.normal(size=900)
    known = []
    for x, y in zip(exog.reshape(300, 3, 4), endog.reshape(300, 3), strict=True):
        gain = root @ root.T @ x.T @ np.linalg.inv(x @ root @ root.T @ x.T + 0.25 * np.eye(3))
        known.append(1 + gain @ (y - x.sum(axis=1)))
    result = ms.MOLAR(endog, exog, groups).fit(method)
    assert np.mean((result.params.to_numpy() - truth) ** 2) < 1.1 * np.mean((known - truth) ** 2)
    lower, upper = result.conf_int().to_numpy().T
    assert np.mean((lower < truth.ravel()) & (truth.ravel() < upper)) > 0.92
    assert np.mean(upper - lower) < 4 * np.sqrt(np.mean((known - truth) ** 2))


@pytest.mark.parametrize("method", BOTH)
def test_a_cell_stands_out_by_more_than_the_spread(method):
    data = growth(1, 0.3)
    data["y"] += 3.0 * data.time * (data.g == 7)  # in the arm whose slope is not estimable alone
    result = ms.ols("y ~ time * arm", data, "g").fit(method)
    assert result.deviates.stack().loc[lambda free: free].index.tolist() == [(7, "time")]
    spread = result.variance_components().loc["time"]
    assert spread.lower < 0.3 < spread.upper < 0.45
    assert "(groups vary; 1 cell left unshrunk)" in str(result.summary())


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_sparse_differences_keep_exact_ties(correlation):
    s = regression(correlation=correlation, seed=5)
    result = ms.MOLAR(s.endog, s.exog, s.groups).fit()
    assert (result.params.ne(result.shared_params) == result.deviates).all(axis=None)
    assert (result.variance_components().sd == 0).all()
    assert (result.variance_components().upper > 0).all()


@pytest.mark.parametrize("method", WITH_SPREAD)
def test_only_the_named_terms_vary(method):
    data = growth(0).assign(f=lambda rows: np.where(rows.x > 0, "a", "b"))
    data["y"] += 5 * data.x * (data.g == 3)
    result = ms.ols("y ~ time + x + f", data, "g").fit(method, varying=["time", "f"])
    assert result.params["x"].nunique() == 1 < result.params["time"].nunique()
    assert not result.deviates["x"].any()
    assert result.variance_components().sd["x"] == 0
    assert result.variance_components().loc["x", ["lower", "upper"]].isna().all()
    assert list(result.variance_components().index) == ["level", "f[T.b]", "time", "x"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": ["tme"]}, "Did you mean 'time'"),
        ({"varying": [1]}, "list of the terms' names"),
        ({"varying": ["arm"]}, "'arm' cannot vary"),
        ({"variation": "ful"}, "Did you mean 'full'"),
        ({"reml": False}, "has no reml.*'mixed'"),
        ({"method": "mixed", "reml": "no"}, "True or False"),
        ({"method": "mixed", "threshold": 2}, "has no threshold"),
        ({"method": "hard", "variation": "full"}, "has no variation"),
    ],
)
def test_bad_options_name_the_remedy(options, message):
    with pytest.raises(ms.MolarError, match=message):
        ms.ols("y ~ time * arm", growth(0), "g").fit(**options)


def test_a_threshold_alone_keeps_its_meaning_and_variation_changes_it():
    model = ms.ols("y ~ time", growth(0), "g")
    alone, around = model.fit(threshold=3.0), model.fit(threshold=3.0, variation="diagonal")
    assert_same(alone.params, model.fit(threshold=3.0, variation="level").params, 0)
    assert alone.variance_components().sd["time"] == 0 < around.variance_components().sd["time"]
    assert alone.deviates["time"].sum() > 10 > 2 > around.deviates["time"].sum()
    assert "separate fits" in str(model.fit(threshold=0).summary())
    with pytest.raises(ms.MolarError, match="no random effects"):
        model.fit("hard").variance_components()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.sampled_from([*WITH_SPREAD, "pooled", "individual"]),
    st.sampled_from([(60.0, 1.0), (2000.0, 1.0), (1.7e9, 86400.0 * 365), (1.7e9, 86400.0)]),
    st.sampled_from([0.0, 0.3]),
)
def test_predictions_and_their_errors_ignore_origin_and_units(seed, method, clock, spread):
    data = growth(seed, spread, n_groups=20)
    before, after = (
        ms.ols("y ~ time + I(time**2) + x", rows, "g").fit(method).get_prediction(rows)
        for rows in (data, data.assign(time=clock[0] + clock[1] * data.time))
    )
    assert_same(after.linear, before.linear, 1e-4)
    assert_same(after.se_mean, before.se_mean, 1e-3)


@pytest.mark.parametrize("method", WITH_SPREAD)
def test_a_new_group_is_shrunk_like_the_old(method, tmp_path):
    data = growth(2).drop(index=range(3, 10))
    whole = ms.ols("y ~ time", data, "g").fit(method)
    ms.ols("y ~ time", data[data.g > 0], "g").fit(method).save(tmp_path / "fit")
    added = ms.load(tmp_path / "fit").add_group(data[data.g == 0])
    assert ((added.params - whole.params).abs() < 0.25 * whole.bse).loc[0].all()
    assert_same(added.bse.loc[0], whole.bse.loc[0], 0.1)
    assert np.isfinite(added.variance_components()).all(axis=None)


def test_levels_follow_the_means_without_changing_a_group_level_effect():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(200), 3)
    mean, z = rng.normal(size=(2, 200))[:, g]
    x = mean + rng.normal(size=600)
    y = x + 2 * mean + z + 0.5 * rng.normal(size=200)[g] + rng.normal(size=600)
    model = ms.ols("y ~ x + z", pd.DataFrame({"g": g, "x": x, "z": z, "y": y}), "g")
    limits = model.fit("adaptive").shared_conf_int()
    assert (limits.lower < 1).loc[["x", "z"]].all() & (limits.upper > 1).loc[["x", "z"]].all()
    assert model.fit("mixed").shared_conf_int().lower["x"] > 1


def test_adaptive_is_near_the_posterior_from_gibbs_sampling():
    rng, groups = np.random.default_rng(3), np.repeat(np.arange(25), 30)
    exog = rng.normal(size=(750, 3)) @ [[1, 0.5, 0], [0, 1, 0.3], [0, 0, 1]]
    truth = 1 + (rng.random((25, 3)) < 0.12) * rng.normal(0, 1.2, (25, 3))
    endog = (exog * truth[groups]).sum(axis=1) + rng.normal(size=750)
    result = ms.MOLAR(endog, exog, groups).fit("adaptive", scale=1.0)
    learned = result._estimation.fusion
    normal, x, y = learned.prior_root, exog.reshape(25, 30, 3), endog.reshape(25, 30, 1)
    # The normal part is integrated out of each group's information and score.
    inverse = np.linalg.inv(np.eye(30) + x @ normal @ normal.T @ x.swapaxes(1, 2))
    gram, moment = x.swapaxes(1, 2) @ inverse @ x, (x.swapaxes(1, 2) @ inverse @ y)[:, :, 0]
    cells, draws, spread = np.zeros((25, 3)), [], np.linalg.inv(gram.sum(axis=0))
    for _ in range(3000):
        score = moment - np.einsum("gij,gj->gi", gram, cells)
        shared = spread @ score.sum(axis=0) + np.linalg.cholesky(spread) @ rng.normal(size=3)
        for k in range(3):
            cells[:, k] = 0.0
            pull = (moment - np.einsum("gij,gj->gi", gram, shared + cells))[:, k, None]
            variance = learned.prior_variances[k] / (
                1 + gram[:, k, k, None] * learned.prior_variances[k]
            )
            odds = np.log(learned.prior_weights[k]) + pull**2 * variance / 2
            odds -= np.log1p(gram[:, k, k, None] * learned.prior_variances[k]) / 2
            chosen = variance[np.arange(25), (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)]
            cells[:, k] = chosen * pull[:, 0] + np.sqrt(chosen) * rng.normal(size=25)
        left = moment - np.einsum("gij,gj->gi", gram, shared + cells)
        draws.append(shared + cells + left @ normal @ normal.T)
    mean, error = np.mean(draws[200:], axis=0), np.std(draws[200:], axis=0)
    assert result.deviates.to_numpy().sum() >= 3
    assert np.abs((result.params - mean) / result.bse).max(axis=None) < 0.25
    assert 0.85 < np.median(result.bse / error) < 1.3


@pytest.mark.parametrize("method", WITH_SPREAD)
@pytest.mark.parametrize("seed", range(3))
def test_a_link_that_can_leave_its_range_converges(method, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(np.arange(12), 50), "x": rng.uniform(size=600)})
    data["y"] = rng.binomial(1, np.exp(-1.2 + data.x))
    with quietly():
        result = ms.glm("y ~ x", data, "g", families.Binomial(links.Log())).fit(method)
    assert result.optimizer["converged"]
    assert abs(result.shared_params["x"] - 1) < 2.5 * result.shared_bse["x"] < 0.6


def test_one_large_study_does_not_speak_for_many_that_differ():
    rng = np.random.default_rng(1)
    errors = np.append(rng.uniform(0.08, 0.25, 12), 0.03)
    effects = np.append(rng.normal(-0.8, 0.5, 12), 0.0) + errors * rng.normal(size=13)
    result = ms.from_estimates(effects[:, None], errors[:, None], nobs=64 / errors**2)
    weights = 1 / (errors**2 + result.variance_components().sd.iloc[0] ** 2)
    assert result.shared_params.iloc[0] == pytest.approx(np.average(effects, weights=weights))
    assert special.stdtr(12, result.shared_params.iloc[0] / result.shared_bse.iloc[0]) < 0.01


@pytest.mark.parametrize("seed", range(6))
def test_adaptive_settles_on_nearly_collinear_columns(seed):
    s = regression(20, 24, 6, 2, correlation=0.999, noise=0.1, seed=seed)
    result = ms.MOLAR(s.endog, s.exog, s.groups).fit("adaptive")
    assert result.converged
    assert s.error(result.params) < s.error(result.individual_params)


@pytest.mark.parametrize("method", WITH_SPREAD)
def test_a_term_that_cannot_vary_has_one_interval(method):
    result = ms.ols("y ~ time * arm + x", growth(3, 0.1, n_groups=12), "g").fit(
        method, varying=["time"]
    )
    for term in ("arm", "time:arm", "x"):
        assert_same(result.conf_int().loc[(5, term)], result.shared_conf_int().loc[term], 1e-8)


@pytest.mark.parametrize("method", WITH_SPREAD)
def test_a_response_of_zeros_gives_zeros(method):
    exog = np.column_stack([np.ones(20), np.random.default_rng(0).normal(size=(20, 3))])
    result = ms.MOLAR(np.zeros(20), exog, np.arange(20) % 10).fit(method)
    assert_same(result.params, 0 * result.bse)


def test_a_term_that_one_group_measures_borrows_no_vast_spread():
    s = regression(15, 300, 8, 0, dense=0.08, noise=1.0, seed=0)
    rare = (np.arange(len(s.endog)) < 2) * 1.0
    exog = np.column_stack([np.ones(len(rare)), s.exog, (rare - rare.mean()) / rare.std()])
    endog = s.endog + np.random.default_rng(0).normal(0, 0.3, 15)[s.groups]
    result = ms.MOLAR(endog, exog, s.groups).fit("adaptive")
    assert result.params.iloc[:, -1].abs().max() < 0.3
