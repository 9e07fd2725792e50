"""CPU seconds on one thread from a shuffled frame to estimates and errors, beside mixed models.

Every coefficient varies normally, and the peers fit correlated slopes. Our errors are those of the
shared coefficients and of every cell; the peers give the first alone.

python benchmarks/mixed_speed.py [--repeats 5] [--cases 0 1] [--peers glmm lme4] [--patience 60]
"""

import os

for variable in ("OMP", "OPENBLAS", "MKL", "RAYON"):
    os.environ[f"{variable}_NUM_THREADS"] = "1"

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from mixed_models import lme4
from scipy.special import expit

import molarstats as ms

FAMILIES = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}
METHODS = ("molar", "mixed", "adaptive")
SECONDS_WORTH_REPEATING = 3.0


@dataclass(frozen=True)
class Case:
    family: str
    n_groups: int
    n_rows: int
    n_terms: int

    def __str__(self) -> str:
        return f"{self.family} {self.n_groups:,} x {self.n_rows:,} x {self.n_terms}"

    @property
    def columns(self) -> list[str]:
        return [f"x{k}" for k in range(1, self.n_terms)]

    @property
    def formula(self) -> str:
        return "y ~ " + " + ".join(self.columns)


CASES = [
    Case("gaussian", 18, 10, 2),
    Case("gaussian", 20_000, 6, 3),
    Case("gaussian", 5000, 100, 8),
    Case("gaussian", 50, 5000, 16),
    Case("binomial", 2000, 30, 3),
    Case("binomial", 200, 1000, 7),
    Case("poisson", 2000, 20, 3),
]


def make_data(case: Case, seed: int = 0) -> pd.DataFrame:
    generator = np.random.default_rng(seed)
    groups = generator.permutation(np.repeat(np.arange(case.n_groups), case.n_rows))
    params = generator.normal(0, 0.3, (case.n_groups, case.n_terms))
    params += generator.normal(0, 0.4, case.n_terms)
    exog = generator.standard_normal((len(groups), case.n_terms - 1))
    linear = params[groups, 0] + np.einsum("ij,ij->i", exog, params[groups, 1:])
    if case.family == "gaussian":
        endog = linear + generator.standard_normal(len(groups))
    elif case.family == "binomial":
        endog = generator.binomial(1, expit(linear))
    else:
        endog = generator.poisson(np.exp(linear))
    return pd.DataFrame(exog, columns=case.columns).assign(y=endog.astype(float), group=groups)


def fitted(case: Case, data: pd.DataFrame, method: Any) -> ms.MOLARResults:
    if case.family == "gaussian":
        return ms.ols(case.formula, data, "group").fit(method)
    return ms.glm(case.formula, data, "group", FAMILIES[case.family]()).fit(method)


def with_molarstats(case: Case, data: pd.DataFrame, method: Any) -> Any:
    result = fitted(case, data, method)
    return result.params, result.shared_bse, result.bse


def with_glmm(case: Case, data: pd.DataFrame) -> Any:
    import glmm

    formula = f"{case.formula} + (1 + {' + '.join(case.columns)} | group)"
    return glmm.fit(data, formula, case.family).se


def with_mixedlm_rs(case: Case, data: pd.DataFrame) -> Any:
    import mixedlm_rs

    slopes = "~" + " + ".join(case.columns)
    return mixedlm_rs.mixedlm(case.formula, data, groups="group", re_formula=slopes).fit().bse_fe


def with_gpboost(case: Case, data: pd.DataFrame) -> Any:
    """GPBoost has no correlated slopes, so it gets the easier model."""
    import gpboost

    columns = data[case.columns].to_numpy()
    model = gpboost.GPModel(
        likelihood={"binomial": "bernoulli_logit"}.get(case.family, case.family),
        group_data=data["group"].to_numpy(),
        group_rand_coef_data=columns,
        ind_effect_group_rand_coef=[1] * len(case.columns),
        num_parallel_threads=1,
    )
    model.fit(data["y"].to_numpy(), sm.add_constant(columns))
    return model.get_coef(std_err=True)


def lme4_seconds(case: Case, data: pd.DataFrame) -> float:
    """By R's own clock, without starting R or reading the rows."""
    columns, every = data[case.columns].to_numpy(), np.ones(len(data), dtype=bool)
    endog, groups = data["y"].to_numpy(), data["group"].to_numpy()
    return lme4(endog, columns, groups, every, case.family, variation="full")[1]


def seconds(calls: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """The best of a few runs of each. They take turns, so that a busy spell slows all alike."""
    best = dict.fromkeys(calls, np.inf)
    for _ in range(repeats):
        for name, call in calls.items():
            if not SECONDS_WORTH_REPEATING < best[name] < np.inf:
                start = time.process_time()
                call()
                best[name] = min(best[name], time.process_time() - start)
    return best


def _slow_seconds(name: str, case: Case, answer: Any) -> None:
    os.setpgrp()
    data = make_data(case)
    if name == "lme4":
        answer.put(lme4_seconds(case, data))
    else:
        answer.put(seconds({name: partial(with_gpboost, case, data)}, 2)[name])


def slow_seconds(name: str, case: Case, patience: float) -> float:
    """In a process of its own; infinite if the peer has not finished after `patience` seconds."""
    answer: Any = multiprocessing.Queue()
    worker = multiprocessing.Process(target=_slow_seconds, args=(name, case, answer))
    worker.start()
    worker.join(patience)
    if worker.is_alive():
        os.killpg(worker.pid or 0, 9)
        return np.inf
    return np.nan if answer.empty() else float(answer.get())


def measure(case: Case, peers: list[str], repeats: int, patience: float) -> dict[str, float]:
    data = make_data(case)
    calls = {name: partial(with_molarstats, case, data, name) for name in METHODS}
    if "glmm" in peers:
        calls["glmm"] = partial(with_glmm, case, data)
    if "mixedlm-rs" in peers and case.family == "gaussian":
        calls["mixedlm-rs"] = partial(with_mixedlm_rs, case, data)
    times = seconds(calls, repeats * (10 if len(data) < 1000 else 1))
    times |= {
        name: slow_seconds(name, case, patience) for name in ("lme4", "GPBoost") if name in peers
    }
    fastest = np.nanmin([times.get(name, np.nan) for name in peers])
    return times | {f"{name} / peer": times[name] / fastest for name in METHODS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)))
    parser.add_argument("--peers", nargs="+", default=["glmm", "mixedlm-rs", "lme4", "GPBoost"])
    parser.add_argument("--patience", type=float, default=60.0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = {
        str(CASES[n]): measure(CASES[n], options.peers, options.repeats, options.patience)
        for n in options.cases
    }
    print(pd.DataFrame(rows).T.to_string(na_rep="", float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
