"""Likelihoods, anova and compare, against R, statsmodels and direct integration."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, families, make_data, quietly
from reference.comparisons import ANSWERS, make_rows
from scipy import optimize, special, stats

import molarstats as ms

R, ROWS = json.loads(ANSWERS.read_text()), make_rows()
LEVEL, SLOPE = {"variation": "level"}, {"variation": "full", "varying": ["x"]}
pytestmark = pytest.mark.filterwarnings("ignore:.*separated")


def fit(formula, method="mixed", family=None, rows=ROWS, model=None, **options):
    if family is None:
        return ms.ols(formula, rows, "g", **model or {}).fit(method, **options)
    return ms.glm(formula, rows, "g", family, **model or {}).fit(method, **options)


def reloaded(result, folder):
    result.save(folder / "fit.molar")
    return ms.load(folder / "fit.molar")


NESTED = {
    "terms": lambda: [fit(f, **SLOPE) for f in ("y ~ x", "y ~ x + f", "y ~ x + f * h")],
    "variance": lambda: [fit("y ~ x", variation=v) for v in ("level", "diagonal", "full")],
    "pooled": lambda: [fit("y ~ x", "pooled"), fit("y ~ x", **LEVEL)],
    "spline": lambda: [fit(f, **LEVEL) for f in ("y ~ z", "y ~ bs(z, df=4)")],
    "weights": lambda: [fit(f, model={"weights": "w"}, **LEVEL) for f in ("y ~ x", "y ~ x + arm")],
    "logit": lambda: [
        fit(f, family=families.Binomial(), **LEVEL) for f in ("hit ~ x", "hit ~ x * f + h")
    ],
    "Poisson": lambda: [
        fit(f, family=families.Poisson(), **SLOPE) for f in ("count ~ x", "count ~ x + f")
    ],
    "shape": lambda: [
        fit("spread ~ x", family=families.Poisson(), **LEVEL),
        ms.negativebinomial("spread ~ x", ROWS, "g").fit("mixed", **LEVEL),
    ],
}


@pytest.mark.parametrize("name", NESTED)
def test_anova_under_mixed_is_lme4s(name):
    results = NESTED[name]()
    table, peer = ms.anova(*results[::-1]), R[name]
    assert list(table.n_params) == peer["n_params"]
    for column in ("llf", "aic", "bic", "statistic"):
        assert table[column].dropna().tolist() == pytest.approx(peer[column], abs=1e-3)
    assert table.pvalue.dropna().tolist() == pytest.approx(peer["pvalue"], rel=1e-3)
    assert_same([[result.aic, result.bic] for result in results], table[["aic", "bic"]])


@pytest.mark.parametrize("method", ["mixed", "molar"])
def test_least_squares_is_compared_after_load(method, tmp_path):
    results = [fit(formula, method, **SLOPE) for formula in ("y ~ x", "y ~ x + f * h")]
    again = ms.anova(*(reloaded(result, tmp_path) for result in results))
    pd.testing.assert_frame_equal(again, ms.anova(*results))


def test_what_needs_rows_after_load_says_so(tmp_path):
    restricted = fit("count ~ x", family=families.Poisson(), reml=True, **LEVEL)
    assert restricted.aic == pytest.approx(fit("count ~ x", family=families.Poisson(), **LEVEL).aic)
    with pytest.raises(ms.MolarError, match="needs the rows, to refit"):
        _ = reloaded(restricted, tmp_path).aic
    with pytest.raises(ms.MolarError, match="needs the rows of both"):
        ms.anova(*(reloaded(result, tmp_path) for result in NESTED["spline"]()))


def test_groups_added_later_are_refitted_with_the_rest():
    formulas = "y ~ x", "y ~ x + f"
    extended = [
        fit(f, rows=ROWS[ROWS.g < 25], **LEVEL).add_group(ROWS[ROWS.g >= 25]) for f in formulas
    ]
    assert_same(ms.anova(*extended).llf, ms.anova(*(fit(f, **LEVEL) for f in formulas)).llf)


def test_pooled_and_separate_likelihoods_are_statsmodels():
    data = make_data()
    for formula, family, arguments in [
        ("y ~ x + f", None, {"weights": "w"}),
        ("hits + misses ~ x", families.Binomial(), {}),
        ("visits ~ x", families.Poisson(), {"exposure": "z", "freq_weights": "k"}),
        ("visits ~ x", families.NegativeBinomial(alpha=0.3), {}),
    ]:

        def peer(rows, formula=formula, family=family, arguments=arguments):
            values = {name: rows[column].to_numpy() for name, column in arguments.items()}
            if family is None:
                return smf.wls(formula, rows, **values).fit()
            return smf.glm(formula, rows, family=family, **values).fit()

        pooled, separate = (
            fit(formula, m, family, data, arguments) for m in ("pooled", "individual")
        )
        each, noise = [peer(rows).aic for _, rows in data.groupby("g")], 2 * (family is None)
        assert_same([pooled.llf, pooled.aic], [peer(data).llf, peer(data).aic + noise])
        assert_same(separate.aic, sum(aic + noise for aic in each))


def test_the_defaults_likelihood_integrates_levels_and_noise():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(25), 30)
    x, noise = rng.normal(size=750), np.exp(0.4 * rng.normal(size=25))[groups]
    rows = pd.DataFrame(
        {"g": groups, "x": x, "y": x + rng.normal(size=25)[groups] + noise * rng.normal(size=750)}
    )
    result = fit("y ~ x", "molar", rows=rows, variation="level", threshold=np.inf)
    left = (rows.y - result.predict(rows, shared=True)).to_numpy().reshape(25, 30)
    level, logs = result.variance_components().sd["level"] ** 2, np.linspace(-5, 5, 801)[:, None]
    given = stats.norm.logpdf(left.mean(axis=1), 0, np.sqrt(level + np.exp(logs) / 30))
    given -= (
        29 * (logs + np.log(2 * np.pi)) + np.log(30) + 30 * left.var(axis=1) / np.exp(logs)
    ) / 2

    def loss(theta):
        prior = stats.invgamma.logpdf(np.exp(logs), np.exp(theta[0]), scale=np.exp(theta[1]))
        return -special.logsumexp(given + prior + logs, axis=0, b=1 / 80).sum()

    best = optimize.minimize(loss, [1.0, 1.0], bounds=[(np.log(2), 8), (-5, 8)])
    assert result.llf == pytest.approx(-best.fun, abs=0.05)
    assert result.aic == pytest.approx(2 * 5 - 2 * result.llf)
    assert result.aic < fit("y ~ x", rows=rows, **LEVEL).aic - 50


def test_the_default_is_tested_within_the_larger_fit():
    large = fit("y ~ x + f + z", "molar")
    for formula, model, constraints in [
        ("y ~ x", {}, ["f", "z"]),
        ("y ~ I(x + z) + C(f, Sum)", {}, "x = z"),
        ("y ~ f + z", {"offset": 0.5 * ROWS.x}, "x = 0.5"),
    ]:
        table = ms.anova(fit(formula, "molar", model=model), large)
        assert table.pvalue.iloc[1] == pytest.approx(large.wald_test(constraints).pvalue)
    shuffled = fit("y ~ x", "molar", rows=ROWS.sample(frac=1, random_state=0))
    assert ms.anova(shuffled, large).df_constraint.iloc[1] == 3


def test_over_dispersed_counts_get_a_warning_with_their_aic():
    result = fit("spread ~ x", "molar", families.Poisson(), threshold="auto", **LEVEL)
    with pytest.warns(ms.MolarWarning, match="negativebinomial"):
        assert result.aic > R["shape"]["aic"][1]


def gaps(*rows):
    return ROWS.assign(x=ROWS.x.mask(ROWS.index.isin(rows)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit("y ~ x", "pooled", model={"survey": ms.Survey("w")}).llf, "survey.*wald_test"),
        (lambda: fit("v ~ x", model={"imputations": {"v": ["y", "z"]}}).aic, "imputed.*wald_test"),
        (lambda: fit("y ~ x", "hard").bic, "'hard' does not maximise"),
        (lambda: fit("y ~ x", cov_type="HC1").aic, "cov_type='HC1'"),
        (lambda: fit("count ~ x", "pooled", families.Poisson(), scale="X2").llf, "quasi"),
        (lambda: fit("y ~ x + z", "individual", rows=ROWS.groupby("g").head(3)).llf, "no finite"),
        (lambda: ms.anova(fit("y ~ x")), "two or more"),
        (lambda: ms.anova(fit("y ~ 1"), fit("y ~ x", rows=gaps(0))), "same rows: one has"),
        (lambda: ms.anova(fit("y ~ x", rows=gaps(0)), fit("y ~ x + z", rows=gaps(1))), "same rows"),
        (lambda: ms.anova(fit("y ~ 1"), fit("y ~ x", model={"weights": "w"})), "weights differ"),
        (lambda: ms.anova(fit("z ~ 1"), fit("y ~ x")), "different responses"),
        (lambda: ms.anova(fit("y ~ z"), fit("y ~ x + f")), "not nested.*'z'"),
        (lambda: ms.anova(fit("y ~ x"), fit("y ~ x + z", **LEVEL)), "only the smaller lets 'x'"),
        (lambda: ms.anova(fit("y ~ x"), fit("y ~ x + z", variation="diagonal")), "correlates"),
        (lambda: ms.anova(fit("y ~ x"), fit("y ~ x")), "as many parameters"),
        (lambda: ms.anova(fit("y ~ x", "molar"), fit("y ~ x", "molar", **LEVEL)), "same terms"),
        (lambda: ms.anova(fit("y ~ 1"), fit("y ~ x", "molar")), "no special case"),
        (lambda: ms.anova(fit("y ~ 1", scale=2.0), fit("y ~ x")), "scale="),
        (
            lambda: ms.anova(fit("count ~ 1"), fit("count ~ x", family=families.Poisson())),
            "families",
        ),
    ],
)
def test_refusals_give_the_reason(call, message):
    with pytest.raises(ms.MolarError, match=message):
        call()


def test_other_rows_are_noticed_after_load(tmp_path):
    small, large = fit("y ~ x", rows=gaps(0)), fit("y ~ x + z", rows=gaps(1))
    with pytest.raises(ms.MolarError, match="same rows"):
        ms.anova(reloaded(small, tmp_path), reloaded(large, tmp_path))


def test_leaving_out_each_group_equals_a_loop():
    formulas = ["y ~ x", "y ~ x + f"]
    models = [ms.ols(formula, ROWS, "g") for formula in formulas]
    table = ms.compare(models, ["pooled"], folds=40, hold_out="groups")
    for formula in formulas:
        exog = smf.ols(formula, ROWS).exog
        params = [
            np.linalg.lstsq(exog[ROWS.g != g], ROWS.y[ROWS.g != g], rcond=None)[0]
            for g in range(40)
        ]
        squares = (ROWS.y - (exog * np.array(params)[ROWS.g]).sum(axis=1)) ** 2
        peer = smf.ols("s ~ 1", ROWS.assign(s=squares)).fit(
            cov_type="cluster", cov_kwds={"groups": ROWS.g}
        )
        assert_same(table.loc[formula, "pooled"].iloc[:2], [peer.params.iloc[0], peer.bse.iloc[0]])


def test_holding_out_clusters_stops_their_rows_from_leaking():
    rows = pd.concat([ROWS.assign(pupil=ROWS.index)] * 5, ignore_index=True)
    model, methods = ms.ols("y ~ x + z + w", rows, "g"), ["individual", "pooled"]
    assert ms.compare(model, methods).loss.idxmin() == "individual"
    assert ms.compare(model, methods, clusters="pupil").loss.idxmin() == "pooled"


def test_options_by_group_follow_the_groups_that_stay():
    model = ms.ols("y ~ x", ROWS, "g")
    methods = {"each": {"method": "hard", "threshold": np.ones(40), "fusion_weights": np.ones(40)}}
    methods["all"] = {"method": "hard", "threshold": 1.0, "fusion_weights": "equal"}
    assert_same(*ms.compare(model, methods, hold_out="groups", scale=np.ones(40)).loss)


def test_families_for_counts_are_compared_by_likelihood():
    kinds = {"Poisson": families.Poisson(), "wider": families.NegativeBinomial(alpha=0.5)}
    models = {name: ms.glm("spread ~ 1", ROWS, "g", kind) for name, kind in kinds.items()}
    table = ms.compare(models, ["pooled"], folds=40, hold_out="groups")
    sums, sizes = (ROWS.groupby("g").spread.transform(how) for how in ("sum", "size"))
    mean = (ROWS.spread.sum() - sums) / (len(ROWS) - sizes)
    logs = (
        stats.poisson.logpmf(ROWS.spread, mean),
        stats.nbinom.logpmf(ROWS.spread, 2, 2 / (2 + mean)),
    )
    assert_same(table.loss, -2 * np.mean(logs, axis=1), 1e-6)


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (lambda: ms.ols("y ~ x", gaps(3), "g"), {}, "different rows"),
        (lambda: ms.ols("z ~ x", ROWS, "g"), {}, "different responses"),
        (lambda: ms.ols("count ~ x", ROWS, "f"), {}, "different groups"),
        (lambda: ms.glm("count ~ x", ROWS, "g", families.Poisson()), {}, "different scales"),
        (lambda: fit("y ~ x"), {}, "before .fit"),
        (lambda: ms.ols("count ~ x", ROWS, "g"), {"hold_out": "clusters"}, "go together"),
        (lambda: ms.ols("count ~ x", ROWS, "g"), {"clusters": "g"}, "hold_out='groups'"),
        (lambda: ms.ols("count ~ x", ROWS, "g"), {"hold_out": "group"}, "Did you mean 'groups'"),
    ],
)
def test_compare_refuses_unlike_models(other, options, message):
    with quietly(), pytest.raises(ms.MolarError, match=message):
        ms.compare([ms.ols("count ~ 1", ROWS, "g"), other()], ["pooled"], **options)
