"""Optimality of the lasso fits and of the constrained program."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import LASSO_METHODS, assert_same, families, fit
from scipy import optimize, special, stats

import molarstats as ms
from molarstats.fusion.base import Settings
from molarstats.fusion.lasso.debiasing import Debiaser
from molarstats.fusion.lasso.estimators import build_program
from molarstats.fusion.lasso.program import solve_program
from molarstats.groupfit.fitting import fit_groups
from molarstats.simulate import regression


@pytest.mark.parametrize("method", LASSO_METHODS)
@pytest.mark.parametrize("n_rows", [15, 80])
@pytest.mark.parametrize("family", [None, families.Binomial()])
def test_optimality_conditions_hold_on_the_rows(method, n_rows, family):
    s = regression(8, n_rows, 20, 2, shared_sparsity=4, noise=1.0, family=family, seed=1)
    result = ms.MOLAR(s.endog, s.exog, s.groups, family).fit(method, penalty=0.7, scale=1.0)
    spread = np.sqrt((s.exog**2).mean(axis=0)) * (0.5 if family else 1.0)
    penalty = 0.7 * np.sqrt(np.log(20) / n_rows) * spread
    deviations = (result.params - result.shared_params).to_numpy()
    assert deviations.any()
    for m, deviation in enumerate(deviations):
        exog, endog = s.exog[s.groups == m], s.endog[s.groups == m]
        predictor = exog @ result.params.loc[m]
        score = exog.T @ (endog - (special.expit(predictor) if family else predictor)) / n_rows
        assert (np.abs(score) <= penalty * (1 + 1e-3)).all()
        assert_same((score / penalty)[deviation != 0], np.sign(deviation[deviation != 0]), 1e-3)


@pytest.fixture(scope="module")
def small_program():
    s = regression(4, 20, 30, 1, shared_sparsity=3, seed=0)
    fits = fit_groups(ms.MOLAR(s.endog, s.exog, s.groups)._source(), None)
    return s, *build_program(Debiaser.prepare(fits, Settings(), None))


def test_program_meets_its_constraints_on_the_rows(small_program):
    s, program, guess = small_program
    unknowns = solve_program(program, guess)
    exog, shared = s.exog / np.sqrt((s.exog**2).mean(axis=0)), unknowns[program.anchor]
    total = 0.0
    for m, deviation in enumerate(unknowns):
        rows, params = s.groups == m, shared + deviation * (m != program.anchor)
        score = exog[rows].T @ (exog[rows] @ params - s.endog[rows] / program.unit)
        total += score
        assert m == program.anchor or np.abs(score).max() / 20 <= program.limits[m] * (1 + 1e-5)
    assert np.abs(total).max() / 80 <= program.limits[program.anchor] * (1 + 1e-5)
    assert np.abs(shared - program.initial).sum() <= program.radius


def test_working_set_finds_the_optimum_of_the_whole_program(small_program):
    _, program, guess = small_program
    basis = np.eye(guess.size).reshape(-1, *guess.shape)
    matrix = np.array([program.scores(unit, 0.0).ravel() for unit in basis]).T
    offset = program.scores(np.zeros(guess.shape), program.moment).ravel()
    limits, costs = program.limits.repeat(30), program.costs.repeat(30)
    whole = optimize.linprog(
        np.r_[costs, costs],
        np.block([[matrix, -matrix], [-matrix, matrix]]),
        np.r_[limits - offset, limits + offset],
    )
    found = solve_program(program, np.zeros_like(guess))
    assert costs @ np.abs(found).ravel() == pytest.approx(whole.fun, rel=1e-5)


def test_bound_on_the_deviations_binds(small_program):
    _, program, guess = small_program
    others = np.arange(4) != program.anchor
    bound = 0.8 * np.linalg.norm(solve_program(program, guess)[others], axis=1).max()
    bounded = solve_program(replace(program, bound=bound), guess)
    assert np.linalg.norm(bounded[others], axis=1).max() == pytest.approx(bound, rel=1e-4)


@pytest.mark.parametrize(("n_groups", "n_rows", "limit"), [(10, 100, 0.7), (5, 40, 0.9)])
def test_sharing_beats_separate_lassos_with_more_terms_than_rows(n_groups, n_rows, limit):
    s = regression(n_groups, n_rows, 300, 2, shared_sparsity=10, seed=3)
    model = ms.MOLAR(s.endog, s.exog, s.groups)
    assert s.error(model.fit("lasso").params) < limit * s.error(
        model.fit("individual_lasso").params
    )


@pytest.mark.parametrize("method", ["lasso", "individual_lasso"])
def test_poisson_with_more_terms_than_rows_converges(method):
    s = regression(10, 40, 100, 2, shared_sparsity=5, family=families.Poisson(), seed=0)
    result = ms.MOLAR(s.endog, s.exog, s.groups, families.Poisson()).fit(method)
    assert result.converged
    assert s.error(result.params) < s.error(0.0)


def test_trimmed_mean_is_scipys(data):
    result = ms.ols("y ~ x + z", data, "g").fit("trimmed", trim=0.25)
    assert_same(result.shared_params, stats.trim_mean(result.individual_params, 0.25))


def test_intervals_are_refused_with_the_reason(data):
    result = fit(data, method="lasso")
    with pytest.raises(ms.MolarError, match="biased"):
        result.conf_int()
    assert "lower" not in result.tidy()
    assert result.conf_int(kind="individual").notna().all(axis=None)


def test_a_missing_extra_gives_the_install_command(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.linear_model", None)
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        fit(data, method="lasso")
