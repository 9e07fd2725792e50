"""The normal model of groups, against lme4 and against slow exact answers."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, families, links
from hypothesis import example, given, settings
from hypothesis import strategies as st
from reference.mixed import ANSWERS, CASES, make_rows
from scipy import optimize, special, stats

import molarstats as ms

LME4 = json.loads(ANSWERS.read_text())
pytestmark = pytest.mark.filterwarnings("ignore:.*separated")


def fit_like(name, rows):
    formula, options, _, more = CASES[name]
    if "family" not in more:
        model = ms.ols(formula, rows, "g", weights="w" if "weights" in more else None)
    else:
        link = links.Probit() if "probit" in more else links.Logit()
        family = families.Poisson() if "poisson" in more else families.Binomial(link)
        model = ms.glm(formula, rows, "g", family)
    return model.fit("mixed", **options)


@pytest.mark.parametrize("name", CASES)
def test_mixed_agrees_with_lme4(name):
    result, peer = fit_like(name, make_rows()), LME4[name]
    tolerance = 1e-2 if "family" in CASES[name][3] else 1e-4
    spreads = pd.Series(peer["sd"]).rename({"(Intercept)": "level"})
    if name == "weights":  # the level is at the weighted means, where lme4's intercept is not
        spreads = spreads.drop("level")
    assert result.converged
    assert peer["singular"] == (name in ("singular", "zero variance"))
    np.testing.assert_allclose(result.shared_params, list(peer["coef"].values()), tolerance, 1e-7)
    np.testing.assert_allclose(result.shared_bse, list(peer["se"].values()), tolerance)
    ours = result.variance_components().sd
    np.testing.assert_allclose(ours[spreads.index], spreads, tolerance, 1e-6)
    assert (ours.drop(["level", *spreads.index]) == 0).all()
    assert_same(result.fittedvalues.head(20), peer["fitted"], tolerance)
    assert result.llf == pytest.approx(peer["llf"], abs=1e-3)


@pytest.mark.parametrize("name", ["full", "diagonal", "level", "cross-level"])
def test_intervals_are_near_those_of_lmertest(name):
    result, peer = fit_like(name, make_rows()), LME4[name]
    reach = stats.t.isf(0.025, list(peer["df"].values())) * list(peer["se"].values())
    np.testing.assert_allclose(result.shared_conf_int().upper - result.shared_params, reach, 5e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.booleans(), st.sampled_from([0.0, 0.3, 30.0]))
@example(32, True, 0.0)  # from zero, the likelihood rises only along a correlated direction
def test_no_covariance_has_a_higher_likelihood(seed, reml, spread):
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(9), rng.integers(1, 8, 9) + np.eye(9, dtype=int)[0] * 4)
    exog = np.column_stack([np.ones(len(groups)), rng.normal(2, 1, len(groups))])
    endog = (exog * spread * rng.normal(size=(9, 2))[groups]).sum(axis=1) + rng.normal(
        size=len(groups)
    )

    def deviance(theta):
        root = np.array([[theta[0], 0], theta[1:3]])
        within = (exog @ root) @ (exog @ root).T * (groups[:, None] == groups)
        lower = np.linalg.cholesky(within + np.eye(len(groups)))
        columns, target = np.linalg.solve(lower, exog), np.linalg.solve(lower, endog)
        df = len(groups) - 2 * reml
        misfit = np.linalg.lstsq(columns, target, rcond=None)[1][0]
        total = 2 * np.log(np.diag(lower)).sum() + df * (1 + np.log(2 * np.pi * misfit / df))
        return total + reml * np.linalg.slogdet(columns.T @ columns)[1]

    starts = np.array([[1, 0, 1], [1, -0.5, 0.1], [0.1, 0.1, 0.1]]) * (1 + spread)
    tries = [optimize.minimize(deviance, start, method="BFGS") for start in starts]
    best = min(tries, key=lambda found: found.fun)
    result = ms.MOLAR(endog, exog, groups).fit("mixed", variation="full", reml=reml)
    assert result.converged
    assert best.fun - 0.05 < -2 * result.llf < best.fun + 1e-6


@pytest.mark.parametrize("method", ["molar", "adaptive"])
def test_binary_pairs_reach_the_maximum_of_the_integrated_likelihood(method):
    rng, groups = np.random.default_rng(1), np.repeat(np.arange(400), 2)
    treated = np.arange(800) % 2
    hits = rng.binomial(1, special.expit(rng.normal(0, 2, 400)[groups] + treated - 0.5))
    nodes, weights = special.roots_hermitenorm(80)

    def deviance(theta):
        predictor = theta[0] + theta[1] * treated[:, None] + theta[2] * nodes
        each = special.expit((2 * hits[:, None] - 1) * predictor)
        return -2 * np.log((each[::2] * each[1::2]) @ weights).sum()

    best = optimize.minimize(deviance, [0, 1, 1])
    data = pd.DataFrame({"g": groups, "t": treated, "y": hits})
    result = ms.glm("y ~ t", data, "g", families.Binomial()).fit(method)
    assert_same(result.shared_params, best.x[:2], 0.01)
    assert result.variance_components().sd["level"] == pytest.approx(best.x[2], rel=0.03)
    assert result.shared_bse["t"] == pytest.approx(np.sqrt(2 * best.hess_inv[1, 1]), rel=0.08)


def test_the_optimiser_keeps_a_record_and_warns_at_its_limit():
    model = ms.ols("y ~ x + z", make_rows(), "g")
    record = model.fit("mixed").optimizer
    assert (record["variation"], record["converged"]) == ("full", True)
    assert (
        record["remaining"] < record["tolerance"] < 1e-6 < record["steps"] <= record["evaluations"]
    )
    with pytest.warns(ms.ConvergenceWarning, match="Raise maxiter"):
        assert not model.fit("mixed", maxiter=1).optimizer["converged"]
    assert model.fit("hard").optimizer is None


def test_limits_of_a_spread_are_exact_for_balanced_groups_with_known_noise():
    estimates = np.random.default_rng(0).normal(0, 2, (15, 1))
    result = ms.from_estimates(estimates, np.ones((15, 1)), nobs=50, method="mixed")
    squares = 14 * estimates.var(ddof=1)
    expected = np.sqrt(squares / np.array([14, *stats.chi2.isf([0.025, 0.975], 14)]) - 1)
    assert_same(result.variance_components().iloc[0], expected, 1e-5)


def test_a_shape_left_open_gives_way_where_it_has_no_maximum():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(200), 3)
    exog = np.column_stack([np.ones(600), np.tile([-1, 0, 1], 200)])
    hits = rng.binomial(1, special.expit(rng.normal(-3, 2.2, 200)[groups]))
    model = ms.MOLAR(hits, exog, groups, families.Binomial())
    with pytest.warns(ms.ConvergenceWarning, match="variation='level'"):
        model.fit("mixed", variation="full")
    assert model.fit("mixed").optimizer["converged"]
