"""What a bandit says about a choice: scores, probabilities, withheld and added arms, threads."""

import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, families
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import molarstats as ms
from molarstats.bandit import LinUCBBandit, MOLARBandit
from molarstats.bandit.learning import default
from molarstats.bandit.policies.choice import chances_of_being_largest


def started(model, n_arms=4, n_rows=16, **options):
    policy, rng = MOLARBandit(3, model, n_arms, seed=0, **options), np.random.default_rng(1)
    labels, arms = np.arange(n_rows) // 8, np.arange(n_rows) % n_arms
    policy.warm_start(labels, rng.normal(size=(n_rows, 3)), rng.integers(0, 2, n_rows), arms)
    return policy


def offers(model, n_arms=4):
    return np.random.default_rng(2).normal(size=(n_arms, 3) if model == "C" else 3)


@pytest.mark.parametrize("model", ["C", "P"])
@pytest.mark.parametrize("floor", [None, 0.05])
@pytest.mark.parametrize("exploration", ["ucb", "thompson"])
def test_probabilities_are_the_frequencies_of_the_choices(model, floor, exploration):
    policy = started(model, 5, exploration=exploration, min_probability=floor)
    contexts, available, n = offers(model, 5), [True, True, False, True, True], 3000
    if model == "C":
        contexts[4] = contexts[0]
    chances = policy.probabilities(0, contexts, available=available)
    counts = np.bincount(policy.select([0] * n, [contexts] * n, available=available), minlength=5)
    assert (np.abs(counts - n * chances) <= 4 * np.sqrt(n * chances * (1 - chances))).all()
    assert chances[2] == 0 and chances[available].min() >= (floor or 0)
    assert chances.sum() == pytest.approx(1)
    twin = pickle.loads(pickle.dumps(policy))
    arms, logged = policy.select([0] * 9, [contexts] * 9, return_probability=True)
    assert list(arms) == [twin.select(0, contexts) for _ in arms]
    assert_same(logged, policy.probabilities([0], [contexts])[0, arms])


@pytest.mark.parametrize(("n_arms", "tolerance"), [(2, 1e-12), (3, 1e-4), (5, 2e-3), (12, 4e-3)])
def test_thompson_probabilities_agree_with_quadrature(n_arms, tolerance):
    rng = np.random.default_rng(n_arms)
    means, spreads = rng.normal(size=n_arms), rng.uniform(0.3, 2, n_arms)

    def densities(value):
        below = special.log_ndtr((value - means) / spreads)
        return stats.norm.pdf(value, means, spreads) * np.exp(below.sum() - below)

    exact = integrate.quad_vec(densities, -20, 20, epsabs=1e-13)[0]
    assert_same(chances_of_being_largest(means, np.diag(spreads)), exact, tolerance)


@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from(["greedy", "ucb", "thompson"]))
def test_any_choice_is_available_and_had_a_chance(seed, n_arms, exploration):
    rng = np.random.default_rng(seed)
    policy = MOLARBandit(2, exploration=exploration, min_probability=0.1 * (seed % 3), seed=seed)
    policy.update("a", rng.normal(size=2), rng.normal())
    contexts = rng.integers(-1, 2, (3, n_arms, 2))  # with twins, zeros and collinear arms
    masks = (rng.random((3, n_arms)) < 0.6) | (np.arange(n_arms) == seed % n_arms)
    chances = policy.probabilities(list("aab"), contexts, available=masks)
    arms, logged = policy.select(list("aab"), contexts, available=masks, return_probability=True)
    assert_same(chances.sum(axis=1), np.ones(3))
    assert not chances[~masks].any() and (chances[masks] >= 0.1 * (seed % 3)).all()
    assert (logged > 0).all() and list(logged) == list(chances[range(3), arms])


@given(st.integers(0, 10**6), st.sampled_from("CP"), st.sampled_from([0.0, 1.0]))
def test_a_batch_makes_the_choices_of_single_calls_even_among_ties(seed, model, alpha):
    rng = np.random.default_rng(seed)
    size, labels = rng.integers(1, 40), rng.integers(0, 4, 60)
    many, distinct = LinUCBBandit(size, model, 7, alpha=alpha, seed=0), rng.normal(size=(3, size))
    many.update([0, 1, 2] * 2, distinct.repeat(2, axis=0), rng.normal(size=6), [0, 0, 0, 5, 6, 6])
    contexts = distinct[rng.integers(0, 3, (60, 7) if model == "C" else 60)]
    masks, one = (rng.random((60, 7)) < 0.7) | (np.arange(7) == 3), pickle.loads(pickle.dumps(many))
    found = many.select(labels, contexts, available=masks, return_probability=True)
    assert list(zip(*found, strict=True)) == [
        one.select(label, given, available=mask, return_probability=True)
        for label, given, mask in zip(labels, contexts, masks, strict=True)
    ]
    assert [len(part) for part in many.select([], [], return_probability=True)] == [0, 0]


def test_scores_of_a_ridge_are_its_posterior():
    rng, policy = np.random.default_rng(0), LinUCBBandit(3, ridge=2.0)
    exog, endog, contexts = rng.normal(size=(20, 3)), rng.normal(size=20), offers("C")
    policy.update(["a"] * 20, exog, endog)
    covariance = np.linalg.inv(exog.T @ exog + 2 * np.eye(3))
    scores = policy.scores("a", contexts)
    assert_same(scores.estimate, contexts @ covariance @ exog.T @ endog)
    assert_same(scores.std_error**2, np.diag(contexts @ covariance @ contexts.T))
    many = policy.scores([("new", 1), "a"], [contexts, contexts])
    assert many.index.names == ["instance", "arm"] and many.loc["a"].equals(scores)
    assert policy.scores([], []).empty


def test_scores_of_binary_rewards_are_proportions():
    policy = MOLARBandit(1, "P", 2, family=families.Binomial())
    rewards = np.r_[np.arange(400) < 100, np.arange(400) < 360]
    policy.warm_start(["a"] * 800, np.ones((800, 1)), rewards, np.arange(800) // 400)
    scores, shares = policy.scores("a", [1]), np.array([0.25, 0.9])
    assert_same(scores.estimate, shares, 1e-3)
    assert_same(scores.std_error / np.sqrt(shares * (1 - shares) / 400), [1, 1], 0.03)


def test_scores_of_the_papers_policy_have_the_own_fits_error():
    rng, policy = np.random.default_rng(0), MOLARBandit(3, preset="paper")
    data = pd.DataFrame(rng.normal(size=(40, 4)), columns=list("abcy")).assign(g=0)
    policy.warm_start(data.g, data[list("abc")], data.y)
    own = sm.OLS(data.y, data[list("abc")]).fit().bse
    assert_same(policy.scores(0, np.eye(3)).std_error, own)
    assert np.isinf(policy.scores("new", np.eye(3)).std_error).all()


@pytest.mark.parametrize("options", [{}, {"half_life": 40}, {"family": families.Poisson()}])
def test_an_added_arm_is_tried_and_learned(options, tmp_path):
    rng, policy = np.random.default_rng(0), MOLARBandit(1, "P", 2, seed=0, **options)
    labels, ones, means = [0, 1, 2, 3] * 5, np.ones((20, 1)), np.array([1.0, 3.0, 6.0])
    for now in range(70):
        if now == 55:
            before = policy.scores(0, [1]).estimate
            assert policy.add_arm() == 2
            assert_same(policy.scores(0, [1]).estimate[1], before[1], 0.05)
            policy.save(tmp_path / "bandit")
            policy = MOLARBandit.load(tmp_path / "bandit")
        arms = policy.select(labels, ones)
        policy.update(labels, ones, rng.poisson(means[arms]), arms)
        policy.end_round()
    assert (arms == 2).all()
    assert_same(policy.scores(0, [1]).estimate[1:], means[1:], 0.1)


@pytest.mark.parametrize("make", [LinUCBBandit, ms.bandit.OLSBandit])
def test_adding_an_arm_is_like_having_had_it(make):
    rng, grown, whole = np.random.default_rng(0), make(2, "P", 2), make(2, "P", 3)
    for n_arms in (2, 3):
        rows = rng.integers(0, 3, 90), rng.normal(size=(90, 2)), rng.normal(size=90)
        for policy in (grown, whole):
            policy.update(*rows, np.arange(90) % n_arms)
        if n_arms == 2:
            grown.add_arm()
    for policy in (grown, whole):
        policy.end_round()
    assert_same(grown.params, whole.params)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: b.select(0, offers("P"), available=[False] * 4), "no arm"),
        (lambda b: b.select([0, 1], np.ones((2, 3)), available=[[1] * 4, [0] * 4]), "position 1"),
        (lambda b: b.select(0, offers("P"), available=[True] * 3), "shape"),
        (lambda b: b.select(0, offers("P"), available=[0, 1, 2, 3]), "True or False"),
        (lambda b: b.probabilities(0, offers("P"), available=[True, None] * 2), "True or False"),
        (lambda b: b.add_arm(), "5 arms"),
        (lambda b: MOLARBandit(3).add_arm(), "Model P"),
        (lambda b: MOLARBandit(3, "P", 4, min_probability=0.3), "at most 1/4"),
        (lambda b: MOLARBandit(3, min_probability=0.3).select(0, offers("C")), "at most 1/4"),
        (lambda b: MOLARBandit(3, half_life=0), "half_life"),
        (lambda b: MOLARBandit(3, half_life=9, preset="paper"), "half_life"),
        (lambda b: MOLARBandit(3, family=families.Gamma()), "Poisson"),
        (lambda b: MOLARBandit(1, family=families.Poisson()).update(0, [1], -1), "0 or more"),
    ],
)
def test_bad_input_changes_nothing(call, message):
    policy = MOLARBandit(3, "P", 4, min_probability=0.25, seed=0)
    before = pickle.dumps(policy)
    with pytest.raises(ms.MolarError, match=message):
        call(policy)
    assert pickle.dumps(policy) == before


def test_threads_lose_no_reward(tmp_path):
    policy = MOLARBandit(2, "P", 2, min_probability=0.1, seed=0)

    def serve(worker):
        rng, rows = np.random.default_rng(worker), []
        for step in range(300):
            label, context = int(rng.integers(1 + step // 30)), rng.normal(size=2)
            arm, chance = policy.select(label, context, return_probability=True)
            assert chance >= 0.1
            rows.append((label, arm, *context, context[0] * arm + rng.normal()))
            policy.update(label, context, rows[-1][-1], arm)
            if step % 20 == 0:
                policy.end_round()
            if step % 100 == 50:
                policy.save(tmp_path / f"{worker}")
                assert MOLARBandit.load(tmp_path / f"{worker}").nobs > step
        return rows

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            rows = [row for part in pool.map(serve, range(4)) for row in part]
    finally:
        sys.setswitchinterval(interval)
    log = pd.DataFrame(rows, columns=["g", "arm", "x1", "x2", "y"]).query("arm == 1")
    assert (policy.nobs, policy.rounds) == (1200, 60)
    expected = ms.ols("y ~ 0 + x1 + x2", log, "g").fit("pooled").params
    assert_same(policy.results(1, "pooled").params, expected)


def test_select_does_not_wait_for_a_refit(monkeypatch):
    policy, entered, released = MOLARBandit(1, seed=0), threading.Event(), threading.Event()
    fuse = default.finitely_fused

    def held_up(*arguments):
        entered.set()
        assert released.wait(30)
        return fuse(*arguments)

    monkeypatch.setattr(default, "finitely_fused", held_up)
    policy.update(["a"] * 3, [[1.0]] * 3, [4.0, 5.0, 6.0])
    with ThreadPoolExecutor(1) as pool:
        refit = pool.submit(policy.end_round)
        assert entered.wait(30) and policy.select("a", [[-1.0], [1.0]]) == 1
        released.set()
        refit.result()
