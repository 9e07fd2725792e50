"""The script that stores lmerTest's and glmer's fits of models without an intercept column.

cd tests && python -m reference.cell_means
"""

from pathlib import Path

from reference.r_answers import store_answers
from reference.term_tests import make_rows

ANSWERS = Path(__file__).with_suffix(".json")

R_SCRIPT = """
suppressMessages(library(lmerTest))
rows <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
tight <- list(rhoend = 1e-10, maxfun = 1e5)
control <- lmerControl("bobyqa", optCtrl = tight)
fits <- list(
  within = lmer(y ~ 0 + f + f:x + (1 | g), rows, control = control),
  between = lmer(y ~ 0 + arm + x + (x | g), rows, control = control),
  counts = glmer(count ~ 0 + f + x + (1 | g), rows, poisson,
                 control = glmerControl("bobyqa", optCtrl = tight, tolPwrss = 1e-12)))
cat(jsonlite::toJSON(lapply(fits, function(fit) list(
  table = unname(coef(summary(fit))[, 1:3]),
  llf = as.numeric(logLik(fit)),
  sd = unname(attr(VarCorr(fit)$g, "stddev"))
)), digits = I(8)))
"""

if __name__ == "__main__":
    store_answers(R_SCRIPT, make_rows(), ANSWERS)
