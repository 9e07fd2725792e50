"""Simulated problems, and the script that stores R's answers to them in checking.json.

cd tests && python -m reference.checking
"""

from pathlib import Path

import numpy as np
import pandas as pd
from reference.r_answers import store_answers
from scipy.special import expit

ANSWERS = Path(__file__).with_suffix(".json")


def make_rows():
    """30 groups of 4 to 19 rows, in two arms, crossed with 12 items."""
    rng = np.random.default_rng(25)
    g = np.repeat(np.arange(30), rng.integers(4, 20, 30))
    level, slope, mix = rng.normal(size=(3, 30))[:, g]
    item = rng.integers(0, 12, len(g))
    x = rng.normal(size=len(g)) + 0.5 * mix
    predictor = 0.8 * level + 0.5 * x + 0.4 * (g % 2)
    y = predictor + 0.4 * slope * x + rng.normal(size=len(g))
    return pd.DataFrame(
        {
            "g": g, "item": item, "x": x, "arm": g % 2, "y": y,
            "rated": y + 0.7 * rng.normal(size=12)[item],
            "hit": (rng.random(len(g)) < expit(predictor)).astype(int),
            "visits": rng.poisson(np.exp(1 + 0.6 * predictor)),
        }
    )  # fmt: skip


R_SCRIPT = """
suppressMessages(library(lme4))
rows <- read.csv(commandArgs(TRUE)[1])
answers <- function(formula, family = NULL) {
  fit_to <- function(part) {
    if (is.null(family)) lmer(formula, part) else glmer(formula, part, family)
  }
  fit <- eval(if (is.null(family)) bquote(lmer(.(formula), rows))
              else bquote(glmer(.(formula), rows, family = .(family))))
  errors <- sqrt(diag(as.matrix(vcov(fit))))
  without <- sapply(0:29, function(k) fixef(fit) - fixef(fit_to(rows[rows$g != k, ])))
  r2 <- performance::r2_nakagawa(fit)
  list(marginal = unname(r2$R2_marginal), conditional = unname(r2$R2_conditional),
       dfb = unname(t(without / errors)),
       cooks = colSums(without * solve(as.matrix(vcov(fit)), without)) / length(errors),
       sigma = if (is.null(family)) c(confint(fit, ".sigma", quiet = TRUE)))
}
cat(jsonlite::toJSON(digits = 5, auto_unbox = TRUE, list(
  y = answers(y ~ x + arm + (x | g)),
  rated = answers(rated ~ x + arm + (1 | g) + (1 | item)),
  hit = answers(hit ~ x + arm + (1 | g), "binomial"),
  visits = answers(visits ~ x + arm + (1 | g), "poisson")
)))
"""


if __name__ == "__main__":
    store_answers(R_SCRIPT, make_rows(), ANSWERS)
