"""Simulated rows, and the script that stores what glmmTMB, lme4 and MASS make of them.

cd tests && python -m reference.likelihoods
"""

from pathlib import Path

import numpy as np
import pandas as pd
from reference.r_answers import store_answers
from scipy.special import expit

ANSWERS = Path(__file__).with_suffix(".json")


def make_rows(seed=3, n_groups=20, sizes=(10, 40)):
    """`w` are variance weights and `k` frequencies."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), rng.integers(*sizes, n_groups))
    x, z = rng.normal(size=(2, len(g)))
    predictor = 1 + 0.4 * rng.normal(size=n_groups)[g] + 0.2 * x
    mean, trials = np.exp(predictor), rng.integers(1, 9, len(g))
    return pd.DataFrame(
        {
            "g": g, "x": x, "z": z, "w": rng.uniform(0.3, 3, len(g)),
            "k": rng.integers(1, 4, len(g)),
            "cost": mean * rng.gamma(1.5, 1 / 1.5, len(g)),
            "skewed": mean * rng.lognormal(0, 1, len(g)),
            "time": rng.wald(mean, 10),
            "size": mean + rng.normal(0, 0.3, len(g)),
            "claim": rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean)),
            "hits": (hits := rng.binomial(trials, expit(predictor - 1))), "misses": trials - hits,
            "visits": rng.poisson(mean * rng.gamma(2, 0.5, len(g))),
            "pair": np.arange(len(g)) // 3,
            "paired": rng.poisson(
                np.exp(2 + 0.6 * rng.normal(size=len(g))[np.arange(len(g)) // 3])
                * rng.gamma(3, 1 / 3, len(g))
            ),
        }
    )  # fmt: skip


# glmmTMB's weights are frequencies. Variance weights are an offset in its model of the dispersion.
R_SCRIPT = """
suppressMessages({library(glmmTMB); library(MASS); library(lme4)})
rows <- read.csv(commandArgs(TRUE)[1])
rows$less <- -log(rows$w)
kept <- function(fit) list(
  llf = as.numeric(logLik(fit)), coef = unname(fixef(fit)$cond),
  se = unname(sqrt(diag(vcov(fit)$cond))))
weighted <- function(response, family, dispersion, ...) {
  each <- function(right) {
    f <- as.formula(paste(response, right))
    list(none = kept(glmmTMB(f, rows, family, ...)),
         freq_weights = kept(glmmTMB(f, rows, family, weights = k, ...)),
         var_weights = kept(glmmTMB(f, rows, family, dispformula = dispersion, ...)))
  }
  list(mixed = each("~ x + (1 | g)"), pooled = each("~ x"))
}
shape <- function(f) unname(1 / confint(glmmTMB(f, rows, nbinom2), "sigma")[2:1])
rows$h <- seq_len(nrow(rows)) %% 7
rows$share <- sqrt(rows$cost) * exp(rows$h / 20)
inverse <- function(f) kept(glmmTMB(f, rows, Gamma(), start = list(beta = c(0.5, 0))))
by_glmer <- function(link) {
  fit <- glmer(I(visits + 1) ~ z + (1 | g), rows, poisson(link),
               control = glmerControl(tolPwrss = 1e-13, optimizer = "bobyqa"))
  list(llf = as.numeric(logLik(fit)), coef = unname(fixef(fit)))
}
alone <- glm.nb(visits ~ x, rows)
cat(jsonlite::toJSON(list(
  cost = weighted("cost", Gamma("log"), ~ offset(log(w))),
  skewed = weighted("skewed", Gamma("log"), ~ offset(log(w))),
  size = weighted("size", gaussian("log"), ~ offset(less)),
  claim = weighted("claim", tweedie(), ~ offset(less),
                   start = list(psi = 0), map = list(psi = factor(NA))),
  hits = kept(glmmTMB(cbind(hits, misses) ~ x + (1 | g), rows, binomial)),
  inverse = list("(1 | g)" = inverse(share ~ x + (1 | g)),
                 "(1 | g) + (1 | h)" = inverse(share ~ x + (1 | g) + (1 | h))),
  glmer = list(identity = by_glmer("identity"), sqrt = by_glmer("sqrt")),
  restricted = kept(glmmTMB(cost ~ x + (1 | g), rows, Gamma("log"), REML = TRUE)),
  alpha = list(visits = shape(visits ~ x + (1 | g)), paired = shape(paired ~ x + (1 | pair)),
               pooled = exp(c(-1, 1) * qnorm(0.975) * alone$SE.theta / alone$theta) / alone$theta)
), digits = 10, auto_unbox = TRUE))
"""


def main():
    store_answers(R_SCRIPT, make_rows(), ANSWERS)


if __name__ == "__main__":
    main()
