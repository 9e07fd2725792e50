"""`mixed` with several groupings or AR(1) residuals, against lme4 and nlme."""

import numpy as np
import pytest
from helpers import assert_same, quietly
from reference.groupings import cases
from scipy import stats


def slow_if_large(each):
    return [
        pytest.param(c, id=str(c), marks=[pytest.mark.slow] * ("InstEval" in c.name)) for c in each
    ]


def fitted(case):
    with quietly():
        result = case.model().fit(**case.fit)
    assert result.converged
    return result


def check_estimates(result, r, share):
    errors = r["std_error"]
    assert set(result.shared_params.index) == set(errors.index)
    assert ((result.shared_params - r["coef"]).abs() / errors).max() < 0.05
    assert_same(result.shared_bse[errors.index] / errors, np.ones(len(errors)), share)


@pytest.mark.parametrize("case", slow_if_large(cases("lmer", "glmer", "glmer.nb")))
def test_mixed_is_lme4s(case):
    result, r = fitted(case), case.r
    assert -0.02 < result.llf - r["llf"] < 0.1
    check_estimates(result, r, 0.03)
    for name, expected in r["cov_re"].items():
        found = result.cov_re(name).loc[expected.index, expected.columns]
        sizes = np.sqrt(np.diag(expected)) + 0.05 * r.get("sigma", 1.0)
        assert (np.abs(found - expected) / np.outer(sizes, sizes)).max(axis=None) < 0.04
    for name, expected in r["modes"].items():
        found = result.random_effects(name).loc[expected.index]
        assert (np.abs(found.estimate - expected.estimate) < 0.05 * expected.std_error + 1e-3).all()
        assert (found.std_error > 0.97 * expected.std_error - 1e-3).all()
    rows = case.data.iloc[r["rows"]]
    size = np.abs(r["fitted"]).max()
    with quietly():
        assert_same(result.predict(rows) / size, r["fitted"] / size, 0.003)
        assert_same(result.predict(rows, shared=True) / size, r["shared"] / size, 0.003)
        assert_same(result.predict(case.unseen) / size, r["unseen"] / size, 0.003)
    assert np.isfinite(result.get_prediction(rows).se_mean).all()
    if "alpha" in r:
        assert result._estimation.schema.family.alpha == pytest.approx(r["alpha"], rel=0.02)
    if "df" in r and case.name not in ("nested slopes", "singular slopes"):  # lmerTest warns there
        table = result.shared_table().loc[r["df"].index]
        assert_same(
            (table.upper - table.estimate) / table.std_error, stats.t.isf(0.025, r["df"]), 0.01
        )
    if not case.fit.get("reml", case.fitter == "lmer"):
        assert (result.aic + 2 * result.llf) / 2 == pytest.approx(r["n_params"])
    assert "MOLAR" in str(result.summary())


@pytest.mark.parametrize("case", slow_if_large(cases("lme", "gls")))
def test_ar1_is_nlmes(case):
    r = case.r
    with quietly():
        result = case.model().fit(**case.fit)
    assert result.rho == pytest.approx(r["rho"], rel=0.005)
    assert result.llf == pytest.approx(r["llf"], abs=0.01)
    check_estimates(result, r, 0.005)
    assert "rho" in str(result.summary()).lower()
