"""Damage saved files at random. Each must be refused, or work, within a cap on memory and time.

The tests run a few hundred. For more: python tests/fuzz_files.py <seed> <number of files>
"""

import io
import json
import resource
import signal
import sys
import tempfile
import traceback
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
from helpers import families, make_data

import molarstats as ms
from molarstats.bandit import MOLARBandit

MOST_BYTES, MOST_SECONDS = 3 * 10**9, 10
VALUES = [None, True, False, 0, 1, -1, 2, 99, 30_000, 10**12, 10**30, 0.5, -1e300, "", "x", "hard"]
VALUES += ["molar", "adaptive", "P", [], [0], {"fields": {}}, {"tuple": []}, {"array": 0}]
VALUES += [{"float": "nan"}, {"float": "inf"}]
ROWS = make_data(n_groups=5, n_rows=25)


def originals():
    """Things to save, each with a function that loads a file and uses it."""
    formula = "y ~ bs(x, df=4) + center(z) * f + I(k - k.mean())"
    counts = ms.glm(
        "visits ~ x + C(k, Sum)", ROWS, "g", families.Tweedie(var_power=1.5), offset="o"
    )
    aliased = ms.ols("y ~ x + I(2 * x) + f", ROWS, "g", weights="w")
    yield ms.ols(formula, ROWS, "g").fit(cov_type="HC1"), use_results
    yield counts.fit("adaptive"), use_results
    yield aliased.fit("soft", np.arange(5.0), scale=2.0), use_results
    for options in ({"half_life": 50}, {"preset": "paper"}, {"model": "P", "n_arms": 2}):
        bandit = MOLARBandit(formula="~ x + f", data=ROWS, seed=0, **options)
        play(bandit, ROWS[:60])
        yield bandit, lambda path: play(MOLARBandit.load(path), ROWS[:20])


def use_results(path):
    result = ms.load(path)
    str(result.summary())
    result.tidy()
    result.diagnostics()
    result.get_prediction(ROWS[:9]).summary_frame()
    result.add_group(ROWS[:30].assign(g="new"))


def play(bandit, rows):
    arms = np.arange(len(rows)) % 2 if "arm" in bandit.params.index.names else None
    bandit.warm_start(rows.g, rows, rows.y, arms)
    bandit.end_round()
    bandit.update(rows.g.iloc[0], rows[:1], 1.0, None if arms is None else 0)
    bandit.select(list(rows.g[:2]), rows[:2])
    assert np.isfinite(bandit.params).all(axis=None)


def places(node, path=()):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key, (*path, key)
        if isinstance(child, dict | list):
            yield from places(child, (*path, key))


def pick(rng, items):
    return items[rng.integers(len(items))]


def edit_manifest(members, rng):
    manifest = json.loads(members["manifest.json"])
    parent, key, path = pick(rng, list(places(manifest)))
    action = pick(rng, ["replace", "replace", "delete", "repeat", "nudge"])
    if action == "delete":
        del parent[key]
    elif action == "repeat" and isinstance(parent, list):
        parent.insert(key, pick(rng, [parent[key], "extra"]))
    elif action == "nudge" and isinstance(parent[key], int | float | str):
        parent[key] = parent[key][:-1] if isinstance(parent[key], str) else parent[key] + 1
    else:
        action = parent[key] = pick(rng, VALUES)
    members["manifest.json"] = json.dumps(manifest).encode()
    return f"{action!r} at {'.'.join(str(key) for key in path if key != 'fields')}"


def edit_array(members, rng):
    name = pick(rng, [name for name in members if name.endswith(".npy")])
    array = np.load(io.BytesIO(members[name]))
    edits = {
        "shorter": lambda: array[:-1],
        "narrower": lambda: array[..., :-1],
        "longer": lambda: np.concatenate([array, array[:1]]),
        "flat": array.ravel,
        "scalar": lambda: np.array(1.0),
        "NaN": lambda: array * np.nan,
        "negative": lambda: -1 - array,
        "large": lambda: array + 10**9,
        "zero": lambda: np.zeros_like(array),
        "bool": lambda: array.astype(bool),
        "float": lambda: array.astype(float),
    }
    action, stream = pick(rng, list(edits)), io.BytesIO()
    np.save(stream, edits[action]())
    members[name] = stream.getvalue()
    number = {"array": int(Path(name).stem)}
    where = next(
        p for node, key, p in places(json.loads(members["manifest.json"])) if node[key] == number
    )
    return f"{action} array at {'.'.join(str(key) for key in where if key != 'fields')}"


def edit_bytes(members, rng):
    name = pick(rng, list(members))
    content, at = bytearray(members[name]), rng.integers(min(len(members[name]), 128))
    content[at] = rng.integers(256)
    members[name] = bytes(content[: pick(rng, [None, None, at])])
    return f"byte {at} of {name}"


def write_damaged(members, path, rng):
    members = dict(members)
    edit = pick(rng, [edit_manifest] * 6 + [edit_array] * 3 + [edit_bytes, None])
    what = edit(members, rng) if edit else "bytes of the archive"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    if edit is None:
        content = np.frombuffer(path.read_bytes(), np.uint8).copy()
        content[rng.integers(len(content), size=3)] = rng.integers(256, size=3)
        path.write_bytes(content.tobytes())
    return what


class TooSlow(BaseException):
    """Not an Exception, so that the loader cannot take it for damage."""


def give_up(*_):
    raise TooSlow


def main(seed, n_files, path):
    rng, outcomes, saved = np.random.default_rng(seed), Counter(), []
    for original, use in originals():
        original.save(path)
        use(path)
        with zipfile.ZipFile(path) as archive:
            saved.append(({name: archive.read(name) for name in archive.namelist()}, use))
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGPROF, give_up)
    for _ in range(n_files):
        members, use = pick(rng, saved)
        what = write_damaged(members, path, rng)
        signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
        try:
            use(path)
            outcomes["worked"] += 1
        except ms.MolarError:
            outcomes["refused"] += 1
        except (Exception, TooSlow) as error:
            outcomes["failed"] += 1
            last = traceback.extract_tb(error.__traceback__)[-1]
            print(f"{what}: {error!r:.100} in {Path(last.filename).name}:{last.lineno}")
        signal.setitimer(signal.ITIMER_PROF, 0)
    print(json.dumps(outcomes))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        main(int(sys.argv[1]), int(sys.argv[2]), Path(folder) / "damaged.molar")
