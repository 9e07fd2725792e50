"""Data as people have it: each case equals the clean fit, or says what is wrong."""

import datetime
import decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from helpers import FORMULA, assert_same, families, fit, quietly

import molarstats as ms


def assert_same_fit(actual, expected):
    assert list(actual.params.columns) == list(expected.params.columns)
    assert_same(actual.params, expected.params)
    assert actual.nobs == expected.nobs


@pytest.mark.parametrize(
    "right",
    [
        "x + z + k - 1",
        "0 + f + x",
        "f * x + C(k, Sum):z",
        "x + z - x + w + x + 0 + 1",
        "(x + z + f) ** 2",
        "f / x + C(k, Treatment(2)) + I(x > 1)",
        "bs(x, df=4) + cr(z, df=3, constraints='center'):f + standardize(w)",
        "center(np.log(z)) + C(f, Poly) + C(k, levels=[4, 3, 2, 1])",
        "te(cr(x, df=3), cr(z, df=3), constraints='center')",
    ],
)
def test_design_is_patsys(data, right):
    design = ms.ols(f"y ~ {right}", data, "g")._design
    expected = patsy.dmatrix(right, data)
    assert list(design.schema.columns) == expected.design_info.column_names
    assert_same(design.rows.exog.T, np.asarray(expected)[design.positions], 1e-13)


def test_a_thousand_terms():
    rng = np.random.default_rng(0)
    data = (
        pd.DataFrame(rng.normal(size=(40, 1000))).add_prefix("x").assign(y=1.0, g=np.arange(40) % 2)
    )
    model = ms.ols("y ~ " + " + ".join(data.columns[:1000]) + " - x0" * 1000, data, "g")
    assert model.exog_names == ["Intercept", *data.columns[1:1000]]
    assert_same(model._design.rows.exog[1:].T, data.iloc[model._design.positions, 1:1000])


def test_the_callers_names_are_visible_and_stay_aligned(data):
    def double(values):
        return 2 * values

    outside, power = data.z.to_numpy(), 2  # noqa: F841
    data.loc[:9, "y"] = np.nan
    result = ms.ols("y ~ double(x) + I(outside ** power)", data, "g").fit()
    assert_same(result.params, fit(data.dropna(), "y ~ I(2 * x) + I(z ** 2)").params)


@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        ("k", "Int64"), ("k", "UInt8"), ("k", "int16[pyarrow]"), ("k", object), ("x", "Float64"),
        ("x", "float64[pyarrow]"), ("x", object), ("x", "Sparse[float]"), ("flag", "boolean"),
        ("flag", "bool[pyarrow]"), ("flag", object), ("f", "string"), ("f", "string[pyarrow]"),
        ("f", "category"), ("g", "string"), ("g", "category"), ("y", "Float64"), ("w", "Float64"),
    ],
)  # fmt: skip
def test_dtypes_with_missing_values(data, column, dtype):
    data["flag"], formula = data.z > 2, "y ~ center(x) + C(k) + I(k ** 5):x + flag + f"
    messy = data.assign(**{column: data[column].astype(object).mask(data.index < 3).astype(dtype)})
    result = fit(messy, formula, weights="w")
    assert_same_fit(result, fit(data[3:], formula, weights="w"))
    assert f"Dropped 3 rows (missing {column}: 3)" in str(result.summary())


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("f", "g").cast(pl.Categorical)),
        lambda frame: pa.table(
            frame.to_dict("list") | {"f": pa.array(frame.f).dictionary_encode()}
        ),
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.to_records(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: pa.table(frame.astype({"f": "category"})).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
        lambda frame: frame.assign(z=frame.z.map(decimal.Decimal)),
        lambda frame: frame.set_index("g"),
        lambda frame: frame.assign(f=pd.Categorical(frame.f, ["unused", "a", "b", "c"])),
    ],
)
def test_other_tables(data, convert):
    data.loc[5, "x"] = np.nan
    result, expected = fit(convert(data)), fit(data.dropna())
    assert_same_fit(result, expected)
    assert_same(result.predict(convert(data)), expected.predict(data))


@pytest.mark.parametrize(
    "term", ["center(x)", "standardize(x)", "bs(x, df=4)", "I(x > 1)", "center(np.log(x + 9))"]
)
def test_one_missing_value_in_a_transform(data, term):
    messy = data.copy()
    messy.loc[0, "x"], messy.loc[1, "y"] = (-20 if "log" in term else np.nan), np.nan
    assert_same_fit(fit(messy, f"y ~ {term}"), fit(data[2:], f"y ~ {term}"))


def test_a_formula_may_fill_its_own_gaps(data):
    messy = data.assign(x=data.x.mask(data.index < 50))
    assert_same(fit(messy, "y ~ x.fillna(0)").params, fit(messy.fillna(0), "y ~ x").params)


@pytest.mark.parametrize(
    ("convert", "level"),
    [
        (lambda y: y == 1, "True"),
        (lambda y: (y == 1).astype("boolean"), "True"),
        (lambda y: y.map({0: "no", 1: "yes"}), "yes"),
        (lambda y: pd.Categorical(y.map({0: "well", 1: "ill"}), ["well", "ill"]), "ill"),
    ],
)
def test_a_two_level_response_models_its_second_level(data, convert, level):
    expected = ms.glm("binary ~ x", data, "g", families.Binomial()).fit()
    result = ms.glm(
        "binary ~ x", data.assign(binary=convert(data.binary)), "g", families.Binomial()
    ).fit()
    assert_same_fit(result, expected)
    assert f"is 1 where binary is {level}" in str(result.summary())


@pytest.mark.parametrize(
    "label",
    [
        lambda n: n * 2**55 + 1,
        lambda n: pd.Timestamp(2020, 1, 1 + n),
        lambda n: datetime.date(2020, 1, 1 + n),
        lambda n: ("site", n),
        lambda n: n if n < 4 else f"s{n}",
    ],
)
def test_group_labels_keep_their_type_and_order(data, result, label):
    relabelled = data.assign(g=[label(int(name[1:])) for name in data.g])
    other = fit(relabelled)
    assert list(other.params.index) == [label(n) for n in range(8)]
    assert_same(other.predict(relabelled), result.fittedvalues)
    assert_same(other.group_results(label(2)).params, result.individual_params.iloc[2])
    assert other.conf_int().index[0] == (label(0), "Intercept")
    assert str(label(1)) in str(other.summary(group=label(1)))


def test_groups_from_several_columns_an_array_or_a_categorical(data, result):
    number = data.g.str[1:].astype(int)
    split = data.assign(region=number // 4, site=number % 4)
    several = ms.ols(FORMULA, split, ["region", "site"]).fit()
    assert_same(several.params.loc[(1, 2)], result.params.loc["g6"])
    assert_same(several.predict(split.head(2)), result.fittedvalues[:2])
    from_array = ms.ols(FORMULA, data, list(data.g)).fit()
    assert_same(
        from_array.predict(data[data.g == "g1"], groups="g1"), result.fittedvalues[data.g == "g1"]
    )
    order = sorted(set(data.g), reverse=True)
    assert (
        list(fit(data.assign(g=pd.Categorical(data.g, [*order, "unused"]))).params.index) == order
    )


def test_awkward_column_names(data, result):
    renamed = data.rename(columns={"x": "âge moyen", "z": "µg", "g": "mon pays", "y": "C"})
    assert_same(
        ms.ols("Q('C') ~ Q('âge moyen') + µg + f", renamed, "mon pays").fit().params, result.params
    )


@pytest.mark.parametrize("index", ["shuffled", "repeated", "text"])
def test_rows_stay_aligned(data, index):
    data.loc[::7, "x"], data.loc[::11, "w"], data.loc[::13, "o"] = np.nan, np.nan, np.nan
    keep = data.z > 1.3
    options = {"family": families.Poisson()}
    expected = ms.glm(
        "visits ~ x", data[keep].dropna(), "g", var_weights="w", offset="o", **options
    ).fit()
    labels = {
        "shuffled": data.index[::-1],
        "repeated": data.index % 5,
        "text": data.index.astype(str),
    }
    moved = data.set_axis(labels[index])
    before = moved.copy(deep=True)
    weights = moved.w if index == "repeated" else moved.w.sort_values()
    result = ms.glm(
        "visits ~ x", moved, moved.g.to_numpy(), var_weights=weights, offset=list(moved.o),
        subset=keep.to_numpy() if index == "repeated" else moved.index[keep], **options,
    ).fit()  # fmt: skip
    assert_same_fit(result, expected)
    assert_same(result.resid, expected.resid)
    assert result.resid.index.equals(moved[keep.to_numpy()].dropna().index)
    pd.testing.assert_frame_equal(moved, before)


def test_zero_weights_and_zero_trials_are_dropped_and_counted(data):
    result = fit(data.assign(w=data.w * (data.index > 4)), weights="w")
    assert_same_fit(result, fit(data[5:], weights="w"))
    assert "zero weight: 5" in str(result.summary())
    data.loc[:4, ["hits", "misses"]] = 0
    results = [
        ms.glm("hits + misses ~ x", rows, "g", families.Binomial()).fit()
        for rows in (data, data[5:])
    ]
    assert_same_fit(*results)
    assert "no trials: 5" in str(results[0].summary())


def test_a_lost_group_warns(data):
    with pytest.warns(ms.MolarWarning, match="lost every row.*'g2'"):
        result = fit(data.assign(x=data.x.mask(data.g == "g2")))
    assert_same_fit(result, fit(data[data.g != "g2"]))
    assert "no rows left: 'g2'" in str(result.summary())


@pytest.mark.parametrize("term", ["I(2 * x - z)", "I(0 * x + 3)"])
def test_an_aliased_term_is_dropped_with_a_warning(data, result, term):
    with pytest.warns(ms.MolarWarning, match="aliased.*I\\("):
        other = fit(data, f"{FORMULA} + {term}")
    assert_same_fit(other, result)
    assert_same(other.predict(data), result.fittedvalues)


def test_a_single_group_is_its_own_fit(data):
    with pytest.warns(ms.MolarWarning, match="only one group"):
        result = fit(data[data.g == "g0"])
    peer = result.group_results("g0")
    assert_same(result.params.iloc[0], peer.params)
    assert_same(result.conf_int().loc["g0"], peer.conf_int(), 1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(f=d.f.mask(d.index < 30, "A ")), "'f'.*case"),
        (lambda d: d.assign(g=d.g.mask(d.index < 30, "G1")), "group column 'g'.*case"),
        (lambda d: d.assign(f=d.k.astype(str)), "'f' is text that looks like numbers"),
        (lambda d: d.assign(f="a"), "'f' has one level"),
    ],
)
def test_suspicious_labels_warn(data, change, message):
    with pytest.warns(ms.MolarWarning, match=message):
        fit(change(data))


def with_value(column, value):
    return lambda d: d.assign(
        **{
            column: d[column]
            .astype(object if isinstance(value, str) else float)
            .mask(d.index == 3, value)
        }
    )


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (with_value("x", "n/a"), {}, "'x' is text that looks like numbers.*to_numeric"),
        (lambda d: d.assign(x=d.x.map("{:.2f} %".format)), {}, "'x' is text"),
        (lambda d: d.assign(x=d.x.astype(str).str.replace(".", ",")), {}, "'x' is text"),
        (lambda d: d.assign(x=d.x.map("{:.2f} kg".format)), {}, "'x' is text"),
        (lambda d: d.assign(x=d.x.map("EUR {:.2f}".format)), {}, "'x' is text"),
        (with_value("y", "n/a"), {}, "response 'y'"),
        (with_value("x", np.inf), {}, "'x' has 1 infinite"),
        (with_value("x", np.inf), {"formula": "y ~ center(x)"}, "'x' has 1 infinite"),
        (with_value("y", -np.inf), {}, "'y' has 1 infinite"),
        (with_value("z", 0.0), {"formula": "y ~ np.log(z)"}, "np.log.*infinite"),
        (with_value("w", -1.0), {"weights": "w"}, "weights.*negative"),
        (with_value("x", np.nan), {"missing": "raise"}, "'x' is missing in 1 row"),
        (lambda d: d.assign(g=d.g.mask(d.index == 0)), {"missing": "raise"}, "'g' is missing"),
        (lambda d: d.assign(x=np.nan), {}, "No rows are left.*missing x"),
        (lambda d: d.assign(x=pd.Timestamp(2020, 1, 1)), {}, "'x' holds datetime"),
        (lambda d: d[:0], {}, "empty"),
        (lambda d: pd.concat([d, d.x], axis=1), {}, "several columns named 'x'"),
        (lambda d: d.to_numpy(), {}, "data is a ndarray"),
        (lambda d: d, {"formula": "y ~ x + C(g)"}, "group column 'g' is also in the formula"),
        (lambda d: d, {"formula": "y ~ x | school"}, "lme4's notation"),
        (lambda d: d, {"formula": "y ~ shool"}, "Did you mean 'school'"),
        (lambda d: d, {"formula": "y ~ log(z)"}, "Did you mean np.log"),
        (lambda d: d, {"formula": "y ~ my column"}, "Q\\("),
        (lambda d: d, {"formula": "y ~ x +"}, "cannot be read"),
        (lambda d: d, {"formula": "x + z"}, "needs a response"),
        (lambda d: d, {"formula": "y ~ C(f, Treatment('q'))"}, "reference"),
        (lambda d: d, {"weights": "W"}, "Did you mean 'w'"),
        (lambda d: d, {"weights": [1, 2]}, "weights has 2 values"),
        (lambda d: d, {"weights": pd.Series([1.0, 2.0])}, "index of weights"),
        (lambda d: d, {"missing": "dorp"}, "Did you mean 'drop'"),
        (lambda d: d, {"memory_limit": 1e4}, "MB.*memory_limit"),
    ],
)
def test_bad_data_are_refused_by_name(data, change, arguments, message):
    with pytest.raises(ms.MolarError, match=message):
        fit(change(data), **arguments)


@pytest.mark.parametrize(
    ("formula", "family", "arguments", "message"),
    [
        ("visits ~ x", families.Binomial(), {}, "between 0 and 1.*'visits'"),
        ("y ~ x", families.Poisson(), {}, "0 or more.*'y'"),
        ("visits ~ x", families.Gamma(), {}, "positive.*'visits'"),
        ("f ~ x", families.Binomial(), {}, "3 levels"),
        ("hits + misses ~ x", families.Poisson(), {}, "2 columns"),
        ("visits ~ x", families.Poisson, {}, "parentheses"),
        ("binary ~ x", families.Binomial(), {"exposure": "w"}, "log link"),
        ("visits ~ x", families.Poisson(), {"exposure": "o"}, "exposure.*positive"),
    ],
)
def test_bad_glms_are_refused(data, formula, family, arguments, message):
    with pytest.raises(ms.MolarError, match=message):
        ms.glm(formula, data, "g", family, **arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sotf"}, "Did you mean 'soft'"),
        ({"treshold": 1}, "Did you mean 'threshold'"),
        ({"threshold": -1}, "threshold=-1"),
        ({"threshold": np.nan}, "threshold=nan"),
        ({"method": "pooled", "threshold": 2}, "has no threshold"),
        ({"fusion_weights": {"g0": 1}}, "no value for 'g1'"),
        ({"scale": 0}, "scale is 0"),
        ({"cov_type": "HC4"}, "cov_type"),
        ({"cov_type": "cluster"}, "cov_kwds"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(ms.MolarError, match=message):
        ms.ols(FORMULA, data, "g").fit(**options)


def test_an_identifier_as_a_factor_is_refused_before_allocation():
    n = 200_000
    data = pd.DataFrame(
        {"y": np.ones(n), "pupil": [f"p{i}" for i in range(n)], "g": np.arange(n) % 9}
    )
    with pytest.raises(ms.MolarError, match="GB.*likely cause is 'pupil'"):
        ms.ols("y ~ pupil", data, "g")


def test_arrays_give_the_formulas_fit(data, result):
    exog = patsy.dmatrix("x + z + f", data, return_type="dataframe")
    assert_same_fit(ms.MOLAR(data.y, exog, data.g).fit(), result)
    unnamed = ms.MOLAR(data.y.to_numpy(), exog.to_numpy(), data.g).fit()
    assert list(unnamed.params.columns) == ["const", "x1", "x2", "x3", "x4"]
    assert_same(unnamed.predict(exog.to_numpy(), groups=data.g), result.fittedvalues)


def test_predict_on_one_row_and_other_dtypes(data):
    result = fit(data, "y ~ bs(x, df=4) + C(k) + center(school) + f")
    assert_same(result.predict(data.iloc[[7]]), result.fittedvalues[[7]])
    assert_same(result.predict(data.iloc[7]), result.fittedvalues[[7]])
    assert_same(result.predict(data.iloc[7].to_dict()), result.fittedvalues[[7]])
    recast = data.astype(
        {"k": float, "school": "category", "f": "category", "g": "string", "x": object}
    )
    assert_same(result.predict(recast.drop(columns="y")), result.fittedvalues)
    assert result.predict(data[:0]).empty


def test_predict_with_gaps_new_groups_and_new_levels(data, result):
    new = (
        data.head(3)
        .set_axis(["p", "q", "p"])
        .assign(x=[np.nan, 1.0, 1.0], g=["g0", "g0", "far"], f="a", z=0.0)
    )
    with pytest.warns(ms.MolarWarning, match="'far'"):
        predicted = result.predict(new)
    assert list(predicted.index) == ["p", "q", "p"]
    sums = [
        params[["Intercept", "x"]].sum()
        for params in (result.params.loc["g0"], result.shared_params)
    ]
    assert_same(predicted, [np.nan, *sums])
    with pytest.raises(ms.MolarError, match="'f' has levels.*'d'"):
        result.predict(data.assign(f="d"))


def test_predict_reads_offset_and_exposure(data):
    result = ms.glm("visits ~ x", data, "g", families.Poisson(), offset="o", exposure="w").fit()
    assert_same(result.predict(data.assign(w=2 * data.w)), 2 * result.fittedvalues)
    assert_same(np.exp(result.predict(data, "linear")), result.fittedvalues)
    with pytest.raises(ms.MolarError, match="exposure needs the column 'w'"):
        result.predict(data.drop(columns="w"))
    with quietly(), pytest.raises(ms.MolarError, match="pass offset="):
        ms.glm("visits ~ x", data, "g", families.Poisson(), offset=data.o).fit().predict(data)
