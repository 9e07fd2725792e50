"""Satterthwaite's degrees of freedom of `mixed`, against lmerTest's in awkward fits."""

import json

import pytest
from reference.satterthwaite import ANSWERS, MODELS, SEEDS, make_rows

import molarstats as ms

LMERTEST = json.loads(ANSWERS.read_text())


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", SEEDS)
def test_unbalanced_and_singular_fits_have_lmertests_df(name, seed):
    peer = LMERTEST[name][SEEDS.index(seed)]
    result = ms.ols("y ~ x + arm", make_rows(seed), "g").fit("mixed", **MODELS[name][0])
    if (name, seed) == ("full", 4):  # lmer stops at a saddle, and lmerTest warns of it
        assert result.llf > peer["llf"] + 0.1
        return
    found = [result.t_test(term).df_denom for term in ("Intercept", "x", "arm")]
    assert result.llf == pytest.approx(peer["llf"], abs=1e-5)
    assert found == pytest.approx(peer["df"], rel=1e-3)
