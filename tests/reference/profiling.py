"""Simulated problems, and the script that stores R's answers to them in profiling.json.

cd tests && python -m reference.profiling
"""

from pathlib import Path

import numpy as np
import pandas as pd
from reference.r_answers import store_answers
from scipy.special import expit

ANSWERS = Path(__file__).with_suffix(".json")
# The response, our options, and lme4's random part.
COUNTS = {
    "visits": ({"variation": "level"}, "(1 | g)"),
    "sloped": ({"variation": "full"}, "(x | g)"),
    "sparse": ({"variation": "level"}, "(1 | g)"),
    "large": ({"variation": "level"}, "(1 | g)"),
}


def make_rows():
    """50 groups of 2 to 19 rows. x is centred, so lme4's intercept is the level."""
    rng = np.random.default_rng(14)
    g = np.repeat(np.arange(50), rng.integers(2, 20, 50))
    level, slope, mix = rng.normal(size=(3, 50))[:, g]
    x, years = rng.normal(size=len(g)) + 0.5 * mix, rng.uniform(0.5, 2, len(g))
    x = x - x.mean()

    def counts(predictor, alpha):
        return rng.poisson(years * np.exp(predictor) * rng.gamma(1 / alpha, alpha, len(g)))

    return pd.DataFrame(
        {
            "g": g, "x": x, "years": years,
            "y": 0.7 * level + x + rng.normal(size=len(g)),
            "hit": (rng.random(len(g)) < expit(0.8 * level + x)).astype(int),
            "visits": counts(1 + 0.5 * level + 0.4 * x, 0.5),
            "sloped": counts(1.5 + 0.5 * level + (0.4 + 0.3 * slope) * x, 0.3),
            "sparse": counts(-1 + level + 0.4 * x, 1.5),
            "large": counts(6 + level + 0.4 * x, 0.01),
        }
    )  # fmt: skip


R_SCRIPT = """
suppressMessages(library(lme4))
rows <- read.csv(commandArgs(TRUE)[1])
counts <- function(formula) {
  fit <- glmer.nb(formula, rows, control = glmerControl("bobyqa"))
  list(alpha = 1 / getME(fit, "glmer.nb.theta"), coef = unname(fixef(fit)))
}
levels <- function(fit) {
  between <- c(VarCorr(fit)$g)
  within <- if (isGLMM(fit)) pi^2 / 3 else sigma(fit)^2
  list(levels = coef(fit)$g[, 1], icc = between / (between + within),
       sd = sqrt(c(attr(ranef(fit)$g, "postVar"))))
}
cat(jsonlite::toJSON(digits = 8, auto_unbox = TRUE, list(
  y = levels(lmer(y ~ x + (1 | g), rows)),
  hit = levels(glmer(hit ~ x + (1 | g), rows, binomial)),
  CALLS
)))
"""


def main():
    calls = [
        f"{name} = counts({name} ~ x + offset(log(years)) + {random})"
        for name, (_, random) in COUNTS.items()
    ]
    store_answers(R_SCRIPT.replace("CALLS", ",\n".join(calls)), make_rows(), ANSWERS)


if __name__ == "__main__":
    main()
