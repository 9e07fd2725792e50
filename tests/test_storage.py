"""Saved files, and surviving pickle, deepcopy and joblib."""

import copy
import datetime
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import LASSO_METHODS, SCRIPTED_METHODS, assert_same, families, fit, links

import molarstats as ms
from molarstats.bandit import MOLARBandit
from molarstats.storage.archive import VERSION

FIXTURES = Path(__file__).parent / "fixtures"
RICH = (
    "y ~ bs(x, df=4) + center(np.log(z)):f + C(k, Sum) + standardize(w)"
    " + cr(o, df=3, constraints='center')"
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.molar"


def saved_name(file):
    return f"{file.parent.name}-{file.stem}"


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["manifest.json"] = change(members["manifest.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("method", SCRIPTED_METHODS + LASSO_METHODS)
def test_round_trip(data, path, method):
    result = ms.ols(RICH, data, "g").fit(method, cov_type="HC1")
    result.save(path)
    loaded = ms.load(path)
    pd.testing.assert_frame_equal(loaded.tidy(), result.tidy())
    pd.testing.assert_frame_equal(loaded.heterogeneity_test(), result.heterogeneity_test())
    assert_same(loaded.predict(data.head(20)), result.fittedvalues.head(20), 1e-12)
    assert str(loaded.summary()) == str(result.summary())


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("visits", families.NegativeBinomial(alpha=0.3)),
        ("visits", families.Tweedie(var_power=1.4)),
        ("positive", families.Tweedie(links.Power(0.3), var_power=2)),
        ("I(binary == 1)", families.Binomial(links.Probit())),
        ("binary", families.Binomial(links.CDFLink())),
    ],
)
def test_families_survive(data, path, response, family):
    result = ms.glm(f"{response} ~ x", data, "g", family, offset="o").fit()
    result.save(path)
    assert_same(
        ms.load(path).get_prediction(data).summary_frame(), result.get_prediction().summary_frame()
    )
    new = data[data.g == "g0"].assign(g="new")
    assert_same(ms.load(path).add_group(new).params, result.add_group(new).params)


@pytest.mark.parametrize(
    "label",
    [
        lambda n: n / 2,
        lambda n: pd.Timestamp(2020, 1, 1 + n, tz="Europe/Paris"),
        lambda n: datetime.date(2020, 1, 1 + n),
        lambda n: pd.Period("2020Q1") + n,
        lambda n: pd.Interval(n, n + 1),
        lambda n: pd.Timedelta(days=n),
        lambda n: ("site", n),
        lambda n: n if n < 4 else f"é{n}",
    ],
)
def test_labels_survive(data, path, label):
    result = fit(data.assign(g=[label(int(name[1:])) for name in data.g]))
    result.save(path)
    pd.testing.assert_frame_equal(ms.load(path).params, result.params)


def test_a_new_process_gives_the_same_answers(data, path, tmp_path):
    knots = [0.5, 1.5]  # noqa: F841
    result = ms.ols("y ~ bs(x, knots=knots) + center(z) + f", data, "g").fit()
    result.save(path)
    data.to_parquet(tmp_path / "rows")
    script = (
        "import molarstats, pandas; r = molarstats.load('fit.molar');"
        "print(r.predict(pandas.read_parquet('rows')).sum(), r.conf_int().upper.sum())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split()
    assert_same(printed, [result.fittedvalues.sum(), result.conf_int().upper.sum()])


def test_the_file_holds_no_rows(data, path):
    fit(data, RICH).save(path)
    with np.load(path, allow_pickle=False) as archive:
        assert max(max(archive[name].shape) for name in archive if name != "manifest.json") < 30
    loaded = ms.load(path)
    for needs_rows in (
        lambda: loaded.resid,
        loaded.predict,
        loaded.plot_qq,
        lambda: loaded.group_results("g0"),
    ):
        with pytest.raises(ms.MolarError, match="needs the rows"):
            needs_rows()


def test_a_failed_save_leaves_the_old_file(result, path, monkeypatch):
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", lambda descriptor: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        result.save(path)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "code",
    [
        "__import__('pathlib').Path('MARK').touch()",
        "open('MARK', 'w')",
        "np.save('MARK', x)",
        "x.to_csv('MARK')",
        "I(np.log(x).to_csv('MARK'))",
        "I([open('MARK', 'w') for _ in x])",
        "I((lambda: x)())",
        "C(x, Q('open'))",
        "C(x, open)",
        "np.log(x, x)",
        "np.log(x, out=x)",
        "I(x + 9 ** 9 ** 9)",
        "I([0] * 999 ** 5)",
        "I(f'{x.__class__}')",
    ],
)
def test_a_stored_formula_cannot_run_code(data, path, code, monkeypatch):
    monkeypatch.chdir(path.parent)
    fit(data, "y ~ np.abs(x)").save(path)
    rewrite(path, lambda text: text.replace('"code": "np.abs(x)"', f'"code": {json.dumps(code)}'))
    with pytest.raises(ms.MolarError, match="trust=True"):
        ms.load(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "term",
    [
        "I((x - 1) ** 2 / 10 ** 3)",
        "I(-x * 2 * np.pi)",
        "np.where((x > 0) & (f == 'a'), z, 0)",
        "Q('x'):abs(z)",
        "I(2 ** k)",
        "C(f, Treatment(reference='b'))",
        "I(-(1 / 3) * x)",
    ],
)
def test_ordinary_formulas_need_no_trust(data, path, term):
    result = fit(data, f"y ~ {term}")
    result.save(path)
    assert_same(ms.load(path).predict(data), result.fittedvalues)


def test_a_stored_bandit_cannot_smuggle_a_formula_among_its_arguments(path, monkeypatch):
    def add_formula(text):
        manifest = json.loads(text)
        manifest["content"]["fields"]["arguments"]["fields"] |= {
            "formula": "~ I(x * open('MARK', 'w').write('1'))",
            "data": {"fields": {"x": [1.0, 2.0]}},
        }
        return json.dumps(manifest)

    monkeypatch.chdir(path.parent)
    MOLARBandit(2).save(path)
    rewrite(path, add_formula)
    with pytest.raises(ms.MolarError, match="damaged"):
        MOLARBandit.load(path)
    assert list(path.parent.iterdir()) == [path]


def test_own_functions_need_trust_and_must_be_supplied(data, path):
    def bend(values):
        return np.sqrt(values)

    result = ms.ols("y ~ bend(z)", data, "g").fit()
    result.save(path)
    for arguments in ({}, {"trust": True}, {"functions": {"bend": bend}}):
        with pytest.raises(ms.MolarError, match="functions="):
            ms.load(path, **arguments)
    assert_same(
        ms.load(path, trust=True, functions={"bend": bend}).predict(data), result.fittedvalues
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated"),
        (lambda path: path.write_bytes(pickle.dumps([1])), "not a molarstats file"),
        (lambda path: path.write_bytes(b""), "not a molarstats file"),
        (lambda path: rewrite(path, lambda text: "[]"), "not a molarstats file"),
        (lambda path: rewrite(path, lambda text: text.replace('"g7"', '"g7", "g8"')), "damaged"),
        (
            lambda path: rewrite(
                path, lambda t: t.replace(f'"version": {VERSION}', '"version": 99')
            ),
            "99, newer",
        ),
        (lambda path: MOLARBandit(2).save(path), "MOLARBandit.load"),
    ],
)
def test_bad_files_get_a_clear_error(result, path, damage, message):
    result.save(path)
    damage(path)
    with pytest.raises(ms.MolarError, match=message):
        ms.load(path)


@pytest.mark.parametrize("table", sorted(FIXTURES.glob("v*/*_tidy.csv")), ids=saved_name)
def test_results_of_every_version_still_open(table):
    name, rows = table.stem.removesuffix("_tidy"), pd.read_csv(table.with_name("rows.csv"))
    loaded = ms.load(table.with_name(f"{name}.molar"))
    assert_same(loaded.predict(rows), rows[f"{name}_prediction"])
    expected, tidy = pd.read_csv(table), loaded.tidy()
    assert_same(tidy.estimate, expected.estimate, 1e-9)
    widths = (tidy.upper - tidy.lower) / (expected.upper - expected.lower)
    if table.parent.name == "v1":  # its intervals were computed by other rules
        assert widths.between(0.5, 2).all()
    elif name == "mixed":  # its degrees of freedom were not lmerTest's
        assert widths.between(0.8, 1.25).all()
    else:
        assert_same(widths, np.ones(len(widths)), 1e-6)
    assert loaded.variance_components().upper["level"] > 0
    assert loaded.add_group(rows.assign(g="new")).nobs == loaded.nobs + len(rows)


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("v*/bandit_*.molar")), ids=saved_name)
def test_bandits_of_every_version_still_open(file):
    rows, preset = pd.read_csv(file.with_name("rows.csv")), file.stem.removeprefix("bandit_")
    assert list(MOLARBandit.load(file).select(rows.g, rows)) == list(rows[f"{preset}_arm"])


def test_every_version_has_its_fixtures():
    found = {file.parent.name for file in FIXTURES.glob("v*/*.molar")}
    assert found == {f"v{number + 1}" for number in range(VERSION)}


def through_joblib(value, path):
    joblib.dump(value, path)
    return joblib.load(path)


@pytest.mark.parametrize(
    "clone",
    [
        lambda value, _: pickle.loads(pickle.dumps(value)),
        lambda value, _: copy.deepcopy(value),
        through_joblib,
    ],
)
def test_models_and_results_can_be_copied(data, path, clone):
    model = ms.ols(RICH, data, "g")
    result = model.fit()
    assert_same(clone(model, path).fit().params, result.params)
    assert_same(clone(result, path).predict(data), result.fittedvalues)
    assert_same(clone(result, path).resid, result.resid)
