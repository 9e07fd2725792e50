# %% [markdown]
# # Larger than memory, and sites that share only estimates
#
# A group's fit needs only a small summary of its rows, and summaries merge. So the rows can stay
# where they are.
#
# Runs at a small size; `--full` writes 20 million rows. Needs the extra `dask`.

# %%
import sys
import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import molarstats as ms

N_FILES, N_ROWS = (100, 200_000) if "--full" in sys.argv else (6, 2000)
FORMULA = "stay ~ age + severity + ward"
HOSPITALS = np.array([f"H{n:02d}" for n in range(12)])


def admissions(seed):
    """One file's worth. Severity matters twice as much in the first hospital."""
    rng = np.random.default_rng(seed)
    hospital, ward = rng.integers(12, size=N_ROWS), rng.choice(["general", "surgical"], N_ROWS)
    age, severity = rng.uniform(20, 90, N_ROWS), rng.gamma(2, 1, N_ROWS)
    stay = (
        0.1 * hospital
        + 0.03 * age
        + severity * np.where(hospital == 0, 2, 1)
        + (ward == "surgical")
    )
    columns = {"hospital": HOSPITALS[hospital], "ward": ward, "age": age, "severity": severity}
    return pd.DataFrame(columns | {"stay": stay + rng.normal(0, 2, N_ROWS)})


# %% [markdown]
# ## Parquet files through Dask
#
# Pass a Dask frame in place of a pandas one. The fit runs on the active scheduler: here threads,
# or a cluster once you have made a `distributed.Client`. Groups may be spread over the files in
# any way. The summary finds the one difference in slope that the data were given: severity in H00.

# %%
with tempfile.TemporaryDirectory() as folder:
    for n in range(N_FILES):
        admissions(n).to_parquet(Path(folder, f"{n}.parquet"))
    spread = ms.ols(FORMULA, dd.read_parquet(folder), groups="hospital").fit()
print(spread.summary())
print(spread.predict(admissions(0).head(3)))

# %% [markdown]
# ## Sites that cannot share rows
#
# Each hospital fits its own model. They agree beforehand on the formula and its reference levels.

# %%
rows = admissions(0)
own_fits = {name: smf.ols(FORMULA, own).fit() for name, own in rows.groupby("hospital")}
fused = ms.from_fits(own_fits)
from_rows = ms.ols(FORMULA, rows, groups="hospital").fit()
print(
    "Largest difference from the fit to rows:",
    (fused.params - from_rows.params).abs().max(axis=None),
)

# %% [markdown]
# A statsmodels result holds its rows, so between institutions send plain tables. They can come
# from any software. With standard errors alone the correlation between estimates is lost.

# %%
params = {name: fit.params for name, fit in own_fits.items()}
covariances = {name: fit.cov_params() for name, fit in own_fits.items()}
nobs = rows["hospital"].value_counts()
print(ms.from_estimates(params, cov=covariances, nobs=nobs, method="adaptive").params.round(3))

# %% [markdown]
# ## A hospital joins later
#
# A saved fit is enough to give a newcomer with few rows a good start.

# %%
with tempfile.TemporaryDirectory() as folder:
    spread.save(Path(folder, "stays.molar"))
    newcomer = admissions(N_FILES).query("hospital == 'H05'").head(15).assign(hospital="new")
    print(ms.load(Path(folder, "stays.molar")).add_group(newcomer).summary(group="new"))
