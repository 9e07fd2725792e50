"""Coverage, test sizes, contrasts and predictions' intervals, against known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FORMULA, SCRIPTED_METHODS, assert_same, families, fit, quietly
from statsmodels.stats.meta_analysis import combine_effects

import molarstats as ms
from molarstats.simulate import regression

ERROR = 0.1 / np.sqrt(190)
SCENARIOS = {
    "sparse": {},
    "none": {"sparsity": 0},
    "all": {"sparsity": 10},
    "dense small": {"sparsity": 0, "dense": ERROR},
    "correlated": {"correlation": 0.8},
    "unequal": {"sizes": "dirichlet"},
    "five groups": {"n_groups": 5},
    "Poisson": {"family": families.Poisson()},
}


def study(arguments, method="molar", kinds=("calibrated",), seeds=12):
    """Coverage, and width over that of the own intervals, by kind."""
    cover, width = dict.fromkeys(kinds, 0.0), dict.fromkeys(kinds, 0.0)
    for seed in range(seeds):
        s = regression(
            **{"n_groups": 30, "n_rows": 200, "n_terms": 10, "sparsity": 1} | arguments, seed=seed
        )
        result = ms.MOLAR(s.endog, s.exog, s.groups, arguments.get("family")).fit(method)
        truth = s.params.to_numpy().ravel()
        own = np.diff(result.conf_int(kind="individual")).mean()
        for kind in kinds:
            with quietly():
                limits = result.conf_int(kind=kind)
            cover[kind] += ((limits.lower <= truth) & (truth <= limits.upper)).mean() / seeds
            width[kind] += np.diff(limits).mean() / own / seeds
    return cover, width


@pytest.mark.parametrize("name", SCENARIOS)
def test_coverage(name):
    cover, width = study(SCENARIOS[name], kinds=("calibrated", "exact", "paper", "paper_bound"))
    assert cover["calibrated"] >= 0.92
    assert cover["exact"] == pytest.approx(0.95, abs=0.025 if name == "five groups" else 0.012)
    if name == "sparse":
        assert width["calibrated"] < 0.5
        assert cover["paper"] >= 0.94
        assert width["paper"] < 0.45
        assert width["exact"] < 0.95
        assert width["paper_bound"] > 50
    if name == "dense small":
        assert cover["paper"] < 0.6


@pytest.mark.parametrize("method", ["adaptive", "hard", "soft"])
@pytest.mark.parametrize("name", ["sparse", "dense small", "all"])
def test_coverage_of_other_methods(method, name):
    assert study(SCENARIOS[name], method, seeds=6)[0]["calibrated"] >= 0.92


@pytest.mark.parametrize("distance", [0.0, 1.5, 3.0, 6.0])
def test_exact_covers_one_cell_wherever_it_lies(distance):
    rng, shape = np.random.default_rng(0), (8, 1500)
    truth = np.zeros(shape)
    truth[0] = distance
    estimates = truth + rng.normal(size=shape)
    covered = []
    for part in np.split(estimates, 30, axis=1):
        limits = ms.from_estimates(part, bse=np.ones(part.shape), nobs=100, method="hard").conf_int(
            kind="exact"
        )
        covered += list((limits.loc[0].lower <= distance) & (distance <= limits.loc[0].upper))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)


def test_paper_interval_warns_when_its_condition_fails():
    s = regression(30, 200, 10, 0, dense=ERROR, seed=0)
    with pytest.warns(ms.MolarWarning, match="separation condition"):
        ms.MOLAR(s.endog, s.exog, s.groups).fit().conf_int(kind="paper")


@pytest.mark.parametrize("method", SCRIPTED_METHODS)
def test_outputs_agree_with_the_default_interval(data, method):
    result = fit(data, method=method)
    for alpha in (0.01, 0.3):
        limits, tidy = result.conf_int(alpha), result.tidy(alpha)
        assert_same(tidy[["lower", "upper"]], limits)
        assert_same(tidy.std_error, result.bse.to_numpy().ravel())
        assert_same(limits.mean(axis=1), result.params.to_numpy().ravel())
        assert_same(result.pvalues.to_numpy().ravel() < alpha, limits.prod(axis=1) > 0)
    assert_same(
        result.t_test("x = 0", group="g2").conf_int()[0], result.conf_int().loc[("g2", "x")]
    )
    assert_same(result.t_test("x").conf_int()[0], result.shared_conf_int().loc["x"])


@pytest.mark.parametrize("method", ["molar", "adaptive", "hard"])
@pytest.mark.parametrize("dense", [0.0, ERROR, 10 * ERROR])
def test_shared_intervals_allow_for_variation_between_groups(method, dense):
    covered = []
    for seed in range(25):
        s = regression(12, 100, 8, 0, dense=dense, seed=seed)
        limits = ms.MOLAR(s.endog, s.exog, s.groups).fit(method).shared_conf_int()
        covered += list(s.shared_params.between(limits.lower, limits.upper))
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize("method", ["molar", "adaptive", "hard"])
def test_clusters_are_carried_through_to_the_final_intervals(method):
    naive, robust = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        school = np.repeat(np.arange(400), 12)
        exog = sm.add_constant(
            np.column_stack([rng.normal(size=(400, 3))[school], rng.normal(size=4800)])
        )
        endog = exog.sum(axis=1) + rng.normal(size=400)[school] + rng.normal(size=4800)
        model = ms.MOLAR(endog, exog, school // 40)
        clustered = model.fit(method, cov_type="cluster", cov_kwds={"groups": school})
        for found, result in ((naive, model.fit(method)), (robust, clustered)):
            limits = result.conf_int()
            differences = (result.params - result.shared_params).abs().mean(axis=None)
            found.append((((limits.lower < 1) & (limits.upper > 1)).mean(), differences))
    assert np.mean(robust, axis=0)[0] > 0.92
    assert np.mean(robust, axis=0)[1] < 0.7 * np.mean(naive, axis=0)[1]


def test_heterogeneity_matches_statsmodels_meta_analysis(result):
    table = result.heterogeneity_test()
    slopes, errors = result.individual_params["x"], result.individual_bse["x"]
    peer = combine_effects(slopes.to_numpy(), errors.to_numpy() ** 2, method_re="dl")
    assert_same(table.loc["x", "Q"], peer.q)
    # The peer takes the variances as known, which in groups of 80 rows or more they nearly are.
    assert_same(table.loc["x", ["I2", "tau"]], [peer.i2, np.sqrt(peer.tau2)], 1e-3)
    assert table.loc["x", "pvalue"] < 1e-10
    assert table.loc["f", ["joint", "df"]].tolist() == [True, 14]


def test_joint_test_is_the_wald_test_of_the_interaction(data):
    table = ms.glm("visits ~ x + f", data, "g", families.Poisson()).fit().heterogeneity_test()
    peer = smf.glm("visits ~ g * (x + f)", data, family=families.Poisson()).fit(tol=1e-12)
    wald = peer.wald_test_terms(scalar=True).table.loc["g:f"]
    assert_same(table.loc["f", ["Q", "pvalue"]], [wald["statistic"], wald["pvalue"]], 1e-5)


@pytest.mark.parametrize("n_rows", [14, 200])
def test_tests_hold_their_size(n_rows):
    terms, cells = [], []
    for seed in range(60):
        s = regression(40, n_rows, 8, 0, seed=seed)
        result = ms.MOLAR(s.endog, s.exog, s.groups).fit("hard")
        terms += list(result.heterogeneity_test().pvalue < 0.05)
        cells += list(result.deviation_test().pvalue < 0.05)
    assert 0.02 < np.mean(terms) < 0.08
    assert 0.035 < np.mean(cells) < 0.065


def test_false_discovery_rate_is_controlled():
    rates, power = [], []
    for seed in range(40):
        s = regression(20, 100, 10, 2, seed=seed)
        reject = ms.MOLAR(s.endog, s.exog, s.groups).fit("hard").deviation_test(0.1).reject
        differs = s.deviates.to_numpy().ravel()
        rates.append(reject[~differs].sum() / reject.sum())
        power.append(reject[differs].mean())
    assert np.mean(rates) < 0.11
    assert np.mean(power) > 0.8


def test_contrasts_of_own_fits_match_statsmodels(data, result):
    peers = {label: smf.ols(FORMULA, rows).fit() for label, rows in data.groupby("g")}
    constraint = "f[T.b] = 2 * f[T.c] + 0.1, x + z"
    ours, theirs = (
        result.t_test(constraint, "g2", kind="individual"),
        peers["g2"].t_test(constraint),
    )
    assert_same(ours.summary_frame(), theirs.summary_frame())
    between = result.t_test("x", "g1", versus="g2", kind="individual")
    assert_same(between.sd, np.hypot(peers["g1"].bse["x"], peers["g2"].bse["x"]))
    assert result.t_test("x", "g1", versus="g2").pvalue < 1e-10
    assert result.t_test("z", "g1", versus="g2").pvalue > 0.99


def test_prediction_intervals_of_own_fits_match_statsmodels(data):
    rows = data[data.g == "g2"]
    ours = fit(data, method="individual").get_prediction(rows.head()).summary_frame(0.1)
    theirs = smf.ols(FORMULA, rows).fit().get_prediction(rows.head()).summary_frame(0.1)
    assert_same(ours, theirs[ours.columns])
    model = ms.glm("visits ~ x", data, "g", families.Poisson())
    ours = model.fit("individual").get_prediction(rows.head()).summary_frame()
    theirs = (
        smf.glm("visits ~ x", rows, family=families.Poisson()).fit().get_prediction(rows.head())
    )
    assert_same(ours, theirs.summary_frame(), 1e-5)


def test_prediction_intervals_cover_and_widen_for_a_new_group(data, result):
    limits = result.get_prediction().conf_int(obs=True)
    assert data.y.between(limits.lower, limits.upper).mean() == pytest.approx(0.95, abs=0.02)
    new = pd.DataFrame({"g": ["g2", "elsewhere"], "x": 2.0, "z": 2.0, "f": "a"})
    with pytest.warns(ms.MolarWarning, match="'elsewhere'"):
        errors = result.get_prediction(new).se_mean
    assert errors[1] > 3 * errors[0]


def test_ratios_are_exponentiated(data):
    result = ms.glm("binary ~ x", data, "g", families.Binomial()).fit()
    columns = ["estimate", "lower", "upper"]
    assert_same(result.tidy(exponentiate=True)[columns], np.exp(result.tidy()[columns]))
    assert "odds ratio" in str(result.summary(exponentiate=True))
    with pytest.raises(ms.MolarError, match="link"):
        fit(data).tidy(exponentiate=True)


def test_diagnostics_match_statsmodels(data, result):
    row, peer = result.diagnostics().loc["g3"], smf.ols(FORMULA, data[data.g == "g3"]).fit()
    assert_same(
        row[["nobs", "rank", "dispersion", "deviance", "rsquared"]],
        [peer.nobs, 5, peer.scale, peer.ssr, peer.rsquared],
    )
    exog = peer.model.exog
    assert_same(row.condition_number, np.linalg.cond(exog / np.linalg.norm(exog, axis=0)))
    assert result.diagnostics().weight_share.sum() == pytest.approx(1)


def test_counts_fitted_perfectly_have_no_robust_error():
    data = pd.DataFrame({"g": np.repeat(np.arange(6), 6), "x": [0, 0, 0, 1, 1, 1] * 6})
    data["y"] = np.r_[2, 2, 2, 5, 5, 5, np.random.default_rng(0).poisson(4, 30)]
    with pytest.warns(ms.MolarWarning, match="1 group with a single cluster or no residuals"):
        result = ms.glm("y ~ x", data, "g", families.Poisson()).fit(cov_type="HC0")
    assert result.individual_bse.isna().all(axis=1).tolist() == [True] + [False] * 5
    assert (result.bse > 0.02).all(axis=None)


def test_a_noiseless_group_has_a_short_exact_interval_under_robust_errors():
    data = pd.DataFrame({"g": np.repeat(np.arange(6), 10), "x": np.linspace(0, 3, 60) ** 2})
    data["y"] = 0.1 + data.x / 3 + (data.g > 0) * np.random.default_rng(0).normal(size=60)
    limits = ms.ols("y ~ x", data, "g").fit(cov_type="HC1").conf_int(kind="exact")
    assert np.allclose(limits.loc[(0, "x")], 1 / 3)


def test_a_median_of_one_vote_has_an_error_in_any_units():
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(12), rng.normal(size=12), np.arange(12) == 11])
    endog, groups = rng.normal(size=12), np.arange(12) // 10
    with quietly():
        fits = [ms.MOLAR(endog, exog * [1, unit, 1], groups).fit("hard") for unit in (1, 1e-9)]
    assert_same(fits[1].shared_bse * [1, 1e-9, 1], fits[0].shared_bse, 1e-6)
