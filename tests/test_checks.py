"""Draws, checks and explained variance, against known truths and R."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, families, links, make_data, quietly
from matplotlib import pyplot
from reference import checking
from scipy import signal, special, stats

import molarstats as ms
from molarstats.results.postestimation.checks import serial_note
from molarstats.results.postestimation.explained import residual_sd_limits

ANSWERS = json.loads(checking.ANSWERS.read_text())
ROWS = checking.make_rows()
METHODS = ("mixed", "molar", "adaptive")


def panel(seed, groups=30, rows=10, rho=0.0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), rows)
    level, slope, mix = rng.normal(size=(3, groups))[:, g]
    x = rng.normal(size=len(g)) + 0.5 * mix
    eta = 1 + 0.5 * level + (0.3 + 0.2 * slope) * x
    noise = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=len(g)))
    return pd.DataFrame(
        {
            "g": g, "t": np.arange(len(g)) % rows, "x": x, "mix": mix, "eta": eta, "y": eta + noise,
            "count": rng.poisson(np.exp(eta)),
            "clumped": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(g))),
            "inflated": rng.poisson(np.exp(eta + 0.5)) * (rng.random(len(g)) > 0.15),
            "heavy": eta + rng.standard_t(2.5, len(g)),
            "contextual": eta + noise + 1.5 * mix,
            "hit": (rng.random(len(g)) < special.expit(eta - 1)).astype(int),
        }
    )  # fmt: skip


def fit(data, response, family=None, method="mixed", terms="x", **options):
    formula = f"{response} ~ {terms}"
    with quietly():
        model = ms.glm(formula, data, "g", family) if family else ms.ols(formula, data, "g")
        return model.fit(method, **options)


@pytest.mark.parametrize(
    ("response", "family", "bar", "tolerance"),
    [
        ("y", None, "(x | g)", 5e-4),
        ("hit", families.Binomial(), "(1 | g)", 5e-4),
        ("rated", None, "(1 | g) + (1 | item)", 5e-4),
        ("visits", families.Poisson(), "(1 | g)", 0.03),
    ],
)
def test_rsquared_and_the_residual_interval_are_rs(response, family, bar, tolerance):
    result = fit(ROWS, response, family, terms=f"x + arm + {bar}")
    answers = ANSWERS[response]
    assert result.rsquared_marginal == pytest.approx(answers["marginal"], abs=tolerance)
    assert result.rsquared_conditional == pytest.approx(answers["conditional"], abs=tolerance)
    limits = residual_sd_limits(result._estimation, 0.05)
    assert limits == (None if family else pytest.approx(answers["sigma"], rel=0.005))


def test_the_residual_interval_is_exact_in_a_balanced_design():
    data = panel(0, 12, 3)
    within = ((data.contextual - data.groupby("g").contextual.transform("mean")) ** 2).sum()
    limits = residual_sd_limits(fit(data, "contextual", terms="1")._estimation, 0.1)
    assert_same(limits, np.sqrt(within / stats.chi2.ppf([0.95, 0.05], 24)), 1e-3)


def test_outlying_cells_count_as_explained_and_are_kept_in_draws():
    data = panel(1, 12, 60).assign(y=lambda rows: rows.y + 6 * rows.x * (rows.g == 2))
    result = fit(data, "y", method="molar")
    assert result.deviates.loc[2, "x"]
    explained = 1 - result.resid.var() / data.y.var()
    assert result.rsquared_conditional == pytest.approx(explained, abs=0.04)
    means = result.simulate(200, seed=0).mean(axis=1)[data.g == 2]
    assert np.polyfit(data.x[data.g == 2], means, 1)[0] == pytest.approx(6.3, abs=0.5)


def test_draws_have_the_models_moments_on_the_datas_index():
    data = make_data(n_rows=6).set_axis(range(1000, 756, -1))
    data.loc[999, "x"] = np.nan
    with quietly():
        result = ms.ols("y ~ x", data, "g", weights="w").fit("mixed", variation="level")
    used = data.dropna()
    draws = result.simulate(4000, seed=0)
    assert draws.index.equals(used.index) and draws.equals(result.simulate(4000, seed=0))
    between = result.variance_components().sd["level"] ** 2
    noise = result._estimation.residual_variance[0] / used.w
    expected = between * (used.g.to_numpy()[:, None] == used.g.to_numpy()) + np.diag(noise)
    assert np.abs(np.cov(draws) - expected).max() < 0.1 * expected.max()
    assert np.abs(draws.mean(axis=1) - result.predict(shared=True)).max() < 0.05
    held = result.simulate(4000, seed=0, conditional=True)
    assert np.abs(held.mean(axis=1) - result.fittedvalues).max() < 0.05
    assert np.abs(held.var(axis=1) / noise - 1).max() < 0.12


def test_draws_follow_further_groupings_and_ar1():
    data = panel(6, 12, 8, rho=0.6).sample(frac=1, random_state=0)
    data["y"] += np.random.default_rng(0).normal(size=8)[data.t]
    result = ms.ols("y ~ x + (1 | g) + (1 | t)", data, ar1="t").fit("mixed")
    same = data.g.to_numpy()[:, None] == data.g.to_numpy()
    lags = np.abs(data.t.to_numpy()[:, None] - data.t.to_numpy())
    expected = same * result._estimation.residual_variance[0] * result.rho**lags
    expected += same * result.cov_re().iloc[0, 0] + (lags == 0) * result.cov_re("t").iloc[0, 0]
    assert np.abs(np.cov(result.simulate(8000, seed=0)) - expected).max() < 0.07 * expected.max()
    assert result.check(seed=0).pvalue.min() > 0.05 and serial_note(result._estimation) is None


def test_a_nested_grouping_mends_correlated_neighbours():
    data = panel(7, 30, 12).assign(ward=lambda rows: rows.t // 4)
    data["y"] += np.random.default_rng(0).normal(size=90)[3 * data.g + data.ward]
    plain = fit(data, "y", method="molar")
    assert plain.check(seed=0).pvalue["serial"] < 0.001 and serial_note(plain._estimation)
    nested = fit(data, "y", method="molar", terms="x + (1 | g:ward)")
    assert nested.check(seed=0).pvalue["serial"] > 0.05 and not serial_note(nested._estimation)


@pytest.mark.parametrize("method", ["mixed", "molar"])
def test_a_full_set_of_dummies_is_checked_as_an_intercept(method):
    data = make_data(n_rows=20)
    first, second = (fit(data, "y", None, method, f"{one} + f + x") for one in "10")
    assert first.rsquared_conditional == pytest.approx(second.rsquared_conditional, abs=1e-4)
    assert_same(first.check(0).iloc[:, :3], second.check(0).iloc[:, :3], 0.02)
    assert_same(first.get_influence().cooks_d, second.get_influence().cooks_d, 0.01)


@pytest.mark.parametrize(
    ("response", "family", "scale"),
    [
        ("visits", families.Poisson(), 1.0),
        ("visits", families.Poisson(), 2.5),
        ("visits", families.NegativeBinomial(alpha=0.5), 1.0),
        ("hits + misses", families.Binomial(), 1.0),
        ("hits + misses", families.Binomial(links.Probit()), 1.8),
        ("positive", families.Gamma(), 0.05),
        ("positive", families.InverseGaussian(links.Log()), 0.02),
    ],
)
def test_each_family_is_drawn_with_its_mean_and_variance(response, family, scale):
    data = make_data(n_rows=5)
    result = fit(data, response, family, scale=scale, variation="level")
    draws = result.simulate(1000, seed=0, conditional=True)
    trials = data.k + 2 if "hits" in response else 1
    mean = result.fittedvalues
    scores = draws.sub(trials * mean, axis=0).div(np.sqrt(trials * family.variance(mean)), axis=0)
    assert abs(scores.to_numpy().mean()) < 0.015
    assert scores.to_numpy().var() == pytest.approx(scale, rel=0.02)
    assert response == "positive" or draws.equals(draws.round())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "response", "family", "rho"),
    [
        ("dispersion", "clumped", families.Poisson(), 0),
        ("zeros", "inflated", families.Poisson(), 0),
        ("serial", "y", None, 0.6),
        ("serial", "y", None, -0.6),
        ("tails", "heavy", None, 0),
        ("between_within", "contextual", None, 0),
    ],
)
def test_each_check_finds_its_fault(name, response, family, rho, method):
    row = fit(panel(2, rho=rho), response, family, method).check(seed=0).loc[name]
    assert row.pvalue < 0.01 and "Nothing" not in row.advice


def test_the_advice_mends_the_fault():
    data = panel(2)
    assert ms.negativebinomial("clumped ~ x", data, "g").fit().check(0).pvalue.min() > 0.05
    mended = fit(data, "contextual", method="adaptive").check(seed=0)
    assert mended.advice["between_within"].startswith("Report these slopes as within")
    data["mean"] = data.groupby("g").x.transform("mean")
    table = fit(data, "contextual", terms="x + mean").check(seed=0)
    assert list(table.index) == ["serial", "tails"] and set(table.advice) == {"Nothing to mend."}
    binary = fit(data, "hit", families.Binomial()).check(seed=0)
    assert list(binary.index) == ["serial", "between_within"]
    assert list(binary) == ["observed", "expected", "pvalue", "advice"]


@pytest.mark.slow
@pytest.mark.parametrize(("response", "family"), [("y", None), ("count", families.Poisson())])
def test_pvalues_are_uniform_on_a_true_model(response, family):
    found = pd.DataFrame(
        fit(panel(seed, 25, 6), response, family, METHODS[seed % 3]).check(seed + 500).pvalue
        for seed in range(400)
    )
    assert (found < 0.05).mean().max() < 0.083  # 5%, and three standard errors of 400 runs
    assert found.mean().between(0.4, 0.62).all()


def test_the_note_gives_the_correlation_in_the_datas_order():
    data = panel(3, 60, 15, rho=0.6)
    result = fit(data.sort_values(["t", "g"]), "y")
    residuals = result.resid.sort_index()
    lagged = residuals.groupby(data.g).shift()
    note = serial_note(result._estimation)
    assert f"correlation {residuals.corr(lagged):.2f}" in note
    assert "ar1=" in note and "nested grouping" in note
    assert serial_note(fit(data.sample(frac=1, random_state=0), "y")._estimation) is None
    assert serial_note(fit(panel(3, 200, 5, rho=0.6), "y")._estimation)
    assert serial_note(fit(data, "y", method="individual")._estimation)


@pytest.mark.parametrize("method", [*METHODS, "pooled"])
def test_the_note_is_silent_on_independent_rows(method):
    data = panel(4, 500, 4)
    unequal = data.assign(y=data.eta + (data.y - data.eta) * np.exp(data.mix))
    alternating = data.assign(x=data.t % 2, y=data.y - data.eta + 3 * data.mix * (data.t % 2))
    for rows in (data, unequal, alternating, data.sort_values("x")):
        assert serial_note(fit(rows, "y", method=method)._estimation) is None


@pytest.mark.parametrize(
    ("response", "family", "is_true"),
    [
        ("y", None, True),
        ("hit", families.Binomial(), True),
        ("count", families.Poisson(), True),
        ("clumped", families.Poisson(), False),
    ],
)
def test_quantile_residuals_are_normal_only_under_the_model(response, family, is_true):
    figure = fit(panel(5, 200, 8), response, family, "molar" if is_true else "mixed").plot_check(
        seed=0
    )
    residuals, levels = (ax.lines[0].get_ydata() for ax in figure.axes)
    pyplot.close(figure)
    assert (stats.kstest(residuals, "norm").statistic < 0.05) == is_true
    assert len(levels) == 200 and np.std(levels) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["mixed", "molar"])
def test_the_plot_shows_a_further_groupings_effects(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(1800) // 30, "item": rng.integers(0, 600, 1800)})
    items = np.append(8.0, rng.normal(0, 0.7, 599))
    data["y"] = rng.normal(size=60)[data.g] + items[data.item] + rng.normal(size=1800)
    figure = ms.ols("y ~ 1 + (1 | g) + (1 | item)", data).fit(method).plot_check(seed=0)
    lines = {line.get_label().strip(): line.get_ydata() for line in figure.axes[1].lines[:-1]}
    pyplot.close(figure)
    assert list(lines) == ["g: Intercept", "item: Intercept"]
    assert lines["item: Intercept"][0] > 5
    assert np.std(lines["item: Intercept"]) == pytest.approx(1, abs=0.05)


def test_what_is_missing_is_named(tmp_path):
    data = make_data(n_rows=20)
    fit(data, "y").save(tmp_path / "fit.molar")
    with quietly():
        survey = ms.ols("y ~ x", data, "g", survey=ms.Survey(weights="w")).fit()
    lacking = {
        "needs the rows": ms.load(tmp_path / "fit.molar"),
        "needs random effects": fit(data, "y", method="lasso"),
        "survey": survey,
    }
    for message, result in lacking.items():
        for call in (result.check, result.plot_check, lambda r=result: r.simulate(1)):
            with pytest.raises(ms.MolarError, match=message):
                call()
        with pytest.raises(ms.MolarError, match=message):
            _ = result.rsquared_marginal
    assert serial_note(lacking["needs the rows"]._estimation) is None
    with pytest.raises(ms.MolarError, match="freq_weights"):
        ms.glm("visits ~ x", data, "g", families.Poisson(), freq_weights="k").fit().check()
    with pytest.raises(ms.MolarError, match="no distribution"):
        fit(data, "visits", families.Tweedie(var_power=1.5)).simulate(1)
    for arguments, message in (((0,), "size"), ((1, -1), "seed")):
        with pytest.raises(ms.MolarError, match=message):
            fit(data, "y").simulate(*arguments)


def test_with_ar1_the_residual_sd_has_the_interval_that_its_scatter_asks_for():
    g, t = np.divmod(np.arange(400), 20)
    root = np.linalg.cholesky(0.7 ** np.abs(t[:20] - t[:20, None]))
    limits = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=20)[g] + (rng.normal(size=(20, 20)) @ root.T).ravel()
        result = ms.ols("y ~ 1 + (1 | g)", pd.DataFrame({"g": g, "t": t, "y": y}), ar1="t")
        limits.append(residual_sd_limits(result.fit("mixed")._estimation, 0.05))
    lower, upper = np.log(limits).T
    assert np.mean(upper - lower) / 3.92 == pytest.approx(np.std((lower + upper) / 2), rel=0.25)


def test_counts_too_large_to_draw_are_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(60) // 10})
    data["y"] = rng.poisson(np.where(data.g % 2, 1e12, 2.0))
    with quietly():
        result = ms.glm("y ~ 1 + (1 | g)", data, family=families.Poisson()).fit("mixed")
    with pytest.raises(ms.MolarError, match="vast counts"):
        result.simulate(100, seed=0)
