"""Counts: the negative binomial, notes on dispersion, and intervals for new observations."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, families
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import likelihoods, profiling
from scipy import special, stats

import molarstats as ms
from molarstats.estimation.shape import alpha_interval
from molarstats.inference.predictive import count_limits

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


@pytest.mark.parametrize(
    ("name", "response", "groups"),
    [("pooled", "visits", "g"), ("visits", "visits", "g"), ("paired", "paired", "pair")],
)
def test_the_interval_for_alpha_is_that_of_glm_nb_and_glmmtmb(name, response, groups):
    model = ms.negativebinomial(f"{response} ~ x", likelihoods.make_rows(), groups)
    result = model.fit("pooled") if name == "pooled" else model.fit("mixed", variation="level")
    peer = json.loads(likelihoods.ANSWERS.read_text())["alpha"][name]
    lower, upper = alpha_interval(result._estimation)
    assert (lower, upper) == pytest.approx(peer, rel=0.015)
    assert np.log(upper / lower) == pytest.approx(np.log(peer[1] / peer[0]), rel=0.02)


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
    lower, upper = alpha_interval(loaded._estimation)
    assert lower < result.alpha < upper == alpha_interval(result._estimation)[1]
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
    assert alpha_interval(result._estimation) is None
    assert_same(result.params, ms.glm("even ~ x", rows, "g", families.Poisson()).fit().params, 1e-3)
    with pytest.raises(ms.MolarError, match="scale="):
        counts().fit(scale="X2")


def test_the_formula_sees_the_callers_names():
    def halved(values):
        return values / 2

    assert ms.negativebinomial("visits ~ halved(x)", ROWS, "g").exog_names[1] == "halved(x)"


def test_the_summary_shows_shapes_and_under_dispersion():
    def text(family, response="large"):
        return str(ms.glm(f"{response} ~ x", ROWS, "g", family, exposure="years").fit().summary())

    given_alpha = text(families.NegativeBinomial(alpha=1.0))
    assert "alpha = 1 (given)" in given_alpha
    assert "Under-dispersion: the variance is 0.01" in given_alpha
    estimated = str(counts("large").fit().summary())
    assert "alpha = 0.0098" in estimated
    assert "(estimated)" in estimated
    assert "-dispersion" not in estimated
    assert "Variance Power: 1.5" in " ".join(text(families.Tweedie(var_power=1.5)).split())


def test_sparse_counts_are_not_called_under_dispersed():
    rng = np.random.default_rng(0)
    g, x = np.arange(8000) % 800, rng.normal(size=8000)
    y = rng.poisson(np.exp(-2.5 + x + rng.normal(size=800)[g]))
    result = ms.glm("y ~ x", {"g": g, "x": x, "y": y}, "g", families.Poisson()).fit()
    assert "Under-dispersion" not in str(result.summary())


@settings(max_examples=30)
@given(
    st.sampled_from(["Poisson", "NegativeBinomial", "Binomial"]),
    st.floats(-3, 8),
    st.sampled_from([0.0, 0.02, 0.3, 1.5]),
    st.sampled_from([1, 7, 300]),
)
def test_count_limits_cut_the_tails_of_simulated_counts(name, linear, error, weight):
    rng = np.random.default_rng(0)
    predictor = rng.normal(linear, error, 40_000)
    if name == "Binomial":
        family, draws = families.Binomial(), rng.binomial(weight, special.expit(predictor))
    elif name == "Poisson":
        family, draws = families.Poisson(), rng.poisson(weight * np.exp(predictor))
    else:
        family = families.NegativeBinomial(alpha=0.4)
        draws = rng.poisson(np.exp(predictor) * rng.gamma(weight / 0.4, 0.4, len(predictor)))
    arguments = np.array([[linear], [error], [weight], [1.0]])
    lower, upper = np.rint(count_limits(family, *arguments, 0.1)[:, 0] * weight)
    assert max(np.mean(draws < lower), np.mean(draws > upper)) < 0.057
    assert min(np.mean(draws <= lower), np.mean(draws >= upper)) > 0.043


def test_a_well_known_mean_gives_the_familys_own_quantiles():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(40_000) % 5, "n": rng.integers(20, 60, 40_000)})
    rows["hits"] = rng.binomial(rows.n, 0.3)
    result = ms.glm("hits + I(n - hits) ~ 1", rows, "g", families.Binomial()).fit()
    few, chance = rows.head(6), result.predict(rows.head(6))
    expected = np.transpose(stats.binom.interval(0.95, few.n, chance) / few.n.to_numpy())
    assert_same(result.get_prediction(few).conf_int(obs=True), expected)
    assert_same(result.get_prediction(few[["g", "n"]], trials="n").conf_int(obs=True), expected)
    with pytest.warns(ms.MolarWarning, match="trials="):
        usual = result.get_prediction(few[["g"]]).summary_frame(obs=True)
    assert_same(usual.obs_ci_upper, stats.binom.ppf(0.975, 40, 0.3) / 40, 0.03)
    with pytest.raises(ms.MolarError, match="trials must be positive"):
        result.get_prediction(few, trials=0)


@pytest.mark.parametrize("scale", [None, "X2"])
def test_intervals_for_counts_allow_for_the_dispersion_found(scale):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"g": np.arange(4000) % 20, "x": rng.normal(size=4000)})
    rows["y"] = rng.negative_binomial(np.exp(3.5 + rows.x / 4) / 3, 0.25)
    result = ms.glm("y ~ x", rows[::3], "g", families.Poisson()).fit(scale=scale)
    limits = result.get_prediction(rows.assign(x=rows.x.mask(rows.index == 0))).conf_int(obs=True)
    assert limits.iloc[0].isna().all()
    assert rows.y.between(limits.lower, limits.upper).mean() == pytest.approx(0.955, abs=0.015)
