"""Bandits: the paper's algorithm to the letter, the default's regret, state and input."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, families, make_data
from matplotlib import pyplot

import molarstats as ms
from molarstats import bandit
from molarstats.bandit import LinUCBBandit, MOLARBandit, Replay, Synthetic


def play(policy, model, rounds, seed=0, binary=False):
    """Five instances with unequal activity; returns the rows (round, instance, arm, x, y)."""
    rng, truth = np.random.default_rng(seed), np.random.default_rng(9).normal(size=(5, 2, 3))
    truth[1:] = truth[1]
    log = []
    for now in range(1, rounds + 1):
        for m in np.flatnonzero(rng.random(5) < [1, 0.9, 0.8, 0.5, 0.15]).tolist():
            contexts = rng.normal(size=(2, 3) if model == "C" else 3)
            arm = policy.select(m, contexts)
            context, vector = (contexts[arm], 0) if model == "C" else (contexts, arm)
            reward = context @ truth[m, vector] + rng.normal()
            reward = float(reward > 0) if binary else reward
            policy.update(m, context, reward, arm=arm)
            log.append((now, m, arm, *context, reward))
        policy.end_round()
    return pd.DataFrame(log, columns=["round", "m", "arm", "x1", "x2", "x3", "y"])


def final_regret(policy, environment, rounds, seeds=2):
    regret = bandit.simulate({"policy": policy}, environment, rounds, seeds, checkpoints=2)
    return regret.groupby("round").regret.mean().to_numpy()


@pytest.mark.filterwarnings("ignore::molarstats.MolarWarning")
@pytest.mark.parametrize("model", ["C", "P"])
@pytest.mark.parametrize("method", ["hard", "soft"])
def test_paper_preset_follows_the_algorithm(model, method):
    policy = MOLARBandit(
        3, model, 2, preset="paper", method=method, first_batch=3, entry_size=20, seed=0
    )
    log = play(policy, model, 110).assign(vector=lambda rows: rows.arm * (model == "P"))
    expected, used_until = np.zeros((5, 2 if model == "P" else 1, 3)), np.zeros(5)
    for end in (3, 6, 12, 24, 48, 96):
        batch = log[(log["round"] <= end) & (log["round"] > used_until[log.m])]
        batch = batch[batch.groupby("m").y.transform("size") >= 20]
        for vector, rows in batch.groupby("vector"):
            params = ms.ols("y ~ 0 + x1 + x2 + x3", rows, "m").fit(method).params
            expected[params.index, vector] = params
        used_until[batch.m.unique()] = end
    assert 0 in used_until or len(set(used_until)) > 1
    assert_same(policy.params, expected.reshape(-1, 3))


def test_history_variant_shrinks_all_rows_toward_the_batchs_median():
    policy = MOLARBandit(
        3, preset="paper", first_batch=64, entry_size=5, keep_history=True, threshold=0, seed=0
    )
    log = play(policy, "C", 128)
    assert_same(policy.params, ms.ols("y ~ 0 + x1 + x2 + x3", log, "m").fit("individual").params)


def test_ties_are_broken_at_random():
    policy = MOLARBandit(2, preset="paper", seed=0)
    arms = policy.select(list(range(900)), np.ones((900, 3, 2)))
    assert np.bincount(arms).min() > 250


def test_linucb_is_ridge_regression():
    policy = LinUCBBandit(3, ridge=2.0, seed=0)
    rows = play(policy, "C", 50).query("m == 2")
    exog = rows[["x1", "x2", "x3"]].to_numpy()
    assert_same(
        policy.params.loc[2], np.linalg.solve(exog.T @ exog + 2 * np.eye(3), exog.T @ rows.y)
    )


def test_trace_norm_solution_is_optimal():
    policy = bandit.TraceNormBandit(3, first_batch=100, penalty=1.0, seed=0)
    log = play(policy, "C", 100)
    own = ms.ols("y ~ 0 + x1 + x2 + x3", log, "m").fit().diagnostics()
    penalty = np.sqrt(np.average(own.dispersion, weights=own.nobs) * 8 / own.nobs.mean())
    exog, params = log[["x1", "x2", "x3"]], policy.params.to_numpy()
    score = (
        exog.mul(log.y - (exog * params[log.m]).sum(axis=1), axis=0)
        .groupby(log.m)
        .mean()
        .to_numpy()
    )
    assert np.linalg.norm(score, 2) == pytest.approx(penalty, rel=1e-4)
    assert np.sum(score * params) == pytest.approx(
        penalty * np.linalg.norm(params, "nuc"), rel=1e-4
    )


@pytest.mark.slow
def test_sharing_lowers_regret():
    world = Synthetic(12, 12, 1)
    ols = final_regret(bandit.OLSBandit, world, 600)[-1]
    for policy in (partial(MOLARBandit, preset="paper"), bandit.RobustBandit):
        assert final_regret(policy, world, 600)[-1] < ols
    assert final_regret(bandit.LassoBandit, world, 600)[-1] == pytest.approx(ols, rel=0.1)
    assert (
        final_regret(MOLARBandit, world, 300)[-1]
        < 0.4 * final_regret(partial(LinUCBBandit, alpha=0), world, 300)[-1]
    )


@pytest.mark.slow
@pytest.mark.parametrize("exploration", [None, "thompson"])
@pytest.mark.parametrize("model", ["C", "P"])
@pytest.mark.parametrize("base", [0.0, 50.0])
def test_exploration_does_not_stall_without_diverse_contexts(exploration, model, base):
    for seed in range(4):
        rng, means = np.random.default_rng(seed), base + np.array([1.0, 1.5, 2.0])
        policy = MOLARBandit(3 if model == "C" else 1, model, 3, exploration=exploration, seed=seed)
        contexts, arms = np.eye(3) if model == "C" else np.ones(1), []
        for _ in range(150):
            for m in range(4):
                arms.append(arm := policy.select(m, contexts))
                policy.update(
                    m, contexts[arm] if model == "C" else contexts, rng.normal(means[arm], 0.5), arm
                )
            policy.end_round()
        assert np.mean(np.array(arms[-200:]) == 2) > 0.8


def test_binary_rewards():
    world = Synthetic(8, 5, 0, family=families.Binomial(), activation=1.0)
    logistic = final_regret(partial(MOLARBandit, family=families.Binomial()), world, 150)
    assert logistic[-1] < 0.6 * final_regret(LinUCBBandit, world, 150)[-1]


def test_a_new_instance_starts_from_the_shared_estimate():
    policy = MOLARBandit(3, seed=0)
    play(policy, "C", 100)
    typical = policy.params.loc[1].to_numpy()
    assert policy.select(("new", 1), np.array([-typical, typical])) == 1


def test_batches_and_late_rewards_equal_single_calls():
    rng = np.random.default_rng(0)
    one, many = MOLARBandit(3, seed=0), MOLARBandit(3, seed=0)
    for _ in range(12):
        labels, contexts = list(rng.choice(list("abcd"), 6)), rng.normal(size=(6, 2, 3))
        arms = many.select(labels, contexts)
        assert list(arms) == [one.select(*pair) for pair in zip(labels, contexts, strict=True)]
        played = contexts[np.arange(6), arms]
        for policy in (one, many):
            policy.end_round()
        many.update(labels, played, played.sum(axis=1))
        for label, context in zip(labels, played, strict=True):
            one.update(label, context, context.sum())
    assert one.params.equals(many.params)


@pytest.mark.parametrize("family", [None, families.Binomial()])
def test_formula_warm_start_and_results(family):
    data, reward = make_data(), "binary" if family else "y"
    policy = MOLARBandit(formula="~ center(x) + f", data=data, family=family, seed=0)
    policy.warm_start("g", data, reward)
    expected = ms.glm(f"{reward} ~ center(x) + f", data, "g", family).fit("adaptive")
    assert_same(policy.results().params, expected.params, 1e-6)
    assert "collected adaptively" in str(policy.results().summary())
    offers = pd.DataFrame({"x": [-3.0, 3.0], "f": "a"})
    assert list(policy.select(["g1", "g2"], pd.concat([offers, offers]))) == [0, 1]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("C", {}),
        ("P", {"exploration": "thompson"}),
        ("P", {"preset": "paper", "keep_history": True}),
        ("C", {"family": families.Binomial()}),
    ],
)
def test_a_resumed_run_makes_the_same_choices(tmp_path, model, options):
    binary = "family" in options
    unbroken, stopped = (MOLARBandit(3, model, 2, seed=1, **options) for _ in range(2))
    for policy in (unbroken, stopped):
        play(policy, model, 21, binary=binary)
    stopped.save(tmp_path / "bandit")
    resumed = MOLARBandit.load(tmp_path / "bandit")
    assert play(resumed, model, 60, 1, binary).equals(play(unbroken, model, 60, 1, binary))
    assert resumed.params.equals(unbroken.params)


def test_memory_does_not_grow_with_gaussian_rewards():
    policy, sizes = MOLARBandit(3, seed=0), []
    for seed in range(2):
        play(policy, "C", 500, seed)
        sizes.append(len(pickle.dumps(policy)))
    assert sizes[1] - sizes[0] < 16


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: b.select("new", np.ones(4)), "shape"),
        (lambda b: b.select("new", [1, np.nan, 1]), "NaN"),
        (lambda b: b.update("new", np.ones(2), 1.0, 0), "shape"),
        (lambda b: b.update("new", np.ones(3), np.inf, 0), "reward"),
        (lambda b: b.update("new", np.ones(3), "1", 0), "reward"),
        (lambda b: b.update("new", np.ones(3), 1.0, 2), "arm=2"),
        (lambda b: b.update("new", np.ones(3), 1.0, -1), "arm=-1"),
        (lambda b: b.update("new", np.ones(3), 1.0), "needs arm"),
        (lambda b: b.update(None, np.ones(3), 1.0, 0), "instance"),
        (lambda b: b.update(["new", 1], np.ones((2, 3)), [1.0, np.nan], [0, 0]), "reward"),
        (lambda b: b.update(["new", 1], np.ones((2, 3)), [1.0], [0, 0]), "reward has shape"),
        (lambda b: b.results(), "arm=0"),
    ],
)
def test_bad_input_changes_nothing(call, message):
    policy = MOLARBandit(3, "P", 2, exploration="thompson", seed=0)
    play(policy, "P", 3)
    before = pickle.dumps(policy)
    with pytest.raises(ms.MolarError, match=message):
        call(policy)
    assert pickle.dumps(policy) == before


def test_replay_draws_each_row_once_and_regret_is_plotted():
    data = pd.DataFrame({"g": np.repeat(["a", "b"], 2), "y": [0.0, 3.0, 1.0, 6.0], "x": 1.0})
    regret = bandit.simulate({"$x_$": LinUCBBandit}, Replay("y ~ 0 + x", data, "g"), 5, 30)
    final = regret[regret["round"] == 5]
    assert set(zip(final.instance, final.regret, strict=True)) == {
        ("a", 0),
        ("a", 3),
        ("b", 0),
        ("b", 5),
    }
    figure = bandit.plot_regret(regret, instance="b")
    figure.canvas.draw()
    assert figure.axes[0].lines[0].get_ydata()[-1] == final[final.instance == "b"].regret.mean()
    pyplot.close(figure)
