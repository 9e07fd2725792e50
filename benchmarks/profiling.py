"""Coverage of the intervals for levels, ranks, standardised rates and new observations.

With --tests, the size of the tests of levels, in the same designs with equal levels. With --scale,
the CPU time of each call on many groups, as a ratio to that of the fit.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from matplotlib import pyplot
from scipy import special, stats

import molarstats as ms

# The family, the number of groups, their least and greatest size, and what else is not usual.
SCENARIOS = {
    "linear": ("linear", 30, (5, 60), {}),
    "linear, 8 groups": ("linear", 8, (10, 60), {"spread": 0.2}),
    "linear, 2 to 4 rows": ("linear", 150, (2, 4), {}),
    "linear, slopes vary": ("linear", 30, (10, 60), {"slopes": 0.3}),
    "linear, heavy tails": ("linear", 40, (5, 60), {"tails": True}),
    "linear, survey": ("linear", 20, (100, 300), {"clusters": 0.6, "spread": 0.3}),
    "logistic": ("binary", 40, (20, 300), {}),
    "logistic, nearly equal": ("binary", 30, (20, 200), {"spread": 0.15}),
    "logistic, rare": ("binary", 60, (20, 300), {"middle": -3.5}),
    "proportions": ("trials", 30, (3, 20), {"slopes": 0.15}),
    "Poisson": ("Poisson", 30, (5, 60), {"middle": 1.5, "slopes": 0.1}),
    "negative binomial": ("alpha", 30, (5, 60), {"middle": 2.0}),
}
FORMULA = "y ~ x + z"


def draw(
    rng, kind, n_groups, sizes, spread=0.5, slopes=0.0, middle=-1.0, tails=False, clusters=0.0
):
    """A model, each group's level and rate, and its rows with a second, new response."""
    g = np.repeat(np.arange(n_groups), rng.integers(sizes[0], sizes[1] + 1, n_groups))
    x = rng.normal(size=len(g)) + 0.5 * rng.normal(size=n_groups)[g]  # the mix of cases differs
    rows = pd.DataFrame({"g": g, "x": x, "z": 1.0 * (rng.random(len(g)) < 0.4)})
    rows["n"] = rng.integers(5, 60, len(g)) if kind == "trials" else 1
    rows["school"] = g * len(g) + np.arange(len(g)) // 10
    shocks = rng.standard_t(3, n_groups) / np.sqrt(3) if tails else rng.normal(size=n_groups)
    levels = middle + spread * shocks
    coefficients = [0.5, 0.3] + slopes * rng.normal(size=(n_groups, 2))
    columns = rows[["x", "z"]].to_numpy() - np.average(rows[["x", "z"]], 0, rows["n"])
    inverse = {"linear": np.asarray, "binary": special.expit, "trials": special.expit}.get(
        kind, np.exp
    )
    mean = inverse(levels[g] + (coefficients[g] * columns).sum(axis=1))
    school = pd.factorize(rows["school"])[0]
    for name in ("y", "new"):
        if kind == "linear":
            rows[name] = rng.normal(mean) + clusters * rng.normal(size=len(g))[school]
        elif kind in ("binary", "trials"):
            rows[name] = rng.binomial(rows["n"], mean) / rows["n"]
        else:
            rows[name] = rng.poisson(mean * (rng.gamma(2, 0.5, len(g)) if kind == "alpha" else 1))
    if kind == "linear":
        model = ms.ols(
            FORMULA, rows, "g", survey=ms.Survey(clusters="school") if clusters else None
        )
    elif kind == "alpha":
        model = ms.negativebinomial(FORMULA, rows, "g")
    else:
        family = sm.families.Poisson() if kind == "Poisson" else sm.families.Binomial()
        model = ms.glm(FORMULA, rows, "g", family, var_weights="n" if kind == "trials" else None)

    def rates():
        return np.average(inverse(levels[:, None] + coefficients @ columns.T), 1, rows["n"])

    return model, levels, rates, rows


def within(truth, lower, upper):
    return np.mean((np.asarray(lower) <= truth) & (truth <= np.asarray(upper)))


def replicate(seed, kind, n_groups, sizes, more):
    rng = np.random.default_rng(seed)
    model, levels, rates, rows = draw(rng, kind, n_groups, sizes, **more)
    result = model.fit()
    table, standardized = result.level_table(), result.standardized_rates()
    new = result.get_prediction().conf_int(obs=True)
    return {
        "level": within(levels, table["lower"], table["upper"]),
        "rank": within(stats.rankdata(levels), table["rank_lower"], table["rank_upper"]),
        "rate": within(rates(), standardized["lower"], standardized["upper"]),
        "new": within(rows["new"].to_numpy(), new["lower"], new["upper"]),
        "rank width": (table["rank_upper"] - table["rank_lower"] + 1).mean() / n_groups,
    }


def rejections(seed, kind, n_groups, sizes, more):
    rng = np.random.default_rng(seed)
    null = draw(rng, kind, n_groups, sizes, **more | {"spread": 0.0})[0].fit()
    return {
        "Q size": null.heterogeneity_test().loc["level", "pvalue"] < 0.05,
        "group size": (null.deviation_test().xs("level", level="term")["pvalue"] < 0.05).mean(),
    }


def scale(n_groups):
    model, levels, *_ = draw(np.random.default_rng(0), "binary", n_groups, (5, 15))
    start = time.process_time()
    result = model.fit()
    seconds = {"fit": time.process_time() - start}
    for name in (
        "summary", "level_table", "heterogeneity_test", "deviation_test", "standardized_rates",
        "plot_levels", "plot_funnel",
    ):  # fmt: skip
        start = time.process_time()
        getattr(result, name)()
        seconds[name] = time.process_time() - start
    pyplot.close("all")
    table = result.level_table()
    covered = within(stats.rankdata(levels), table["rank_lower"], table["rank_upper"])
    print(f"{n_groups:,} groups; ranks cover {covered:.3f}")
    print(pd.DataFrame({"seconds": seconds}).eval(f"ratio = seconds / {seconds['fit']}").round(2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--only", default="", help="part of a scenario's name")
    parser.add_argument("--tests", action="store_true")
    parser.add_argument("--scale", type=int, metavar="GROUPS")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ms.MolarWarning)
    if options.scale:
        return scale(options.scale)
    run = rejections if options.tests else replicate
    means = {
        name: pd.DataFrame(run(seed, *case) for seed in range(options.replications)).mean()
        for name, case in SCENARIOS.items()
        if options.only in name
    }
    return print(pd.DataFrame(means).T.round(3).to_string())


if __name__ == "__main__":
    main()
