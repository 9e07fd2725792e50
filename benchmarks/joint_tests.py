"""How often joint tests and anova reject a true null, and how often effects' intervals cover.

python benchmarks/joint_tests.py [--replications 400] [--families linear] [--groups 6 12 40]

The model is y ~ x + f + arm + x:arm. The factor f has four levels within every group, and arm is
a property of groups. Only x has an effect on average. Levels always vary; the other coefficients
vary by `spread` of a group's standard errors, those of f with correlations. Groups differ in size.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import molarstats as ms

ROWS = {"linear": 24, "logistic": 80}
SLOPE, LEVEL_SD = 0.5, 0.7
LARGE, SMALL = "y ~ x * arm + f", "y ~ x"


def draw(family: str, n_groups: int, spread: float, seed: int) -> tuple[pd.DataFrame, dict]:
    """The rows, and the true values of what is estimated."""
    generator = np.random.default_rng([seed, n_groups, int(spread), ROWS[family]])
    groups = np.repeat(np.arange(n_groups), generator.integers(4, 13, n_groups) * ROWS[family] // 8)
    x, f = generator.standard_normal(len(groups)), np.arange(len(groups)) % 4
    error = (1 if family == "linear" else 2.2) / np.sqrt(ROWS[family])
    level, slope = generator.standard_normal((2, n_groups)) * [[LEVEL_SD], [spread * error]]
    cells = generator.standard_normal((n_groups, 4)) * 2 * spread * error
    cells -= cells.mean(axis=1, keepdims=True)
    base = level[groups] + (SLOPE + slope[groups]) * x
    mean = (lambda values: values) if family == "linear" else special.expit
    expected = mean(base + cells[groups, f])
    if family == "linear":
        y, by_row = expected + generator.standard_normal(len(x)), SLOPE + slope[groups]
    else:
        y = generator.binomial(1, expected)
        by_row = (SLOPE + slope[groups]) * expected * (1 - expected)
    truth = {
        "slope": by_row.mean(),
        "contrast": np.mean(mean(base + cells[groups, 1]) - mean(base + cells[groups, 0])),
        "by group": np.bincount(groups, by_row) / np.bincount(groups),
        "means": mean(SLOPE * x.mean()),
    }
    rows = {"g": groups, "x": x, "f": np.array(list("abcd"))[f], "arm": groups % 2, "y": y}
    return pd.DataFrame(rows), truth


def one_run(family: str, n_groups: int, spread: float, seed: int) -> dict[str, float]:
    rows, truth = draw(family, n_groups, spread, seed)
    kind = None if family == "linear" else sm.families.Binomial()
    small, large = (ms.glm(formula, rows, "g", kind).fit() for formula in (SMALL, LARGE))
    table, effects = ms.anova(small, large), large.get_margeff()
    ratio = stats.chi2.sf(2 * table.llf.diff().iloc[1], table.df_constraint.iloc[1])

    def covers(found: pd.DataFrame, value: float) -> float:
        return float(np.mean((found.lower <= value) & (value <= found.upper)))

    return {
        "f": large.wald_test("f").pvalue < 0.05,
        "arm terms": large.wald_test(["arm", "x:arm"]).pvalue < 0.05,
        "anova": table.pvalue.iloc[1] < 0.05,
        "plain ratio": ratio < 0.05,
        "slope": covers(effects.loc["x"], truth["slope"]),
        "contrast": covers(effects.loc["f[T.b]"], truth["contrast"]),
        "arm": covers(effects.loc["arm"], 0.0),
        "by group": covers(large.get_margeff(by_group=True, variables="x"), truth["by group"]),
        "means": covers(large.marginal_means("f"), truth["means"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--families", nargs="+", default=list(ROWS))
    parser.add_argument("--groups", nargs="+", type=int, default=[6, 12, 40])
    parser.add_argument("--spreads", nargs="+", type=int, default=[0, 1, 3])
    options = parser.parse_args()
    warnings.simplefilter("ignore", ms.MolarWarning)
    seeds = range(options.first_seed, options.first_seed + options.replications)
    print("Percent of runs that reject (the first four columns) or cover (the others)")
    cases = itertools.product(options.families, options.groups, options.spreads)
    table = {case: pd.DataFrame([one_run(*case, seed) for seed in seeds]).mean() for case in cases}
    table = 100 * pd.DataFrame(table).T.rename_axis(["family", "groups", "spread"])
    print(table.round(1).to_string())


if __name__ == "__main__":
    main()
