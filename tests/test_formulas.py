"""A formula means what was typed, or says that it does not."""

import datetime
import fractions
import re
import unicodedata

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pyarrow as pa
import pytest
from helpers import assert_same, families, fit, quietly
from hypothesis import given, settings
from hypothesis import strategies as st

import molarstats as ms
from molarstats.bandit import MOLARBandit
from molarstats.design import newdata
from molarstats.design.formula import syntax
from molarstats.design.selection import RowSelection

pytestmark = pytest.mark.filterwarnings("error::molarstats.MolarWarning")


@pytest.fixture
def data(data):
    return data.assign(age=data.school * 5 + 20, old=data.z > 2, tall=data.x > 1)


def column(term, data, **names):
    """The values that one numeric term, or a boolean's dummy, gets."""
    design = ms.ols(f"y ~ {term}", data, "g", eval_env=names)._design
    return design.as_series(design.rows.exog[-1]).to_numpy()


@pytest.mark.parametrize(
    "left",
    ["y - z", "y / z", "y * z", "y:z", "y ** 2", "y + y", "y - 1", "y + 1", "-y", "y / 100",
     "np.log(z) - np.log(w)", "hits + (k - hits)", "(y - z) / w"],
)  # fmt: skip
@pytest.mark.parametrize("family", [families.Gaussian(), families.Binomial()])
def test_arithmetic_on_the_left_is_refused(data, left, family):
    with pytest.raises(ms.MolarError, match=re.escape(f"I({left})")):
        ms.glm(f"{left} ~ x", data, "g", family)


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("age | school", '"y ~ age + C(school)"'),
        ("x + z | school + k", '"y ~ x + z + C(school) + C(k)"'),
        ("age + I(age^2)", "I(x ** 2)"),
        ("I(x^2)", "I(x ** 2)"),
        ("age^2", "I(x ** 2)"),
        ("np.log(2^z)", "I(x ** 2)"),
        ("(x + z)^2", "(a + b + c) ** 2"),
        ("x ** 0.5", "I(x ** 0.5)"),
        ("x / 10", "I(x / 10)"),
        ("poly(x, 2)", "I(x ** 2)"),
        ("factor(k)", "C(x)"),
        ("as.factor(k)", "C(x)"),
        ("x + offset(np.log(z))", "offset="),
        (".", "data.columns"),
        (". - g", "data.columns"),
        ("leaf.area", "Q('leaf.area')"),
        ("np.log(leaf.area)", "Q('leaf.area')"),
        ("x.size", "Q('x.size')"),
        ("I(x.1 + 2)", "Q('x.1')"),
        ("`leaf.area`", "Q("),
        ("ifelse(old, 1, 0)", "np.where"),
        ("I(x > 1 & z > 2)", "parentheses"),
        ("I(!old)", "~a"),
    ],
)
def test_habits_from_r_get_our_spelling(data, right, advice):
    data = data.assign(**{"leaf.area": data.z, "x.size": data.z, "x.1": data.z})
    offset = poly = 1  # noqa: F841
    with pytest.raises(ms.MolarError, match=re.escape(advice)):
        ms.ols(f"y ~ {right}", data, "g")


def test_cbind_gets_our_spelling(data):
    with pytest.raises(ms.MolarError, match=re.escape("k + I(n - k)")):
        ms.glm("cbind(hits, misses) ~ x", data, "g", families.Binomial())


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("age + age**2", "I(age**2)"),
        ("np.log(z)**2", "I(np.log(z)**2)"),
        ("x * x", "I(x * x)"),
        ("x + f:x:x", "I(f*x*x)"),
        ("x - z", "does nothing"),
        ("I(age ^ k)", "xor"),
        ("I(10 ^ k)", "xor"),
        ("I(age | k)", "bits"),
        ("I(old & age > 30)", "parentheses"),
        ("I(k > 1 & old)", "bind more tightly"),
        ("I(~binary)", "x == 0"),
        ("I(old + tall)", "not a count"),
        ("binary | old", "read as 'or'"),
    ],
)
@pytest.mark.parametrize("is_lazy", [False, True])
def test_what_could_be_meant_warns(data, right, message, is_lazy):
    with pytest.warns(ms.MolarWarning) as caught:
        ms.ols(f"y ~ {right}", dd.from_pandas(data, npartitions=2) if is_lazy else data, "g")
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "term",
    ["old | tall", "(old | tall)", "I(old ^ tall)", "I(~old & (x > 0))", "I(binary | old)",
     "I(binary ^ 1)", "I(age & 4)", "I((x > 2) | (f == 'a'))", "I(f.isin(['a|b', 'c']))",
     "I(x if True else z)", "np.add(*[x, z])", "I(age // 7 % 3)",
     "f.map({'a': 1, 'b': 5, 'c': 2})", "np.ones(len(x)):x", "I(x.values[::1])"],
)  # fmt: skip
def test_logic_and_plain_python_are_patsys_and_silent(data, term):
    assert_same(column(term, data), np.asarray(patsy.dmatrix(term, data))[:, -1])


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        ("I(big ** 3)", lambda v: v**3),
        ("I(big * big * big / 7)", lambda v: v**3 / 7),
        ("np.log(big ** 4)", lambda v: np.log(float(v**4))),
        ("np.power(big, 3)", lambda v: v**3),
        ("np.square(big * 1000)", lambda v: v**2 * 10**6),
        ("big.pow(3)", lambda v: v**3),
        ("cube(big)", lambda v: v**3),
        ("I(big << 50)", lambda v: v << 50),
        ("I(big * 10 ** 20)", lambda v: v * 10**20),
        ("I(big ** -1)", lambda v: 1 / v),
        ("I(big.astype('int32') ** 2)", lambda v: v**2),
        ("np.square(big.astype('int32'))", lambda v: v**2),
        ("I((big % 100).astype('uint8') - 200)", lambda v: v % 100 - 200),
        ("I(narrow[:, 0] * narrow[:, 0])", lambda v: (v % 100) ** 2),
        ("I((big * 10 ** 11 + 7) % 10)", lambda v: 7),
    ],
)
def test_whole_numbers_do_not_overflow(data, term, exact):
    data["big"] = 10**7 + data.age * 10_001
    narrow = (data[["big"]] % 100).to_numpy(np.int8)
    found = column(term, data, cube=lambda v: v**3, narrow=narrow)
    np.testing.assert_allclose(found, [float(exact(v)) for v in data.big.tolist()], rtol=1e-13)


def test_an_overflow_hidden_in_a_function_warns(data):
    with pytest.warns(ms.MolarWarning, match="probably overflows"):
        column("scaled(age)", data, scaled=lambda v: v**15 / 1e20)


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days.dt.date,
        lambda days: days.astype(object),
        lambda days: days.dt.to_period("D"),
        lambda days: days.dt.to_period("D").astype(object),
        lambda days: days.dt.date.astype(pd.ArrowDtype(pa.date32())),
        lambda days: (days - days.min()).astype(object),
        lambda days: days.dt.day.map(datetime.time),
        lambda days: days.dt.strftime("%Y-%m-%d"),
    ],
)
def test_dates_in_any_form_warn_unless_declared_a_factor(data, convert):
    data["day"] = convert(pd.Timestamp(2021, 3, 1) + pd.to_timedelta(data.k, "D"))
    with pytest.warns(ms.MolarWarning, match=r"'day' holds dates.*C\(day\)"):
        ms.ols("y ~ day", data, "g")
    assert_same(fit(data, "y ~ C(day)").params, fit(data, "y ~ C(k)").params)


@pytest.mark.parametrize("dtype", [int, np.int8, np.float32, bool, object, fractions.Fraction])
def test_contrasts_of_any_type(data, dtype):
    matrix = np.array([[1, 0], [1, 1], [0, 0]])
    given = matrix * dtype(1) if dtype is fractions.Fraction else matrix.astype(dtype)
    expected = patsy.dmatrix("C(f, matrix)", data)[:, -1]
    for contrast in (given, given.tolist(), patsy.ContrastMatrix(given, ["[p]", "[q]"])):
        assert_same(column("C(f, contrast)", data, contrast=contrast), expected)


@pytest.mark.parametrize("matrix", ["[[1], [0]]", "[[1], [np.nan], [0]]", "[['a'], ['b'], ['c']]"])
def test_bad_contrasts_are_refused(data, matrix):
    with pytest.raises(ms.MolarError, match="contrast"):
        ms.ols(f"y ~ C(f, {matrix})", data, "g")


@pytest.mark.parametrize(
    "term",
    ["C(k, levels=three)", "C(k, None, three)", "C(k, Poly(three))", "C(k, matrix)",
     "bs(x, knots=three, lower_bound=0, upper_bound=9)", "np.digitize(x, three)", "k.isin(three)",
     "I(x - three[0])", "np.polyval(three, x)", "above(x, three)"],
)  # fmt: skip
def test_a_list_as_long_as_the_data_is_still_a_setting(term):
    def above(values, cuts):
        return sum(1.0 * (values > cut) for cut in cuts)

    three, matrix = [3, 1, 2], np.eye(3)[:, :2]  # noqa: F841
    three = three if "levels" in term else sorted(three)
    rows = pd.DataFrame({"k": [1, 2, 3], "x": [0.5, 2.5, 4.0]})
    bandit = MOLARBandit(formula=term, data=rows, seed=0)
    encoder = bandit._inputs.encoder
    found = newdata.encode_predictors(encoder, rows[1:], RowSelection(2))
    assert_same(found, patsy.dmatrix(term, rows)[1:])


def test_a_list_of_one_value_per_row_is_still_a_column(data):
    data.loc[:5, "y"] = np.nan
    for term in ("np.where(old, values, 0)", "I(x * values)", "bs(values, df=4)"):
        found = column(term, data, values=data.z.tolist())
        assert_same(found, column(term.replace("values", "z"), data))


@pytest.mark.parametrize("number", [np.int64(2), np.float32(2), np.uint8(2), np.array(2.0)])
def test_numpy_scalars_work_as_numbers(data, number):
    def predicted(two):
        model = ms.glm(
            "visits ~ I(z ** two)", data, "g", families.Poisson(), exposure=two, var_weights=two
        )
        return model.fit("pooled").predict(data, offset=two, exposure=two)

    assert_same(predicted(number), predicted(2))
    renamed = data.rename(columns={"g": 0})
    assert ms.ols("y ~ x", renamed, np.int64(0), memory_limit=np.int64(10**9)).fit().nobs == len(
        data
    )


@pytest.mark.parametrize(
    "twin",
    [unicodedata.normalize("NFD", "São Tomé"), "São\xa0Tomé", "São Tomé\u200b", "\ufeffSÃO TOMÉ"],
)
@pytest.mark.parametrize(("name", "labels"), [("f", ["a", "b"]), ("g", ["g0", "g1"])])
def test_labels_that_differ_in_unicode_form_warn(data, twin, name, labels):
    data[name] = data[name].replace(labels, ["São Tomé", twin])
    with pytest.warns(ms.MolarWarning, match=f"'{name}'.*Unicode form.*normalize"):
        ms.ols("y ~ f", data, "g")


@pytest.mark.parametrize("formula", ["y ~ z", "z ~ y", "y ~ np.log(z)", "y ~ center(z)", "x ~ z"])
@pytest.mark.parametrize("kind", [str, object])
def test_a_units_row_is_named(data, formula, kind):
    data["z"] = data.z.astype(kind).mask(data.index == 0, "mg/l")
    data.loc[0, "x"] = np.nan  # so that the row is dropped before its text is met
    if formula == "x ~ z" and kind is object:
        assert fit(data, formula).nobs == len(data) - 1
        return
    with pytest.raises(ms.MolarError, match="'z' holds 'mg/l', first in the row labelled 0"):
        ms.ols(formula, data, "g")


FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "c", "f(a, b)", "0", "1", "2"]),
    lambda part: st.one_of(
        st.tuples(part, st.sampled_from([*"++-*/:", "**"]), part).map(" ".join),
        part.map("({})".format),
        part.map("-{}".format),
        part.map("({}) ** 2".format),
    ),
    max_leaves=10,
)


@settings(max_examples=400)
@given(FORMULAS)
def test_terms_expand_as_in_patsy(right):
    try:
        expected = patsy.ModelDesc.from_formula(f"y ~ {right}")
    except patsy.PatsyError:
        with quietly(), pytest.raises(ms.MolarError):
            syntax.parse(f"y ~ {right}")
    else:
        with quietly():
            assert syntax.parse(f"y ~ {right}").describe() == expected.describe()
