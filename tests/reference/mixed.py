"""Simulated problems, and the script that stores lme4's answers to them in mixed.json.

cd tests && python -m reference.mixed
"""

from pathlib import Path

import numpy as np
import pandas as pd
from reference.r_answers import store_answers
from scipy.special import expit

ANSWERS = Path(__file__).with_suffix(".json")
# Our formula and options, and lme4's random part and further arguments.
CASES = {
    "full": ("y ~ x + z", {"variation": "full"}, "(x + z | g)", ""),
    "full ML": ("y ~ x + z", {"variation": "full", "reml": False}, "(x + z | g)", "REML = FALSE"),
    "diagonal": ("y ~ x + z", {"variation": "diagonal"}, "(x + z || g)", ""),
    "level": ("y ~ x + z", {"variation": "level"}, "(1 | g)", ""),
    "varying": ("y ~ x + z", {"variation": "full", "varying": ["x"]}, "(x | g)", ""),
    "cross-level": ("y ~ x * arm", {"variation": "full"}, "(x | g)", ""),
    "weights": ("y ~ x + z", {"variation": "full"}, "(x + z | g)", "weights = w"),
    "singular": ("flat ~ x + z", {"variation": "full"}, "(x + z | g)", ""),
    "zero variance": ("flat ~ x + z", {"variation": "diagonal"}, "(x + z || g)", ""),
    "logit level": ("hit ~ x + z", {"variation": "level"}, "(1 | g)", "family = binomial"),
    "logit slopes": ("hit ~ x * arm", {"variation": "full"}, "(x | g)", "family = binomial"),
    "probit": ("hit ~ x", {"variation": "full"}, "(x | g)", "family = binomial('probit')"),
    "Poisson": ("count ~ x + z", {"variation": "diagonal"}, "(x + z || g)", "family = poisson"),
    "Poisson slopes": ("count ~ x", {"variation": "full"}, "(x | g)", "family = poisson"),
}


def make_rows():
    """60 groups of 2 to 15 rows. The columns are centred, so lme4's intercept is the level."""
    rng = np.random.default_rng(12)
    g = np.repeat(np.arange(60), rng.integers(2, 16, 60))
    x, z = rng.normal(size=(2, len(g))) * [[1.0], [3.0]]
    x, z, w = x - x.mean(), z - z.mean(), rng.uniform(0.5, 3, len(g))
    level, slope, other = rng.normal(size=(3, 60))[:, g]
    predictor = 0.3 + level + (0.5 + 0.3 * level + 0.5 * slope) * x + (0.1 * other - 0.1) * z
    return pd.DataFrame(
        {
            "g": g, "x": x, "z": z, "w": w, "arm": g % 2,
            "y": predictor + rng.normal(size=len(g)),
            "flat": level + x + rng.normal(size=len(g)),
            "hit": (rng.random(len(g)) < expit(1.3 * predictor)).astype(int),
            "count": rng.poisson(np.exp(0.6 * predictor)),
        }
    )  # fmt: skip


R_SCRIPT = """
suppressMessages(library(lmerTest))
rows <- read.csv(commandArgs(TRUE)[1])
tight <- list(rhoend = 1e-10, maxfun = 1e5)
linear <- lmerControl("bobyqa", optCtrl = tight)
general <- glmerControl("bobyqa", optCtrl = tight, tolPwrss = 1e-12)
answer <- function(fit) {
  table <- coef(summary(fit))
  parts <- as.data.frame(VarCorr(fit))
  parts <- parts[is.na(parts$var2) & parts$grp != "Residual", ]
  list(coef = as.list(table[, 1]), se = as.list(table[, 2]), llf = c(logLik(fit)),
       df = if ("df" %in% colnames(table)) as.list(table[, "df"]), singular = isSingular(fit),
       sd = as.list(setNames(parts$sdcor, parts$var1)), fitted = head(fitted(fit), 20))
}
cat(jsonlite::toJSON(list(CALLS), digits = 10, auto_unbox = TRUE))
"""


def main():
    calls = [
        f"`{name}` = answer({'g' * ('family' in more)}lmer({formula} + {random}, rows, "
        f"control = {'general' if 'family' in more else 'linear'}{', ' * bool(more)}{more}))"
        for name, (formula, _, random, more) in CASES.items()
    ]
    store_answers(R_SCRIPT.replace("CALLS", ",\n".join(calls)), make_rows(), ANSWERS)


if __name__ == "__main__":
    main()
