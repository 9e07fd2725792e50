"""Dask frames give the fit that rows in memory give."""

import functools
import os
from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import FORMULA, SCRIPTED_METHODS, assert_same, families, fit, make_data

import molarstats as ms


def assert_same_fit(spread, local):
    assert list(spread.params.index) == list(local.params.index)
    assert list(spread.params.columns) == list(local.params.columns)
    for name in ("params", "bse", "individual_params", "individual_bse"):
        assert_same(getattr(spread, name), getattr(local, name))
    if spread._estimation.fits.jackknife is None:  # one pass cannot show heavy tails
        local = ms.MOLARResults(replace(local._estimation, design=None))
    assert str(spread.summary()).split("[1]")[1] == str(local.summary()).split("[1]")[1]


@pytest.mark.parametrize("order", ["x", "g", "f"])
def test_design_is_settled_across_partitions(data, order):
    data = data.sort_values(order, ignore_index=True)
    data.loc[:130, "y"] = np.nan  # empties the first partition
    data = data[data.groupby("g").y.transform("count") > 0]
    formula = "y ~ bs(x, df=4) + center(np.log(z)) + f + C(k):standardize(w)"
    spread = ms.ols(formula, dd.from_pandas(data, npartitions=9), "g", weights="w").fit()
    local = ms.ols(formula, data, "g", weights="w").fit()
    assert_same_fit(spread, local)
    assert_same(spread.predict(data.dropna()), local.fittedvalues)


@pytest.mark.parametrize("method", SCRIPTED_METHODS)
@pytest.mark.filterwarnings("ignore:.*separated")
def test_glms(data, method):
    data.loc[(data.g == "g2") & (data.f == "c"), "visits"] = 0
    spread, local = (
        ms.glm("visits ~ x + f", rows, "g", families.Poisson(), exposure="w").fit(method)
        for rows in (dd.from_pandas(data, npartitions=3), data)
    )
    assert_same_fit(spread, local)


@pytest.mark.parametrize(
    "options", [{"cov_type": "HC3"}, {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}]
)
def test_robust_covariances_subsets_and_several_group_columns(data, options):
    data = data.assign(half=data.k > 2, chosen=data.z > 1.2)
    spread, local = (
        ms.ols(FORMULA, rows, ["g", "half"], subset="chosen").fit(**options)
        for rows in (dd.from_pandas(data, npartitions=6), data)
    )
    assert_same_fit(spread, local)


def in_parts(parts):
    """A Dask frame whose partitions keep their own dtypes, as after a merge or from CSV files."""
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(
            lambda n: parts[n], range(len(parts)), meta=parts[0][:0], enforce_metadata=False
        )


def drifting(data, name, conversions):
    parts = [data.iloc[n :: len(conversions)] for n in range(len(conversions))]
    pairs = zip(parts, conversions, strict=True)
    return [part.assign(**{name: convert(part[name])}) for part, convert in pairs]


def as_type(*dtypes):
    return lambda column: functools.reduce(pd.Series.astype, dtypes, column)


def as_days(dtype):
    return lambda column: pd.to_datetime(column, unit="D").astype(dtype)


DRIFTS = {
    "float": [as_type(int), as_type(float), as_type("int8")],
    "nullable": [as_type("Int64"), as_type("float32"), as_type("int64[pyarrow]")],
    "objects": [as_type(object), as_type(float, object), as_type(int)],
    "categories": [as_type("category"), as_type(float, "category"), as_type("category")],
    "some categories": [as_type("category"), as_type(float), as_type(int)],
    "text": [as_type(str, object), as_type(str, "string[pyarrow]"), as_type(str, "category")],
    "dates": [as_days("datetime64[s]"), as_days("datetime64[ns]"), as_days("datetime64[us]")],
}
ROLES = {
    "cluster": ("y ~ x", "g", {"cov_type": "cluster", "cov_kwds": {"groups": "k"}}),
    "group": ("y ~ x", "k", {}),
    "level, and one of two groups": ("y ~ C(k):x", ["g", "k"], {}),
    "within an expression": ("y ~ x + C(k.astype(str))", "g", {}),
}


@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize("role", ROLES)
def test_labels_survive_dtypes_that_drift(data, drift, role):
    formula, groups, options = ROLES[role]
    parts = drifting(data, "k", DRIFTS[drift])
    spread = ms.ols(formula, in_parts(parts), groups).fit("hard", **options)
    whole = pd.concat(parts)
    if drift not in ("text", "dates"):
        whole["k"] = whole.k.astype(float)
    local = ms.ols(formula, whole, groups).fit("hard", **options)
    assert_same(spread.params, local.params)
    assert_same(spread.individual_bse, local.individual_bse)


def test_a_flag_survives_as_response_predictor_and_subset(data):
    data = data.assign(flag=data.binary == 1)
    conversions = [as_type(bool), lambda c: c.astype(object).mask(c.index < 30), as_type("boolean")]
    parts = drifting(data, "flag", [*conversions, lambda column: np.nan])
    for model in (
        lambda rows: ms.glm("flag ~ x", rows, "g", families.Binomial()),
        lambda rows: ms.ols("y ~ x + flag", rows, "g"),
        lambda rows: ms.ols("y ~ x", rows, "g", subset="flag"),
    ):
        assert_same_fit(model(in_parts(parts)).fit("hard"), model(pd.concat(parts)).fit("hard"))
    parts = drifting(data, "flag", [as_type(float), as_type(bool)])
    assert_same_fit(*(fit(rows, "y ~ flag", "hard") for rows in (in_parts(parts), data)))


@pytest.mark.parametrize("first", [0, 1])
def test_a_factor_stays_one_where_a_partition_holds_only_numbers(data, first):
    data = data.assign(f=data.f.map({"a": 1, "b": "some", "c": "many"}))
    parts = [data[data.f == 1].astype({"f": int}), data[data.f != 1]]
    assert_same_fit(fit(in_parts([parts[first], parts[1 - first]])), fit(data))


@pytest.mark.parametrize(
    ("conversions", "message"),
    [
        ([as_type(int), as_type(str)], "text in some partitions"),
        ([lambda k: k + 2**60, lambda k: k + 2.0**60], "rounded its long identifiers"),
    ],
)
@pytest.mark.parametrize("role", ["cluster", "group"])
def test_labels_that_cannot_be_matched_get_a_warning(data, conversions, message, role):
    formula, groups, options = ROLES[role]
    with pytest.warns(ms.MolarWarning) as caught:
        ms.ols(formula, in_parts(drifting(data, "k", conversions)), groups).fit(**options)
    assert any(message in str(warning.message) for warning in caught)


def test_least_squares_takes_one_pass_after_the_design(data, capsys):
    reads = []

    def read(rows):
        reads.append(rows)
        return data.iloc[rows::4]

    with dask.config.set(scheduler="synchronous"):
        model = ms.ols(FORMULA, dd.from_map(read, range(4), meta=data[:0]), "g")
        reads.clear()
        model.fit(progress=True).summary()
    assert sorted(reads) == [0, 1, 2, 3]
    assert "Reading partitions" in capsys.readouterr().err


def test_what_partitions_cannot_do_is_refused(data):
    frame = dd.from_pandas(data, npartitions=3)
    for call, message in [
        (lambda: ms.ols("y ~ I(x - x.mean())", frame, "g"), "depends on other rows"),
        (lambda: ms.ols(FORMULA, frame, data.g), "column name"),
        (lambda: ms.ols("y ~ xx", frame, "g"), "Did you mean 'x'"),
        (lambda: ms.ols(FORMULA, frame.assign(x=np.nan), "g"), "missing x"),
        (lambda: ms.ols(FORMULA, frame, "g").fit(threshold="cv"), "in memory"),
        (lambda: ms.ols(FORMULA, frame, "g").fit().resid, "needs the rows"),
    ]:
        with pytest.raises(ms.MolarError, match=message):
            call()


@pytest.mark.slow
def test_a_cluster_survives_losing_a_worker(tmp_path):
    data, fuse = make_data(), tmp_path / "fuse"
    parts = [data.iloc[n::4] for n in range(4)]

    def read(part):
        try:
            fuse.unlink()  # only one task can succeed at this
        except FileNotFoundError:
            return part
        os._exit(1)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options, local_directory=str(tmp_path), silence_logs=50) as cluster,
        Client(cluster),
    ):
        frame = dd.from_map(read, parts, meta=data[:0])
        model = ms.glm("binary ~ center(x) + f", frame, "g", families.Binomial())
        fuse.touch()
        spread = model.fit()
    assert not fuse.exists()
    assert_same_fit(
        spread, ms.glm("binary ~ center(x) + f", pd.concat(parts), "g", families.Binomial()).fit()
    )


@pytest.mark.parametrize("drift", ["float", "categories", "dates"])
@pytest.mark.parametrize(
    "roles", [{"clusters": "k"}, {"clusters": "school", "strata": "k"}], ids=["clusters", "strata"]
)
def test_a_surveys_labels_survive_dtypes_that_drift(data, drift, roles):
    data["school"] += 100 * data.k
    spread, local = (
        ms.ols("y ~ x", rows, "g", survey=ms.Survey(weights="w", **roles)).fit("hard")
        for rows in (in_parts(drifting(data, "k", DRIFTS[drift])), data)
    )
    assert_same(spread.individual_bse, local.individual_bse)
