"""Time from a shuffled frame and a formula to coefficients, beside peers that fit groups apart.

python benchmarks/speed.py [--repeats 7] [--cases 0 1 2] [--no-slow-peers]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
import polars as pl
import polars_ols
import statsmodels.api as sm
import statsmodels.formula.api as smf
from glum import GeneralizedLinearRegressor
from scipy.special import expit

import molarstats as ms

SECONDS_WORTH_REPEATING = 5.0
SECONDS_FOR_THREADS_TO_SETTLE = 0.2


@dataclass(frozen=True)
class Case:
    n_groups: int
    n_rows: int
    n_terms: int
    logit: bool = False
    unequal: bool = False
    n_factors: int = 0

    def __str__(self) -> str:
        kind = ", unequal" * self.unequal + f", {self.n_factors} factors" * (self.n_factors > 0)
        family = "logit" if self.logit else "OLS"
        return f"{family} {self.n_groups:,} x {self.n_rows:,} x {self.n_terms}{kind}"


CASES = [
    Case(30, 5000, 300),
    Case(50, 20_000, 20),
    Case(5000, 100, 8),
    Case(200, 2000, 20, logit=True),
    Case(2000, 300, 8, logit=True),
    Case(1000, 500, 10, unequal=True),
    Case(200, 2000, 3, n_factors=6),
]


def make_data(case: Case) -> tuple[str, pd.DataFrame]:
    """The terms include the intercept; each factor adds seven more."""
    generator = np.random.default_rng(0)
    sizes = np.full(case.n_groups, case.n_rows)
    if case.unequal:
        shares = generator.lognormal(0, 2, case.n_groups)
        sizes = np.maximum(shares / shares.mean() * case.n_rows, 2 * case.n_terms).astype(int)
    groups = generator.permutation(np.repeat(np.arange(case.n_groups), sizes))
    sparsity = max(case.n_terms // 15, 1)
    params = ms.simulate.coefficients(case.n_groups, case.n_terms, sparsity, seed=generator)[1]
    columns, mean = {}, params[groups, 0]
    for k in range(1, case.n_terms):
        columns[f"x{k}"] = generator.standard_normal(len(groups))
        mean += columns[f"x{k}"] * params[groups, k]
    for k in range(case.n_factors):
        codes = generator.integers(8, size=len(groups))
        columns[f"f{k}"] = np.array(list("abcdefgh"), dtype=object)[codes]
        mean += 0.1 * codes
    if case.logit:
        endog = 1.0 * (generator.random(len(mean)) < expit(mean))
    else:
        endog = mean + 0.1 * generator.standard_normal(len(mean))
    return "y ~ " + " + ".join(columns), pd.DataFrame(columns | {"y": endog, "group": groups})


def molarstats(case: Case, formula: str, data: pd.DataFrame, method: Any) -> Any:
    if case.logit:
        return ms.glm(formula, data, "group", sm.families.Binomial()).fit(method).params
    return ms.ols(formula, data, "group").fit(method).params


def arrays_by_group(formula: str, data: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray]]:
    endog, exog = map(np.asarray, patsy.dmatrices(formula, data))
    return [(endog[rows, 0], exog[rows]) for rows in data.groupby("group").indices.values()]


def formula_loop(case: Case, formula: str, data: pd.DataFrame) -> Any:
    model = partial(smf.glm, family=sm.families.Binomial()) if case.logit else smf.ols
    return [model(formula, rows).fit().params for _, rows in data.groupby("group")]


def array_loop(case: Case, formula: str, data: pd.DataFrame) -> Any:
    model = partial(sm.GLM, family=sm.families.Binomial()) if case.logit else sm.OLS
    return [model(*pair).fit().params for pair in arrays_by_group(formula, data)]


def glum_loop(case: Case, formula: str, data: pd.DataFrame) -> Any:
    model = partial(GeneralizedLinearRegressor, family="binomial", alpha=0)
    endog, exog = data["y"].to_numpy(), data.drop(columns=["y", "group"]).to_numpy()
    return [model().fit(exog[r], endog[r]).coef_ for r in data.groupby("group").indices.values()]


def with_polars_ols(case: Case, formula: str, data: pd.DataFrame) -> Any:
    frame = pl.from_pandas(data)
    if case.n_factors:
        frame = frame.to_dummies([f"f{k}" for k in range(case.n_factors)], drop_first=True)
        frame = frame.cast({pl.UInt8: pl.Float64})
    features = [pl.col(name) for name in frame.columns if name not in ("y", "group")]
    fit = polars_ols.compute_least_squares(
        pl.col("y"), *features, add_intercept=True, mode="coefficients"
    )
    return frame.group_by("group").agg(fit)


def with_pyfixest(case: Case, formula: str, data: pd.DataFrame) -> Any:
    import pyfixest

    fit = partial(pyfixest.feglm, family="logit") if case.logit else pyfixest.feols
    return fit(formula, data, split="group", vcov="iid", copy_data=False, lean=True).coef()


def seconds(calls: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """The best of a few runs of each, or one run if it is slow. NaN if a peer fails on this case.

    The calls take turns, so that a busy spell on the machine slows them all alike.
    """
    best, pending = dict.fromkeys(calls, np.inf), dict(calls)
    for _ in range(repeats):
        for name, call in list(pending.items()):
            time.sleep(SECONDS_FOR_THREADS_TO_SETTLE)
            start = time.perf_counter()
            try:
                call()
                best[name] = min(best[name], time.perf_counter() - start)
            except (RecursionError, MemoryError, pl.exceptions.PolarsError) as error:
                print(f"  {type(error).__name__}: {str(error)[:80]}")
                best[name] = np.nan
            if not best[name] <= SECONDS_WORTH_REPEATING:
                del pending[name]
    return best


def measure(case: Case, repeats: int, slow_peers: bool) -> dict[str, float]:
    formula, data = make_data(case)
    peers = {"array loop": array_loop}
    peers |= {"glum loop": glum_loop} if case.logit else {"polars-ols": with_polars_ols}
    if slow_peers:
        peers |= {"formula loop": formula_loop, "pyfixest": with_pyfixest}
    calls = {name: partial(molarstats, case, formula, data, name) for name in ("hard", "molar")}
    calls |= {name: partial(peer, case, formula, data) for name, peer in peers.items()}
    times = seconds(calls, repeats)
    fastest = np.nanmin([times[name] for name in peers])
    ratios = {"peer / hard": fastest / times["hard"], "peer / molar": fastest / times["molar"]}
    return times | ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)))
    parser.add_argument("--no-slow-peers", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = {
        str(CASES[n]): measure(CASES[n], options.repeats, not options.no_slow_peers)
        for n in options.cases
    }
    print(pd.DataFrame(rows).T.round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
