"""Coverage, error and bias on simulated two-stage samples with informative weights.

Run `python survey_coverage.py [runs]`. The samples are those of tests/two_stage.py.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import molarstats as ms

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import two_stage

SPANNING = {"spanning": True, "n_groups": 6, "n_pupils": 36, "spread": 0.0}
SCENARIOS = {
    "24 schools": {},
    "equal slopes": {"spread": 0.0},
    "slopes differ widely": {"spread": 0.3},
    "one outlying slope": {"outlier": 1.0},
    "6 schools": {"n_schools": 6, "n_groups": 20},
    "100 schools": {"n_schools": 100, "n_groups": 30, "spread": 0.02},
    "60 groups": {"n_groups": 60, "spread": 0.02},
    "logistic": {"binary": True},
    "logistic, 6 schools": {"binary": True, "n_schools": 6, "n_groups": 20},
    "16 replicates": {"replicates": True},
    "16 replicates, 20 terms": {"replicates": True, "n_terms": 20},
    "16 replicates, 5 plausible values": {"replicates": True, "plausible": True},
    "schools span groups": SPANNING,
    "schools span groups, 16 replicates": SPANNING | {"replicates": True},
    "schools span groups, logistic": SPANNING | {"binary": True},
    "24 schools span 24 groups": SPANNING | {"n_groups": 24, "n_schools": 1, "n_pupils": 240},
}


def run(seed, replicates=False, plausible=False, **shape):
    data, formula, truth = two_stage.draw(seed, **shape)
    survey, imputations = two_stage.BY_CLUSTERS, None
    if replicates:
        data, survey = two_stage.with_fay(data)
    if plausible:
        data, imputations = two_stage.with_plausible_values(data, seed)
    family = sm.families.Binomial() if shape.get("binary") else None
    result = ms.glm(formula, data, "g", family, survey=survey, imputations=imputations).fit()
    unweighted = ms.glm(formula, data, "g", family).fit("individual")

    def covered(kind):
        limits = result.conf_int(kind=kind)
        return np.mean((limits["lower"] <= truth.ravel()) & (truth.ravel() <= limits["upper"]))

    shared = result.shared_conf_int().iloc[1:]
    is_covered = (shared["lower"] <= 0.4) & (shared["upper"] >= 0.4)
    differs = result.heterogeneity_test()["pvalue"] < 0.05
    return {
        "coverage": covered("calibrated"),
        "separate coverage": covered("individual"),
        "shared coverage": is_covered.mean(),
        "shared x1": is_covered["x1"],
        "shared x2": is_covered["x2"],
        "x1 differs": differs["x1"],
        "x2 differs": differs["x2"],
        "error": np.mean((result.params.to_numpy() - truth) ** 2),
        "separate error": np.nanmean((result.individual_params.to_numpy() - truth) ** 2),
        "bias of x1": np.mean(result.params["x1"] - truth[:, 1]),
        "unweighted bias": np.mean(unweighted.individual_params["x1"] - truth[:, 1]),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.MolarWarning)
    runs = int(sys.argv[1]) if sys.argv[1:] else 200
    table = pd.DataFrame(
        {
            name: pd.DataFrame([run(seed, **shape) for seed in range(runs)]).mean()
            for name, shape in SCENARIOS.items()
        }
    ).T
    table["error"] /= table.pop("separate error")
    print(table.rename(columns={"error": "error / separate"}).round(3).to_string())
