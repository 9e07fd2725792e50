"""Simulated rows, and the script that stores lmerTest's anova and emmeans' pairs for them.

cd tests && python -m reference.term_tests
"""

from pathlib import Path

import numpy as np
import pandas as pd
from helpers import quietly
from reference.r_answers import store_answers
from scipy.special import expit

import molarstats as ms

ANSWERS = Path(__file__).with_suffix(".json")
MODELS = {
    "crossed": "y ~ f * h + x",
    "three": "y ~ arm * f * h",
    "slopes": "y ~ arm * x + f * x",
    "nested": "y ~ arm + arm:h + x * z",
    "spline": "y ~ h * bs(z, df=3)",
    "weighted": "y ~ arm * f",
    "empty": "y ~ f * h",
}


def make_rows():
    """24 groups of 12 to 35 rows in unbalanced cells. `arm` is a property of the groups."""
    rng = np.random.default_rng(7)
    g = np.repeat(np.arange(24), rng.integers(12, 36, 24))
    rows = pd.DataFrame({"g": g, "x": rng.normal(1, 1, len(g)), "z": rng.uniform(1, 5, len(g))})
    rows["f"] = rng.choice(list("abcd"), len(g), p=[0.4, 0.3, 0.15, 0.15])
    rows["h"] = rng.choice(list("uvw"), len(g), p=[0.5, 0.3, 0.2])
    rows["arm"] = rng.choice(list("pqr"), 24, p=[0.45, 0.3, 0.25])[g]
    rows["w"] = rng.uniform(0.3, 3, len(g))
    level, slope = rng.normal(size=(2, 24))[:, g]
    predictor = 0.6 * level + (0.2 + 0.3 * slope) * rows.x + 0.5 * (rows.arm == "q")
    predictor += 0.3 * (rows.f == "b") + 0.5 * (rows.f == "c") * (rows.h == "v") - 0.5
    return rows.assign(
        y=predictor + rng.normal(size=len(g)),
        hit=(rng.random(len(g)) < expit(predictor)).astype(int),
        count=rng.poisson(np.exp(0.5 + 0.4 * predictor)),
        filled=1 * ((rows.f != "c") | (rows.h != "w")),
    )


def fit_mixed(name):
    """Our fit of one of the script's `fits`."""
    rows = make_rows().query("filled == 1") if name == "empty" else make_rows()
    shape = {"variation": "full", "varying": ["x"]} if name == "slopes" else {"variation": "level"}
    with quietly():
        model = ms.ols(MODELS[name], rows, "g", weights="w" if name == "weighted" else None)
        return model.fit("mixed", **shape)


R_SCRIPT = """
suppressMessages({library(lmerTest); library(emmeans); library(splines)})
rows <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
tight <- list(rhoend = 1e-10, maxfun = 1e5)
control <- lmerControl("bobyqa", optCtrl = tight)
general <- function(f, family)
  glmer(f, rows, family, control = glmerControl("bobyqa", optCtrl = tight, tolPwrss = 1e-12))
gap <- rows[rows$filled == 1, ]
fits <- suppressMessages(list(
  crossed = lmer(y ~ f * h + x + (1 | g), rows, control = control),
  three = lmer(y ~ arm * f * h + (1 | g), rows, control = control),
  slopes = lmer(y ~ arm * x + f * x + (x | g), rows, control = control),
  nested = lmer(y ~ arm + arm:h + x * z + (1 | g), rows, control = control),
  spline = lmer(y ~ h * bs(z, df = 3) + (1 | g), rows, control = control),
  weighted = lmer(y ~ arm * f + (1 | g), rows, weights = w, control = control),
  empty = lmer(y ~ f * h + (1 | g), gap, control = control)))
tests <- function(fit, type) {
  table <- suppressMessages(anova(fit, type = type))
  setNames(lapply(seq_len(nrow(table)), function(k) as.numeric(table[k, 3:6])), rownames(table))
}
compared <- function(fit, terms, by = NULL, adjust = "tukey", ...) {
  means <- suppressMessages(
    emmeans(fit, terms, by = by, type = "response", lmer.df = "satterthwaite", ...))
  table <- summary(pairs(means, adjust = adjust), infer = TRUE)
  start <- 2 + length(by)
  list(names = as.character(table$contrast),
       values = unname(as.matrix(table[c(start, start + 1, ncol(table), start + 3, start + 4)])))
}
adjustments <- c("tukey", "holm", "bonferroni", "none")
each <- function(...) {
  given <- list(...)
  sapply(adjustments, function(a) do.call(compared, c(given, adjust = a)), simplify = FALSE)
}
logit <- general(hit ~ f + h * x + (1 | g), binomial)
cat(jsonlite::toJSON(list(
  anova = lapply(fits, function(fit) list(`2` = tests(fit, 2), `3` = tests(fit, 3))),
  joint = with(joint_tests(general(count ~ f * h + (1 | g), poisson)), F.ratio * df1),
  nested = with(suppressMessages(joint_tests(fits$nested, lmer.df = "satterthwaite")),
                F.ratio[`model term` == "arm"]),
  pairs = list(
    by = each(fits$crossed, "f", "h"),
    between = each(fits$slopes, "arm"),
    empty = each(fits$empty, "f", "h"),
    crossed = list(tukey = compared(fits$nested, c("h", "arm"), nesting = NULL)),
    at = list(tukey = compared(fits$slopes, "f", "x", at = list(x = c(0, 2)))),
    logit = each(logit, "f"),
    few = each(general(count ~ arm + x + (1 | g), poisson), "arm"),
    probit = list(tukey = compared(general(hit ~ f + (1 | g), binomial("probit")), "f")),
    Poisson = list(tukey = compared(general(count ~ f * h + (1 | g), poisson), "h", "f")))
), digits = I(7), na = "null"))
"""


def main():
    store_answers(R_SCRIPT, make_rows(), ANSWERS)


if __name__ == "__main__":
    main()
