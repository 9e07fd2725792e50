"""Fusing fits made elsewhere."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FORMULA, SCRIPTED_METHODS, assert_same, families, links, quietly

import molarstats as ms

with_and_without_rows = pytest.mark.parametrize("keeps_rows", [True, False])
no_warnings = pytest.mark.filterwarnings("error::molarstats.MolarWarning")


def at_sites(data, fit_one, keeps_rows=True):
    with quietly():
        fits = {label: fit_one(rows) for label, rows in data.groupby("g")}
    for fit in () if keeps_rows else fits.values():
        assert fit.scale > 0  # statsmodels computes it on first use, from the rows
        fit.remove_data()
    return fits


def assert_same_fusion(fused, expected, tolerance=1e-7):
    columns = expected.params.columns
    assert_same(fused.params[columns], expected.params, tolerance)
    assert_same(fused.bse[columns], expected.bse, 10 * tolerance)
    assert_same(fused.individual_params[columns], expected.individual_params, tolerance)


@pytest.mark.parametrize("method", SCRIPTED_METHODS)
def test_least_squares_fits_equal_the_fit_from_rows(data, method):
    data = data[~((data.g == "g0") & (data.f == "b"))]
    fits = {label: smf.ols(FORMULA, rows).fit() for label, rows in data.groupby("g")}
    expected = ms.ols(FORMULA, data, "g").fit(method)
    assert_same_fusion(ms.from_fits(fits, method), expected)
    with pytest.warns(ms.MolarWarning, match="'g0' did not report 'f.T.b.'.*reference level"):
        estimates = ms.from_estimates(
            {label: fit.params for label, fit in fits.items()},
            cov={label: fit.cov_params() for label, fit in fits.items()},
            nobs=data.g.value_counts(),
        )
    assert_same_fusion(estimates.fit(method), expected)


def test_weights_robust_errors_and_a_constant_column_carry_over(data):
    data.loc[data.g == "g4", "z"] = 2.0
    with quietly():
        fits = {
            label: smf.wls(FORMULA, rows, weights=rows.w).fit(cov_type="HC0")
            for label, rows in data.groupby("g")
        }
    for fit in fits.values():
        assert fit.scale > 0  # statsmodels computes it on first use, from the rows
        fit.remove_data()
    assert_same_fusion(
        ms.from_fits(fits), ms.ols(FORMULA, data, "g", weights="w").fit(cov_type="HC0")
    )


@pytest.mark.parametrize(
    "fit_one",
    [
        lambda rows: smf.poisson("visits ~ x + f", rows).fit(disp=0),
        lambda rows: smf.glm("visits ~ x + f", rows, family=families.Poisson()).fit(tol=1e-11),
    ],
)
def test_glm_fits_give_the_papers_estimator_exactly_and_the_default_nearly(data, fit_one):
    fused = ms.from_fits({label: fit_one(rows) for label, rows in data.groupby("g")})
    model = ms.glm("visits ~ x + f", data, "g", families.Poisson())
    assert_same_fusion(fused.fit("soft"), model.fit("soft"), 1e-6)
    assert_same(fused.fit(threshold=3).params, model.fit(threshold=3).params, 0.03)


def test_standard_errors_alone(result):
    params, errors = result.individual_params.copy(), result.individual_bse
    params.loc["g3", "z"] = np.nan
    fused = ms.from_estimates(params, errors[errors.columns[::-1]], nobs=100, method="hard")
    assert_same(fused.shared_params, params.median())
    assert_same(fused.individual_bse, errors.mask(params.isna()))
    new = pd.DataFrame({"f[T.b]": [0], "f[T.c]": 0, "x": 1.0, "z": 0.0})
    assert_same(fused.predict(new, groups="g1"), [fused.params.loc["g1", ["Intercept", "x"]].sum()])


def test_bad_reports_are_refused(data, result):
    params, errors = result.individual_params, result.individual_bse
    mixed = {
        "a": smf.ols("visits ~ x", data).fit(),
        "b": smf.poisson("visits ~ x", data).fit(disp=0),
    }
    for call, message in [
        (lambda: ms.from_fits({}), "non-empty dict"),
        (lambda: ms.from_fits({"a": smf.ols(FORMULA, data)}), "Group 'a'.*Call .fit"),
        (lambda: ms.from_fits(mixed), "same kind"),
        (lambda: ms.from_estimates(params, nobs=9), "bse= or cov="),
        (lambda: ms.from_estimates(params, errors), "nobs"),
        (lambda: ms.from_estimates(params, -errors, nobs=9), "Group 'g0'.*positive"),
        (lambda: ms.from_estimates(params, errors.drop("g2"), nobs=9), "Group 'g2'"),
        (lambda: ms.from_estimates(params, cov={"g0": np.eye(5)}, nobs=9), "group 'g1'"),
        (lambda: ms.from_estimates(params, errors, nobs=9, threshold="cv"), "needs the rows"),
    ]:
        with pytest.raises(ms.MolarError, match=message):
            call()


@with_and_without_rows
@pytest.mark.parametrize("extra", [{}, {"df_correction": False}])
def test_clusters_set_the_degrees_of_freedom(data, keeps_rows, extra):
    def fit_one(rows):
        return smf.ols(FORMULA, rows).fit(cov_type="cluster", cov_kwds={"groups": rows.k} | extra)

    fused = ms.from_fits(at_sites(data, fit_one, keeps_rows))
    expected = ms.ols(FORMULA, data, "g").fit(cov_type="cluster", cov_kwds={"groups": "k"})
    assert_same_fusion(fused, expected)
    assert_same(fused.deviation_test().pvalue, expected.deviation_test().pvalue, 1e-6)
    assert_same(fused.conf_int(kind="individual"), expected.conf_int(kind="individual"))


def test_two_way_clusters_count_the_fewer(data):
    def fit_one(rows):
        ways = np.column_stack([rows.school, np.arange(len(rows)) % 30])
        return smf.ols("y ~ x", rows).fit(cov_type="cluster", cov_kwds={"groups": ways}, use_t=True)

    fits = at_sites(data[data.g < "g3"], fit_one)
    assert list(ms.from_fits(fits)._estimation.fits.noise_df) == [11] * 3


SEPARATED = {
    "a level": lambda d: (d.g < "g5") & (d.f == "c"),
    "the reference level": lambda d: (d.g < "g5") & (d.f == "a"),
    "a whole site": lambda d: d.g == "g2",
}
FITTERS = {
    "cloglog": ("binary", families.Binomial(links.CLogLog()), None),
    "poisson": ("visits", families.Poisson(), None),
    "logit": ("binary", families.Binomial(), smf.logit),
}


@with_and_without_rows
@pytest.mark.parametrize("where", SEPARATED)
@pytest.mark.parametrize("fitter", FITTERS)
def test_a_runaway_coefficient_has_no_vote(data, keeps_rows, where, fitter):
    response, family, discrete = FITTERS[fitter]
    data.loc[SEPARATED[where](data), response] = 0
    formula = f"{response} ~ f + x"

    def fit_one(rows):
        if discrete:
            return discrete(formula, rows).fit(disp=0, maxiter=20)
        return smf.glm(formula, rows, family=family).fit(np.zeros(4), tol=1e-9)

    with pytest.warns(ms.MolarWarning, match="separated"):
        fused = ms.from_fits(at_sites(data, fit_one, keeps_rows), "hard")
    with quietly():
        expected = ms.glm(formula, data, "g", family).fit("hard")
    assert list(fused.diagnostics().separated) == list(expected.diagnostics().separated)
    assert_same(fused.individual_params, expected.individual_params, 1e-3)
    assert_same(fused.shared_params, expected.shared_params, 1e-3)
    assert_same(fused.params, expected.params, 1e-3 if keeps_rows else 0.1)


def test_a_loose_optimiser_cannot_hide_separation(data):
    data.loc[(data.g < "g5") & (data.f == "c"), "binary"] = 0
    fits = at_sites(
        data, lambda r: smf.logit("binary ~ f", r).fit(disp=0, method="bfgs", gtol=1e-4), False
    )
    with pytest.warns(ms.MolarWarning, match="'g0', 'g1', 'g2', 'g3', 'g4' may be separated"):
        ms.from_fits(fits, "hard")


def test_a_runaway_in_a_table_has_no_vote():
    params = pd.DataFrame({"Intercept": -2.0, "rare": [-17.6, -18.1, -16.9, 0.7, 0.9]})
    errors = pd.DataFrame({"Intercept": 0.2, "rare": [1400, 2100, 980, 0.8, 0.8]})
    with pytest.warns(ms.MolarWarning, match="3 groups separated"):
        fused = ms.from_estimates(
            params, errors, nobs=200, family=families.Binomial(), method="hard"
        )
    assert_same(fused.shared_params["rare"], 0.8)


@no_warnings
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_units_of_a_column_do_not_pass_for_separation(unit):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(4000) % 100, "x": unit * rng.normal(size=4000)})
    data["y"] = rng.integers(0, 2, 4000)
    fits = at_sites(
        data, lambda rows: sm.GLM(rows.y, sm.add_constant(rows.x), families.Binomial()).fit(), False
    )
    assert not ms.from_fits(fits, "hard").diagnostics().separated.any()


@with_and_without_rows
@pytest.mark.parametrize("level", ["a", "c"])
def test_separation_at_every_site_is_reported_and_spares_the_rest(data, keeps_rows, level):
    data.loc[data.f == level, "visits"] = 0
    family = families.Poisson()
    fits = at_sites(data, lambda r: smf.glm("visits ~ f + x", r, family=family).fit(), keeps_rows)
    with pytest.warns(ms.MolarWarning) as caught:
        fused = ms.from_fits(fits, "individual")
    assert any("All groups together are separated" in str(w.message) for w in caught)
    rows = data[data.g == "g3"]
    new = rows.assign(**{"f[T.b]": 1.0 * (rows.f == "b"), "f[T.c]": 1.0 * (rows.f == "c")})
    with quietly():
        predicted = fused.predict(new[["f[T.b]", "f[T.c]", "x"]], groups="g3")
    assert_same(predicted, smf.glm("visits ~ f + x", rows, family=family).fit().mu, 1e-3)


@no_warnings
@pytest.mark.parametrize(
    "terms",
    [
        "f + x",
        "0 + f + x",
        "f * x",
        "C(f, Sum) + x",
        "C(k, Poly) + x",
        "C(f, Helmert):x + x",
        "C(f, Treatment('b')) + C(k)",
        "C(f, Diff) * C(k > 2)",
    ],
)
@pytest.mark.parametrize(("some_site_is_whole", "keeps_rows"), [(True, True), (False, False)])
def test_sites_that_lack_levels_are_recoded(data, terms, keeps_rows, some_site_is_whole):
    first = data.g < "g2"
    second = (data.g == "g5") if some_site_is_whole else ~first
    data = data[~(first & ((data.f == "a") | (data.k == 1)))]
    data = data[~(second.loc[data.index] & ((data.f == "c") | (data.k == 3)))]
    fits = at_sites(data, lambda rows: smf.ols(f"y ~ {terms}", rows).fit(), keeps_rows)
    fused, expected = ms.from_fits(fits, "hard"), ms.ols(f"y ~ {terms}", data, "g").fit("hard")
    assert list(fused.params.columns) == list(expected.params.columns)
    assert_same_fusion(fused, expected)
    assert "recoded" in str(fused.summary())


@no_warnings
@pytest.mark.parametrize(
    "odd",
    [
        "y ~ C(f, Treatment('c')) * x",
        "y ~ x * Q('f')",
        "y ~ 0 + f + f:x",
        "y ~ C(f, levels=['c', 'a', 'b']) * x",
    ],
)
def test_another_spelling_of_the_same_model_is_recoded(data, odd):
    def fit_one(rows):
        return smf.ols(odd if rows.g.iloc[0] == "g0" else "y ~ f * x", rows).fit(cov_type="HC1")

    expected = ms.ols("y ~ f * x", data, "g").fit(cov_type="HC1")
    assert_same_fusion(ms.from_fits(at_sites(data, fit_one)), expected)


@no_warnings
def test_levels_as_floats_and_an_intercept_called_const_are_the_same(data):
    fits = at_sites(data, lambda rows: smf.ols("y ~ C(k)", rows).fit())
    fits["g0"] = smf.ols("y ~ C(k)", data[data.g == "g0"].astype({"k": float})).fit()
    assert_same_fusion(ms.from_fits(fits), ms.ols("y ~ C(k)", data, "g").fit())
    fits = at_sites(data, lambda rows: smf.ols("y ~ x", rows).fit())
    fits["g0"] = sm.OLS(data.y[data.g == "g0"], sm.add_constant(data.x[data.g == "g0"])).fit()
    assert_same_fusion(ms.from_fits(fits), ms.ols("y ~ x", data, "g").fit())


@pytest.mark.parametrize("terms", ["center(x) + z", "standardize(x) * f", "center(x) * center(z)"])
def test_centres_are_recoded_to_all_rows(data, terms):
    data["x"] += 1000 + data.g.str[1].astype(int)
    fits = at_sites(data, lambda rows: smf.ols(f"y ~ {terms}", rows).fit(), False)
    with pytest.warns(ms.MolarWarning, match="recoded to all rows"):
        fused = ms.from_fits(fits, "hard")
    assert_same_fusion(fused, ms.ols(f"y ~ {terms}", data, "g").fit("hard"), 1e-6)


def ols_of(formula, **options):
    return lambda rows: smf.ols(formula, rows).fit(**options)


def glm_of(family, formula="visits ~ x", **columns):
    return lambda rows: smf.glm(
        formula, rows, family=family, **{name: rows[c] for name, c in columns.items()}
    ).fit()


def with_dummies(rows):
    dummies = pd.get_dummies(rows[["f"]], drop_first=True, dtype=float)
    return sm.OLS(rows.y, sm.add_constant(dummies)).fit()


@pytest.mark.parametrize(
    ("usual", "odd", "message"),
    [
        (ols_of("y ~ bs(x, df=4)"), None, "'bs.x, df=4.' from its own rows"),
        (ols_of("y ~ I(center(x) ** 2)"), None, "from its own rows"),
        (ols_of("y ~ I(x - x.mean())"), None, "from its own rows"),
        (ols_of("y ~ pd.cut(z, 2, labels=False)"), None, "from its own rows"),
        (ols_of("y ~ 0 + center(x)"), None, "too few terms to be recoded"),
        (ols_of("y ~ x + z"), ols_of("y ~ x"), "'g0' fitted no 'z'"),
        (ols_of("y ~ x"), ols_of("y ~ 0 + x"), "'g0' fitted no 'Intercept'"),
        (ols_of("y ~ x + f"), ols_of("y ~ x"), "'g0' did not report"),
        (ols_of("positive ~ x"), ols_of("np.log(positive) ~ x"), "response.*'g0'"),
        (ols_of("y ~ x"), ols_of("y ~ x", cov_type="HC1"), "standard error.*HC1 at 'g0'"),
        (ols_of("y ~ f"), lambda r: ols_of("y ~ f")(r.replace({"b": "B"})), "only by case"),
        (with_dummies, lambda rows: with_dummies(rows[rows.f != "a"]), "'g0' fitted no 'f_b'"),
        (glm_of(families.Poisson(), exposure="w"), glm_of(families.Poisson()), "exposure.*'g0'"),
        (
            glm_of(families.NegativeBinomial(alpha=0.1)),
            glm_of(families.NegativeBinomial(alpha=2.0)),
            "variance function.*'g0'",
        ),
        (
            glm_of(families.Binomial(), "binary ~ x"),
            lambda rows: smf.logit("binary ~ x", rows).fit_regularized(alpha=0.01, disp=0),
            "'g0' are penalised",
        ),
    ],
)
def test_what_differs_and_cannot_be_mended_gets_a_warning(data, usual, odd, message):
    fits = at_sites(data[data.g < "g4"], usual) | at_sites(data[data.g == "g0"], odd or usual)
    with pytest.warns(ms.MolarWarning) as caught:
        ms.from_fits(fits, "hard")
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_links_with_different_powers_are_refused(data):
    usual, odd = (glm_of(families.Tweedie(links.Power(p)), "positive ~ x") for p in (0.5, 0.2))
    with pytest.raises(ms.MolarError, match=r"Power\(0.2\) but 'g1' is .*Power\(0.5\)"):
        ms.from_fits(at_sites(data, usual) | at_sites(data[data.g == "g0"], odd))


@no_warnings
def test_a_site_that_counts_failures_first_is_turned_round(data):
    usual, odd = (
        glm_of(families.Binomial(), f"{y} ~ x") for y in ("hits + misses", "misses + hits")
    )
    fits = at_sites(data, usual)
    turned = fits | at_sites(data[data.g == "g0"], odd)
    assert_same_fusion(ms.from_fits(turned), ms.from_fits(fits))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3"])
def test_rows_of_no_weight_lone_rows_and_unused_categories_are_as_from_rows(data, cov_type):
    data.loc[data.k == 1, "w"] = 0.0
    data.loc[data.k == 2, "z"] = np.nan
    data.loc[data[(data.g == "g3") & (data.k == 4)].index[0], "f"] = "lone"
    data["f"] = pd.Categorical(data.f, ["never", "a", "b", "c", "lone"])
    fits = at_sites(data, lambda r: smf.wls(FORMULA, r, weights=r.w).fit(cov_type=cov_type))
    fused = ms.from_fits(fits)
    expected = ms.ols(FORMULA, data, "g", weights="w").fit(cov_type=cov_type)
    assert_same_fusion(fused, expected)
    assert fused.nobs == expected.nobs
    assert f"zero weight: {(data.k == 1).sum()}" in " ".join(str(fused.summary()).split())


@no_warnings
@pytest.mark.parametrize("options", [{"scale": "X2"}, {"scale": 2.0}, {"cov_type": "HC0"}, {}])
def test_a_glms_scale_weights_and_deviance_carry_over(data, options):
    data["w"] /= 1000

    def fit_one(rows):
        given = {"var_weights": rows.w, "freq_weights": rows.k, "offset": rows.o}
        model = smf.glm("visits ~ x", rows, family=families.Poisson(), **given)
        return model.fit(tol=1e-11, **options)

    fused = ms.from_fits(at_sites(data, fit_one), "hard")
    given = {"var_weights": "w", "freq_weights": "k", "offset": "o"}
    expected = ms.glm("visits ~ x", data, "g", families.Poisson(), **given).fit("hard", **options)
    assert_same_fusion(fused, expected, 1e-5)
    columns = ["deviance", "dispersion", "pearson_dispersion"]
    assert_same(fused.diagnostics()[columns], expected.diagnostics()[columns], 1e-5)
    assert_same(fused.conf_int(kind="individual"), expected.conf_int(kind="individual"), 1e-5)


@with_and_without_rows
def test_a_term_that_is_aliased_at_every_site_is_dropped(data, keeps_rows):
    data["other"] = 1.0 * (data.f != "b")
    formula = "y ~ f + x + other"
    with pytest.warns(ms.MolarWarning, match="Dropped 1 term.*'other'"):
        fused = ms.from_fits(at_sites(data, ols_of(formula), keeps_rows))
    assert_same_fusion(fused, ms.ols("y ~ f + x", data, "g").fit())
