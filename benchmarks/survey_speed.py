"""Time and memory at PISA's size, against R's survey with mitools, which fits a few countries.

600,000 rows, 80 countries, 20 terms, 80 Fay replicates and 10 plausible values. Times are CPU
seconds; R's leave out reading the file. Needs R with survey and mitools.
"""

import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import molarstats as ms

N_ROWS, N_COUNTRIES, N_TERMS, N_REPLICATES, N_VALUES, N_TIMED = 600_000, 80, 20, 80, 10, 3
TERMS = [f"x{k}" for k in range(1, N_TERMS)]
REPLICATES = [f"rep{r}" for r in range(N_REPLICATES)]
VALUES = [f"pv{k}" for k in range(N_VALUES)]


def make_data():
    rng = np.random.default_rng(0)
    school = np.arange(N_ROWS) // 30
    country = np.arange(N_ROWS) * N_COUNTRIES // N_ROWS
    columns = {"country": country} | {name: rng.normal(size=N_ROWS) for name in TERMS}
    score = 0.5 * rng.normal(size=N_ROWS // 30)[school] + rng.normal(size=N_ROWS)
    for name in TERMS:
        score += columns[name] * rng.normal(0.2, 0.03, N_COUNTRIES)[country]
    columns |= {name: score + 0.3 * rng.normal(size=N_ROWS) for name in VALUES}
    columns["w"] = rng.lognormal(3, 0.5, N_ROWS // 30)[school]
    for name in REPLICATES:
        signs = rng.choice([-1, 1], N_ROWS // 60)[school // 2] * (2 * (school % 2) - 1)
        columns[name] = columns["w"] * (1 + 0.5 * signs)
    return pd.DataFrame(columns)


def fit(data):
    survey = ms.Survey("w", replicates=REPLICATES, method="fay", rho=0.5)
    formula = "math ~ " + " + ".join(TERMS)
    result = ms.ols(formula, data, "country", survey=survey, imputations={"math": VALUES}).fit()
    return result.tidy()


def fit_in_r(data):
    with tempfile.TemporaryDirectory() as folder:
        rows, out = Path(folder, "rows.csv"), Path(folder, "fits.csv")
        data.to_csv(rows, index=False)
        script = Path(__file__).with_name("survey_fit.R")
        subprocess.run(["Rscript", script, "speed", rows, out], check=True)
        return pd.read_csv(out)


if __name__ == "__main__":
    data = make_data()
    start = time.process_time()
    ours = fit(data)
    seconds = time.process_time() - start
    tracemalloc.start()
    fit(data)
    peak, size = tracemalloc.get_traced_memory()[1], data.memory_usage().sum()
    tracemalloc.stop()
    theirs = fit_in_r(data[data["country"] < N_TIMED])
    in_r = theirs["seconds"][0] * N_COUNTRIES / N_TIMED
    gap = np.abs(ours["individual_std_error"][: len(theirs)] / theirs["error"] - 1).max()
    print(f"molarstats {seconds:.1f} s; R {in_r:.0f} s, from {N_TIMED} countries")
    print(f"{in_r / seconds:.0f} times as fast; the errors differ by at most {gap:.0e}")
    print(f"Input {size / 1e6:.0f} MB; with it, the peak is {1 + peak / size:.2f} times that")
