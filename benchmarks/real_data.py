"""Held-out loss on real grouped data, over that of the best in hindsight of three lme4 models.

python benchmarks/real_data.py [--pisa pisa2003.csv.gz] [--splits 3] [--cache FOLDER]
"""

import argparse
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from mixed_models import lme4
from problems import PROBLEMS, Problem

import molarstats as ms

VARIATIONS = ("level", "diagonal", "full")
MOST_CORRELATED = 10  # slopes; lme4 takes hours on more
FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


def fit_and_predict(
    problem: Problem, data: pd.DataFrame, train: np.ndarray, method: str
) -> tuple[np.ndarray, bool]:
    """Every row's linear predictor, and whether the fit converged."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MolarWarning)
        model = ms.glm(problem.formula, data[train], problem.groups, FAMILIES[problem.family])
        result = model.fit(method)
        converged = result.optimizer is None or result.optimizer["converged"]
        return result.predict(data, which="linear").to_numpy(), converged


def run(problem: Problem, options: argparse.Namespace) -> pd.Series:
    data, endog, columns = problem.read(options.pisa)
    groups, family = data[problem.groups].to_numpy(), FAMILIES[problem.family]
    losses, unconverged = [], 0
    for seed in range(options.splits):
        train, predictors = problem.training_rows(len(data), seed), {}
        for method in options.methods:
            predictors[method], converged = fit_and_predict(problem, data, train, method)
            unconverged += not converged
        for variation in VARIATIONS[: 2 + (columns.shape[1] <= MOST_CORRELATED)]:
            try:
                predictors[variation] = lme4(
                    endog, columns, groups, train, problem.family, True, options.cache, variation
                )[0]
            except subprocess.CalledProcessError:
                predictors[variation] = np.full(len(data), np.nan)
        with np.errstate(all="ignore"):
            means = {name: family.link.inverse(found[~train]) for name, found in predictors.items()}
            losses.append({k: family.deviance(endog[~train], mean) for k, mean in means.items()})
    mean = pd.DataFrame(losses).mean(skipna=False)
    rows = train.sum() / len(np.unique(groups[train]))
    return pd.Series({"rows": rows, **mean / mean.filter(VARIATIONS).min(), "failed": unconverged})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pisa", type=Path, help="the PISA 2003 student file, as CSV")
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--cache", type=Path, help="keep lme4's answers here")
    parser.add_argument(
        "--methods", nargs="+", default=["pooled", "individual", "mixed", "molar", "adaptive"]
    )
    options = parser.parse_args()
    found = {p.title: run(p, options) for p in PROBLEMS if p.package or options.pisa}
    table = pd.DataFrame(found).T[["rows", *options.methods, *VARIATIONS, "failed"]]
    ratios = table.drop(columns=["rows", "failed"])
    table.loc["geometric mean"] = np.exp(np.log(ratios).mean())
    table.loc["worst"] = ratios.max()
    print(f"{(table.rows < 15).sum()} of {len(found)} have under 15 rows a group")
    print(table.to_string(na_rep="", float_format=_short))


def _short(value: float) -> str:
    return f"{value:.3f}" if value < 1e3 else f"{value:.0e}"


if __name__ == "__main__":
    main()
