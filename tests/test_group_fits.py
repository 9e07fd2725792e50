"""Each group's own fit, against statsmodels, R and exact arithmetic."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FORMULA, assert_same, families, links, quietly

import molarstats as ms

REFERENCE = Path(__file__).parent / "reference"
CASES = [
    ("y", families.Gaussian()),
    ("positive", families.Gaussian(links.Log())),
    ("positive", families.Gaussian(links.InversePower())),
    ("binary", families.Binomial()),
    ("binary", families.Binomial(links.Probit())),
    ("binary", families.Binomial(links.CLogLog())),
    ("binary", families.Binomial(links.LogLog())),
    ("share", families.Binomial()),
    ("share", families.Binomial(links.Cauchy())),
    ("hits + misses", families.Binomial()),
    ("visits", families.Poisson()),
    ("positive", families.Poisson(links.Sqrt())),
    ("positive", families.Poisson(links.Identity())),
    ("positive", families.Gamma()),
    ("positive", families.Gamma(links.Log())),
    ("positive", families.Gamma(links.Identity())),
    ("positive", families.InverseGaussian()),
    ("positive", families.InverseGaussian(links.Log())),
    ("visits", families.NegativeBinomial(alpha=0.5)),
    ("visits", families.Tweedie(var_power=1.5)),
]


def assert_matches(result, peers):
    for label, peer in peers.items():
        assert list(result.params.columns) == list(peer.params.index)
        np.testing.assert_allclose(result.individual_params.loc[label], peer.params, 1e-6, 1e-9)
        np.testing.assert_allclose(result.individual_bse.loc[label], peer.bse, 1e-6)


def glm_peers(formula, data, family, columns=None, **options):
    peers = {}
    for label, rows in data.groupby("g"):
        given = {name: rows[column].to_numpy() for name, column in (columns or {}).items()}
        if options.get("cov_type") == "cluster":
            options["cov_kwds"] = {"groups": rows.school.to_numpy()}
        with quietly():
            model = smf.glm(formula, rows, family=family, **given)
            peers[label] = model.fit(tol=1e-13, tol_criterion="params", maxiter=200, **options)
    return peers


@pytest.mark.parametrize(("response", "family"), CASES, ids=lambda v: type(v).__name__)
@pytest.mark.parametrize("columns", [{}, {"var_weights": "w", "freq_weights": "k", "offset": "o"}])
def test_every_family_matches_statsmodels(data, response, family, columns):
    data = data[data.g < "g4"].assign(o=lambda rows: rows.o / 20)
    formula = f"{response} ~ x + z + f"
    result = ms.glm(formula, data, "g", family, **columns).fit()
    assert_matches(result, glm_peers(formula, data, family, columns))
    assert result.converged
    assert np.isfinite(result.bse).all(axis=None)


def test_exposure_matches_statsmodels(data):
    columns, formula = {"exposure": "w", "offset": "o"}, "visits ~ x + f"
    result = ms.glm(formula, data, "g", families.Poisson(), **columns).fit("individual")
    peers = glm_peers(formula, data, families.Poisson(), columns)
    assert_matches(result, peers)
    for name in ("fittedvalues", "resid_pearson", "resid_deviance", "resid_response"):
        assert_same(getattr(result, name)[data.g == "g2"], getattr(peers["g2"], name), 1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"])
def test_least_squares_covariances_match_statsmodels(data, cov_type):
    clustered = cov_type == "cluster"
    result = ms.ols(FORMULA, data, "g", weights="w").fit(
        cov_type=cov_type, cov_kwds={"groups": "school"} if clustered else None
    )
    peers = {
        label: smf.wls(FORMULA, rows, weights=rows.w).fit(
            cov_type=cov_type, cov_kwds={"groups": rows.school} if clustered else None
        )
        for label, rows in data.groupby("g")
    }
    assert_matches(result, peers)
    assert_matches(result, {"g3": result.group_results("g3")})
    assert_same(result.conf_int(0.1, "individual").loc["g3"], peers["g3"].conf_int(0.1))


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC0"},
        {"cov_type": "HC3"},
        {"cov_type": "cluster"},
        {"scale": "X2"},
        {"scale": "dev"},
    ],
)
@pytest.mark.parametrize(("response", "family"), [CASES[4], CASES[10], CASES[14]])
def test_glm_covariances_match_statsmodels(data, response, family, options):
    data, formula = data[data.g < "g4"], f"{response} ~ x + z"
    clusters = {"groups": "school"} if options.get("cov_type") == "cluster" else None
    result = ms.glm(formula, data, "g", family).fit(cov_kwds=clusters, **options)
    assert_matches(result, glm_peers(formula, data, family, **options))
    assert_matches(result, {"g1": result.group_results("g1")})


def test_fits_match_r():
    rows, expected = pd.read_csv(REFERENCE / "rows.csv"), pd.read_csv(REFERENCE / "r_fits.csv")
    counts = ms.glm("hits + misses ~ x", rows, "g", families.Binomial())
    fits = {
        "quasibinomial": counts.fit(scale="X2"),
        "HC3": ms.ols("y ~ x", rows, "g").fit(cov_type="HC3"),
        "cluster": ms.ols("y ~ x", rows, "g").fit(
            cov_type="cluster", cov_kwds={"groups": "school"}
        ),
    }
    for name, result in fits.items():
        own = expected[expected.model == name]
        assert_same(result.individual_params.to_numpy().ravel(), own.estimate, 1e-6)
        assert_same(result.individual_bse.to_numpy().ravel(), own.error, 1e-6)


def exact_least_squares(exog, endog):
    table = [[Fraction(float(value)) for value in row] for row in np.column_stack([exog, endog])]
    size = exog.shape[1]
    system = [[sum(r[i] * r[j] for r in table) for j in range(size + 1)] for i in range(size)]
    for i in range(size):
        system[i] = [value / system[i][i] for value in system[i]]
        for j in set(range(size)) - {i}:
            system[j] = [a - system[j][i] * b for a, b in zip(system[j], system[i], strict=True)]
    return [float(row[-1]) for row in system]


def test_longley_is_accurate():
    longley = sm.datasets.longley.load_pandas()
    exog, endog = sm.add_constant(longley.exog).to_numpy(), longley.endog.to_numpy()
    result = ms.MOLAR(np.r_[endog, 2 * endog], np.vstack([exog, exog]), np.repeat([0, 1], 16)).fit()
    np.testing.assert_allclose(
        result.individual_params.loc[0], exact_least_squares(exog, endog), 1e-9
    )
    np.testing.assert_allclose(result.individual_bse.loc[0], sm.OLS(endog, exog).fit().bse, 1e-6)


@pytest.mark.parametrize("method", ["molar", "adaptive"])
def test_raw_cubic_in_the_year_is_accurate(data, method):
    data["year"] = np.random.default_rng(1).integers(1990, 2021, len(data))
    result = ms.ols("y ~ x + year + I(year**2) + I(year**3)", data, "g").fit(method)
    rows = data[data.g == "g0"]
    exog = np.column_stack([np.ones(len(rows)), rows.x, rows.year, rows.year**2, rows.year**3])
    np.testing.assert_allclose(
        result.individual_params.loc["g0"], exact_least_squares(exog, rows.y), 1e-6
    )
    assert result.resid.std() < 1.01 * ms.ols("y ~ x", data, "g").fit(method).resid.std()
    assert np.isfinite(result.bse).all(axis=None)


def test_an_unconverged_fit_warns(data):
    model = ms.glm("binary ~ x", data, "g", families.Binomial())
    with pytest.warns(ms.ConvergenceWarning, match="did not converge"):
        result = model.fit(maxiter=1)
    assert not result.converged
    assert "did not converge" in str(result.summary())


def test_small_groups_of_very_skewed_costs_reach_their_maximum():
    """Plain Fisher scoring creeps where the observed information is far below the expected."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(1500), 6)
    exog = np.column_stack([np.ones(9000), rng.normal(size=(9000, 2))])
    endog = rng.exponential(size=9000)
    family = sm.families.Gamma(sm.families.links.Log())
    result = ms.MOLAR(endog, exog, groups, family).fit("individual")
    means = np.exp((exog * result.params.to_numpy()[groups]).sum(axis=1))
    scores = (exog * (endog / means - 1)[:, None]).reshape(1500, 6, 3).sum(axis=1)
    assert result.converged and np.abs(scores).max() < 1e-6
