"""Counts: the negative binomial, notes on dispersion, and intervals for new observations."""

import json

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, families
from reference import profiling

import molarstats as ms

ROWS = profiling.make_rows()
LME4 = json.loads(profiling.ANSWERS.read_text())
pytestmark = pytest.mark.filterwarnings("ignore:.*separated")


def counts(response="visits", data=ROWS, **arguments):
    return ms.negativebinomial(f"{response} ~ x", data, "g", exposure="years", **arguments)


@pytest.mark.parametrize("response", profiling.COUNTS)
def test_alpha_matches_glmer_nb(response):
    result = counts(response).fit("mixed", **profiling.COUNTS[response][0])
    assert result.converged
    assert result.alpha == pytest.approx(LME4[response]["alpha"], rel=0.005)
    assert_same(result.shared_params, LME4[response]["coef"], 2e-3)


def test_pooled_alpha_matches_statsmodels_and_frequencies_repeat_rows():
    times = 1 + ROWS.index.to_numpy() % 3
    long = ROWS.loc[ROWS.index.repeat(times)]
    peer = smf.negativebinomial("visits ~ x", long, exposure=long.years).fit(disp=0)
    result = counts(freq_weights=times).fit("pooled")
    assert_same([*result.shared_params, result.alpha], peer.params, 1e-3)


@pytest.mark.parametrize("method", ["molar", "adaptive", "hard", "individual", "lasso"])
def test_methods_that_let_groups_differ_find_much_the_same_alpha(method):
    assert counts().fit(method).alpha == pytest.approx(LME4["visits"]["alpha"], rel=0.1)


def test_a_group_that_stands_out_does_not_pass_for_dispersion():
    rng = np.random.default_rng(0)
    g, x = np.arange(3000) % 10, rng.normal(size=3000)
    y = rng.poisson(np.exp(1.5 + np.where(g == 0, -1.0, 0.5) * x) * rng.gamma(5, 0.2, 3000))
    model = ms.negativebinomial("y ~ x", {"g": g, "x": x, "y": y}, "g")
    assert model.fit().alpha == pytest.approx(0.2, abs=0.03)
    assert model.fit("pooled").alpha > 0.35


def test_alpha_is_saved_and_ignores_the_covariance_type(tmp_path):
    result = counts().fit()
    result.save(tmp_path / "fit.molar")
    loaded = ms.load(tmp_path / "fit.molar")
    assert loaded.alpha == result.alpha
    assert str(loaded.summary()) == str(result.summary())
    assert loaded.add_group(ROWS.tail(9).assign(g=99)).alpha == result.alpha
    with pytest.warns(ms.MolarWarning, match="robust"):
        assert counts().fit(cov_type="HC0").alpha == result.alpha


@pytest.mark.slow
def test_partitions_give_the_alpha_of_rows_in_memory():
    rows = ROWS[ROWS.g < 15].assign(twice=lambda rows: 2 * rows.x)
    with pytest.warns(ms.MolarWarning, match="aliased"):
        whole, parted = (
            ms.negativebinomial("large ~ x + twice", data, "g", exposure="years").fit()
            for data in (rows, dd.from_pandas(rows, 2))
        )
    assert parted.alpha == pytest.approx(whole.alpha, rel=1e-4)
    assert_same(parted.params, whole.params, 1e-5)


def test_counts_without_overdispersion_say_so():
    rows = ROWS.assign(even=np.random.default_rng(0).binomial(10, 0.4, len(ROWS)), years=1.0)
    with pytest.warns(ms.MolarWarning, match="Poisson"):
        result = counts("even", rows).fit()
    assert result.alpha < 1e-4
    assert_same(result.params, ms.glm("even ~ x", rows, "g", families.Poisson()).fit().params, 1e-3)
    with pytest.raises(ms.MolarError, match="scale="):
        counts().fit(scale="X2")


def test_the_formula_sees_the_callers_names():
    def halved(values):
        return values / 2

    assert ms.negativebinomial("visits ~ halved(x)", ROWS, "g").exog_names[1] == "halved(x)"
