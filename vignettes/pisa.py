# %% [markdown]
# # Mathematics scores in PISA
#
# Students in schools in countries, a survey-weighted regression, and the paper's protocol, on the
# PISA 2003 student file.
#
# The data are the OECD's Programme for International Student Assessment (PISA), in the form
# published by the authors of the R package learningtower. Get them in R with
# `write.csv(learningtower::load_student(2003), "pisa2003.csv")`; the OECD's own files are under
# "PISA data" at oecd.org.
#
# Run `python pisa.py pisa2003.csv`, or set `PATH` below in a notebook. `--full` gives the paper's
# numbers of repeats. Needs the extra `lasso`. Figures go to the folder `output`.

# %%
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV

import molarstats as ms
from molarstats import bandit

PATH = next((name for name in sys.argv[1:] if ".csv" in name), "pisa2003.csv")
FULL = "--full" in sys.argv
REPEATS, SEEDS, ROUNDS = (100, 20, 3000) if FULL else (2, 2, 150)
OUTPUT = Path("output")
if not Path(PATH).exists():
    sys.exit(f"There is no file {PATH}. The top of this vignette says where to get it.")
OUTPUT.mkdir(exist_ok=True)

# %% [markdown]
# ## Schools within countries, and the country that stands out
#
# Countries are the main grouping: each has its own level and slopes. Schools add a random
# intercept. Their numbers start afresh in each country, so a school is `country:school_id`.
# `escs` is the OECD's index of economic, social and cultural status.

# %%
students = pd.read_csv(PATH)
nested = ms.ols("math ~ gender + escs + (1 | country:school_id)", students, "country").fit()
print(nested.summary())
print(nested.outlier_test().query("reject").round(2).to_string())
nested.plot_outliers().savefig(OUTPUT / "pisa_outliers.png")

# %% [markdown]
# Schools within a country differ about as much as countries do: both standard deviations are near
# 48 points. In a typical country, boys score 15 points more than girls of the same school and
# status, and that gap has a standard deviation of 7 between countries. One of the 41 is beyond such
# variation. In Iceland (`ISL`), girls score 17 points more than boys.

# %% [markdown]
# ## The social gradient, by the survey's design
#
# Students are weighted by `stu_wgt`, schools are the clusters, and countries the strata. A country
# counts by its precision, not its population. Schools now have no intercepts, so the slope of
# `escs` includes the differences between them, and is 39 points where it was 21. Iceland's gap
# between girls and boys is again the one outlying cell.

# %%
design = ms.Survey(weights="stu_wgt", clusters="school_id", strata="country")
weighted = ms.ols("math ~ escs + gender", students, "country", survey=design).fit()
print(weighted.summary())
weighted.plot_forest("escs").savefig(OUTPUT / "pisa_gradient.png")

# %% [markdown]
# Ignoring the design moves some slopes, and makes their errors far too small. These are the eight
# countries where the design matters most.

# %%
unweighted = ms.ols("math ~ escs + gender", students, "country").fit("individual")
gradients = pd.DataFrame(
    {
        "unweighted": unweighted.individual_params["escs"],
        "its error": unweighted.individual_bse["escs"],
        "by design": weighted.individual_params["escs"],
        "design error": weighted.individual_bse["escs"],
        "sharing": weighted.params["escs"],
    }
).join(weighted.diagnostics()[["nobs", "design_effect", "effective_size"]])
print(gradients.nlargest(8, "design_effect").round(1).to_string())

# %% [markdown]
# This file has one score for each student and no replicate weights, so these errors leave out the
# test's measurement error and the gain from stratifying schools. The OECD's own files have both.
# From 2015 on, the call for them is:
#
# ```python
# replicates = [f"W_FSTURWT{r}" for r in range(1, 81)]
# design = ms.Survey(weights="W_FSTUWT", replicates=replicates, method="fay", rho=0.5)
# scores = {"math": [f"PV{k}MATH" for k in range(1, 11)]}
# ms.ols("math ~ ESCS + C(ST004D01T)", oecd, "CNT", survey=design, imputations=scores).fit()
# ```
#
# Up to 2012 there are five plausible values, and the replicates are `W_FSTR1` to `W_FSTR80`.

# %% [markdown]
# ## The paper's protocol
#
# From here on rows are unweighted, as in the paper. It used PISA 2012 with about 500 columns, where
# its errors relative to OLS were LASSO 85.7%, Pool 106.1%, RM 81.3% and MOLAR 76.9%. This is a
# different data set with far fewer columns, not a replication.
#
# Keep the 15 largest countries. Give each column with gaps an indicator of them, select columns by
# a lasso with 10-fold cross-validation, and drop any that correlates above 0.6 with an earlier one.

# %%
PREDICTORS = "escs gender mother_educ father_educ computer internet desk room dishwasher book"
students = students.dropna(subset="math")
students = students[students["country"].isin(students["country"].value_counts().index[:15])]
raw = students[PREDICTORS.split()]
columns = pd.get_dummies(raw, drop_first=True).fillna(0).join(raw.isna().add_suffix("_missing"))
columns = columns.loc[:, columns.nunique() > 1].astype(float)
columns = (columns - columns.mean()) / columns.std()
score = (students["math"] - students["math"].mean()) / students["math"].std()

columns = columns.loc[:, LassoCV(cv=10).fit(columns, score).coef_ != 0]
correlation, kept = columns.corr().abs(), []
for name in columns:
    if not (correlation.loc[name, kept] > 0.6).any():
        kept.append(name)
data = columns[kept].set_axis(pd.Index(kept).str.replace(r"\W+", "_", regex=True), axis=1)
formula = "score ~ " + " + ".join(data.columns)
data = data.assign(score=score, country=students["country"])
print(f"{len(data):,} students and {len(kept)} columns")

# %% [markdown]
# ## Are the differences sparse?
#
# Cells more than about six standard errors from the median, as in the paper's first figure.

# %%
everything = ms.ols(formula, data, "country").fit("hard", threshold=3.5)
measured = everything.tidy().query("term != 'Intercept'").dropna(subset="individual")
print(f"{measured['deviates'].mean():.1%} of the countries' own slopes are that far out")
everything.plot_deviations().savefig(OUTPUT / "pisa_deviations.png")

# %% [markdown]
# ## Estimation from 5% of the rows
#
# The truth is each country's OLS on the 90% of test rows. Constants are tuned on the other 5%.
# Errors are summed over the cells that the test rows can estimate.

# %%
GRID = (0.05, 0.35, 0.7, 1.0, 2.0)
CANDIDATES = {
    "OLS": [{"method": "individual"}],
    "LASSO": [{"method": "individual_lasso", "penalty": c} for c in GRID],
    "Pool": [{"method": "pooled"}],
    "RM": [{"method": "trimmed", "penalty": c} for c in GRID],
    "MOLAR (soft)": [{"method": "soft", "threshold": c} for c in GRID],
    "molar": [{"method": "molar"}],
    "adaptive": [{"method": "adaptive"}],
}


def errors(seed):
    part = np.random.default_rng(seed).choice(3, len(data), p=[0.9, 0.05, 0.05])
    test, train, validation = (data[part == n] for n in range(3))
    truth = ms.ols(formula, test, "country").fit("individual").individual_params
    model, found = ms.ols(formula, train, "country"), {}
    for name, candidates in CANDIDATES.items():
        fits = [model.fit(**how) for how in candidates]
        best = min(
            fits, key=lambda fit: ((fit.predict(validation) - validation["score"]) ** 2).sum()
        )
        found[name] = np.nansum((best.params - truth).abs().to_numpy())
    return found


with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Dropped .* term")  # a rare column may miss a small split
    totals = pd.DataFrame(map(errors, range(REPEATS))).sum()
print(
    "l1 error relative to OLS", (totals / totals["OLS"]).map("{:.1%}".format).to_string(), sep="\n"
)

# %% [markdown]
# ## The two-student bandit
#
# Each round, a country is shown two of its students and picks the one it expects to score higher.
# The baselines keep the constants of the paper's simulation.

# %%
policies = {
    "OLS": bandit.OLSBandit,
    "lasso": bandit.LassoBandit,
    "trace norm": bandit.TraceNormBandit,
    "robust": bandit.RobustBandit,
    "MOLAR (paper)": partial(bandit.MOLARBandit, preset="paper", method="soft"),
    "LinUCB": bandit.LinUCBBandit,
    "default": bandit.MOLARBandit,
}
regret = bandit.simulate(policies, bandit.Replay(formula, data, "country"), ROUNDS, SEEDS)
final = regret[regret["round"] == ROUNDS].groupby("policy", sort=False)["regret"].mean()
print("Mean regret per country", final.round(1).to_string(header=False), sep="\n")
bandit.plot_regret(regret).savefig(OUTPUT / "pisa_regret.png")
