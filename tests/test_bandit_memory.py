"""What a bandit remembers: sharing, fading, condensed rows, and files."""

import pickle
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_same, families, links, quietly
from scipy import linalg

import molarstats as ms
from molarstats import bandit
from molarstats.bandit import MOLARBandit, Synthetic
from molarstats.bandit.learning.joint import Joint

HERE = Path(__file__).parent
TRUTH = np.array([0.3, 0.8, -0.5])


def feed(policy, rounds, size, family=None, truth=TRUTH, seed=0):
    """Give three instances `size` rewards a round. Returns instances, contexts and rewards."""
    rng, n = np.random.default_rng(seed), rounds * size
    labels, exog = np.arange(n) % 3, sm.add_constant(rng.normal(size=(n, 2)))
    mean = exog @ truth if family is None else family.link.inverse(exog @ truth)
    if isinstance(family, families.Binomial):
        endog = rng.binomial(1, mean)
    else:
        endog = rng.normal(mean) if family is None else rng.poisson(mean)
    for rows in np.arange(n).reshape(rounds, size):
        policy.update(labels[rows], exog[rows], endog[rows])
        policy.end_round()
    return labels, exog, endog


def test_sharing_is_the_exact_normal_update():
    rng = np.random.default_rng(0)
    means, (shared, own) = rng.normal(size=(4, 2)), rng.normal(size=(2, 4, 2, 2))
    mean, stacked = means.ravel(), shared.reshape(8, 2)
    covariance = stacked @ stacked.T + linalg.block_diag(*(own @ own.swapaxes(1, 2)))
    joint = Joint.from_covariances(means.copy(), shared, np.eye(2), own @ own.swapaxes(1, 2))
    for slots in ([0, 2], [2]):
        rows = rng.normal(size=(len(slots), 5, 3))
        joint.absorb(np.array(slots), np.linalg.qr(rows, mode="r"))
        for slot, table in zip(slots, rows, strict=True):
            design = np.kron(np.eye(4)[slot], table[:, :2])
            gain = covariance @ design.T @ np.linalg.inv(design @ covariance @ design.T + np.eye(5))
            mean = mean + gain @ (table[:, 2] - design @ mean)
            covariance = covariance - gain @ design @ covariance
    joint.propagate()
    found = joint.marginals(4)
    assert_same(found[0].ravel(), mean)
    assert_same(found[1], [covariance[k : k + 2, k : k + 2] for k in range(0, 8, 2)])


def test_rewards_without_noise_leave_untried_directions_unknown():
    rows = np.random.default_rng(0).normal(size=(2, 5))
    identity = np.eye(5)[None]
    joint = Joint.from_covariances(np.zeros((1, 5)), 0 * identity, identity[0], identity)
    joint.absorb(np.array([0]), 1e8 * np.pad(rows, ((0, 4), (0, 1)))[None])
    joint.propagate()
    untried = linalg.null_space(rows)
    assert_same(joint.marginals(2)[1][0], untried @ untried.T)


@pytest.mark.parametrize("family", [None, families.Binomial()])
def test_fading_is_weighted_regression(family):
    policy = MOLARBandit(3, half_life=7, family=family)
    labels, exog, endog = feed(policy, 20, 45, family)
    weights, mine = 0.5 ** (np.arange(20, 0, -1).repeat(45) / 7), labels == 1
    expected = sm.GLM(endog[mine], exog[mine], family, freq_weights=weights[mine]).fit()
    result = policy.results(method="individual")
    assert_same(result.params.loc[1], expected.params, 1e-6)
    assert_same(result.individual_bse.loc[1], expected.bse, 1e-6)


def test_what_is_shared_fades_too_and_idle_instances_follow():
    policy = MOLARBandit(3, half_life=8)
    feed(policy, 10, 30)
    policy.update(["idle"] * 3, np.eye(3), TRUTH)
    feed(policy, 60, 30, truth=-TRUTH)
    for label in (0, "idle", "new"):
        assert_same(policy.scores(label, np.eye(3)).estimate, -TRUTH, 0.2)


@pytest.mark.parametrize("family", [None, families.Binomial()])
def test_a_long_pause_or_an_unused_feature_is_forgotten_cleanly(family, tmp_path):
    policy, errors = MOLARBandit(3, half_life=2, family=family, seed=0), []
    feed(policy, 2, 600, family)
    for n_rounds in (0, 4, 2500):
        for _ in range(n_rounds):
            policy.end_round()
        errors.append(policy.scores(0, np.eye(3)).std_error.to_numpy())
    assert (np.diff(errors, axis=0) > 0).all() and np.isfinite(errors).all()
    assert not policy.params.to_numpy().any()
    policy.save(tmp_path / "bandit")
    policy = MOLARBandit.load(tmp_path / "bandit")
    _, exog, endog = feed(policy, 1, 300, family)
    for _ in range(12):
        policy.update([0] * 300, exog * [1, 1, 0], endog)
        for _ in range(6):
            policy.end_round()
    assert 0.1 < policy.scores(0, np.eye(3)).std_error[2] < 100
    with quietly():
        assert list(policy.results().params.index) == [0]


def test_forgetting_lowers_regret_after_a_change():
    policies = {"never": MOLARBandit, "fading": partial(MOLARBandit, half_life=15)}
    world = Synthetic(6, 8, 1, change_at=150, activation=1.0)
    regret = bandit.simulate(policies, world, 300, 1, checkpoints=1).groupby("policy").regret.mean()
    assert regret["fading"] < 0.35 * regret["never"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "level"),
    [
        (families.Binomial(), -3.5),
        (families.Binomial(links.Probit()), 0.3),
        (families.Poisson(), 6.0),
        (families.NegativeBinomial(alpha=0.5), 0.3),
    ],
)
def test_condensed_rows_stop_the_growth_and_lose_little(family, level):
    policy, truth = MOLARBandit(3, family=family, seed=0), np.r_[level, TRUTH[1:]]
    first = feed(policy, 8, 200, family, truth)
    size = len(pickle.dumps(policy))
    second = feed(policy, 4, 1200, family, truth, seed=1)
    assert len(pickle.dumps(policy)) - size < 32
    labels, exog, endog = map(np.concatenate, zip(first, second, strict=True))
    exact = sm.GLM(endog[labels == 0], exog[labels == 0], family).fit()
    result = policy.results(method="individual")
    assert (np.abs(result.params.loc[0] - exact.params) < 0.3 * exact.bse).all()
    assert_same(result.individual_bse.loc[0] / exact.bse, np.ones(3), 0.1)
    assert (np.abs(policy.params.loc[0] - truth) < 3 * exact.bse).all()


def test_one_large_count_does_not_overshoot():
    policy = MOLARBandit(1, family=families.Poisson())
    policy.update("a", [1.0], 5000)
    assert 4000 < policy.scores("a", [[1.0]]).estimate[0] < 6000


@pytest.mark.parametrize("family", [None, families.Poisson()])
def test_a_resumed_run_with_every_option_makes_the_same_choices(family, tmp_path):
    options = {"half_life": 12, "min_probability": 0.05, "exploration": "thompson"}
    unbroken = MOLARBandit(3, family=family, seed=0, **options)
    feed(unbroken, 10, 130, family)
    unbroken.update("late", TRUTH, 1.0)
    unbroken.save(tmp_path / "bandit")
    resumed, choices = MOLARBandit.load(tmp_path / "bandit"), []
    for policy in (unbroken, resumed):
        contexts = feed(policy, 8, 90, family, seed=1)[1].reshape(-1, 3, 3)
        choices.append(policy.select([0, "new"] * 120, contexts, return_probability=True))
    assert np.array_equal(*choices) and resumed.params.equals(unbroken.params)


@pytest.mark.parametrize("name", ["default", "paper"])
def test_version_1_bandits_go_on_learning(name):
    rng, policy = (
        np.random.default_rng(0),
        MOLARBandit.load(HERE / "fixtures" / "v1" / f"bandit_{name}.molar"),
    )
    arm = policy.add_arm()
    for _ in range(4):
        x = rng.normal(size=120)
        rows = {"x": x, "f": rng.choice(list("uvw"), 120)}
        policy.update(list("ABC") * 40, rows, 2 * x + rng.normal(0, 0.1, 120), arm)
        policy.end_round()
    assert policy.nobs == 1080
    assert policy.params.x["B"][arm] == pytest.approx(2.0, abs=0.1)


def test_a_version_1_bandit_with_all_binary_rows_is_condensed():
    policy = MOLARBandit.load(HERE / "reference" / "binary_bandit_v1.molar")
    size, before = len(pickle.dumps(policy)), policy.params
    assert policy.results().nobs == 2500
    policy.update(0, [1, 1], 1)
    assert len(pickle.dumps(policy)) < size / 2
    assert_same(policy.params, before, 0.05)
    with quietly():
        assert_same(policy.results().params, before, 0.05)


def test_a_file_cannot_ask_for_more_memory_than_it_holds(tmp_path):
    MOLARBandit(3).save(path := tmp_path / "bandit")
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    with zipfile.ZipFile(path, "w") as file:
        for name, content in members.items():
            file.writestr(name, content.replace(b'"n_features": 3', b'"n_features": 3000000'))
    with pytest.raises(ms.MolarError, match="damaged"):
        MOLARBandit.load(path)
