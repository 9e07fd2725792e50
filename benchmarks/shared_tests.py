"""How often tests of shared coefficients reject a true null, and how large their errors are.

python benchmarks/shared_tests.py [--replications 1000] [--methods molar adaptive]

The model is y ~ time * arm, with no effect of either. Errors are over those of `mixed` with
correlated slopes, which are lme4's. In the linear family `unequal`, noise differs by group.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import molarstats as ms

TERMS = ["time", "arm", "time:arm"]
ROWS = {"linear": 10, "logistic": 50, "unequal": 4}


def draw(family: str, n_groups: int, spread: float, seed: int) -> ms.MOLAR:
    """Levels vary at time 0, and slopes independently by `spread` of their standard errors."""
    generator = np.random.default_rng([seed, n_groups, int(spread)])
    groups = np.repeat(np.arange(n_groups), ROWS[family])
    visits = np.linspace(-1, 2, ROWS[family]) if family == "logistic" else np.arange(ROWS[family])
    time, arm = np.tile(visits, n_groups), groups % 2
    error = (2.2 if family == "logistic" else 1) / np.sqrt(np.sum((visits - visits.mean()) ** 2))
    level, slope = generator.standard_normal((2, n_groups))[:, groups]
    exog = pd.DataFrame({"Intercept": 1.0, "time": time, "arm": arm, "time:arm": time * arm})
    if family != "logistic":
        noise = generator.standard_normal(len(groups))
        if family == "unequal":
            noise *= generator.lognormal(0, 0.7, n_groups)[groups]
        return ms.MOLAR(level + spread * error * slope * time + noise, exog, groups)
    mean = expit(0.7 * level + spread * error * slope * time)
    return ms.MOLAR(generator.binomial(1, mean), exog, groups, sm.families.Binomial())


def study(family: str, n_groups: int, spread: float, options: argparse.Namespace) -> pd.Series:
    records = []
    for seed in range(options.first_seed, options.first_seed + options.replications):
        model, record = draw(family, n_groups, spread, seed), {}
        is_compared = len(records) < options.replications // 5
        peer = model.fit("mixed", variation="full").shared_bse[TERMS] if is_compared else np.nan
        for method in options.methods:
            result = model.fit(method, cov_type=options.cov_type)
            table = result.shared_table().loc[TERMS]
            record |= {(method, term): 100.0 * (p < 0.05) for term, p in table.pvalue.items()}
            record[method, "errors"] = (table.std_error / peer).mean()
            record[method, "unconverged"] = 100.0 * (not result.converged)
        records.append(record)
    return pd.DataFrame(records).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--methods", nargs="+", default=["molar", "adaptive"])
    parser.add_argument("--families", nargs="+", default=list(ROWS))
    parser.add_argument("--groups", nargs="+", type=int, default=[10, 40])
    parser.add_argument("--spreads", nargs="+", type=float, default=[0, 1, 5])
    parser.add_argument("--cov-type", default="nonrobust")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ms.MolarWarning)
    cases = itertools.product(options.families, options.groups, options.spreads)
    table = pd.DataFrame({case: study(*case, options) for case in cases}).T
    table.columns = pd.MultiIndex.from_tuples(table.columns)
    print(table.rename_axis(["family", "groups", "spread"]).round(2).to_string())


if __name__ == "__main__":
    main()
