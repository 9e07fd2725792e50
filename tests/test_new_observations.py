"""Weights in the intervals for new observations, and residuals under robust covariances."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, assert_same, families, links, make_data
from matplotlib import pyplot

import molarstats as ms

DATA = make_data().eval("w = 500 * w")
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}


def test_weighted_intervals_match_statsmodels(tmp_path):
    result, own = ms.ols(FORMULA, DATA, "g", weights="w").fit("individual"), DATA[DATA.g == "g2"]
    peer = smf.wls(FORMULA, own, weights=own.w).fit()
    fitted = result.get_prediction().summary_frame().loc[own.index]
    assert_same(fitted, peer.get_prediction().summary_frame())
    result.save(tmp_path / "fit.molar")
    loaded = ms.load(tmp_path / "fit.molar")
    assert_same(loaded.get_prediction(own).summary_frame(), fitted)
    light = peer.get_prediction(own, weights=np.full(len(own), 2.0)).summary_frame()
    assert_same(loaded.get_prediction(own, weights=2).summary_frame(), light)
    assert_same(result.get_prediction(weights=2).summary_frame().loc[own.index], light)
    with pytest.warns(ms.MolarWarning, match="weights="):
        usual = loaded.get_prediction(own.drop(columns="w")).summary_frame()
    assert_same(usual, loaded.get_prediction(own, weights=own.w.mean()).summary_frame())


def test_frequencies_and_sampling_weights_do_not_narrow_an_observation():
    def width(model):
        return np.diff(model.fit().get_prediction().conf_int(obs=True)).mean()

    plain = width(ms.ols(FORMULA, DATA, "g"))
    assert width(ms.glm(FORMULA, DATA, "g", freq_weights="k")) == pytest.approx(plain, rel=0.05)
    sampled = ms.ols(FORMULA, DATA, "g", survey=ms.Survey(weights="w"))
    assert width(sampled) == pytest.approx(plain, rel=0.05)


@pytest.mark.parametrize("options", [CLUSTERED, {"cov_type": "HC3"}])
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x", None),
        ("visits ~ x", families.Poisson()),
        ("positive ~ x", families.Gamma(links.Log())),
    ],
)
def test_a_covariance_type_changes_no_residual(formula, family, options):
    rows = DATA.eval("y = y + school % 3")
    model = ms.ols(formula, rows, "g") if family is None else ms.glm(formula, rows, "g", family)
    plain, robust = model.fit("individual"), model.fit("individual", **options)
    assert_same(robust.resid_pearson, plain.resid_pearson)
    assert_same(*(each.plot_qq().axes[0].lines[0].get_ydata() for each in (plain, robust)))
    pyplot.close("all")
    plain, robust = model.fit(), model.fit(**options)
    assert robust.resid_pearson.std() == pytest.approx(plain.resid_pearson.std(), rel=0.03)
