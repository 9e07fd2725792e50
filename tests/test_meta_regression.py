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


def fused(outcome="effect", term="Intercept", by_cov=False, **arguments):
    params, bse = (STUDIES[[name]].set_axis([term], axis=1) for name in (outcome, "se"))
    errors = {"cov": bse.to_numpy()[:, :, None] ** 2} if by_cov else {"bse": bse}
    # Sizes that do not explain the errors, so that pooling a noise level would show.
    return ms.from_estimates(params, nobs=STUDIES.n[::-1].to_numpy(), **errors, **arguments)


@pytest.mark.parametrize("by_cov", [False, True])
@pytest.mark.parametrize("term", ["Intercept", "treated"])
@pytest.mark.parametrize(("outcome", "moderators", "method"), CASES.values)
def test_mixed_agrees_with_rma(outcome, moderators, method, term, by_cov):
    expected = FITS.query("outcome == @outcome and moderators == @moderators and method == @method")
    given = None if moderators == "1" else STUDIES[moderators.split(" + ")]
    result = fused(outcome, term, by_cov, moderators=given, method="mixed")
    result = result if method == "REML" else result.fit("mixed", reml=False)
    np.testing.assert_allclose(result.shared_params, expected.estimate, rtol=1e-4)
    np.testing.assert_allclose(result.shared_bse, expected.error, rtol=1e-4)
    spread = result.variance_components()["sd"].iloc[0]
    assert spread == pytest.approx(expected.sd.iloc[0], rel=1e-4, abs=1e-6)


def test_each_studys_effect_agrees_with_blup():
    expected = pd.read_csv(FOLDER / "metafor_blups.csv", index_col="study").effect.sort_index()
    params = fused(moderators=STUDIES.year, method="mixed").params
    assert_same(params.Intercept + params.year * STUDIES.year, expected, 1e-4)


@pytest.mark.parametrize("first", ["effect", "Intercept"])
def test_two_correlated_outcomes_agree_with_rma_mv(first):
    expected = FITS.query("outcome == 'both'")
    cov = STUDIES.se.to_numpy()[:, None, None] ** 2 * np.array([[1, 0.5], [0.5, 1]])
    params = STUDIES[["effect", "second"]].rename(columns={"effect": first})
    result = ms.from_estimates(params, cov=cov, nobs=100, moderators=STUDIES.year - 2000)
    result = result.fit("mixed", variation="full")
    product = "year" if first == "Intercept" else "effect:year"
    assert list(result.params) == [first, "second", product, "second:year"]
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
        scale={label: fit.scale for label, fit in own.items()} if method == "mixed" else None,
    )  # fmt: skip
    assert_same(result.params, rows.params[result.params.columns], 1e-4)
    assert_same(result.shared_bse, rows.shared_bse[result.params.columns], 1e-3)


def test_moderators_go_by_label_or_else_by_position():
    expected = fused(moderators=STUDIES[["year"]]).shared_params
    year = STUDIES.year
    for given in (year[::-1], year.to_numpy(), {"year": list(year)}, {"year": year.to_dict()}):
        result = fused(moderators=given)
        assert_same(result.shared_params, expected)


@pytest.mark.parametrize("method", ["molar", "adaptive", "mixed"])
@pytest.mark.parametrize(
    "moderators", [None, STUDIES[["year", "kind"]]], ids=["plain", "moderated"]
)
def test_a_meta_regression_saves_and_loads(method, moderators, tmp_path):
    result = fused(by_cov=True, moderators=moderators, method=method)
    result.save(tmp_path / "meta.molar")
    loaded = ms.load(tmp_path / "meta.molar")
    pd.testing.assert_frame_equal(loaded.tidy(), result.tidy())
    pd.testing.assert_frame_equal(loaded.variance_components(), result.variance_components())
    assert str(loaded.summary()) == str(result.summary())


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
