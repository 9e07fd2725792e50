"""Pairwise comparisons, against emmeans, scipy and t_test."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, families, links, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from reference.term_tests import ANSWERS, fit_mixed, make_rows
from scipy import stats

import molarstats as ms
from molarstats.results.postestimation.pairwise import adjusted

ROWS, PAIRS = make_rows(), json.loads(ANSWERS.read_text())["pairs"]
GLMS = {
    "logit": ("hit ~ f + h * x", families.Binomial()),
    "probit": ("hit ~ f", families.Binomial(links.Probit())),
    "few": ("count ~ arm + x", families.Poisson()),
    "Poisson": ("count ~ f * h", families.Poisson()),
}
CALLS = {
    "by": ("crossed", {"terms": "f", "by": "h"}),
    "between": ("slopes", {"terms": "arm"}),
    "empty": ("empty", {"terms": "f", "by": "h"}),
    "crossed": ("nested", {"terms": "h:arm"}),
    "at": ("slopes", {"terms": "f", "by": "x", "at": {"x": [0, 2]}}),
    "logit": ("logit", {"terms": "f"}),
    "few": ("few", {"terms": "arm"}),
    "probit": ("probit", {"terms": "f"}),
    "Poisson": ("Poisson", {"terms": ["h", "f"], "by": "f"}),
}


@cache
def fitted(name):
    if name not in GLMS:
        return fit_mixed(name)
    formula, family = GLMS[name]
    with quietly():
        return ms.glm(formula, ROWS, "g", family).fit("mixed", variation="level")


@pytest.mark.parametrize(("case", "adjust"), [(c, a) for c in CALLS for a in PAIRS[c]])
def test_comparisons_are_emmeans(case, adjust):
    name, arguments = CALLS[case]
    with quietly():
        table = fitted(name).pairwise(adjust=adjust, **arguments)
    peer = np.array(PAIRS[case][adjust]["values"], float)
    assert list(table.index.get_level_values("contrast")) == PAIRS[case][adjust]["names"]
    assert_same(table.iloc[:, :2], peer[:, :2], 2e-3 if name in GLMS else 1e-5)
    assert_same(table.iloc[:, 2:], peer[:, 2:], 1e-4)


@pytest.mark.parametrize(("n_means", "df"), [(3, 1), (3, 2.5), (6, 17.3), (40, 3), (20, 900)])
def test_tukeys_distribution_is_scipys(n_means, df):
    ratios = np.resize([1.0, 3.0, 5.0], (1, n_means * (n_means - 1) // 2))
    pvalues, critical = adjusted(ratios, np.full(ratios.shape, df), n_means, "tukey", 0.05)
    peer = stats.studentized_range(n_means, df)
    assert_same(pvalues[0, :3], peer.sf(ratios[0, :3] * np.sqrt(2)), 1e-6)
    assert_same(peer.sf(critical[0, 0] * np.sqrt(2)), 0.05, 1e-6)


@pytest.mark.parametrize("method", ["molar", "adaptive"])
def test_comparisons_have_the_fits_own_errors_also_after_load(method, tmp_path):
    result = ms.glm("count ~ h + x", ROWS, "g", families.Poisson()).fit(method)
    table = result.pairwise("h", adjust="none", alpha=0.1)
    test = result.t_test("-h[T.v], -h[T.w], h[T.v] - h[T.w]")
    assert_same(table.pvalue, test.pvalue)
    assert_same(np.log(table[["lower", "upper"]]), test.conf_int(0.1))
    result.save(tmp_path / "fit.molar")
    assert_same(ms.load(tmp_path / "fit.molar").pairwise("h"), result.pairwise("h"))


@settings(max_examples=5)
@given(st.permutations("abcd"), st.sampled_from(["Sum", "Helmert", "Treatment(2)"]))
def test_another_order_or_coding_only_turns_pairs_round(order, coding):
    rows = ROWS.assign(f=pd.Categorical(ROWS.f, order))
    other = ms.ols(f"y ~ C(f, {coding}) * h + x", rows, "g").fit("mixed", variation="level")
    table = fitted("crossed").pairwise("f")
    turned = table.assign(estimate=-table.estimate, lower=-table.upper, upper=-table.lower)
    both = pd.concat([table, turned.rename(lambda name: name[::-1])])
    found = other.pairwise("f")
    assert_same(found, both.loc[found.index], 1e-5)


def test_a_difference_can_be_estimable_where_the_means_are_not():
    with quietly():
        result = ms.ols("y ~ f * h + arm", ROWS[ROWS.filled == 1], "g").fit("pooled")
    assert_same(result.pairwise("arm").estimate["p - q"], -result.shared_params["arm[T.q]"])
    with pytest.warns(ms.MolarWarning, match="3 comparisons cannot be estimated"):
        assert list(result.pairwise("f").dropna().index) == ["a - b", "a - d", "b - d"]


def test_without_a_formula_the_levels_are_said_to_be_missing():
    columns = pd.DataFrame({"const": 1.0, "h[T.v]": 1.0 * (ROWS.h == "v")})
    with pytest.raises(ms.MolarError, match="levels of 'h' need the formula"):
        ms.MOLAR(ROWS.y, columns, ROWS.g).fit("pooled").pairwise("h")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.pairwise("x"), "only one mean of 'x'.*at="),
        (lambda r: r.pairwise("f", by="f"), "only one mean"),
        (lambda r: r.pairwise("ff"), "Did you mean 'f'"),
        (lambda r: r.pairwise("f", by="hh"), "by names 'hh'"),
        (lambda r: r.pairwise("f", adjust="Tukey"), "Did you mean 'tukey'"),
        (lambda r: r.pairwise("f", alpha=2), "alpha"),
        (lambda r: r.pairwise("x", at={"x": range(300)}), "44,850 pairs"),
        (lambda r: ms.ols("y ~ h", ROWS, "g").fit("lasso").pairwise("h"), "no calibrated"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(ms.MolarError, match=message):
        call(fitted("crossed"))
