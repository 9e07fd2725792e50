"""Simulated rows, and the script that stores what lme4, lmerTest and emmeans make of them.

cd tests && python -m reference.comparisons
"""

from pathlib import Path

import numpy as np
import pandas as pd
from reference.r_answers import store_answers
from scipy.special import expit

ANSWERS = Path(__file__).with_suffix(".json")


def make_rows():
    """40 groups of 6 to 24 rows. x is centred, so lme4's intercept is the level."""
    rng = np.random.default_rng(14)
    g = np.repeat(np.arange(40), rng.integers(6, 25, 40))
    x, z = rng.normal(size=len(g)), rng.uniform(1, 5, len(g))
    f, h = (
        rng.choice(list("abc"), len(g), p=[0.5, 0.3, 0.2]),
        rng.choice(list("uv"), len(g), p=[0.7, 0.3]),
    )
    x, (level, slope) = x - x.mean(), rng.normal(size=(2, 40))[:, g]
    predictor = (
        0.6 * level + (0.4 + 0.3 * slope) * x + 0.2 * np.sin(z) + 0.25 * (f == "b") * (h == "u")
    )
    return pd.DataFrame(
        {
            "g": g, "x": x, "z": z, "f": f, "h": h, "arm": (g % 3 == 0).astype(int),
            "w": rng.uniform(0.5, 3, len(g)),
            "y": predictor + rng.normal(size=len(g)),
            "hit": (rng.random(len(g)) < expit(1.3 * predictor)).astype(int),
            "count": rng.poisson(np.exp(0.7 * predictor)),
            "spread": rng.poisson(np.exp(1 + 0.7 * predictor) * rng.gamma(2, 0.5, len(g))),
        }
    )  # fmt: skip


R_SCRIPT = """
suppressMessages({library(lmerTest); library(emmeans); library(splines)})
rows <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
tight <- list(rhoend = 1e-10, maxfun = 1e5)
linear <- function(f) lmer(f, rows, control = lmerControl("bobyqa", optCtrl = tight))
general <- function(f, family)
  glmer(f, rows, family, control = glmerControl("bobyqa", optCtrl = tight, tolPwrss = 1e-12))
tested <- function(...) {
  first <- ..1; second <- ..2
  table <- suppressMessages(if (...length() == 2) anova(first, second) else {
    third <- ..3; anova(first, second, third)
  })
  list(n_params = table$npar, llf = table$logLik, aic = table$AIC, bic = table$BIC,
       statistic = table$Chisq[-1], pvalue = table$`Pr(>Chisq)`[-1])
}
means <- function(fit, terms, ...) {
  table <- as.data.frame(emmeans(fit, terms, type = "response", lmer.df = "satterthwaite", ...))
  unname(as.matrix(table[, ncol(table) - c(4, 3, 1, 0)]))
}
weighted <- function(f) lmer(f, rows, weights = w)
wide <- linear(y ~ x + f * h + arm + bs(z, df = 4) + (x | g))
logit <- general(hit ~ x * f + h + (1 | g), binomial)
cat(jsonlite::toJSON(list(
  terms = tested(linear(y ~ x + (x | g)), linear(y ~ x + f + (x | g)),
                 linear(y ~ x + f * h + (x | g))),
  variance = tested(linear(y ~ x + (1 | g)), linear(y ~ x + (x || g)), linear(y ~ x + (x | g))),
  pooled = tested(linear(y ~ x + (1 | g)), lm(y ~ x, rows)),
  spline = tested(linear(y ~ z + (1 | g)), linear(y ~ bs(z, df = 4) + (1 | g))),
  weights = tested(weighted(y ~ x + (1 | g)), weighted(y ~ x + arm + (1 | g))),
  logit = tested(general(hit ~ x + (1 | g), binomial), logit),
  Poisson = tested(general(count ~ x + (x | g), poisson),
                   general(count ~ x + f + (x | g), poisson)),
  shape = tested(general(spread ~ x + (1 | g), poisson), glmer.nb(spread ~ x + (1 | g), rows)),
  means = list(
    factor = means(wide, ~f), crossed = means(wide, ~ h * f), arm = means(wide, ~arm),
    spline = means(wide, ~z, at = list(z = c(1.5, 3, 4.5))),
    proportional = means(wide, ~f, weights = "proportional"),
    logit = means(logit, ~f, at = list(x = 1))),
  joint = unlist(contest(wide, diag(length(fixef(wide)))[grep("bs", names(fixef(wide))), ])[4:6])
), digits = 10))
"""


def main():
    store_answers(R_SCRIPT, make_rows(), ANSWERS)


if __name__ == "__main__":
    main()
