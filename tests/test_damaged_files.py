"""Damaged and edited files are refused at load, quickly and in little memory."""

import io
import json
import os
import subprocess
import sys
import tracemalloc
import zipfile
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import get_args, get_type_hints

import numpy as np
import pytest
from helpers import assert_same, fit, make_data

import molarstats as ms
from molarstats.bandit import MOLARBandit
from molarstats.bandit.persistence.state import State
from molarstats.design import limits
from molarstats.estimation.options import Options
from molarstats.fusion.base import Fusion
from molarstats.groupfit.fits import GroupFits
from molarstats.storage import archive, layout

MANIFEST = "manifest.json"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.molar"


def members_of(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def write(path, members, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", compression) as file:
        for name, content in members.items():
            file.writestr(name, content)


def edit(path, old, new):
    members = members_of(path)
    assert old.encode() in members[MANIFEST]
    write(path, members | {MANIFEST: members[MANIFEST].replace(old.encode(), new.encode(), 1)})


def as_npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.fixture(scope="module")
def saved():
    return fit(make_data(), "y ~ I(x ** 2) + f + C(k)")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"a", "b", "c"', '"a", "b", "c", "d"', "levels of f do not match"),
        ('"a", "b", "c"', '"a", "c"', "levels of f do not match"),
        ('"a", "b", "c"', '"b", "a", "c"', "is not of 'a'"),
        ('"a", "b", "c"', '"a", "a", "c"', "levels of f repeat"),
        ("1, 2, 3, 4", "1, 2, 4, 3", "is not of 4"),
        ('"code": "I(x ** 2)"', '"code": "I(x ** 3)"', "is not of I"),
        ('"width": 1', '"width": 1000000000', "too many columns"),
        ('"factors": {"tuple": [1]}', '"factors": {"tuple": [-1]}', "lacks a factor"),
        ('"intercept": 0', '"intercept": 1', "intercept"),
        ('"intercept": "Intercept"', '"intercept": "none"', "intercept"),
        ('"g1"', '"g0"', "labels repeat"),
        ('"g1", ', "", "not .7 groups"),
        ('"scale": null', '"scale": {"array": 0}', "used twice"),
        ('"maxiter": 100', '"maxiter": "many"', "options.settings.maxiter"),
    ],
)
def test_parts_that_disagree_are_named(saved, path, old, new, message):
    saved.save(path)
    edit(path, old, new)
    with pytest.raises(ms.MolarError, match=f"damaged.*{message}"):
        ms.load(path)


def test_every_array_of_a_result_is_held_to_its_shape(path):
    ms.ols("y ~ x + f", make_data(), "g").fit("adaptive", cov_type="HC1").save(path)
    members = members_of(path)
    for name in members.keys() - {MANIFEST}:
        write(path, members | {name: as_npy(np.load(io.BytesIO(members[name]))[1:])})
        with pytest.raises(ms.MolarError, match="damaged"):
            ms.load(path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"n_features": 3', '"n_features": 30000'),
        ('"n_arms": 2', '"n_arms": 1000000000'),
        ('"instances": ["a"', '"instances": ["z", "a"'),
        ('"instances": ["a", "b"', '"instances": ["a"'),
        ('"n_rows": ', '"n_rows": 1000000'),
    ],
)
def test_a_bandit_is_held_to_its_arguments(path, old, new):
    bandit = MOLARBandit(3, "P", 2, seed=0)
    bandit.update(["a", "b", "a"], np.eye(3), [0.0, 1.0, 2.0], [0, 1, 1])
    bandit.save(path)
    edit(path, old, new)
    with pytest.raises(ms.MolarError, match="damaged"):
        MOLARBandit.load(path)


@pytest.mark.parametrize(
    "swell",
    [
        lambda members: {"arrays/0.npy": as_npy(np.zeros(5 * 10**6))},  # a contrast
        lambda members: {"arrays/4.npy": as_npy(np.zeros(5 * 10**6))},
        lambda members: {"arrays/4.npy": members["arrays/4.npy"] + bytes(4 * 10**7)},
        lambda members: {MANIFEST: members[MANIFEST] + b" " * 4 * 10**7},
    ],
)
def test_a_small_file_cannot_inflate_to_a_large_one(saved, path, swell):
    saved.save(path)
    write(path, members_of(path) | swell(members_of(path)))
    tracemalloc.start()
    try:
        with pytest.raises(ms.MolarError, match="damaged"):
            ms.load(path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_sound_file_that_is_mostly_zeros_opens_if_memory_allows(path, monkeypatch):
    monkeypatch.setattr(archive, "_ALWAYS_PLAUSIBLE", 10_000)
    bandit = MOLARBandit(300, seed=0)
    bandit.update("a", np.eye(300)[0], 1.0)
    bandit.save(path)
    assert sum(map(len, members_of(path).values())) > 50 * path.stat().st_size
    assert_same(MOLARBandit.load(path).params, bandit.params)
    monkeypatch.setattr(limits, "allowed_memory", lambda: 1e6)
    with pytest.raises(ms.MolarError, match="needs more memory"):
        MOLARBandit.load(path)


def test_every_stored_field_has_a_rule():
    pending = [Options, GroupFits, Fusion, State]
    for kind in pending:
        lacking = {field.name for field in fields(kind)} - layout.RECORDS.get(
            kind.__name__, {}
        ).keys()
        assert not lacking, f"Add {kind.__name__}'s {sorted(lacking)} to storage/layout.py"
        hints = [
            inner for hint in get_type_hints(kind).values() for inner in (hint, *get_args(hint))
        ]
        pending += {hint for hint in hints if is_dataclass(hint)} - set(pending)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_files_damaged_at_random_are_refused_or_work():
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("fuzz_files.py"), "0", "300"],
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True, text=True, timeout=600,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    *failures, tally = done.stdout.splitlines()
    assert not failures
    assert json.loads(tally)["refused"] > 200
