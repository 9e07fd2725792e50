# Writes studies.csv, simulated estimates of two outcomes, and metafor_*.csv. Run in this folder.
suppressMessages(library(metafor))
set.seed(15)
k <- 18
studies <- data.frame(study = sprintf("s%02d", sample(k)), n = sample(40:900, k),
                      year = sample(1990:2020, k), kind = sample(c("a", "b", "c"), k, TRUE))
studies$se <- round(3 / sqrt(studies$n), 3)
studies$effect <- round(0.02 * (studies$year - 2000) + 0.3 * (studies$kind == "b") +
                          rnorm(k, 0, 0.25) + rnorm(k) * studies$se, 3)
studies$second <- round(0.5 * studies$effect + rnorm(k, 0, 0.3), 3)
studies$alike <- round(0.3 + 0.6 * rnorm(k) * studies$se, 3)  # no variation is left
write.csv(studies, "studies.csv", row.names = FALSE, quote = FALSE)

found <- list()
record <- function(outcome, moderators, method, fit) {
  found[[length(found) + 1]] <<- data.frame(
    outcome, moderators, method, estimate = signif(c(fit$beta), 10), error = signif(fit$se, 10),
    sd = signif(sqrt(fit$tau2[1]), 10), row.names = NULL
  )
}
for (outcome in c("effect", "alike")) for (method in c("REML", "ML")) {
  for (moderators in c("1", "year", "year + kind")) {
    fit <- rma(reformulate(moderators, outcome), sei = se, data = studies, method = method,
               control = list(threshold = 1e-12, maxiter = 1e4))
    record(outcome, moderators, method, fit)
  }
}

# Both outcomes, whose errors have correlation 0.5 in each study.
long <- studies[rep(1:k, each = 2), ]
long$term <- c("effect", "second")
long$y <- c(rbind(studies$effect, studies$second))
within <- bldiag(lapply(studies$se, function(se) se^2 * matrix(c(1, 0.5, 0.5, 1), 2)))
record("both", "year", "REML", rma.mv(y ~ 0 + term + term:I(year - 2000), within, data = long,
                                      random = ~ term | study, struct = "UN",
                                      control = list(rel.tol = 1e-11)))
fit <- rma(effect ~ year, sei = se, data = studies, control = list(threshold = 1e-12))
write.csv(data.frame(study = studies$study, effect = signif(blup(fit)$pred, 10)),
          "metafor_blups.csv", row.names = FALSE, quote = FALSE)
write.csv(do.call(rbind, found), "metafor_fits.csv", row.names = FALSE, quote = FALSE)
