"""Tests of whole terms, against lmerTest, emmeans and statsmodels, and under any coding."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_same, families, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from reference.term_tests import ANSWERS, MODELS, fit_mixed, make_rows

import molarstats as ms

ROWS, R = make_rows(), json.loads(ANSWERS.read_text())
NUMBERS = ["df_num", "df_denom", "statistic", "pvalue"]
CODINGS = ["Treatment", "Treatment(1)", "Sum", "Helmert", "Poly", "Diff"]


def level_fit(formula, rows=ROWS, **arguments):
    with quietly():
        return ms.ols(formula, rows, "g", **arguments).fit("mixed", variation="level")


def reordered(rows, seed):
    """The same rows, with other names for the groups and the levels, and so in another order."""
    rng, columns = np.random.default_rng(seed), {}
    for name in ("g", "f", "h", "arm"):
        levels = rows[name].unique()
        names = [f"L{k}" for k in rng.permutation(len(levels))]
        columns[name] = rows[name].map(dict(zip(levels, names, strict=True)))
    return rows.assign(**columns)


@pytest.mark.parametrize("name", MODELS)
def test_both_types_are_lmertests(name):
    result = fit_mixed(name)
    for kind in (2, 3):
        table = result.wald_test_terms(type=kind)
        theirs = {frozenset(k.split(":")): row for k, row in R["anova"][name][str(kind)].items()}
        assert len(table) == len(theirs)
        if name == "nested":  # lmerTest misses that arm:h contains arm, and tests arm at h = "u"
            table.loc["arm", NUMBERS] = result.wald_test_terms().loc["arm", NUMBERS]
        peer = np.array([theirs[frozenset(k.replace("=", " = ").split(":"))] for k in table.index])
        assert table.df_num.tolist() == peer[:, 0].tolist()
        assert table.statistic.tolist() == pytest.approx(peer[:, 2], rel=1e-4)
        # For several constraints, lmerTest's df depend on how those are written. Ours do not.
        assert (abs(table.df_denom / peer[:, 1] - 1) < np.where(peer[:, 0] > 1, 0.02, 1e-3)).all()
        assert table.pvalue.tolist() == pytest.approx(peer[:, 3], rel=1e-3)


@pytest.mark.parametrize("method", ["molar", "adaptive"])
def test_tests_that_hang_on_the_order_of_levels_say_so(method):
    rng = np.random.default_rng(0)
    rows = ROWS.assign(y=ROWS.y + 2 * rng.normal(size=len(ROWS))[ROWS.groupby(["g", "h"]).ngroup()])
    with pytest.warns(ms.MolarWarning, match="order of the levels in 'h'"):
        ms.ols("y ~ x + h", rows, "g").fit(method).wald_test_terms(type=3)
    notes = ms.ols("y ~ x + h", rows, "g").fit(method).wald_test_terms().note
    assert notes.to_dict() == {"Intercept": "", "h": "can change with the order of levels", "x": ""}
    two = rows.assign(h=rows.h == rows.h.iloc[0])
    two["y"] += 3 * rng.normal(size=len(two))[two.groupby("g").ngroup()] * two.h * two.x
    with pytest.warns(ms.MolarWarning, match="order of the levels in 'x:h'"):
        ms.ols("y ~ x * h", two, "g").fit(method).wald_test_terms(type=3)
    for remedy in ({"method": "mixed", "variation": "full"}, {"method": method, "varying": ["x"]}):
        first, second = (
            ms.ols("y ~ x + h", each, "g").fit(**remedy).wald_test_terms(type=3)
            for each in (rows, reordered(rows, 1))
        )
        assert_same(first.pvalue, second.pvalue, 2e-3)


def test_a_term_with_another_nested_in_it_is_emmeans_and_says_so():
    table = fit_mixed("nested").wald_test_terms(type=3)
    assert table.statistic["arm"] == pytest.approx(R["nested"][0], abs=1e-3)
    assert table.note["arm"] == "over all levels of h, unlike lmerTest"
    assert "lmerTest" in level_fit("y ~ x + x:f").wald_test_terms(type=2).note["x"]
    assert "note" not in level_fit("y ~ f * h * arm").wald_test_terms(type=2)


def test_a_balanced_split_plot_has_the_classical_tests():
    rows = pd.DataFrame({"g": np.arange(108) // 9, "h": list("uvw") * 36})
    noise = np.random.default_rng(0).normal(size=120)
    rows = rows.assign(arm=np.array(list("pqr"))[rows.g % 3], y=noise[rows.g] + noise[12:])
    means = rows.groupby(["g", "arm"], as_index=False).y.mean()
    between = sm.stats.anova_lm(smf.ols("y ~ arm", means).fit())
    result = level_fit("y ~ arm * h", rows)
    for kind in (2, 3):
        table = result.wald_test_terms(type=kind)
        assert_same(table.df_denom, [9, 90, 90], 1e-3)  # the optimiser stops near the maximum
        assert_same(table.pvalue["arm"], between["PR(>F)"]["arm"], 1e-4)


def test_type_three_of_a_glm_is_emmeans_joint_tests():
    model = ms.glm("count ~ f * h", ROWS, "g", families.Poisson())
    with quietly():
        table = model.fit("mixed", variation="level").wald_test_terms(type=3)
    wald = table.statistic * np.where(table.test == "F", table.df_num, 1)
    assert wald.tolist() == pytest.approx(R["joint"], rel=0.01)


def test_pooled_tests_are_the_classical_tables():
    result = ms.ols("y ~ f * h * arm", ROWS, "g").fit("pooled")
    peer = smf.ols("y ~ C(f, Sum) * C(h, Sum) * C(arm, Sum)", ROWS).fit()
    for kind in (2, 3):
        theirs = sm.stats.anova_lm(peer, typ=kind).drop(["Intercept", "Residual"], errors="ignore")
        assert_same(result.wald_test_terms(type=kind)[NUMBERS[2:]], theirs[["F", "PR(>F)"]])


def test_type_two_of_a_glm_is_the_rise_in_walds_statistic():
    with quietly():
        result = ms.glm("hit ~ f * h", ROWS, "g", families.Binomial()).fit("pooled")
    rise = result.wald_test(["f", "f:h"]).statistic - result.wald_test("f:h").statistic
    assert_same(result.wald_test_terms(type=2).statistic["f"], rise)


@pytest.mark.parametrize("method", ["molar", "adaptive"])
@pytest.mark.parametrize(("response", "family"), [("y", None), ("count", families.Poisson())])
def test_type_three_tests_equal_marginal_means(method, response, family):
    formula = f"{response} ~ arm * h"
    with quietly():
        model = ms.glm(formula, ROWS, "g", family) if family else ms.ols(formula, ROWS, "g")
        result = model.fit(method)
    by_hand = ", ".join(f"3 * arm[T.{a}] + arm[T.{a}]:h[T.v] + arm[T.{a}]:h[T.w]" for a in "qr")
    with quietly():
        second, third = (result.wald_test_terms(type=kind).pvalue for kind in (2, 3))
    assert_same(third["arm"], result.wald_test(by_hand).pvalue)
    assert_same(second["arm:h"], result.wald_test("arm:h").pvalue)


@settings(max_examples=12)
@given(
    st.sampled_from(["{f} * {h} + arm", "{f} * {h} * x", "arm + arm:{f} + {h}", "{f} + {h}"]),
    st.lists(st.sampled_from(CODINGS), min_size=2, max_size=2),
    st.sets(st.sampled_from(["au", "bv", "cw", "cu", "dw"]), max_size=2),
    st.integers(0, 999),
)
def test_no_coding_order_or_label_moves_a_typed_test(formula, codings, empty, seed):
    rows = ROWS[~(ROWS.f + ROWS.h).isin(empty)]
    plain = level_fit("y ~ " + formula.format(f="f", h="h"), rows)
    formula = formula.format(f=f"C(f, {codings[0]})", h=f"C(h, {codings[1]})")
    other = level_fit("y ~ " + formula, reordered(rows, seed))
    for kind in (2, 3):
        one, two = (each.wald_test_terms(type=kind)[NUMBERS] for each in (plain, other))
        assert_same(two, one, 1e-5)


@settings(max_examples=6)
@given(
    st.sampled_from(["C(f, Sum) * C(h, Sum)", "C(arm, Sum) + C(site, Sum) + x"]),
    st.integers(0, 999),
)
def test_no_order_moves_an_untyped_test_where_columns_are_aliased(formula, seed):
    rows = ROWS[ROWS.filled == 1]
    both = [each.assign(site=each.g) for each in (rows, reordered(rows, seed))]
    with quietly():
        fits = [ms.ols(f"y ~ {formula}", each, "g").fit("pooled") for each in both]
    one, other = (each.wald_test_terms().iloc[1:] for each in fits)
    assert_same(other[NUMBERS], one[NUMBERS], 1e-6)
    assert one.note.iloc[0] == "type 3, for aliasing"
    with pytest.warns(ms.MolarWarning, match="which aliased columns"):
        assert_same(fits[1].wald_test(one.index[0]).pvalue, one.pvalue.iloc[0], 1e-6)


def test_a_nested_factor_is_tested_as_if_written_so():
    rows = ROWS.assign(cell=ROWS.f + ROWS.h)
    for kind in (2, 3):
        tables = [
            level_fit(f"y ~ f + {b}", rows).wald_test_terms(type=kind) for b in ("cell", "f:h")
        ]
        assert_same(tables[0][NUMBERS], tables[1][NUMBERS], 1e-5)


def test_a_joint_test_between_and_within_groups_ignores_their_order():
    tests = [
        level_fit("y ~ arm + f", r).wald_test(["arm", "f"]) for r in (ROWS, reordered(ROWS, 1))
    ]
    assert_same(tests[0].df_denom, tests[1].df_denom, 1e-5)


def test_a_term_that_is_tested_at_one_value_says_so():
    result = level_fit("y ~ C(f, Treatment('b')) * x + C(h, Sum) * z")
    assert result.wald_test_terms().note[lambda note: note != ""].to_dict() == {
        "C(f, Treatment('b'))": "at x = 0",
        "C(h, Sum)": "at z = 0",
        "x": "at reference level C(f, Treatment('b')) = 'b'",
    }
    assert result.wald_test_terms(type=3).note["x"] == ""
    assert "note" not in level_fit("y ~ f + x").wald_test_terms()


def test_typed_tests_need_no_rows_but_for_weighted_counts(tmp_path):
    for name in ("empty", "weighted"):
        result = fit_mixed(name)
        result.save(tmp_path / f"{name}.molar")
        loaded = ms.load(tmp_path / f"{name}.molar")
        for kind in (3, 2) if name == "empty" else (3,):
            assert_same(*(r.wald_test_terms(type=kind)[NUMBERS] for r in (loaded, result)))
    with pytest.raises(ms.MolarError, match="neither its rows.*type=3"):
        loaded.wald_test_terms(type=2)


def test_frequencies_count_as_rows_in_type_two():
    rows = ROWS.assign(k=1 + 3 * (ROWS.f + ROWS.h == "bv"))
    counted = ms.glm("y ~ f * h", rows, "g", families.Gaussian(), freq_weights="k").fit("pooled")
    long = ms.glm("y ~ f * h", rows.loc[rows.index.repeat(rows.k)], "g", families.Gaussian())
    assert_same(*(r.wald_test_terms(type=2).statistic for r in (counted, long.fit("pooled"))))


def test_what_a_typed_test_lacks_is_named():
    columns = pd.DataFrame({"const": 1.0, "x": ROWS.x, "z": ROWS.z})
    arrays = ms.MOLAR(ROWS.y, columns, ROWS.g).fit("pooled")
    assert_same(arrays.wald_test_terms(type=3).pvalue, arrays.wald_test_terms().pvalue[1:])
    empty = fit_mixed("empty")._estimation
    old = replace(empty, schema=replace(empty.schema, null_directions=None, null_slack=None))
    for result, kind, message in [
        (arrays, 1, "Choose 2 or 3"),
        (ms.MOLAR(ROWS.y, columns.assign(**{"x:z": ROWS.w}), ROWS.g).fit("pooled"), 3, "formula"),
        (level_fit("y ~ C(h, [[1], [0], [-1]]) * f"), 3, "too few contrasts"),
        (ms.ols("y ~ x", ROWS, "g").fit("lasso"), 2, "no calibrated"),
        (ms.MOLARResults(old), 3, "Fit the rows again"),
    ]:
        with pytest.raises(ms.MolarError, match=message):
            result.wald_test_terms(type=kind)


@pytest.mark.parametrize("where", [{}, {"group": 3}, {"group": 3, "versus": 5}])
@pytest.mark.parametrize("method", ["molar", "mixed"])
def test_each_row_of_a_t_test_is_as_if_alone(method, where):
    result = ms.ols("y ~ x + arm + z", ROWS, "g").fit(method)
    rows = ["x", "arm[T.r]", "z = x"]
    together = result.t_test(", ".join(rows), **where)
    alone = [result.t_test(row, **where) for row in rows]
    assert_same(together.pvalue, [test.pvalue for test in alone])
    assert_same(together.conf_int(), [test.conf_int()[0] for test in alone])
    assert "c2" in str(together) and np.ndim(alone[0].df_denom) == 0
