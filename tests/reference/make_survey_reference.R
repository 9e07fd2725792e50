# Writes survey_rows.csv, a simulated two-stage sample, and survey_fits.csv, what the packages
# survey and mitools make of it. Run in this folder.
suppressMessages({library(survey); library(mitools)})
set.seed(15)
sizes <- sample(12:20, 24, replace = TRUE)
school <- rep(1:24, sizes)
n <- length(school)
rows <- data.frame(school = school, pair = (school + 1) %/% 2)
rows$region <- c(rep(1:3, c(4, 6, 6)), rep(4, 8))[school]
rows$lone <- c(rep(1:3, c(4, 6, 6)), 4, 5, rep(6, 6))[school]  # 4 and 5 hold one school each
rows$schools <- c(10, 40, 8, 100)[rows$region]
rows$share <- c(0.4, 0.1, 1, 0.05)[rows$region]
rows$site <- ifelse(school <= 4, "a", sample(c("a", "b", "c"), n, replace = TRUE))
rows$x <- round(rnorm(n) + rnorm(24)[school] / 2, 2)
rows$f <- sample(c("p", "q"), n, replace = TRUE)
rows$w <- round(exp(rnorm(24)[school] / 3 + rnorm(n) / 4) * 20, 1)
rows$time <- round(runif(n, 1, 3), 1)
eta <- 0.5 * rows$x - 0.3 * (rows$f == "q") + rnorm(24)[school] / 2
rows$y <- round(eta + rnorm(n), 2)
rows$binary <- rbinom(n, 1, plogis(eta))
rows$visits <- rpois(n, rows$time * exp(eta))
rows$positive <- round(rgamma(n, 4, 4 / exp(eta)), 3)
rows$wanted <- !(school %in% c(6, 7)) & runif(n) < 0.9
rows$y[sample(n, 12)] <- NA
gaps <- runif(n) < 0.3
for (k in 1:3) {
  rows[[paste0("pv", k)]] <- round(eta + rows$time / 2 + rnorm(n) / 2, 2)
  rows[[paste0("x", k)]] <- ifelse(gaps, round(rows$x + rnorm(n) / 2, 2), rows$x)
}
write.csv(rows, "survey_rows.csv", row.names = FALSE, quote = FALSE, na = "")

design <- function(..., data = rows) svydesign(..., weights = ~w, data = data)
paired <- design(~school, strata = ~pair)
stratified <- design(~school, strata = ~region)
made <- list(
  fay = as.svrepdesign(paired, "Fay", fay.rho = 0.5), brr = as.svrepdesign(paired, "BRR"),
  jk1 = as.svrepdesign(design(~school), "JK1"), jkn = as.svrepdesign(stratified, "JKn"),
  bootstrap = as.svrepdesign(design(~school), "bootstrap", replicates = 20)
)
factors <- lapply(made, function(d) as.matrix(weights(d, "replication")))
factors$jk2 <- sapply(1:12, function(h) ifelse(rows$pair == h, 2 * (school %% 2), 1))
by_school <- lapply(factors, function(m) m[!duplicated(school), ])
writeLines(jsonlite::toJSON(by_school, digits = NA), "survey_replicates.json")
replicated <- function(name, type, ..., mse = TRUE, data = rows) suppressWarnings(
  svrepdesign(data = data, repweights = factors[[name]] * rows$w, weights = ~w, type = type,
              mse = mse, ...)
)

designs <- list(
  weights = design(~1), strata = design(~1, strata = ~region), clusters = design(~school),
  stratified = stratified, population = design(~school, strata = ~region, fpc = ~schools),
  fraction = design(~1, strata = ~region, fpc = ~share),
  implied = svydesign(~school, strata = ~region, fpc = ~schools, data = rows),
  `implied by shares` = svydesign(~1, strata = ~region, fpc = ~share, data = rows),
  adjust = design(~school, strata = ~lone), certainty = design(~school, strata = ~lone),
  average = design(~school, strata = ~lone),
  fay = replicated("fay", "Fay", rho = 0.5), brr = replicated("brr", "BRR"),
  jk1 = replicated("jk1", "JK1"), jk2 = replicated("jk2", "JK2"),
  jkn = replicated("jkn", "JKn", rscales = made$jkn$rscales),
  bootstrap = replicated("bootstrap", "bootstrap"),
  mean = replicated("bootstrap", "bootstrap", mse = FALSE),
  scale = replicated("fay", "other", scale = 0.3, rscales = (1:16) / 8)
)
tight <- list(epsilon = 1e-15, maxit = 200)
models <- list(
  linear = list(y ~ x + f, gaussian()), logit = list(binary ~ x, quasibinomial()),
  probit = list(binary ~ x, quasibinomial("probit")),
  poisson = list(visits ~ x + f + offset(log(time)), quasipoisson()),
  gamma = list(positive ~ x, Gamma("log"))
)
fit <- function(model, d) suppressWarnings(
  do.call(svyglm, list(model[[1]], d, family = model[[2]], control = tight))
)
found <- list()
record <- function(design, model, group, estimate, variance, df, missing = NA) {
  found[[length(found) + 1]] <<- data.frame(
    design, model, group, estimate = signif(estimate, 10), error = signif(sqrt(diag(variance)), 10),
    df = signif(df, 10), missing = signif(missing, 10), row.names = NULL
  )
}
for (name in names(designs)) for (group in c("a", "b", "c")) {
  options(survey.lonely.psu = if (name %in% c("adjust", "certainty", "average")) name else "fail")
  domain <- subset(designs[[name]], site == group & wanted)
  for (model in if (name %in% c("stratified", "fay", "jkn", "implied")) names(models) else "linear") {
    own <- fit(models[[model]], domain)
    record(name, model, group, coef(own), vcov(own), degf(own$survey.design))
  }
}

imputed <- list(response = list(pv ~ x + f, gaussian()), both = list(pv ~ xi + f, gaussian()),
                logit = list(binary ~ xi, quasibinomial()))
for (name in c("none", "stratified", "fay")) for (model in names(imputed)) {
  for (group in c("a", "b", "c")) {
    each <- lapply(1:3, function(k) {
      data <- transform(rows, pv = rows[[paste0("pv", k)]], xi = rows[[paste0("x", k)]])
      if (name == "none") {
        family <- if (model == "logit") binomial() else gaussian()
        return(glm(imputed[[model]][[1]], family, subset(data, site == group & wanted), control = tight))
      }
      d <- if (name == "fay") replicated("fay", "Fay", rho = 0.5, data = data) else
        design(~school, strata = ~region, data = data)
      fit(imputed[[model]], subset(d, site == group & wanted))
    })
    complete <- if (name != "none") degf(each[[1]]$survey.design) else
      if (model == "logit") Inf else df.residual(each[[1]])
    all <- MIcombine(each, df.complete = complete)
    record(name, paste("imputed", model), group, coef(all), vcov(all), all$df, all$missinfo)
  }
}
write.csv(do.call(rbind, found), "survey_fits.csv", row.names = FALSE, quote = FALSE, na = "")
