"""Families that the user has changed, and weights on any scale."""

import copy

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import SCRIPTED_METHODS, assert_same, families, links, make_data, quietly
from scipy import integrate

import molarstats as ms
from molarstats.groupfit.quasi import quasi_deviance

varfuncs = families.varfuncs


def changed(family, **attributes):
    vars(family).update(attributes)
    return family


class Wedderburn:
    def __call__(self, mean):
        return (mean * (1 - mean)) ** 2

    def deriv(self, mean):
        return 2 * mean * (1 - mean) * (1 - 2 * mean)


class Heavy(families.Family):
    """A family of the user's own, whose means have either sign."""

    safe_links = (links.Identity,)

    def __init__(self):
        super().__init__(links.Identity(), varfuncs.constant, check_link=False)

    def _resid_dev(self, endog, mean):
        return (endog - mean) ** 2


SAVABLE = [
    ("visits", changed(families.Poisson(), variance=varfuncs.mu_squared)),
    ("visits", changed(families.Poisson(), variance=varfuncs.NegativeBinomial(0.4))),
    ("visits", changed(families.NegativeBinomial(alpha=2.0), alpha=0.1)),
    ("visits", changed(families.Gamma(links.Log()), variance=varfuncs.mu)),
    ("I(visits - 0.5)", changed(families.Poisson(), valid=[-np.inf, np.inf])),
    ("positive", changed(families.Gaussian(), variance=varfuncs.mu_squared)),
    ("binary", changed(families.Binomial(), variance=varfuncs.constant)),
    ("y", families.Tweedie(links.Identity(), var_power=0)),
    ("visits", families.Tweedie(var_power=2)),
]
UNSAVABLE = [("share", changed(families.Binomial(), variance=Wedderburn())), ("y", Heavy())]


@pytest.fixture(scope="module")
def rows():
    return make_data(n_groups=4)


@pytest.mark.parametrize(("response", "family"), SAVABLE + UNSAVABLE)
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_changed_family_is_fitted_as_by_statsmodels(rows, response, family, cov_type):
    formula = f"{response} ~ x + z"
    result = ms.glm(formula, rows, "g", family).fit(cov_type=cov_type)
    assert result.converged
    for label, own in rows.groupby("g"):
        with quietly():
            model = smf.glm(formula, own, family=copy.deepcopy(family))
            start = result.individual_params.loc[label].to_numpy() * 0.9
            peer = model.fit(start, tol=1e-12, tol_criterion="params", cov_type=cov_type)
        assert_same(result.individual_params.loc[label], peer.params, 1e-6)
        assert_same(result.individual_bse.loc[label], peer.bse, 1e-6)


@pytest.mark.parametrize(("response", "family"), SAVABLE[::2])
def test_a_changed_family_survives_saving_and_partitions(rows, response, family, tmp_path):
    result = ms.glm(f"{response} ~ x", rows, "g", family).fit("hard")
    spread = ms.glm(f"{response} ~ x", dd.from_pandas(rows, npartitions=2), "g", family)
    assert_same(spread.fit("hard").individual_bse, result.individual_bse)
    result.save(tmp_path / "fit")
    loaded = ms.load(tmp_path / "fit").add_group(rows[rows.g == "g0"].assign(g="new"))
    assert_same(loaded.individual_bse.loc["new"], result.individual_bse.loc["g0"])


def test_a_plain_function_is_a_variance_but_cannot_be_saved(rows, tmp_path):
    own, stock = (
        ms.glm("visits ~ x", rows, "g", changed(families.Poisson(), variance=variance))
        for variance in (lambda mean: mean**1.5, varfuncs.Power(1.5))
    )
    assert_same(own.fit(cov_type="HC0").bse, stock.fit(cov_type="HC0").bse, 1e-7)
    with pytest.raises(ms.MolarError, match="variance function of your own"):
        own.fit().save(tmp_path / "fit")


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (changed(families.Poisson(), valid=[0, 3]), "between 0 and 3"),
        (changed(families.Poisson(), valid=[3, 0]), "family.valid"),
        (changed(families.Poisson(), variance=2.0), "family.variance"),
    ],
)
def test_the_given_range_and_variance_are_checked(rows, family, message):
    with pytest.raises(ms.MolarError, match=message):
        ms.glm("visits ~ x", rows, "g", family)


@pytest.mark.parametrize(
    ("variance", "bounds", "endog"),
    [
        (varfuncs.mu, (0, np.inf), [0.0, 1.0, 5000.0]),
        (varfuncs.mu_cubed, (0, np.inf), [0.001, 1.0, 40.0]),
        (varfuncs.binary, (0, 1), [0.0, 0.4, 1.0]),
        (lambda mean: 1 + mean**2, (-np.inf, np.inf), [-30.0, 0.0, 2.0]),
        (lambda mean: 1 - mean, (-np.inf, 1), [-30.0, 0.0, 1.0]),
    ],
)
def test_the_quasi_deviance_is_the_integral_of_the_score(variance, bounds, endog):
    exact = [2 * integrate.quad(lambda t, y=y: (y - t) / variance(t), 0.3, y)[0] for y in endog]
    assert_same(quasi_deviance(variance, bounds, np.array(endog), np.full(3, 0.3)), exact, 1e-7)


@pytest.mark.parametrize("method", SCRIPTED_METHODS)
@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("binary", families.Binomial(), {"cov_type": "HC0"}),
        ("share", families.Binomial(), {"cov_type": "HC1"}),
        ("visits", families.Poisson(), {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}),
        ("visits", families.Poisson(), {"cov_type": "HC0", "scale": "X2"}),
        ("y", families.Gaussian(), {"cov_type": "HC0"}),
    ],
)
def test_robust_errors_do_not_depend_on_the_scale_of_the_weights(
    rows, response, family, options, method
):
    usual, *others = (
        ms.glm(f"{response} ~ x + z", rows, "g", family, var_weights=rows.w * factor).fit(
            method, **options
        )
        for factor in (1.0, 1e-7, 1e5)
    )
    for other in others:
        for name in ("params", "bse", "shared_bse", "individual_bse"):
            assert_same(getattr(other, name), getattr(usual, name), 1e-5)


def test_weights_on_another_scale_in_each_group_leave_the_errors_alone(rows):
    usual, other = (
        ms.glm("binary ~ x", rows, "g", families.Binomial(), var_weights=weights).fit(
            cov_type="HC0",
            variation="diagonal",  # left open, the shapes are all but tied
        )
        for weights in (rows.w, rows.w * rows.g.map({"g0": 1, "g1": 700, "g2": 0.01, "g3": 5}))
    )
    assert_same(other.individual_bse, usual.individual_bse, 1e-6)
    assert_same(other.bse / usual.bse, 1, 0.03)  # levels are taken at the weighted mean of x


def test_trials_as_weights_do_not_widen_robust_errors(rows):
    trials = np.where(rows.g < "g2", 30, 3000)
    hits = np.random.default_rng(0).binomial(trials, 1 / (1 + np.exp(-0.3 * rows.x)))
    model = ms.glm(
        "share ~ x", rows.assign(share=hits / trials), "g", families.Binomial(), var_weights=trials
    )
    ratio = model.fit("individual", cov_type="HC0").bse / model.fit("individual").bse
    assert ((ratio > 0.7) & (ratio < 1.3)).all(axis=None)
