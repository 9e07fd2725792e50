# Writes metafor_heterogeneity.csv from studies.csv. Run in this folder.
suppressMessages(library(metafor))
studies <- read.csv("studies.csv")
found <- lapply(c("year", "kind", "year + kind"), function(moderators) {
  fit <- rma(reformulate(moderators, "effect"), sei = se, data = studies, method = "DL")
  data.frame(moderators, Q = fit$QE, df = fit$k - fit$p, pvalue = fit$QEp, tau = sqrt(fit$tau2),
             I2 = fit$I2 / 100)
})
write.csv(do.call(rbind, found), "metafor_heterogeneity.csv", row.names = FALSE, quote = FALSE)
