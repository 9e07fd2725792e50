"""lme4's bars, from a formula and a frame to groupings and their rows."""

import json
import re
import warnings
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.genmod import families

import molarstats as ms
from molarstats.design import newdata
from molarstats.storage import values
from molarstats.storage.schemas import SchemaReader, pack_schema

pytestmark = pytest.mark.filterwarnings("error::molarstats.MolarWarning")


@pytest.fixture
def data():
    """Plots in sites in regions, crossed with items; the rows are shuffled."""
    rng = np.random.default_rng(0)
    site = rng.integers(8, size=400)
    frame = pd.DataFrame(
        {
            "region": np.where(site < 3, "north", "south"),
            "site": site * 10,
            "plot": rng.choice(["p", "q", "r"], 400),
            "item": rng.integers(12, size=400) + 0.5,
            "f": rng.choice(["a", "b", "c"], 400),
            "x": rng.normal(size=400),
            "z": rng.uniform(1, 2, 400),
            "y": rng.normal(size=400),
        },
        index=rng.permutation(400) + 1000,
    )
    return frame.assign(**{"odd name": frame["item"], "ones": 1, "row": np.arange(400)})


def labels_of(data, grouping):
    columns = data[list(grouping.group_columns)]
    return [row if len(row) > 1 else row[0] for row in columns.itertuples(index=False, name=None)]


@pytest.mark.parametrize(
    ("bars", "expected"),
    [
        ("(1 | site)", {"site": ["1"]}),
        ("(x|site)", {"site": ["x"]}),
        ("(x || site)", {"site": ["1", "0 + x"]}),
        ("(0 + x + z || site)", {"site": ["0 + x", "0 + z"]}),
        ("(f + x || site)", {"site": ["1", "0 + f", "0 + x"]}),
        ("(x - 1 | site)", {"site": ["0 + x"]}),
        ("(f * np.log(z) | site)", {"site": ["f * np.log(z)"]}),
        ("(center(z) | C(site))", {"site": ["center(z)"]}),
        ("(I((x > 0) | (z > 1.5)) | site)", {"site": ["I((x > 0) | (z > 1.5))"]}),
        ("(1 | site) + (z | item) + (0 + x | site)", {"site": ["1", "0 + x"], "item": ["z"]}),
        ("(z | f/site/plot)", {"f": ["z"], "f:site": ["z"], "f:site:plot": ["z"]}),
        ("(1 | site:plot) + (0 + z | plot:site)", {"site:plot": ["1", "0 + z"]}),
        ("(1 | Q('odd name'))", {"odd name": ["1"]}),
    ],
)  # fmt: skip
def test_bars_give_patsys_columns_on_each_rows_level(data, bars, expected):
    design = ms.ols(f"y ~ x + {bars}", data)._design
    schema = design.schema
    rows = data.iloc[design.positions]
    assert schema.formula == f"y ~ x + {bars}"
    assert schema.columns == ("Intercept", "x")
    assert [grouping.name for grouping in schema.groupings] == list(expected)
    assert schema.main_name == next(iter(expected))
    assert schema.groupings[0].labels.equals(schema.labels)
    for grouping, effect in zip(schema.groupings, design.rows.effects, strict=True):
        blocks = [patsy.dmatrix(b, rows, return_type="dataframe") for b in expected[grouping.name]]
        assert grouping.columns == tuple(name for block in blocks for name in block)
        assert grouping.blocks == tuple(k for k, block in enumerate(blocks) for _ in block)
        assert_allclose(effect.columns.T, np.hstack(blocks), atol=1e-12)
        assert list(grouping.labels[effect.codes]) == labels_of(rows, grouping)
        assert list(grouping.labels) == sorted(set(labels_of(rows, grouping)))


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("(1 | site)", ("Intercept",)),
        ("(1 | site) + (1 | item) + x", ("Intercept", "x")),
        ("(1 | site) + 0 + x", ("x",)),
        ("0 + x + (1 | site)", ("x",)),
        ("x + (1 | site) - 1", ("x",)),
        ("site + (1 | site)", ("Intercept", "site")),
    ],
)
def test_the_shared_terms_are_the_rest(data, right, columns):
    assert ms.ols(f"y ~ {right}", data)._schema.columns == columns


def test_nesting_is_judged_from_the_data(data):
    schema = ms.ols("y ~ (1|item) + (1|region) + (1|site:plot)", data, "site")._schema
    found = {g.name: (g.is_main, g.nested_in, g.contains_main) for g in schema.groupings}
    assert found == {
        "item": (False, (), False),
        "region": (False, (), True),
        "site:plot": (False, ("site", "region"), False),
    }
    main = ms.ols("y ~ (1|region) + (1|plot:site)", data, ["site", "plot"])._schema.groupings[1]
    assert (main.name, main.is_main, main.nested_in) == ("site:plot", True, ("region",))


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3)), min_size=3, max_size=7),
    st.sampled_from([int, str, float, lambda k: (k, "t"), lambda k: pd.Timestamp(2020, 1, k + 1)]),
)
def test_nesting_is_that_of_the_distinct_pairs_whatever_the_labels(pairs, relabel):
    n_a, n_b = (len(set(side)) for side in zip(*pairs, strict=True))
    n_cells = len(set(pairs))
    assume(min(n_a, n_b) > 1 and not n_a == n_b == n_cells)
    data = pd.DataFrame([(relabel(a), relabel(b), 1.0) for a, b in 2 * pairs], columns=[*"aby"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*seem to restart")
        a, b = ms.ols("y ~ (1 | a) + (1 | b)", data)._schema.groupings
    assert a.nested_in == ("b",) * (n_cells == n_a)
    assert b.nested_in == ("a",) * (n_cells == n_b)
    assert b.contains_main == (n_cells == n_a)


def test_a_bar_may_name_the_column_that_groups_holds(data):
    [grouping] = ms.ols("y ~ (x | site)", data, data.site)._schema.groupings
    assert grouping.is_main


def test_effects_go_with_their_rows(data):
    rows = ms.ols("y ~ x + (x | site) + (0 + y | item)", data)._design.rows
    some = [rows.take_rows(rows.endog > 0, 8), rows.take_groups(rows.groups > 3)]
    for part in [*some, *rows.chunks(200)]:
        assert_array_equal(part.effects[0].codes, part.repeat(part.groups))
        assert_array_equal(part.effects[1].columns[0], part.endog)


def test_rows_without_a_label_or_a_slope_are_dropped_and_counted(data):
    data = data.assign(item=data["item"].mask(data["item"] == 0.5), z=data.z.mask(data.row == 8))
    schema = ms.ols("y ~ x + (1 | site) + (z | item)", data)._schema
    assert schema.dropped_rows == {"missing item": data["item"].isna().sum(), "missing z": 1}
    assert len(schema.further[0].labels) == 11
    with pytest.raises(ms.MolarError, match="'item' is missing"):
        ms.ols("y ~ (1 | site) + (1 | item)", data, missing="raise")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x", "groups is missing"),
        ("(1 | site) + (1 | ones)", "'ones' has one level in the rows"),
        ("(1 | site) + (1 | row)", "one level for each row"),
        ("(1 | item) + (1 | Q('odd name'))", "same grouping under two names"),
        ("(1 | site) + (1 | region:site)", "same grouping under two names"),
        ("(1 | site) + (x | site)", "(1 | site) + (0 + x | site)"),
        ("(1 | site) + (x | items)", "Did you mean 'item'"),
        ("(1 | site) + C(item) + (1 | item)", "both a factor"),
        ("(1 | site + item)", "its own bar"),
        ("(1 | site | item)", "a grouping is a column"),
        ("(1 | odd name)", "Q("),
        ("(1 | )", "cannot be read"),
        ("( | site)", "no term before"),
        ("(0 | site)", "no term before"),
        ("x + (1 | site", "cannot be read"),
        ("x:(1 | site)", "where it stands"),
        ("x - (1 | site)", "where it stands"),
        ("x | item", "(1 | item)"),
        ("(1 | site) + x | item", "fixest"),
    ],
)
def test_bad_bars_are_explained(data, right, message):
    with pytest.raises(ms.MolarError, match=re.escape(message)):
        ms.ols(f"y ~ {right}", data)


def test_a_glm_may_have_one_level_a_row(data):
    model = ms.glm("site ~ x + (1 | item) + (1 | row)", data, family=families.Poisson())
    assert model._schema.further[0].nested_in == ("item",)


def test_or_between_booleans_stays_logic_beside_groups(data):
    data = data.assign(high=data.x > 0, late=data.z > 1.5)
    assert not ms.ols("y ~ (high | late)", data, "site")._schema.groupings
    assert ms.ols("y ~ (x | late)", data, "site")._schema.further[0].name == "late"
    assert ms.ols("y ~ (high | item)", data, "site")._schema.further[0].name == "item"


def test_new_rows_get_the_training_codes_and_coding(data):
    schema = ms.ols("y ~ x + (1 | site) + (center(z) | site:plot)", data)._schema
    new = pd.DataFrame(
        {"site": [10, 10, 5, 10, 10], "plot": ["q", "new", "p", None, "p"], "x": 0.0}
    ).assign(z=[1, 2, 3, 4, np.nan])
    rows = newdata.rows_to_predict(schema, new)
    assert_array_equal(rows.positions, [0, 1, 2])
    assert_array_equal(rows.effects[0].codes, [1, 1, -1])
    assert_array_equal(rows.effects[1].codes, [4, -1, -1])
    assert_allclose(rows.effects[1].columns[1], np.arange(1, 4) - data.z.mean())
    assert list(rows.unseen_levels["site:plot"]) == [(5, "p"), (10, "new")]
    moved = newdata.rows_to_predict(schema, new.drop(columns="site"), groups=20)
    assert_array_equal(moved.effects[1].codes, [7, -1, 6])
    shared = newdata.rows_to_predict(schema, new[["x", "z"]], shared=True)
    assert_array_equal([shared.codes, *(e.codes for e in shared.effects)], np.full((3, 4), -1))
    assert newdata.rows_to_predict(schema, new[3:]).effects[1].columns.shape == (2, 0)


def test_added_rows_append_their_new_labels(data):
    is_old = (data.site > 0) & (data["item"] > 2)
    old = ms.ols("y ~ x + (1 | site/plot) + (1 | item)", data[is_old])._schema
    new = data[data.site == 0]
    design = newdata.design_like(old, new)
    assert list(design.schema.labels) == [0]
    pairs = zip(old.groupings, design.schema.groupings, design.rows.effects, strict=True)
    for before, after, effect in pairs:
        assert list(after.labels[: len(before.labels)]) == list(before.labels)
        assert after.labels.is_unique
        assert list(after.labels[effect.codes]) == labels_of(new.iloc[design.positions], after)


def sums_by_level(n_levels, rows):
    codes = [rows.repeat(rows.groups), *(effect.codes for effect in rows.effects)]
    values = [rows.endog, *(effect.columns.sum(axis=0) for effect in rows.effects)]
    return tuple(map(np.bincount, codes, values, n_levels))


def test_partitions_give_the_groupings_of_memory(data):
    data = data.sort_values(["f", "item"], ignore_index=True)
    data.loc[:120, "item"] = np.nan  # so a whole partition has no row
    formula = "y ~ x + (f | item) + (center(z) || site/plot) + (1 | region)"
    memory = ms.ols(formula, data, "site")
    lazy = ms.ols(formula, dd.from_pandas(data, npartitions=5), "site")
    assert lazy._schema.dropped_rows == memory._schema.dropped_rows
    for found, expected in zip(lazy._schema.groupings, memory._schema.groupings, strict=True):
        assert list(found.labels) == list(expected.labels)
        for name in ("name", "columns", "blocks", "is_main", "nested_in", "contains_main"):
            assert getattr(found, name) == getattr(expected, name)
    n_levels = [8, *(len(grouping.labels) for grouping in memory._schema.groupings)]
    sums = lazy._source().summed(partial(sums_by_level, n_levels))
    for found, expected in zip(sums, sums_by_level(n_levels, memory._design.rows), strict=True):
        assert_allclose(found, expected, atol=1e-10)


def test_what_takes_one_grouping_names_the_alternative(data):
    with pytest.raises(ms.MolarError, match=r"Survey\(clusters"):
        ms.ols("y ~ x + (1 | site/plot)", data, survey=ms.Survey(weights="z"))
    with pytest.raises(ms.MolarError, match="further one, 'item'"):
        ms.ols("v ~ x + (1 | item)", data, "site", imputations={"v": ["y", "z"]})
    with pytest.raises(ms.MolarError, match="bandit"):
        ms.bandit.Replay("y ~ x + (x | item)", data, "site")
    model = ms.ols("y ~ center(v) + (center(v) | site)", data, imputations={"v": ["x", "z"]})
    assert model._schema.groupings[0].columns == ("Intercept", "center(v)")


def two_way(seed, n_labels, n_rows, label_sd, cell_sd):
    """Group k has the labels 1 to n_labels[k], each with n_rows rows."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(n_labels)), n_labels)
    label = np.concatenate([np.arange(n) for n in n_labels])
    mean = rng.normal(size=len(n_labels))[group] + cell_sd * rng.normal(size=len(group))
    mean += label_sd * rng.normal(size=max(n_labels))[label]
    cells = pd.DataFrame({"country": group + 20, "school": label + 1, "y": mean})
    rows = cells.loc[cells.index.repeat(n_rows)].reset_index(drop=True)
    return rows.assign(y=rows.y + rng.normal(size=len(rows)))


RAGGED = [3, 25, 8, 14, 40, 6, 11, 19, 9, 30]


@pytest.mark.parametrize(("n_labels", "cell_sd"), [(RAGGED, 0.5), (RAGGED, 0), ([12] * 10, 0.5)])
def test_labels_that_restart_draw_a_warning_and_a_note(n_labels, cell_sd):
    data = two_way(0, n_labels, 8, 0, cell_sd)
    as_text = data.assign(school="s" + data.school.astype(str))
    for frame in (data, as_text, dd.from_pandas(data, npartitions=3)):
        with pytest.warns(ms.MolarWarning, match=re.escape("(1 | country:school)")) as caught:
            schema = ms.ols("y ~ (1 | school)", frame, "country")._schema
        assert schema.notes == (str(caught[0].message),)
    if n_labels is RAGGED:
        with pytest.warns(ms.MolarWarning, match=re.escape("(1 | country:school)")):
            ms.ols("y ~ (1 | school) + (1 | country)", data.astype({"country": str}))
    assert not ms.ols("y ~ (1 | country/school)", data)._schema.notes
    assert not ms.ols("y ~ (1 | country/school) + (1 | school)", data)._schema.notes


@pytest.mark.parametrize(
    ("n_labels", "n_rows", "label_sd", "cell_sd"),
    [([12] * 20, 1, 0, 1), (RAGGED, 1, 0, 1), ([12] * 20, 4, 0, 0), ([12] * 20, 4, 0.5, 0.5),
     (RAGGED, 6, 0.7, 0.3)],
)  # fmt: skip
def test_labels_that_really_cross_do_not(n_labels, n_rows, label_sd, cell_sd):
    for seed in range(5):
        data = two_way(seed, n_labels, n_rows, label_sd, cell_sd)
        assert not ms.ols("y ~ (1 | country) + (1 | school)", data)._schema.notes


def stored(schema, change=lambda packed: None, trust=False):
    arrays = []
    text = json.dumps(values.encode(pack_schema(schema), arrays))
    packed = values.decode(json.loads(text), arrays.__getitem__)
    change(packed)
    return SchemaReader(trust, {}).schema(packed)


def test_a_stored_schema_codes_rows_as_before(data):
    formula = "y ~ x + (center(z) + f || site/plot) + (x | item)"
    design = ms.ols(formula, data, ar1="row")._design
    schema = stored(design.schema)
    again = newdata.design_like(schema, data)
    assert schema.ar1 == design.schema.ar1
    assert [g.nested_in for g in schema.groupings] == [(), ("site",), ()]
    assert_array_equal(again.rows.times, design.rows.times)
    for found, expected in zip(again.rows.effects, design.rows.effects, strict=True):
        assert_array_equal(found.codes, expected.codes)
        assert_allclose(found.columns, expected.columns)
    older = stored(design.schema, lambda packed: [packed.pop("groupings"), packed.pop("ar1")])
    assert (older.groupings, older.ar1) == ((), None)


def test_code_in_a_stored_bar_needs_trust(data):
    schema = ms.ols("y ~ x + (z.clip(1.2) | item)", data, "site")._schema
    with pytest.raises(ms.MolarError, match="trust=True"):
        stored(schema)
    assert stored(schema, trust=True).groupings[0].columns == ("Intercept", "z.clip(1.2)")


@pytest.mark.parametrize(
    "damage",
    [{"name": "other"}, {"blocks": (0, 1)}, {"columns": ("x",)}, {"is_main": True},
     {"labels": pd.Index([1, 1])}, {"nested_in": ("nowhere",)}, {"group_columns": ("a", "b")}],
)  # fmt: skip
def test_a_damaged_grouping_is_refused(data, damage):
    schema = ms.ols("y ~ x + (x | item)", data, "site")._schema
    with pytest.raises(ValueError, match="its grouping"):
        stored(schema, lambda packed: packed["groupings"][0].update(damage))
