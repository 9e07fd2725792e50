"""How CPU time and peak memory grow from 20,000 to 200,000 groups, through to the summary.

python benchmarks/many_groups.py
"""

import tracemalloc
import warnings
from functools import partial

import mixed_speed  # first, since it sets the threads
import pandas as pd
from mixed_speed import Case


def summary(case: Case, data: pd.DataFrame, method: str) -> str:
    return str(mixed_speed.fitted(case, data, method).summary())


def main() -> None:
    warnings.simplefilter("ignore")
    cases = {"few": Case("gaussian", 20_000, 6, 3), "many": Case("gaussian", 200_000, 6, 3)}
    made, rows = {size: mixed_speed.make_data(case) for size, case in cases.items()}, {}
    for method in mixed_speed.METHODS:
        calls = {size: partial(summary, case, made[size], method) for size, case in cases.items()}
        seconds, peaks = mixed_speed.seconds(calls, repeats=5), {}
        for size, call in calls.items():
            tracemalloc.start()
            call()
            peaks[size] = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        rows[method] = {
            "seconds": seconds["many"],
            "time growth": seconds["many"] / seconds["few"],
            "peak MB": peaks["many"] / 1e6,
            "memory growth": peaks["many"] / peaks["few"],
        }
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    main()
