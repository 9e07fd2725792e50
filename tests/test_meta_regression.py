"""Estimates made elsewhere, with and without moderators, against R's metafor."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import SCRIPTED_METHODS, assert_same, make_data

import molarstats as ms

FOLDER = Path(__file__).parent / "reference"
STUDIES = pd.read_csv(FOLDER / "studies.csv", index_col="study")
FITS = pd.read_csv(FOLDER / "metafor_fits.csv")
CASES = FITS.query("outcome != 'both'")[["outcome", "moderators", "method"]].drop_duplicates()


def fused(outcome="effect", term="Intercept", **arguments):
    params, bse = (STUDIES[[name]].set_axis([term], axis=1) for name in (outcome, "se"))
    return ms.from_estimates(params, bse, nobs=STUDIES.n, **arguments)


@pytest.mark.parametrize("term", ["Intercept", "treated"])
@pytest.mark.parametrize(("outcome", "moderators", "method"), CASES.values)
def test_mixed_agrees_with_rma(outcome, moderators, method, term):
    expected = FITS.query("outcome == @outcome and moderators == @moderators and method == @method")
    given = None if moderators == "1" else STUDIES[moderators.split(" + ")]
    result = fused(outcome, term, moderators=given, method="mixed")
    result = result if method == "REML" else result.fit("mixed", reml=False)
    np.testing.assert_allclose(result.shared_params, expected.estimate, rtol=1e-4)
    np.testing.assert_allclose(result.shared_bse, expected.error, rtol=1e-4)
    spread = result.variance_components()["sd"].iloc[0]
    assert spread == pytest.approx(expected.sd.iloc[0], rel=1e-4, abs=1e-6)


def test_two_correlated_outcomes_agree_with_rma_mv():
    expected = FITS.query("outcome == 'both'")
    cov = STUDIES.se.to_numpy()[:, None, None] ** 2 * np.array([[1, 0.5], [0.5, 1]])
    result = ms.from_estimates(
        STUDIES[["effect", "second"]], cov=cov, nobs=STUDIES.n, moderators=STUDIES.year - 2000
    ).fit("mixed", variation="full")
    assert list(result.params) == ["effect", "second", "effect:year", "second:year"]
    np.testing.assert_allclose(result.shared_params, expected.estimate, rtol=1e-4)
    np.testing.assert_allclose(result.shared_bse, expected.error, rtol=1e-4)


@pytest.mark.parametrize("method", [*SCRIPTED_METHODS, "mixed"])
def test_moderators_equal_group_level_terms_among_the_rows(method):
    data = make_data(n_groups=12)
    known = pd.Series(np.sin(np.arange(12)), [f"g{n}" for n in range(12)], name="u")
    rows = ms.ols("y ~ x + z + u + x:u", data.join(known, on="g"), "g").fit(method)
    own = {label: smf.ols("y ~ x + z", part).fit() for label, part in data.groupby("g")}
    result = ms.from_estimates(
        {label: fit.params for label, fit in own.items()},
        cov={label: fit.cov_params() for label, fit in own.items()},
        nobs=data.g.value_counts(), moderators=known, moderated=["Intercept", "x"], method=method,
    )  # fmt: skip
    assert_same(result.params, rows.params[result.params.columns], 1e-4)
    assert_same(result.shared_bse, rows.shared_bse[result.params.columns], 1e-3)


def test_moderators_go_by_label_or_else_by_position(tmp_path):
    expected = fused(moderators=STUDIES[["year"]]).shared_params
    year = STUDIES.year
    for given in (year[::-1], year.to_numpy(), {"year": list(year)}, {"year": year.to_dict()}):
        result = fused(moderators=given)
        assert_same(result.shared_params, expected)
    result.save(tmp_path / "meta.molar")
    assert_same(ms.load(tmp_path / "meta.molar").shared_bse, result.shared_bse)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"moderators": STUDIES.year[1:]}, "no row for 's"),
        ({"moderators": [1, 2, 3]}, "3 rows for 18 groups"),
        ({"moderators": "year"}, "must be a table"),
        ({"moderators": STUDIES.year.mask(STUDIES.kind == "a")}, "'year' is missing for"),
        ({"moderators": STUDIES.year * np.inf + STUDIES.n}, "same for every group|infinite"),
        ({"moderators": STUDIES.year * 0}, "same for every group"),
        ({"moderators": STUDIES[["year"]].assign(age=2020 - STUDIES.year)}, "'age' is a comb"),
        ({"moderators": STUDIES.index.to_series()}, "leaves nothing"),
        ({"moderators": STUDIES.year.rename("Intercept")}, "both a term and a moderator"),
        ({"moderators": STUDIES.year, "moderated": ["x"]}, "no term 'x'"),
        ({"moderated": ["Intercept"]}, "Give those too"),
    ],
)
def test_bad_moderators_are_refused(arguments, message):
    with pytest.raises(ms.MolarError, match=message):
        fused(**arguments)
