"""How time and peak memory grow with ten times the rows, or ten times the groups.

python benchmarks/scaling.py
"""

import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from speed import Case, make_data, molarstats, seconds

STEPS = [
    (Case(50, 10_000, 20), "n_rows"),
    (Case(10_000, 50, 8), "n_groups"),
    (Case(200, 1000, 8, logit=True), "n_rows"),
    (Case(2000, 200, 8, logit=True), "n_groups"),
    (Case(1000, 200, 10, unequal=True), "n_rows"),
    (Case(3, 5000, 300), "n_groups"),
    (Case(10_000, 12, 8), "n_groups"),
]


def peak_bytes(call: Callable[[], Any]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    warnings.simplefilter("ignore")
    rows = {}
    for case, grown in STEPS:
        larger = replace(case, **{grown: 10 * getattr(case, grown)})
        made = {"small": (case, *make_data(case)), "large": (larger, *make_data(larger))}
        n_rows, n_terms = len(made["large"][2]), larger.n_terms
        design_and_information = 8.0 * n_terms * (n_rows + larger.n_groups * n_terms)
        for method in ("hard", "molar"):
            calls = {size: partial(molarstats, *given, method) for size, given in made.items()}
            taken = seconds(calls, repeats=5)
            peak = {size: peak_bytes(call) for size, call in calls.items()}
            rows[str(larger), grown, method] = {
                "seconds": taken["large"],
                "time growth": taken["large"] / taken["small"],
                "memory growth": peak["large"] / peak["small"],
                "peak / (design + information)": peak["large"] / design_and_information,
            }
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    main()
