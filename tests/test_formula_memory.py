"""Expressions that look at other rows keep their training values, or say that they cannot."""

import json
import pickle
import zipfile

import dask.dataframe as dd
import pandas as pd
import patsy
import pytest
from helpers import assert_same
from scipy import stats

import molarstats as ms
from molarstats.bandit import MOLARBandit
from molarstats.design import newdata
from molarstats.design.selection import RowSelection

pytestmark = pytest.mark.filterwarnings("error::molarstats.MolarWarning")

NAMES = {
    "pd": pd,
    "patsy": patsy,
    "stats": stats,
    "demean": lambda v: v - v.mean(),
    "tame": lambda v: v.clip(upper=v.quantile(0.995)),
    "middle": lambda v: (v.min() + v.max()) / 2,
}
WITHOUT_TRUST = ["I((x - x.mean()) / x.std())", "I(x - np.mean(x))", "I(x > x.quantile(0.9))"]
REMEMBERED = [
    *WITHOUT_TRUST,
    "I(x - x.sum() / len(x))",
    "I(x / x.shape[0])",
    "I(x - middle(x))",
    "I(x - x[f == 'a'].mean())",
    "x.mask(x < 0).fillna(x.median())",
    "bs(np.log(z - z.min() + 1), df=4)",
    "np.digitize(x, np.quantile(x, [0.3, 0.6]))",
    "pd.qcut(x, 4)",
    "pd.qcut(x, 3, labels=False)",
    "pd.cut(z, 3, right=False)",
    "f.map(f.value_counts())",
    "I(x - x.groupby(g).transform('mean'))",
    "x.groupby([f, k]).transform('median')",
]
UNREMEMBERED = [
    "patsy.center(x)", "x.rank()", "np.cumsum(x)", "x.shift(1)", "x.diff()", "x.rolling(2).mean()",
    "demean(x)", "tame(x)", "stats.zscore(x)", "center(x.rank())", "np.arange(len(x))",
    "f.astype('category').cat.codes", "x.groupby(f).cumsum()", "x.apply(lambda v: v / x.max())",
]  # fmt: skip


def fitted(term, data):
    return ms.ols(f"y ~ {term}", data, "g", eval_env=NAMES).fit("pooled")


def reloaded(result, path):
    result.save(path)
    return ms.load(path, trust=True, functions=NAMES)


@pytest.mark.parametrize("term", REMEMBERED)
def test_new_rows_get_the_training_value(data, term, tmp_path):
    result = fitted(term, data)
    for rows in (data.nlargest(5, "x"), data.nsmallest(1, "x"), data.nlargest(1, "z")):
        for each in (result, reloaded(result, tmp_path / "fit")):
            assert_same(each.predict(rows), result.fittedvalues[rows.index])


@pytest.mark.parametrize("term", WITHOUT_TRUST)
def test_summaries_survive_pickle_and_need_no_trust(data, term, tmp_path):
    result = fitted(term, data)
    result.save(tmp_path / "fit")
    for each in (ms.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result))):
        assert_same(each.predict(data[:3]), result.fittedvalues[:3])


def test_a_value_beyond_the_training_range_goes_in_the_outermost_bin(data):
    result, top = fitted("pd.qcut(x, 4)", data), data.nlargest(1, "x")
    assert_same(result.predict(top.assign(x=99.0)), result.fittedvalues[top.index])


def test_an_added_group_and_a_bandit_use_the_training_mean(data):
    old, new = data[data.g != "g0"], data[data.g == "g0"].assign(x=lambda d: d.x + 3)
    results = [
        ms.ols(f"y ~ I(x - {mean})", old, "g").fit().add_group(new)
        for mean in ("x.mean()", old.x.mean())
    ]
    assert_same(results[0].params, results[1].params)
    encoder = MOLARBandit(formula="I(x - x.mean())", data=old)._inputs.encoder
    contexts = newdata.encode_predictors(encoder, new, RowSelection(len(new)))
    assert_same(contexts[:, 1], new.x - old.x.mean())


def test_a_new_key_has_no_training_value(data):
    result = fitted("I(x - x.groupby(school).transform('mean'))", data)
    with pytest.warns(ms.MolarWarning, match="depends on other rows"):
        result.predict(data.assign(school=99))


@pytest.mark.parametrize("term", UNREMEMBERED)
def test_what_has_no_training_value_warns_on_new_rows(data, term, tmp_path):
    result = fitted(term, data)
    bandit = MOLARBandit(formula="x.rank()", data=data)
    for use in (
        lambda: result.predict(data[:9]),
        lambda: reloaded(result, tmp_path / "fit").get_prediction(data[:1]),
        lambda: result.add_group(data[:30].assign(g="new")),
        lambda: bandit.select("shop", data[:3]),
    ):
        with pytest.warns(ms.MolarWarning, match="depends on other rows"):
            use()


@pytest.mark.parametrize(
    "term",
    [
        *UNREMEMBERED,
        "I(k - k.mean())",
        "demean(k)",
        "pd.qcut(x, 2)",
        "I(k / len(k))",
        "I((k - k.mean()) / k.std())",
        "center((k - k.min()) / k.std())",
    ],
)
def test_partitions_refuse_them_even_where_a_column_is_constant_in_each(data, term):
    by = "f" if "f.astype" in term else "k"
    parts = [dd.from_pandas(part, npartitions=1) for _, part in data.groupby(by)]
    with pytest.raises(ms.MolarError, match="depends on other rows"):
        fitted(term, dd.concat(parts))


@pytest.mark.parametrize(
    "term", ["bs(x, knots=[np.median(x)])", "x.clip(0, 2)", "pd.cut(z, [0, 2, 4])", "f.str.upper()"]
)
def test_partitions_accept_what_works_row_by_row(data, term):
    assert_same(fitted(term, dd.from_pandas(data, npartitions=3)).params, fitted(term, data).params)


def test_a_file_without_training_values_warns(data, tmp_path):
    fitted("I(x - np.mean(x))", data).save(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        for name in new.namelist():
            content = new.read(name)
            if name == "manifest.json":
                manifest = json.loads(
                    content, object_hook=lambda d: {k: d[k] for k in d if k != "remembered"}
                )
                content = json.dumps(manifest)
            old.writestr(name, content)
    with pytest.warns(ms.MolarWarning, match="depends on other rows"):
        ms.load(tmp_path / "old").predict(data[:5])
