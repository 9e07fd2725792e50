"""The size and power of `check` and of the summary's note, `get_influence`, and `pairwise`.

python benchmarks/checks.py [size|crossed|power|note|influence|pairs] [runs]
"""

import itertools
import sys
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import signal, special

import molarstats as ms
from molarstats.results.postestimation.checks import serial_note

FAMILIES = {
    "linear": None,
    "poisson": sm.families.Poisson(),
    "binary": sm.families.Binomial(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
METHODS = ("mixed", "molar", "adaptive")


def make(
    seed, kind="linear", groups=40, rows=10, slopes=0.3, level=0.5, fault="", order="", more=""
):
    """Groups of `rows` on average, whose levels have sd 0.6, with a `fault` if one is named.

    `more` adds a "nested" or a "crossed" grouping, or "ar1" residuals.
    """
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), rng.integers(rows // 2, rows + rows // 2 + 1, groups))
    n = len(g)
    between, effect, slope, size = rng.normal(size=(4, groups))[:, g]
    x = rng.normal(size=n) + 0.5 * between
    if order == "sorted":
        x = x[np.lexsort((x, g))]
    if order == "alternating":
        x = (-1.0) ** np.arange(n)
    eta = level + 0.6 * effect + (0.4 + slopes * slope) * x + 0.3 * (g % 2)
    eta += 0.7 * between * (fault == "between_within")
    noise = rng.standard_t(3, n) if fault == "tails" else rng.normal(size=n)
    t = np.arange(n)
    other = {"nested": 3 * g + rng.integers(0, 3, n), "crossed": rng.integers(0, 15, n)}.get(
        more, g
    )
    if order == "items":
        other = t - np.searchsorted(g, g)
    eta += 0.5 * rng.normal(size=other.max() + 1)[other] * (other is not g)
    if fault == "serial" or more == "ar1":
        noise = signal.lfilter([0.75**0.5], [1, -0.5], noise)
        eta += noise * (kind != "linear")
    if kind == "linear":
        y = eta + noise * np.exp(0.5 * size * (fault == "unequal noise"))
    elif kind == "poisson":
        y = rng.poisson(np.exp(eta) * (rng.gamma(3, 1 / 3, n) if fault == "dispersion" else 1))
        y *= rng.random(n) >= 0.15 * (fault == "zeros")
    elif kind == "gamma":
        y = np.exp(eta) * rng.gamma(4, 1 / 4, n)
    else:
        y = (rng.random(n) < special.expit(eta)).astype(int)
    data = pd.DataFrame({"g": g, "x": x, "arm": g % 2, "y": y})
    return data.assign(**{more: t if more == "ar1" else other}) if more else data


def fit(data, kind, method):
    bars = "".join(f" + (1 | {name})" for name in ("nested", "crossed") if name in data)
    formula = "y ~ x + arm" + " + (x | g)" * bool(bars) + bars
    if kind == "linear":
        return ms.ols(formula, data, "g", ar1="ar1" if "ar1" in data else None).fit(method)
    return ms.glm(formula, data, "g", FAMILIES[kind]).fit(method)


def rejections(designs, runs):
    """The share of p-values below 0.05. The three methods take turns."""
    table = {}
    for name, design in designs.items():
        kind = design.get("kind", "linear")
        found = [
            fit(make(seed, **design), kind, METHODS[seed % 3]).check(seed + runs).pvalue
            for seed in range(runs)
        ]
        table[name] = (pd.DataFrame(found) < 0.05).mean()
    return pd.DataFrame(table).T


def size(runs):
    designs = {
        "linear, 40 x 10": {},
        "linear, 100 x 4, sorted": {"groups": 100, "rows": 4, "order": "sorted"},
        "linear, 10 x 20": {"groups": 10, "rows": 20, "slopes": 0},
        "poisson, 40 x 10": {"kind": "poisson"},
        "poisson, 100 x 4, rare": {"kind": "poisson", "groups": 100, "rows": 4, "level": -1},
        "binary, 40 x 10": {"kind": "binary", "slopes": 0},
        "gamma, 40 x 10": {"kind": "gamma"},
        "linear, nested": {"more": "nested"},
        "linear, ar1": {"more": "ar1"},
    }
    return rejections(designs, runs)


def crossed(runs):
    designs = {
        "linear, crossed": {"more": "crossed"},
        "linear, items in one order": {"more": "crossed", "order": "items"},
        "poisson, crossed": {"kind": "poisson", "more": "crossed", "slopes": 0},
    }
    return rejections(designs, runs)


def power(runs):
    faults = {
        "linear": ("serial", "tails", "between_within"),
        "poisson": ("dispersion", "zeros", "serial", "between_within"),
    }
    designs = {
        f"{kind}, {fault}": {"kind": kind, "fault": fault, "level": 1}
        for kind in faults
        for fault in faults[kind]
    }
    return rejections(designs, runs)


def note(runs):
    designs = {
        "independent, 60 x 15": {"groups": 60, "rows": 15},
        "independent, 6 x 8": {"groups": 6, "rows": 8},
        "independent, 300 x 3": {"groups": 300, "rows": 3},
        "sorted, 100 x 5": {"groups": 100, "rows": 5, "order": "sorted"},
        "alternating, 200 x 4": {"groups": 200, "rows": 4, "order": "alternating", "slopes": 1},
        "unequal noise, 100 x 5": {"groups": 100, "rows": 5, "fault": "unequal noise"},
        "correlated, 60 x 15": {"groups": 60, "rows": 15, "fault": "serial"},
        "correlated, 100 x 6": {"groups": 100, "rows": 6, "fault": "serial"},
    }
    table = {}
    for name, design in designs.items():
        fits = (fit(make(seed, **design), "linear", METHODS[seed % 3]) for seed in range(runs))
        table[name] = np.mean([serial_note(each._estimation) is not None for each in fits])
    return pd.Series(table)


def influence(runs):
    """Each group's largest error over the terms, in standard errors; and the cost, in fits."""
    found = []
    designs = ["linear ", "poisson ", "binary ", "linear nested", "linear crossed", "linear ar1"]
    for design, method, seed in itertools.product(
        [*designs, "poisson crossed"], METHODS, range(runs)
    ):
        kind, more = design.split(" ")
        data = make(100 + seed, kind, groups=30, rows=20, more=more)
        started = time.process_time()
        result = fit(data, kind, method)
        bse = result.shared_bse
        fitted = time.process_time()
        table = result.get_influence().drop(columns="cooks_d")
        cost = (time.process_time() - fitted) / (fitted - started)
        for group, row in table.iterrows():
            refit = fit(data[data.g != group], kind, method)
            change = (result.shared_params - refit.shared_params) / bse
            error = np.abs(row.to_numpy() - change.to_numpy()).max()
            found.append((design, method, error, error < 0.04, cost))
    table = pd.DataFrame(found, columns=["design", "method", "error", "within", "cost"])
    return table.groupby(["design", "method"]).agg(
        within=("within", "mean"),
        largest=("error", "max"),
        cost=("cost", "median"),
    )


def pairs(runs):
    """How often two arms of whole groups, which do not differ, are found to: by z, and by t."""
    found = []
    for groups, seed in itertools.product((10, 20, 40), range(runs)):
        rng = np.random.default_rng(seed)
        g = np.repeat(np.arange(groups), 10)
        y = rng.poisson(np.exp(rng.normal(0.5, 0.6, groups)[g]))
        data = pd.DataFrame({"g": g, "arm": g % 2, "y": y})
        result = ms.glm("y ~ arm + (1 | g)", data, family=FAMILIES["poisson"]).fit("mixed")
        found.append((groups, result.pairwise("arm").pvalue.iloc[0], result.t_test("arm").pvalue))
    table = pd.DataFrame(found, columns=["groups", "pairwise", "t_test"]).set_index("groups")
    return (table < 0.05).groupby("groups").mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.MolarWarning)
    studies = {size: 180, crossed: 900, power: 30, note: 300, influence: 3, pairs: 600}
    for study, runs in studies.items():
        if sys.argv[1:2] in ([], [study.__name__]):
            print(study(int(sys.argv[2]) if sys.argv[2:] else runs).round(3).to_string(), "\n")
