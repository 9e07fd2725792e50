"""The default bandit's priors: at the start, on rewards that teach nothing, and when learned."""

import numpy as np
import pytest
from helpers import assert_same, families, links
from scipy import optimize

import molarstats as ms
from molarstats.bandit import MOLARBandit
from molarstats.bandit.learning import default
from molarstats.bandit.learning.rewards import Likelihood

FAMILIES = [None, families.Binomial(), families.Poisson()]


@pytest.mark.parametrize("family", [*FAMILIES[1:], families.Binomial(links.Probit())])
@pytest.mark.parametrize("point", [-5.0, 0.3, 4.0])
def test_one_rewards_expansion_is_that_of_statsmodels(family, point):
    mean = family.link.inverse(np.array([point]))
    expected = [(1 - mean) * family.link.deriv(mean), family.weights(mean)]
    found = Likelihood.of(family).expansion(1.0, point)
    assert found == pytest.approx(np.ravel(expected), rel=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_few_rewards_give_the_mode_under_the_starting_prior(family):
    exog, endog = np.random.default_rng(0).normal(size=(5, 4)), np.array([1.0, 0, 1, 1, 0])
    endog *= 300 if isinstance(family, families.Poisson) else 1
    policy = MOLARBandit(4, family=family, scale=1.0)
    policy.warm_start(["a"] * 5, exog, endog)
    signal, likelihood = 4.0 if family else np.mean(endog**2), family or families.Gaussian()
    variances = (signal + 0.02) / (4 * np.mean(exog**2, axis=0))

    def penalised(params):
        return likelihood.deviance(endog, likelihood.fitted(exog @ params)) + sum(
            params**2 / variances
        )

    assert_same(policy.params.loc["a"], optimize.minimize(penalised, np.zeros(4)).x, 0.01)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("n_instances", [1, 40])
def test_rewards_of_zero_leave_a_bandit_unsure(family, n_instances):
    rng, policy = np.random.default_rng(0), MOLARBandit(4, family=family)
    for size in (1, 1, 13, 30):
        contexts = rng.normal(size=(size, 4))
        policy.update(rng.integers(n_instances, size=size), contexts, np.zeros(size))
        policy.end_round()
        assert np.abs(policy.params).max(axis=None) < 10
        assert policy.scores(0, np.eye(4)).std_error.min() > 0.01


def test_an_arm_that_has_paid_nothing_yet_is_tried_again():
    rng, policy = np.random.default_rng(0), MOLARBandit(1, "P", 2, seed=0)
    policy.warm_start([0] * 24, np.ones((24, 1)), [1] + [0] * 23, [0] * 20 + [1] * 4)
    for _ in range(150):
        arms = policy.select([0] * 4, np.ones((4, 1)))
        policy.update([0] * 4, np.ones((4, 1)), rng.binomial(1, np.array([0.05, 0.3])[arms]), arms)
        policy.end_round()
    assert (arms == 1).all()


def test_rewards_without_noise_keep_the_filter_stable():
    rng, truth = np.random.default_rng(0), np.array([1.0, -2.0])
    policy = MOLARBandit(2, scale=1e-30)
    policy.warm_start([0], [[1.0, 1.0]], [-1.0])
    contexts = rng.normal(size=(200, 2))
    policy.update([0] * 200, contexts, contexts @ truth)
    assert_same(policy.params.loc[0], truth, 1e-6)


def test_a_failed_fit_warns_and_the_bandit_goes_on(monkeypatch):
    def fail(*arguments):
        raise ms.MolarError("No finite estimates.")

    rng, policy = np.random.default_rng(0), MOLARBandit(2)
    exog = rng.normal(size=(200, 2))
    endog = exog @ [1.0, -2.0] + rng.normal(0, 0.1, 200)
    monkeypatch.setattr(default, "finitely_fused", fail)
    policy.update(np.arange(200) % 2, exog, endog)
    with pytest.warns(ms.ConvergenceWarning, match="round 1 failed.*No finite"):
        policy.end_round()
    assert_same(policy.scores("new", np.eye(2)).estimate, [1.0, -2.0], 0.05)
    policy.update(np.arange(100) % 2, exog[:100], endog[:100])
    policy.end_round()  # shares, without trying the fit again before the rewards have doubled


@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_a_newcomer_is_as_uncertain_as_instances_differ(spread):
    rng, labels = np.random.default_rng(0), np.arange(60).repeat(40)
    params, exog = 1 + spread * rng.normal(size=(60, 5)), rng.normal(size=(2400, 5))
    policy = MOLARBandit(5)
    policy.warm_start(labels, exog, rng.normal((exog * params[labels]).sum(axis=1), 0.5))
    assert np.abs(policy.scores("new", np.eye(5)).std_error - spread).max() < 0.08


@pytest.mark.parametrize("n_rows", [5, 200])
def test_scores_do_not_depend_on_the_features_units(n_rows):
    rng, scores = np.random.default_rng(0), []
    exog = np.column_stack([np.ones(n_rows), rng.normal(2, 1, (n_rows, 2))])
    labels, endog = np.arange(n_rows) % 4, rng.normal(exog.sum(axis=1))
    for units in (1.0, np.array([1.0, 1e4, 1e-3])):
        policy = MOLARBandit(3)
        policy.warm_start(labels, exog * units, endog + labels)
        scores.append(policy.scores([0, "new"], [exog[:3] * units] * 2))
    assert_same(*scores, 1e-4)
