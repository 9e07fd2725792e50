"""Log likelihoods with a dispersion, against glmmTMB, statsmodels' densities and integration."""

import json

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import families, links, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from reference.likelihoods import ANSWERS, make_rows
from scipy import optimize, special, stats

import molarstats as ms
from molarstats.design.rows import GroupedRows
from molarstats.groupfit.likelihoods import exact_constant

R, ROWS = json.loads(ANSWERS.read_text()), make_rows()
FAMILIES = {
    "cost": families.Gamma(links.Log()),
    "skewed": families.Gamma(links.Log()),
    "size": families.Gaussian(links.Log()),
    "claim": families.Tweedie(var_power=1.5),
    "time": families.InverseGaussian(links.Log()),
}
WEIGHTS = {"none": {}, "freq_weights": {"freq_weights": "k"}, "var_weights": {"var_weights": "w"}}
BOTH = {"freq_weights": "k", "var_weights": "w"}


def fit(response, method, rows=ROWS, weights=None, terms="x", **options):
    model = ms.glm(f"{response} ~ {terms}", rows, "g", FAMILIES[response], **weights or {})
    return model.fit(method, **({"variation": "level"} if method == "mixed" else {}) | options)


def log_density(response, rows, mean, dispersion):
    """Of the rows, with both kinds of weight."""
    arrays = (np.asarray(values, float) for values in (rows[response], mean, rows.w, rows.k))
    return FAMILIES[response].loglike(*arrays, dispersion)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("response", ["cost", "skewed", "size", "claim"])
def test_llf_is_glmmtmbs(response, weights):
    pooled, mixed = (fit(response, m, weights=WEIGHTS[weights]) for m in ("pooled", "mixed"))
    assert pooled.llf == pytest.approx(R[response]["pooled"][weights]["llf"], abs=1e-4)
    peer = R[response]["mixed"][weights]
    # Its determinant has the observed information. For a Gaussian, ours has glmer's expected one.
    slack, of_intercept = (0.07, 0.2) if response == "size" else (1e-3, 0.005)
    assert mixed.llf == pytest.approx(peer["llf"], abs=slack)
    assert (abs(mixed.shared_params - peer["coef"]) / peer["se"] < [of_intercept, 0.005]).all()
    if response != "skewed":
        assert list(mixed.shared_bse) == pytest.approx(peer["se"], rel=0.01)


def test_binomial_counts_and_reml_are_glmmtmbs():
    model = ms.glm("hits + misses ~ x", ROWS, "g", families.Binomial())
    assert model.fit("mixed", variation="level").llf == pytest.approx(R["hits"]["llf"], abs=1e-4)
    assert fit("cost", "mixed", reml=True).llf == pytest.approx(R["restricted"]["llf"], abs=0.02)


@pytest.mark.parametrize("unit", [1.0, 1e4])
@pytest.mark.parametrize("bars", R["inverse"])
def test_a_gamma_with_its_default_link_is_glmmtmbs_in_any_units(bars, unit):
    rows = ROWS.assign(h=(ROWS.index + 1) % 7)
    rows["share"] = unit * np.sqrt(rows.cost) * np.exp(rows.h / 20)
    result = ms.glm(f"share ~ x + {bars}", rows, family=families.Gamma()).fit("mixed")
    peer = R["inverse"][bars]
    assert result.llf + len(rows) * np.log(unit) == pytest.approx(peer["llf"], abs=1e-3)
    assert list(result.shared_params * unit) == pytest.approx(peer["coef"], abs=1e-4)
    assert list(result.shared_bse * unit) == pytest.approx(peer["se"], rel=1e-3)


@pytest.mark.parametrize("method", ["mixed", "molar"])
@pytest.mark.parametrize("response", ["size", "claim", "time"])
def test_the_units_of_variance_weights_change_only_the_dispersion(response, method):
    first, second = (
        fit(response, method, ROWS.assign(w=ROWS.w * unit), WEIGHTS["var_weights"])
        for unit in (1.0, 1e4)
    )
    assert second.llf == pytest.approx(first.llf, abs=1e-4)
    assert list(second.shared_params) == pytest.approx(list(first.shared_params), abs=1e-5)
    assert list(second.shared_bse) == pytest.approx(list(first.shared_bse), rel=1e-3)


def test_variances_of_several_groupings_leave_zero_in_any_units():
    formula, family = "time ~ z + (1 | g) + (1 | k)", families.InverseGaussian()
    with quietly():
        first, second = (
            ms.glm(formula, ROWS.assign(time=ROWS.time * unit), family=family).fit()
            for unit in (1.0, 1e3)
        )
    assert second.llf + len(ROWS) * np.log(1e3) == pytest.approx(first.llf, abs=1.0)


@pytest.mark.parametrize("link", [links.Identity(), links.Sqrt()])
def test_counts_under_a_power_link_are_glmers(link):
    model = ms.glm("I(visits + 1) ~ z + (1 | g)", ROWS, family=families.Poisson(link))
    result, peer = model.fit("mixed"), R["glmer"][type(link).__name__.lower()]
    assert result.llf == pytest.approx(peer["llf"], abs=1e-3)
    assert list(result.shared_params) == pytest.approx(peer["coef"], abs=1e-3)


@pytest.mark.parametrize("bars", ["(1 | g)", "(1 | g) + (1 | k)"])
def test_a_mode_on_the_edge_of_the_range_is_no_silent_maximum(bars):
    rows = ROWS.assign(visits=ROWS.visits * (ROWS.g > 0))[ROWS.g < 6]
    model = ms.glm(f"visits ~ 1 + {bars}", rows, family=families.Poisson(links.Identity()))
    with quietly():
        result = model.fit("mixed", maxiter=40)
    assert not result.optimizer["converged"]
    assert list(result.params.Intercept) == pytest.approx(rows.groupby("g").visits.mean(), abs=0.5)


@pytest.mark.parametrize("scale", [None, 0.7])
@pytest.mark.parametrize("response", ["cost", "claim", "time"])
def test_mixed_is_at_the_maximum_of_laplaces_approximation(response, scale):
    rows = ROWS[ROWS.g < 8]
    result = fit(response, "mixed", rows, BOTH, scale=scale)
    power = {"cost": 2, "claim": 1.5, "time": 3}[response]
    g, y, x, weights = (v.to_numpy() for v in (rows.g, rows[response], rows.x, rows.w * rows.k))

    def loss(theta):
        variance, dispersion = theta[2] ** 2, scale or np.exp(theta[3])
        modes = np.zeros(8)
        for _ in range(25):
            mean = np.exp(theta[0] + theta[1] * x + modes[g])
            information = np.bincount(g, weights * mean ** (2 - power)) / dispersion
            score = np.bincount(g, weights * (y - mean) * mean ** (1 - power)) / dispersion
            modes += (variance * score - modes) / (1 + variance * information)
        if power <= 2:  # the observed information
            information += (power - 1) * score
        penalty = np.sum(modes**2 / variance + np.log1p(variance * information))
        return penalty / 2 - log_density(response, rows, mean, dispersion)

    best = optimize.minimize(loss, [1.0, 0.2, 0.3, -0.5], method="L-BFGS-B")
    assert result.llf == pytest.approx(-best.fun, abs=1e-4)
    assert list(result.shared_params) == pytest.approx(best.x[:2], abs=1e-3)


@pytest.mark.parametrize("response", ["cost", "size", "claim", "time"])
def test_separate_fits_have_each_their_best_dispersion(response):
    some, total = ROWS[ROWS.g < 3], 0.0
    for _, rows in some.groupby("g"):
        peer = smf.glm(
            f"{response} ~ x", rows, family=FAMILIES[response], var_weights=rows.w * rows.k
        ).fit(tol=1e-12)

        def loss(log, rows=rows, mean=peer.mu):
            return -log_density(response, rows, mean, np.exp(log))

        total -= optimize.minimize_scalar(loss, bounds=(-4, 3), method="bounded").fun
    assert fit(response, "individual", some, BOTH).llf == pytest.approx(total, abs=1e-4)


def test_one_fit_with_given_scales_is_at_their_maximum():
    scales = np.linspace(0.2, 5, 20)
    peer = smf.wls("size ~ x", ROWS, weights=1 / scales[ROWS.g]).fit()
    expected = stats.norm.logpdf(peer.resid, 0, np.sqrt(scales[ROWS.g])).sum()
    assert ms.ols("size ~ x", ROWS, "g").fit("pooled", scale=scales).llf == pytest.approx(expected)


@pytest.mark.parametrize(("response", "error"), [("cost", 0.3), ("skewed", 1.5)])
def test_the_defaults_likelihood_integrates_a_gammas_dispersion(response, error):
    result = fit(response, "molar", variation="level", threshold=np.inf)
    ratios = (ROWS[response] / result.predict(ROWS, shared=True)).groupby(ROWS.g)
    n, total, logged = (v.to_numpy() for v in (ratios.size(), ratios.sum(), ratios.agg(_log_sum)))
    levels, logs = np.linspace(-2.5, 2.5, 201)[:, None, None], np.linspace(-2.5, 2.5, 1001)[:, None]
    shape = np.exp(-logs)
    given = n * (shape * (-logs - levels) - special.gammaln(shape))
    given += shape * (logged - total * np.exp(-levels))
    given += stats.norm.logpdf(levels, 0, result.variance_components().sd["level"])
    given = special.logsumexp(given, axis=0, b=0.025)

    def loss(theta):
        prior = stats.invgamma.logpdf(np.exp(logs), np.exp(theta[0]), scale=np.exp(theta.sum()))
        return -special.logsumexp(given + prior + logs, axis=0, b=0.005).sum()

    best = optimize.minimize(loss, [3.0, 0.0], bounds=[(np.log(2), 9), (-2, 2)])
    assert result.llf == pytest.approx(-best.fun - _log_sum(ROWS[response]), abs=error)


def _log_sum(values):
    return np.log(values).sum()


@pytest.mark.parametrize("power", [1.2, 1.5, 1.95])
@pytest.mark.parametrize("dispersion", [0.01, 1.0, 30.0])
def test_the_tweedie_density_is_a_poisson_sum_of_gammas(power, dispersion):
    y, weights = np.array([0.0, 1e-4, 0.3, 2.0, 9.0]), np.array([1.0, 0.2, 3.0, 1.3, 0.6])
    rate, events = weights / dispersion / (2 - power), np.arange(1, 20_000)[:, None]
    shapes, scale = events * (2 - power) / (power - 1), (power - 1) * dispersion / weights[1:]
    terms = stats.poisson.logpmf(events, rate[1:]) + stats.gamma.logpdf(y[1:], shapes, 0, scale)
    family = families.Tweedie(var_power=power)
    rows = GroupedRows(y[None], np.array([0]), np.array([5]), weights)
    found = family.deviance(y, np.ones(5), weights) / dispersion
    found += exact_constant(family, rows, np.full(rows.groups.max() + 1, dispersion))
    assert -found / 2 == pytest.approx(special.logsumexp(terms, axis=0).sum() - rate[0], abs=1e-4)


@pytest.mark.parametrize(
    ("response", "method"), [("cost", "mixed"), ("claim", "pooled"), ("claim", "molar")]
)
def test_files_partitions_and_repeated_rows_give_the_same_llf(response, method, tmp_path):
    rows = ROWS[ROWS.g < 8].sample(frac=1, random_state=0).reset_index(drop=True)
    result = fit(response, method, rows, BOTH)
    result.save(tmp_path / "fit.molar")
    assert ms.load(tmp_path / "fit.molar").llf == result.llf
    if method != "molar":
        parted = fit(response, method, dd.from_pandas(rows, 2), BOTH)
        assert parted.llf == pytest.approx(result.llf, abs=1e-5)
    repeated = rows.loc[rows.index.repeat(rows.k)]
    again = fit(response, method, repeated, WEIGHTS["var_weights"])
    assert again.llf == pytest.approx(result.llf, abs=1e-3)


def test_added_groups_bring_their_density():
    first = fit("claim", "individual", ROWS[ROWS.g % 3 > 0], BOTH)
    whole = first.add_group(ROWS[ROWS.g % 3 == 0])
    assert whole.llf == pytest.approx(fit("claim", "individual", ROWS, BOTH).llf)


def test_a_family_without_a_density_says_so():
    result = ms.glm("cost ~ x", ROWS, "g", families.Tweedie(var_power=2.5)).fit("pooled")
    with pytest.warns(ms.MolarWarning, match="quasi-likelihood"):
        assert np.isfinite(result.llf)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.sampled_from(list(FAMILIES)),
    st.sampled_from([*WEIGHTS.values(), BOTH]),
    st.sampled_from([None, 0.5]),
)
def test_a_larger_model_never_has_a_lower_likelihood(seed, response, weights, scale):
    rows = make_rows(seed, 8, (15, 25))
    with quietly():
        pooled, mixed, separate = (
            [fit(response, method, rows, weights, terms, scale=scale).llf for terms in ("x", "x+z")]
            for method in ("pooled", "mixed", "individual")
        )
    assert (np.diff([pooled, mixed, separate]) > -1e-6).all()
    assert (np.subtract([mixed, separate], pooled) > -1e-6).all()


def test_anova_scales_the_ratio_only_for_costs_more_skewed_than_a_gamma():
    small, large = (fit("cost", "mixed", terms=terms) for terms in ("x", "x + z"))
    row = ms.anova(small, large).iloc[1]
    assert (row.test, row.statistic) == ("LR", pytest.approx(2 * (large.llf - small.llf)))
    row = ms.anova(*(fit("skewed", "pooled", terms=terms) for terms in ("x", "x + z"))).iloc[1]
    small, large = (
        smf.glm(formula, ROWS, family=FAMILIES["skewed"]).fit()
        for formula in ("skewed ~ x", "skewed ~ x + z")
    )
    by_pearson = (small.deviance - large.deviance) / large.scale  # as in R's anova of two glms
    assert (row.test, row.statistic) == ("scaled LR", pytest.approx(by_pearson, rel=0.02))


@pytest.mark.slow
def test_tests_hold_their_size_on_lognormal_costs():
    g, ratios, scores = np.arange(600) % 12, [], []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        costs = rng.lognormal(rng.normal(0, 0.5, 12)[g])
        rows = {"g": g, "x": rng.normal(size=600), "skewed": costs}
        small, large = (fit("skewed", "mixed", rows, terms=terms) for terms in ("1", "x"))
        ratios.append(ms.anova(small, large).statistic.iloc[1])
        scores.append(large.shared_params["x"] / large.shared_bse["x"])
    # Both are 1 under the null, within 0.14. The gamma's own likelihood ratio has a mean near 2.
    assert max(np.mean(ratios), np.mean(np.square(scores))) < 1.35
