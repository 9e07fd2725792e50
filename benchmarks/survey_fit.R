# The R side of survey_speed.py and survey_public.py.
# Rscript survey_fit.R speed rows.csv out.csv, or Rscript survey_fit.R public folder
suppressMessages({library(survey); library(mitools)})
arguments <- commandArgs(trailingOnly = TRUE)

tabulate <- function(fit, ...) {
  data.frame(..., estimate = coef(fit), error = sqrt(diag(vcov(fit))), row.names = NULL)
}

speed <- function(path, out) {
  rows <- read.csv(path)
  terms <- grep("^x", names(rows), value = TRUE)
  countries <- split(rows, rows$country)
  seconds <- system.time(found <- lapply(countries, function(own) {
    design <- svrepdesign(data = own[!grepl("^rep", names(own))], weights = ~w, type = "Fay",
                          repweights = as.matrix(own[grepl("^rep", names(own))]), rho = 0.5, mse = TRUE)
    each <- lapply(grep("^pv", names(own), value = TRUE),
                   function(pv) svyglm(reformulate(terms, pv), design))
    tabulate(MIcombine(each), country = own$country[1])
  }))
  write.csv(cbind(do.call(rbind, found), seconds = sum(seconds[1:2])), out, row.names = FALSE)
}

public <- function(folder) {
  data(api); data(nhanes); data(scd); data(pisamaths)
  found <- list()
  tight <- list(epsilon = 1e-15, maxit = 200)
  by_domain <- function(name, design, groups, formulas, family = gaussian()) {
    rows <- design$variables
    rows$w <- weights(design, "sampling")
    if (inherits(design, "svyrep.design")) {
      replicates <- as.matrix(weights(design, "analysis"))
      rows[paste0("rep", seq_len(ncol(replicates)))] <- as.data.frame(replicates)
    } else rows$w <- weights(design)
    write.csv(rows, file.path(folder, paste0(name, ".csv")), row.names = FALSE, na = "")
    for (label in sort(unique(as.character(rows[[groups]])))) {
      domain <- design[which(rows[[groups]] == label), ]
      each <- lapply(c(formulas), function(formula) suppressWarnings(
        do.call(svyglm, list(formula, domain, family = family, control = tight))
      ))
      fit <- if (length(each) > 1) MIcombine(each) else each[[1]]
      found[[length(found) + 1]] <<- tabulate(fit, name = name, group = label)
    }
  }
  scores <- api00 ~ ell + meals
  stratified <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat)
  clustered <- svydesign(~dnum, weights = ~pw, data = apiclus1)
  by_domain("api strata", stratified, "awards", scores)
  by_domain("api clusters", svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1), "stype", scores)
  by_domain("api two stages", svydesign(~dnum + snum, weights = ~pw, data = apiclus2), "stype", scores)
  by_domain("api JK1", as.svrepdesign(clustered, "JK1", mse = TRUE), "stype", scores)
  set.seed(1)
  by_domain("api bootstrap", as.svrepdesign(clustered, "bootstrap", mse = FALSE), "awards", scores)

  health <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes)
  cholesterol <- HI_CHOL ~ RIAGENDR
  by_domain("nhanes", health, "race", cholesterol, quasibinomial())
  by_domain("nhanes JKn", as.svrepdesign(health, "JKn", mse = TRUE), "race", cholesterol, quasibinomial())

  scd$all <- "all"
  arrests <- svydesign(~ambulance, strata = ~ESA, nest = TRUE, weights = rep(1, 6), data = scd)
  by_domain("scd BRR", as.svrepdesign(arrests, "BRR", mse = TRUE), "all", alive ~ arrests)
  by_domain("scd Fay", as.svrepdesign(arrests, "Fay", fay.rho = 0.3, mse = TRUE), "all", alive ~ arrests)
  halves <- sapply(1:3, function(h) ifelse(scd$ESA == h, 2 * (scd$ambulance == 1), 1))
  by_domain("scd JK2", suppressWarnings(
    svrepdesign(data = scd, repweights = halves, weights = rep(1, 6), type = "JK2", mse = TRUE)
  ), "all", alive ~ arrests)

  pupils <- svydesign(~SCHOOLID, strata = ~STRATUM, weights = ~W_FSTUWT, data = pisamaths)
  options(survey.lonely.psu = "adjust")
  by_domain("pisamaths", pupils, "ST04Q01",
            lapply(paste0("PV", 1:5, "MATH"), reformulate, termlabels = c("MATHEFF", "PCGIRLS")))
  write.csv(do.call(rbind, found), file.path(folder, "fits.csv"), row.names = FALSE)
}

do.call(arguments[1], as.list(arguments[-1]))
