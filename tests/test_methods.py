"""The fusion methods, against plain loops, brute-force solvers and known truths."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FORMULA, assert_same, families, fit, links, make_data, weighted_median_by_search
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import molarstats as ms
from molarstats.fusion.median import weighted_median
from molarstats.fusion.molar.evidence import normal_equivalent
from molarstats.simulate import regression


def paper_loop(peers, threshold, is_soft, weights=None):
    estimates = np.array([peer.params for peer in peers])
    errors, sizes = np.array([peer.bse for peer in peers]), np.array([peer.nobs for peer in peers])
    weights = sizes / [peer.scale for peer in peers] if weights is None else weights
    shared = np.array([weighted_median_by_search(column, weights) for column in estimates.T])
    params = np.tile(shared, (len(peers), 1))
    for m, k in np.ndindex(params.shape):
        cutoff = (
            threshold * np.sqrt(np.log(min(sizes.sum() / sizes[m], len(shared)))) * errors[m, k]
        )
        difference = estimates[m, k] - shared[k]
        if abs(difference) > cutoff:
            params[m, k] = estimates[m, k] - is_soft * np.sign(difference) * cutoff
    return shared, params


@pytest.mark.parametrize("method", ["hard", "soft"])
@pytest.mark.parametrize("threshold", [0.35, 1.0, 2.0])
@pytest.mark.parametrize(
    ("response", "family"),
    [("y", families.Gaussian()), ("binary", families.Binomial()), ("positive", families.Gamma())],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")  # the peer's
def test_hard_and_soft_follow_the_paper(data, method, threshold, response, family):
    formula = f"{response} ~ x + z + f"
    result = ms.glm(formula, data, "g", family).fit(method, threshold)
    peers = [smf.glm(formula, rows, family=family).fit(tol=1e-12) for _, rows in data.groupby("g")]
    shared, params = paper_loop(peers, threshold, method == "soft")
    assert_same(result.shared_params, shared, 1e-6)
    assert_same(result.params, params, 1e-6)
    assert_same(result.deviates, params != shared)


def test_given_weights_thresholds_and_noise(data):
    model, labels = ms.ols(FORMULA, data, "g"), sorted(set(data.g))
    peers = [smf.ols(FORMULA, rows).fit() for _, rows in data.groupby("g")]
    weights = np.arange(8.0)[::-1] + 0.5
    result = model.fit("soft", fusion_weights=dict(zip(labels[::-1], weights[::-1], strict=True)))
    assert_same(result.params, paper_loop(peers, 1.0, True, weights)[1])
    known = model.fit("hard", scale=0.25)
    assert_same(known.individual_bse, [p.bse * np.sqrt(0.25 / p.scale) for p in peers])
    mixed = model.fit("hard", threshold=pd.Series([0.0] + [np.inf] * 7, labels))
    assert_same(mixed.params.iloc[0], peers[0].params)
    assert not mixed.deviates.iloc[1:].any(axis=None)


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(1, 4)), min_size=1, max_size=9))
def test_weighted_median_minimises_weighted_distance(pairs):
    values, weights = np.array(pairs, dtype=float).T
    assert weighted_median(values[:, None], weights[:, None]) == weighted_median_by_search(
        values, weights
    )
    assert weighted_median(values[:, None], np.full((len(values), 1), 0.1)) == np.median(values)


@pytest.mark.parametrize("family", [None, families.Poisson()])
def test_pooled_is_one_fit_to_all_rows(data, family):
    formula = "visits ~ x + f"
    model = ms.glm(formula, data, "g", family) if family else ms.ols(formula, data, "g")
    peer = (smf.glm(formula, data, family=family) if family else smf.ols(formula, data)).fit()
    result = model.fit("pooled")
    assert_same(result.params.loc["g3"], peer.params, 1e-6)
    assert_same(result.conf_int().loc["g3"], peer.conf_int(), 1e-5)


@pytest.mark.parametrize("cov_type", ["HC1", "HC3", "cluster"])
@pytest.mark.parametrize("family", [None, families.Poisson(), families.Poisson(links.Sqrt())])
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")  # the peer's
def test_pooled_robust_errors_are_those_of_one_fit_to_all_rows(data, family, cov_type):
    formula, nested = "visits ~ x + f", data.groupby(["g", "school"]).ngroup().to_numpy()
    options = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": nested} if cov_type == "cluster" else None,
    }
    model = ms.glm(formula, data, "g", family) if family else ms.ols(formula, data, "g")
    peer = smf.glm(formula, data, family=family) if family else smf.ols(formula, data)
    assert_same(model.fit("pooled", **options).shared_bse, peer.fit(**options).bse, 1e-6)


def pattern_design(exog, codes, free):
    """One column for each term's shared value, then one for each deviating cell."""
    return np.column_stack([exog] + [exog[:, k] * (codes == m) for m, k in np.argwhere(free)])


def as_params(solution, free):
    params = np.tile(solution[: free.shape[1]], (len(free), 1))
    params[free] += solution[free.shape[1] :][: free.sum()]
    return params


@pytest.mark.parametrize("family", [families.Gaussian(), families.Binomial(), families.Poisson()])
def test_default_is_maximum_likelihood_given_its_pattern(family):
    s = regression(8, 300, 5, 2, noise=1.0, family=family, correlation=0.6, seed=2)
    result = ms.MOLAR(s.endog, s.exog, s.groups, family).fit(threshold=2.0, scale=1.0)
    free = result.deviates.to_numpy()
    peer = sm.GLM(s.endog, pattern_design(s.exog, s.groups, free), family).fit(tol=1e-12)
    assert 0 < free.sum() < free.size
    assert_same(result.params, as_params(peer.params, free), 1e-6)


def test_default_levels_solve_the_mixed_model_equations(data):
    result = ms.ols(FORMULA, data, "g").fit(scale=0.09)
    exog, codes = np.asarray(patsy.dmatrix("x + z + f", data)), pd.factorize(data.g, sort=True)[0]
    means, free = exog.mean(axis=0) * [0, 1, 1, 1, 1], result.deviates.to_numpy()
    fixed, random = pattern_design(exog - means, codes, free), np.eye(8)[codes]

    def restricted_deviance(variance):
        covariance = 0.09 * np.eye(len(data)) + variance * random @ random.T
        root = linalg.cholesky(covariance, lower=True)
        whitened, target = (linalg.solve_triangular(root, a, lower=True) for a in (fixed, data.y))
        solution, misfit = np.linalg.lstsq(whitened, target, rcond=None)[:2]
        effects = variance * random.T @ np.linalg.solve(covariance, data.y - fixed @ solution)
        logdets = 2 * np.log(np.diag(root)).sum() + np.linalg.slogdet(whitened.T @ whitened)[1]
        return misfit[0] + logdets, fixed @ solution + random @ effects

    variance = result._estimation.fusion.level_variance
    best, fitted = restricted_deviance(variance)
    assert_same(result.fittedvalues, fitted, 1e-7)
    assert all(best < restricted_deviance(variance * factor)[0] for factor in (0.98, 1.02))
    assert result.deviates.loc["g1", "x"]


@settings(max_examples=12)
@given(st.integers(0, 999), st.floats(-1e4, 1e4), st.sampled_from([1e-4, -3.0, 1e5]), st.booleans())
def test_default_ignores_order_names_origin_and_units(seed, shift, scale, is_glm):
    data = make_data(seed, n_rows=50)
    data = data[~((data.g == "g3") & (data.f == "a"))]
    renamed = data.g.map(lambda label: 9 - int(label[1:]))
    changed = data.assign(x=(data.x + shift) * scale, g=renamed).sample(frac=1, random_state=seed)
    formula, family = ("visits ~ x + z + f", families.Poisson()) if is_glm else (FORMULA, None)
    before, after = (ms.glm(formula, rows, "g", family).fit() for rows in (data, changed))
    assert_same(after.fittedvalues[data.index], before.fittedvalues, 1e-6)
    assert_same(after.params["x"][::-1] * scale, before.params["x"], 1e-6)
    assert_same(after.bse["z"][::-1], before.bse["z"], 1e-5)


@pytest.mark.parametrize("df", [5.0, 20.0, 300.0, np.inf])
def test_t_ratios_count_as_the_equally_rare_normal_score(df):
    ratios = np.array([0.0, 1.5, 3.0, 4.0, 8.0])
    expected = stats.norm.isf(stats.t.sf(ratios, df))
    assert np.allclose(normal_equivalent(ratios, np.array(df)), expected, rtol=0.02)


def test_small_groups_with_uncertain_noise_deviate_no_more_often_than_the_cutoff_says():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(20_000), 6)
    exog, noise = rng.normal(size=(len(groups), 3)), np.sqrt(6 / rng.chisquare(6, 20_000))
    endog = exog.sum(axis=1) + noise[groups] * rng.normal(size=len(groups))
    result = ms.MOLAR(endog, exog, groups).fit(threshold=3 / np.sqrt(np.log(3)))
    assert 0.7 < result.deviates.mean(axis=None) / (2 * stats.norm.sf(3)) < 1.3


def relative_error(method, seeds=2, **arguments):
    errors = np.zeros(2)
    for seed in range(seeds):
        s = regression(**arguments, seed=seed)
        model = ms.MOLAR(s.endog, s.exog, s.groups, arguments.get("family"))
        errors += [s.error(model.fit(name).params) for name in (method, "individual")]
    return errors[0] / errors[1]


@pytest.mark.parametrize("method", ["molar", "adaptive"])
@pytest.mark.parametrize(
    ("arguments", "limit"),
    [
        ({}, 0.28),
        ({"correlation": 0.8}, 0.28),
        ({"sparsity": 50}, 1.02),
        ({"n_terms": 12, "sparsity": 1, "n_rows": 1000, "family": families.Binomial()}, 0.5),
        ({"n_terms": 12, "sparsity": 2, "family": families.Poisson()}, 0.5),
    ],
)
def test_accuracy_against_separate_fits(method, arguments, limit):
    assert relative_error(method, **arguments) < limit


@pytest.mark.parametrize(("method", "limit"), [("molar", 0.8), ("adaptive", 0.76)])
def test_sharing_also_wins_when_small_differences_are_everywhere(method, limit):
    assert relative_error(method, sparsity=0, dense=0.005) < limit
    assert relative_error(method, dense=0.005) < limit + 0.03


@pytest.mark.parametrize("method", ["molar", "adaptive"])
def test_only_the_terms_that_vary_get_a_spread(method):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(60), 100)
    exog, params = rng.normal(size=(6000, 8)), np.ones((60, 8))
    params[:, 0] += 0.3 * rng.normal(size=60)
    endog = (exog * params[groups]).sum(axis=1) + rng.normal(size=6000)
    result = ms.MOLAR(endog, exog, groups).fit(method)
    spreads = result.variance_components()
    assert spreads.lower.iloc[0] < 0.3 < spreads.upper.iloc[0] < 0.4
    assert spreads.sd.iloc[1:].median() == 0
    assert result.deviates.to_numpy().sum() <= 1


def test_adaptive_finds_the_deviating_cell(data):
    probability = fit(data, method="adaptive").deviation_probability
    assert probability.loc["g1", "x"] > 0.99
    assert probability.drop("g1").mean(axis=None) < 0.3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", [None, families.Poisson()])
@pytest.mark.filterwarnings("ignore:.*separated")
def test_adaptive_converges_on_rare_levels_collinearity_and_single_rows(seed, family):
    data, rng = make_data(seed, 20, 10), np.random.default_rng(seed)
    data["near"] = data.x + 1e-3 * rng.normal(size=len(data))
    data["f"] = rng.choice(list("abcde"), len(data), p=[0.6, 0.37, 0.01, 0.01, 0.01])
    data.loc[data.index[:15], "g"] = [f"lone{n}" for n in range(15)]
    model = ms.glm(f"{'visits' if family else 'y'} ~ x + near + z + f", data, "g", family)
    result = model.fit("adaptive")
    assert result.converged
    assert (result.resid**2).mean() < (model.fit("pooled").resid ** 2).mean()


def test_adaptive_serves_groups_with_fewer_rows_than_terms():
    s = regression(40, 25, 30, 2, seed=0)
    model = ms.MOLAR(s.endog, s.exog, s.groups)
    assert s.error(model.fit("adaptive").params) < 0.5 * s.error(model.fit("pooled").params)


@pytest.mark.parametrize("method", ["molar", "adaptive"])
def test_over_dispersion_is_not_taken_for_deviations(method):
    s = regression(40, 80, 5, 0, seed=0)
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(s.exog @ s.shared_params + 0.5) * rng.gamma(1, 1, len(s.exog)))
    result = ms.MOLAR(counts, sm.add_constant(s.exog), s.groups, families.Poisson()).fit(method)
    assert result.deviates.mean(axis=None) < 0.05
    assert "Over-dispersion" in str(result.summary())


@pytest.mark.parametrize("method", ["molar", "adaptive"])
@pytest.mark.parametrize("family", [families.Poisson(), families.Gamma(families.links.Log())])
def test_deviations_in_small_groups_are_not_taken_for_over_dispersion(method, family):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(50), 8)
    exog = sm.add_constant(rng.normal(size=(len(groups), 3)))
    truth = rng.normal([4, 0.2, 0.2, 0.2], 0.4, (50, 4))
    mean = np.exp((exog * truth[groups]).sum(axis=1))
    is_count = isinstance(family, families.Poisson)
    model = ms.MOLAR(
        rng.poisson(mean) if is_count else rng.gamma(50, mean / 50), exog, groups, family
    )
    result = model.fit(method)
    errors = [
        np.abs(found - truth).mean(axis=None) for found in (result.params, result.individual_params)
    ]
    assert errors[0] < 1.05 * errors[1]
    assert "Over-dispersion" not in str(result.summary())


@pytest.mark.slow
def test_over_dispersed_counts_keep_the_size_of_tests():
    """The slopes are independent, so 60 runs give 480 tests."""
    pvalues = []
    for seed in range(60):
        rng, groups = np.random.default_rng(seed), np.repeat(np.arange(20), 40)
        exog = sm.add_constant(rng.normal(size=(800, 8)))
        counts = rng.poisson(np.exp(rng.normal(1, 0.5, 20)[groups]) * rng.gamma(1, 1, 800))
        result = ms.MOLAR(counts, exog, groups, families.Poisson()).fit()
        pvalues += list(result.shared_table().pvalue[1:])
    assert 0.03 <= np.mean(np.array(pvalues) < 0.05) <= 0.075


def sparse_bursty_counts(seed):
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(150), 25)
    exog = np.column_stack([np.ones(len(groups)), rng.normal(size=(len(groups), 5))])
    mean = np.exp(0.3 * exog[:, 1] + rng.normal(-1.5, 0.5, 150)[groups])
    counts = rng.poisson(mean * rng.gamma(0.2, 5, len(groups)))
    return ms.MOLAR(counts, exog, groups, families.Poisson())


@pytest.mark.filterwarnings("ignore:.*separated")
def test_over_dispersion_that_small_groups_absorb_is_still_reported():
    assert "Over-dispersion" in str(sparse_bursty_counts(0).fit().summary())


@pytest.mark.parametrize("method", ["molar", "adaptive"])
@pytest.mark.filterwarnings("ignore::molarstats.MolarWarning")
def test_robust_errors_from_sparse_counts_do_not_invent_deviations(method):
    result = sparse_bursty_counts(1).fit(method, cov_type="HC0")
    assert result.converged
    assert result.deviates.iloc[:, 1:].mean(axis=None) < 0.02
    assert np.abs(result.params.iloc[:, 1:] - [0.3, 0, 0, 0, 0]).mean(axis=None) < 0.1


def test_generator_keeps_unit_length_and_sparsity():
    s = regression(6, 50, 10, 3, sizes="dirichlet", correlation="random", seed=0)
    assert_same(np.linalg.norm(s.params, axis=1), np.ones(6))
    assert (s.params.ne(s.shared_params).sum(axis=1) == 3).all()
    assert s.error(ms.ols(s.formula, s.data, "group").fit("individual").params) < 0.2
