"""GLMs whose likelihood is far from its quadratic approximation."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, families, links, quietly
from scipy import optimize
from scipy.special import expit

import molarstats as ms

LOG = families.links.Log()
BENCHMARK = Path(__file__).parent.parent / "benchmarks" / "hard_likelihoods.py"


def unlike_groups(family, n_rows, seed, spread=0.1):
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(10), n_rows)
    exog = sm.add_constant(rng.normal(size=(len(groups), 2)))
    truth = rng.normal([3, 0.5, 0.5], [1, spread, spread], (10, 3))
    endog = np.exp((exog * truth[groups]).sum(axis=1)) * rng.gamma(50, 0.02, len(groups))
    return ms.MOLAR(endog, exog, groups, family), sm.GLM(endog, exog, family), truth


@pytest.mark.parametrize(
    "family",
    [families.Gamma(LOG), families.Tweedie(var_power=1.5), families.NegativeBinomial(alpha=0.05)],
)
def test_fits_that_ignore_the_differences_still_converge(family):
    model, peer, truth = unlike_groups(family, 1000, seed=0)
    pooled = model.fit("pooled")
    assert pooled.converged
    assert_same(pooled.shared_params.to_numpy(), peer.fit(tol=1e-12).params, 1e-6)
    lasso = model.fit("lasso")  # starts from one mean for all groups
    assert lasso.converged
    assert np.abs(lasso.params - truth).max(axis=None) < 0.1


@pytest.mark.parametrize("method", ["molar", "adaptive"])
@pytest.mark.parametrize("seed", range(4))
def test_a_common_fit_that_runs_away_does_not_mislead_the_search(method, seed):
    model, _, truth = unlike_groups(families.InverseGaussian(LOG), 15, seed, spread=0.5)
    result = model.fit(method)
    assert result.converged
    own_error = np.abs(result.individual_params - truth).mean(axis=None)
    assert np.abs(result.params - truth).mean(axis=None) < 1.2 * own_error


@pytest.mark.filterwarnings("ignore:.*separated")
@pytest.mark.parametrize("seed", range(12))
def test_one_unlikely_event_is_not_taken_for_a_huge_deviation(seed):
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(60), np.maximum(rng.lognormal(4.5, 1, 60).astype(int), 8))
    level = rng.choice(6, len(groups), p=[0.45, 0.3, 0.15, 0.05, 0.03, 0.02])
    exog = np.column_stack(
        [np.ones(len(groups)), rng.random(len(groups)) < 0.5, np.eye(6)[level, 1:]]
    )
    truth = np.tile([-2, -1, 0.5, -0.5, 1, -1.5, 0], (60, 1))
    truth[:, 0] += 0.5 * rng.normal(size=60)
    events = rng.binomial(1, expit((exog * truth[groups]).sum(axis=1)))
    result = ms.MOLAR(events, exog, groups, families.Binomial()).fit("adaptive")
    assert result.converged
    assert np.abs(result.params - truth).mean(axis=None) < 0.45
    assert result.shared_bse.max() < 3


def test_a_grossly_wrong_common_fit_gives_way_to_separate_ones():
    rng, groups = np.random.default_rng(1), np.repeat(np.arange(100), 40)
    exog = sm.add_constant(np.minimum(rng.exponential(size=(len(groups), 2)), 5))
    truth = rng.normal([0, 0.5, -0.3], [1, 0.5, 0.5], (100, 3))
    endog = np.exp((exog * truth[groups]).sum(axis=1)) + rng.normal(0, 0.02, len(groups))
    result = ms.MOLAR(endog, exog, groups, families.Gaussian(LOG)).fit()
    assert np.abs(result.params - truth).mean(axis=None) < 0.03


def test_scoring_that_swings_still_reaches_each_maximum():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(1000), 12)
    exog = sm.add_constant(rng.normal(size=(len(groups), 3)))
    endog = rng.exponential(np.exp(0.5 * exog[:, 1]))
    result = ms.MOLAR(endog, exog, groups, families.Gamma(LOG)).fit("individual", maxiter=200)
    assert result.converged
    mean = np.exp((exog * result.individual_params.to_numpy()[groups]).sum(axis=1))
    scores = (exog * (endog / mean - 1)[:, None]).reshape(1000, 12, 4).sum(axis=1)
    assert np.abs(scores).max() < 1e-6


@pytest.mark.parametrize("method", ["molar", "adaptive", "mixed"])
@pytest.mark.parametrize("link", [links.Logit(), links.Probit(), links.CLogLog()])
def test_separation_of_all_rows_is_reported_under_every_link(method, link):
    exog = np.column_stack([np.ones(60), np.random.default_rng(1).normal(size=(60, 2))])
    model = ms.MOLAR(1.0 * (exog[:, 1] > 0.8), exog, np.arange(60) % 6, families.Binomial(link))
    with quietly():
        assert "All groups together are separated" in str(model.fit(method).summary())


def hard_problem(seed, method):
    """A fit to one of the benchmark's problems, the pooled fit, and the ratio of their errors."""
    _, model, truth = runpy.run_path(str(BENCHMARK))["draw"](seed)
    with quietly():
        result = model.fit(method)
        pooled = model.fit("pooled")
    ratio = np.linalg.norm(result.params - truth) / np.linalg.norm(pooled.params - truth)
    return result, pooled, ratio


def test_groups_that_are_all_but_separated_still_converge():
    """Laplace's approximation has no maximum in this problem."""
    result, _, ratio = hard_problem(120, "molar")
    assert result.optimizer["converged"]
    assert ratio < 2


@pytest.mark.parametrize("seed", [259, 421])
def test_a_few_binary_rows_a_group_do_not_give_a_vast_variance(seed):
    result, _, ratio = hard_problem(seed, "molar")
    assert result.optimizer["converged"]
    assert ratio < 2


@pytest.mark.parametrize("seed", range(4))
def test_binary_rows_with_a_large_variance_reach_laplaces_maximum(seed):
    """The iteration's steps rise for a while here, which must not pass for rounding."""
    rng = np.random.default_rng(seed)
    y = rng.binomial(1, expit(rng.normal(-3, 2.5, (400, 1))), (400, 4))
    events, counts = np.unique(y.sum(axis=1), return_counts=True)

    def deviance(point):
        mean, variance = point[0], np.exp(point[1])
        score = lambda u, k: k - 4 * expit(mean + u) - u / variance  # noqa: E731
        modes = np.array([optimize.brentq(score, -99, 99, (k,)) for k in events])
        share = expit(mean + modes)
        each = -2 * (events * np.log(share) + (4 - events) * np.log1p(-share))
        return counts @ (each + modes**2 / variance + np.log1p(4 * variance * share * (1 - share)))

    with quietly():
        model = ms.MOLAR(y.ravel(), np.ones((1600, 1)), np.arange(1600) // 4, families.Binomial())
        result = model.fit("mixed")
    best = optimize.minimize(deviance, [result.shared_params.iloc[0], 1.5], method="Nelder-Mead")
    assert result.converged
    assert result.llf == pytest.approx(-best.fun / 2, abs=0.02)


@pytest.mark.slow
def test_a_long_step_in_the_variances_does_not_end_at_a_false_maximum():
    result, pooled, _ = hard_problem(31, "mixed")
    assert result.optimizer["converged"]
    assert result.llf > pooled.llf - 1e-6


@pytest.mark.parametrize("bars", ["(1 | g)", "(x | g)", "(1 | g) + (1 | item)"])
@pytest.mark.parametrize("kind", ["logit", "probit", "poisson", "alpha"])
def test_a_level_without_events_leaves_the_fit_of_the_other_rows(kind, bars):
    """Its coefficient has no finite maximum, and in the limit its rows add nothing."""
    rng = np.random.default_rng(0)
    g, item = np.arange(600) // 20, rng.integers(0, 15, 600)
    rows = pd.DataFrame({"g": g, "item": item, "x": rng.normal(size=600)})
    rows["f"] = rng.choice(list("abc"), 600, p=[0.5, 0.45, 0.05])
    predictor = 0.7 * rng.normal(size=30)[g] + 0.5 * rng.normal(size=15)[item] + 0.4 * rows.x
    counts = rng.poisson(np.exp(predictor) * rng.gamma(2, 0.5, 600)) * (rows.f != "c")
    rows["y"] = counts if kind in ("poisson", "alpha") else 1 * (counts > 0)
    link = families.links.Probit() if kind == "probit" else families.links.Logit()
    family = families.Poisson() if kind == "poisson" else families.Binomial(link)

    def fit(data):
        if kind == "alpha":
            return ms.negativebinomial(f"y ~ x + f + {bars}", data).fit("mixed")
        return ms.glm(f"y ~ x + f + {bars}", data, family=family).fit("mixed")

    with pytest.warns(ms.MolarWarning) as caught:
        found = fit(rows)
    assert any("together are separated on 'f[T.c]'" in str(each.message) for each in caught)
    with quietly():
        expected = fit(rows[rows.f != "c"])
    assert found.llf == pytest.approx(expected.llf, abs=2e-3)
    assert found.fittedvalues[rows.f == "c"].max() < 1e-4
    terms = expected.shared_params.index
    assert list(found.shared_params[terms]) == pytest.approx(list(expected.shared_params), abs=1e-3)
    assert list(found.shared_bse[terms]) == pytest.approx(list(expected.shared_bse), rel=0.01)


@pytest.mark.parametrize("bars", ["(1 | g)", "(1 | g) + (1 | item)"])
def test_tiny_rates_on_vast_exposures_are_not_taken_for_separation(bars):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(300) // 15, "item": np.arange(300) % 10, "bases": 1e10})
    rows["events"] = rng.poisson(np.exp(0.5 * rng.normal(size=20)[rows.g]))
    poisson = families.Poisson()
    rates = ms.glm(f"I(events / bases) ~ 1 + {bars}", rows, family=poisson, var_weights="bases")
    counts = ms.glm(f"events ~ 1 + {bars}", rows, family=poisson, exposure="bases")
    assert_same(rates.fit("mixed").params, counts.fit("mixed").params, 1e-5)
