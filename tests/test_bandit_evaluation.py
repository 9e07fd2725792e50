"""Off-policy values: against Open Bandit Pipeline, against known truths, and on bad logs."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, families, quietly

import molarstats as ms
from molarstats.bandit import MOLARBandit, evaluate
from molarstats.bandit.evaluation.offpolicy import Terms, values

REFERENCE = Path(__file__).parent / "reference"
EXPECTED = pd.DataFrame(json.loads((REFERENCE / "off_policy_values.json").read_text()))
TARGET = ["target0", "target1", "target2"]


@pytest.fixture
def log():
    return pd.read_csv(REFERENCE / "off_policy_log.csv")


def test_estimators_agree_with_open_bandit_pipeline(log):
    each, target = np.arange(len(log)), log[TARGET].to_numpy()
    predicted = log.filter(like="predicted").to_numpy()
    weights = target[each, log.arm] / log.probability.to_numpy()
    direct = (target * predicted).sum(axis=1)
    terms = Terms(weights, log.reward.to_numpy(), predicted[each, log.arm], direct)
    assert_same(values(terms, log.instance.to_numpy(), 0.05)["estimate"], EXPECTED[["0", "1"]].T)

    before, found = log.copy(), evaluate(TARGET, log, contexts=["x0", "x1"])
    assert log.equals(before) and "snips" in repr(found)
    for scope, table in {"overall": found.overall, "1": found.by_instance.loc[1]}.items():
        assert_same(table.estimate[:2], EXPECTED[scope][:2])
        # The reward models differ.
        assert abs(table.estimate.dr - EXPECTED[scope].dr) < 0.3 * table.std_error.dr
    assert found.overall.std_error.dr < 0.6 * found.overall.std_error.ips
    assert found.overall.ess.dr == pytest.approx(weights.sum() ** 2 / (weights**2).sum())


def test_a_rows_prediction_has_not_seen_its_reward(log):
    changed = log.assign(reward=log.reward.mask(log.index == 7, log.reward.mean()))
    one, other = (evaluate(TARGET, rows, contexts="x0").predictions for rows in (log, changed))
    assert_same(one[7], other[7])
    assert (np.abs(one - other).max(axis=1) > 1e-6).mean() > 0.6


@pytest.mark.parametrize(("rate", "floor"), [(None, 0.02), (None, 0.3), (0.03, 0.1), (0.5, 0.05)])
def test_intervals_cover_and_are_not_needlessly_wide(rate, floor):
    rng, codes = np.random.default_rng(0), np.arange(1000).repeat(500)
    chances = np.where(rng.random(len(codes)) < 0.4, 1 - 2 * floor, floor)
    weights, truth = (rng.random(len(codes)) < chances) / chances, rate or 2.0
    rewards = 1.0 * rng.binomial(1, rate, len(codes)) if rate else rng.normal(2, 1, len(codes))
    wrong = np.full(len(codes), 1.3 * truth)
    found = values(Terms(weights, rewards, wrong, wrong), codes, 0.05)
    assert (((found["lower"] < truth) & (truth < found["upper"])).mean(axis=0) > 0.93).all()
    widths = np.median(found["upper"] - found["lower"], axis=0)
    assert (widths < 1.7 * 3.92 * found["estimate"].std(axis=0)).all()


@pytest.mark.parametrize("model", ["C", "P"])
def test_a_bandit_is_valued_from_anothers_log(model):
    rng, n, binomial = np.random.default_rng(0), 900, families.Binomial()
    contexts = rng.normal(size=(2 * n, 3, 2) if model == "C" else (2 * n, 2))
    predictor = contexts @ ([1.0, -1.0] if model == "C" else [[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]])
    expected, labels = binomial.link.inverse(predictor), [("shop", k % 2) for k in range(2 * n)]
    masks, each = np.arange(3) != rng.integers(0, 6, (2 * n, 1)), np.arange(2 * n)
    arms, chances = MOLARBandit(2, model, 3, min_probability=1 / 3, seed=0).select(
        labels, contexts, available=masks, return_probability=True
    )
    rewards = rng.binomial(1, expected[each, arms])
    columns = {"instance": labels, "arm": arms, "reward": rewards, "probability": chances}
    log = pd.DataFrame(columns | {"contexts": list(contexts), "available": list(masks)})[n:]
    policy = MOLARBandit(2, model, 3, family=binomial, seed=0)
    played = contexts[each, arms] if model == "C" else contexts
    policy.warm_start(labels[:n], played[:n], rewards[:n], arms[:n])
    before, found = pickle.dumps(policy), evaluate(policy, log)
    assert pickle.dumps(policy) == before
    truth = (policy.probabilities(labels, contexts, available=masks) * expected)[n:].sum() / n
    assert (np.abs(found.overall.estimate - truth) < 3 * found.overall.std_error).all()
    assert found.overall.lower.dr > rewards.mean()
    assert list(found.by_instance.index[3]) == [("shop", 1), "ips"]


def test_every_way_to_give_a_policy_agrees(log):
    policy = MOLARBandit(model="P", n_arms=3, formula="x0 + x1", data=log, exploration="greedy")
    policy.warm_start("instance", log, "reward", "arm")
    arms, expected = policy.select(log.instance, log), evaluate(policy, log).overall
    for other in (arms, "pick", np.eye(3)[arms], lambda instances, contexts: arms):
        found = evaluate(other, log.assign(pick=arms), contexts=log[["x0", "x1"]]).overall
        assert_same(found, expected, 1e-6)


def test_poor_overlap_warns(log):
    with pytest.warns(ms.MolarWarning, match="never or hardly ever"):
        evaluate(TARGET, log.assign(probability=1.0))
    with pytest.warns(ms.MolarWarning, match="never or hardly ever"):
        evaluate(TARGET, log.assign(arm=log.arm % 2, probability=0.5))
    rare = log.assign(probability=log.probability.mask(log.index == 0, 1e-4), instance="a")
    with pytest.warns(ms.MolarWarning) as caught:
        evaluate(TARGET, rare)
    assert "400 decisions have an effective sample size of 2 " in str(caught[0].message)
    lone = log.assign(instance=log.instance.mask(log.index == 0, 9))
    with pytest.warns(ms.MolarWarning, match="1 instance: 9"):
        table = evaluate(np.full(400, (log.arm[0] + 1) % 3), lone).by_instance.loc[9]
    assert np.isinf(table[["std_error", "lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        *(("probability", p, "'probability'.*1 row.*5") for p in (np.nan, 0, -0.1, 1.2, np.inf)),
        ("reward", np.nan, "'reward' is missing"),
        ("instance", np.nan, "'instance' is missing"),
        *(("arm", arm, "not an arm") for arm in (3, -1, 0.5, np.nan)),
        ("target0", 0.5, "sum to 1"),
    ],
)
def test_a_bad_row_is_named(log, column, value, message):
    with pytest.raises(ms.MolarError, match=message):
        evaluate(TARGET, log.assign(**{column: log[column].mask(log.index == 5, value)}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda log: evaluate(TARGET, log.drop(columns="probability")), "'probability'"),
        (lambda log: evaluate(TARGET, log[:0]), "0 rows"),
        (lambda log: evaluate(TARGET, log, available=[True, True, False]), "withheld"),
        (lambda log: evaluate(np.zeros(3), log), "400 decisions"),
        (lambda log: evaluate(np.full(400, 7), log), "unknown arm"),
        (lambda log: evaluate(MOLARBandit, log), "class"),
        (lambda log: evaluate(MOLARBandit(2, "P", 3), log), "contexts="),
        (lambda log: evaluate(MOLARBandit(2), log, contexts=["x0", "x1"]), "all arms"),
        (lambda log: evaluate(TARGET, log, family=families.Binomial()), "between 0 and 1"),
        (lambda log: evaluate(TARGET, log, probabilty="p"), "Did you mean"),
    ],
)
def test_bad_arguments_are_explained(log, call, message):
    with pytest.raises(ms.MolarError, match=message), quietly():
        call(log)


@pytest.mark.parametrize(
    "labels",
    [
        [900_001, 100_002, 500_003],
        [2**62 + 1, 2**62 + 2, 2**62 + 3],
        ["sale", "arm", "new"],
        ["07", "7", "007"],
        [9.99, -1.0, 0.5],
        ["none", 3, 4.5],
    ],
)
def test_an_arm_is_a_label(log, labels):
    picks = log[TARGET].to_numpy().argmax(axis=1)
    wanted = evaluate(picks, log, contexts=["x0", "x1"])
    labels = np.array(labels, dtype=object)
    named = log.assign(arm=pd.Categorical(labels[log.arm]), pick=list(labels[picks]))
    for policy in ("pick", list(labels[picks]), labels[picks], lambda *_: named.pick.to_numpy()):
        found = evaluate(policy, named, contexts=["x0", "x1"])
        assert_same(found.by_instance, wanted.by_instance)
        assert found.predictions.shape == (len(log), 3)
        assert_same(found.predictions[:, found.arms.get_indexer(labels)], wanted.predictions)


def test_arms_numbered_from_one_index_the_predictions(log):
    wanted = evaluate(log.arm, log)
    found = evaluate(log.arm + 1, log.assign(arm=log.arm + 1))
    assert_same(found.overall, wanted.overall)
    assert_same(found.predictions[:, 1:], wanted.predictions)


def test_labels_that_the_log_lacks_or_that_need_an_order_are_reported(log):
    named = log.assign(arm=np.array(["a", "b", "c"])[log.arm])
    with pytest.warns(ms.MolarWarning, match="Poor overlap"):
        found = evaluate(np.where(log.index % 2, "a", "new"), named)
    assert list(found.arms) == ["a", "b", "c", "new"]
    with pytest.raises(ms.MolarError, match=r"only unknown arms \(0\). The log has 'a', 'b', 'c'"):
        evaluate(np.zeros(len(log), dtype=int), named)
    with pytest.raises(ms.MolarError, match="picks no single arm in 1 row"):
        evaluate(named.arm.shift(), named)
    with pytest.raises(ms.MolarError, match=r"pd.Index\(labels\).get_indexer\(arms\)"):
        evaluate(TARGET, named)
    numbered = named.assign(arm=pd.Index(["a", "b", "c"]).get_indexer(named.arm))
    assert evaluate(TARGET, numbered).overall.equals(evaluate(TARGET, log).overall)


def test_model_c_learns_from_a_log_whatever_its_arms_are_called(log):
    policies = [MOLARBandit(2), MOLARBandit(2)]
    for policy, arms in zip(policies, (log.arm, "item " + log.arm.astype(str)), strict=True):
        policy.warm_start(log.instance, log[["x0", "x1"]], log.reward, arms)
    assert policies[0].params.equals(policies[1].params)


def test_numpys_labels_print_as_they_were_typed():
    policy = MOLARBandit(1, "P", 2, family=families.Binomial())
    labels = [(np.str_("north"), np.int64(3)), np.int64(4), np.str_("south")]
    policy.update(labels * 4, np.ones((12, 1)), [0, 1] * 6, 0)
    policy.update([(np.str_("west"), np.int64(5))], [[1.0]], [1], 1)
    with quietly():
        shown = [policy.results(0, "pooled").summary(), list(policy.params.index)]
    shown.append(list(policy.scores(labels, np.ones((3, 1))).index))
    for reward, arm in ((np.float64(2), 0), (np.float64("nan"), 0), (1, np.int64(3))):
        with pytest.raises(ms.MolarError) as caught:
            policy.update("north", [1.0], reward, arm)
        shown.append(caught.value)
    assert [text for text in map(str, shown) if "np." in text] == []
