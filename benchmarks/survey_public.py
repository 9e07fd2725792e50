"""Own estimates and errors against R's svyglm and MIcombine, on the data those packages ship.

Needs R with survey and mitools. Fails if anything differs by more than 1e-6, relatively.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import molarstats as ms

SCORES, ARRESTS = {"formula": "api00 ~ ell + meals"}, {"formula": "alive ~ arrests"}
CHOLESTEROL = {"formula": "HI_CHOL ~ RIAGENDR", "family": sm.families.Binomial()}
MATHS = {
    "formula": "maths ~ MATHEFF + PCGIRLS",
    "imputations": {"maths": [f"PV{k}MATH" for k in range(1, 6)]},
}
CASES = {
    "api strata": (SCORES, "awards", {"strata": "stype", "fpc": "fpc"}),
    "api clusters": (SCORES, "stype", {"clusters": "dnum", "fpc": "fpc"}),
    "api two stages": (SCORES, "stype", {"clusters": "dnum"}),
    "api JK1": (SCORES, "stype", {"method": "jk1"}),
    # R's own bootstrap of 15 clusters multiplies the usual scale by 15 / 14.
    "api bootstrap": (
        SCORES,
        "awards",
        {"method": "bootstrap", "scale": 15 / 14 / 49, "mse": False},
    ),
    "nhanes": (CHOLESTEROL, "race", {"clusters": "SDMVPSU", "strata": "SDMVSTRA"}),
    "nhanes JKn": (CHOLESTEROL, "race", {"method": "jkn"}),
    "scd BRR": (ARRESTS, "all", {"method": "brr"}),
    "scd Fay": (ARRESTS, "all", {"method": "fay", "rho": 0.3}),
    "scd JK2": (ARRESTS, "all", {"method": "jk2"}),
    "pisamaths": (MATHS, "ST04Q01", {"clusters": "SCHOOLID", "strata": "STRATUM"}),
}


def differences(folder, name):
    model, groups, design = CASES[name]
    data = pd.read_csv(folder / f"{name}.csv")
    if "method" in design:
        design = design | {"replicates": data.filter(regex=r"^rep\d").columns}
    result = ms.glm(data=data, groups=groups, survey=ms.Survey("w", **design), **model).fit()
    expected = pd.read_csv(folder / "fits.csv").query("name == @name")
    found = {"estimate": result.individual_params, "error": result.individual_bse}
    return {
        k: np.abs(v.to_numpy().ravel() / expected[k].values - 1).max() for k, v in found.items()
    }


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "There is only one")
    with tempfile.TemporaryDirectory() as folder:
        script = Path(__file__).with_name("survey_fit.R")
        subprocess.run(["Rscript", script, "public", folder], check=True)
        table = pd.DataFrame({name: differences(Path(folder), name) for name in CASES}).T
    print(
        "Largest relative difference from R",
        table.to_string(float_format="{:.1e}".format),
        sep="\n",
    )
    assert (table < 1e-6).all(axis=None)
