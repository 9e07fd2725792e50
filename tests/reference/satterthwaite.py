"""Unbalanced problems, and the script that stores lmerTest's df for them in satterthwaite.json.

cd tests && python -m reference.satterthwaite
"""

from pathlib import Path

import numpy as np
import pandas as pd
from reference.r_answers import store_answers

ANSWERS = Path(__file__).with_suffix(".json")
# Our options, and lme4's random part and REML.
MODELS = {
    "full": ({"variation": "full"}, "(x | g)", "TRUE"),
    "full ML": ({"variation": "full", "reml": False}, "(x | g)", "FALSE"),
    "diagonal": ({"variation": "diagonal"}, "(x || g)", "TRUE"),
    "level": ({"variation": "level"}, "(1 | g)", "TRUE"),
}
SEEDS = [*range(8), 81]  # the last has less than one degree of freedom


def make_rows(seed):
    """12 groups of 2 to 40 rows, whose slopes vary little enough for many fits to be singular."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(12), [2, 2, 3, 3, 4, 4, 5, 6, 9, 14, 25, 40])
    x, noise = rng.normal(size=(2, len(g)))
    level, slope = rng.normal(size=(2, 12))[:, g]
    y = 0.7 * level + (0.3 + 0.3 * slope) * x + noise
    return pd.DataFrame({"seed": seed, "g": g, "x": x - x.mean(), "arm": g % 2, "y": y})


R_SCRIPT = """
suppressMessages(library(lmerTest))
rows <- read.csv(commandArgs(TRUE)[1])
control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), check.conv.singular = "ignore")
answers <- function(formula, reml) unname(lapply(split(rows, rows$seed), function(part) {
  fit <- lmer(formula, part, REML = reml, control = control)
  list(df = unname(coef(summary(fit))[, "df"]), llf = c(logLik(fit)), singular = isSingular(fit))
}))
cat(jsonlite::toJSON(list(CALLS), digits = 7, auto_unbox = TRUE))
"""


def main():
    calls = [
        f"`{name}` = answers(y ~ x + arm + {random}, {reml})"
        for name, (_, random, reml) in MODELS.items()
    ]
    rows = pd.concat(make_rows(seed) for seed in SEEDS)
    store_answers(R_SCRIPT.replace("CALLS", ",\n".join(calls)), rows, ANSWERS)


if __name__ == "__main__":
    main()
