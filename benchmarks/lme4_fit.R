# Fit one lme4 model, and write the linear predictor of all rows.
# Usage: Rscript lme4_fit.R rows.csv gaussian|binomial|poisson level|diagonal|full predictor.csv
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
rows$group <- factor(rows$group)
terms <- paste(c(if ("constant" %in% names(rows)) "1" else "0",
                 grep("^x", names(rows), value = TRUE)), collapse = " + ")
random <- switch(arguments[3], level = "1 |", diagonal = paste(terms, "||"), full = paste(terms, "|"))
model <- as.formula(sprintf("y ~ %s + (%s group)", terms, random))
training <- rows[rows$train == 1, ]
# lmer refuses more random effects than rows unless told; glmer's Laplace fit often fails on counts.
seconds <- system.time(suppressMessages(suppressWarnings(
  fit <- if (arguments[2] == "gaussian")
    lmer(model, training, control = lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE))
  else glmer(model, training, family = arguments[2], nAGQ = if (arguments[2] == "poisson") 0 else 1,
             control = glmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE,
                                    optimizer = "nloptwrap"))
)))[["elapsed"]]
write.csv(data.frame(predictor = predict(fit, rows, allow.new.levels = TRUE), seconds = seconds),
          arguments[4], row.names = FALSE)
