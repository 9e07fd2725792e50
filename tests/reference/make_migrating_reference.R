# Writes migrating.json: what each R call in the tables of docs/migrating.md gives, by its text.
# Run in this folder.
suppressMessages({library(nlme); library(lmerTest); library(emmeans)})
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
set.seed(1)

d <- read.csv("groupings_rows.csv", stringsAsFactors = TRUE)
panel <- read.csv("groupings_panel.csv")
panel <- panel[order(panel$unit, panel$step), ]
new <- transform(d[1:4, ], site = c(1, 1, -1, -1), item = c(10, -1, 10, -1))
m <- lmer(y ~ f * x + (x | site) + (1 | item), d)
m0 <- lmer(y ~ f + x + (x | site) + (1 | item), d)

page <- readLines("../../docs/migrating.md")
page <- page[grep("^## From lme4", page):grep("^## Formulas from R", page)]
calls <- sub("^\\| `([^`]*)`.*", "\\1", grep("^\\| `", page, value = TRUE))
calls <- gsub("\\|", "|", calls, fixed = TRUE)

numbers <- function(found, call) {
  if (inherits(found, c("merMod", "lme", "gls"))) {
    table <- coef(summary(found))
    list(llf = c(logLik(found)), estimate = table[, 1], std_error = table[, 2])
  } else if (startsWith(call, "simulate")) {
    list(mean = rowMeans(found)[1:50], sd = apply(found, 1, sd)[1:50])
  } else if (startsWith(call, "cooks")) {
    list(value = found[order(unique(d$site))])  # lme4 takes sites as they first appear
  } else if (inherits(found, "emmGrid")) {
    as.list(summary(found, infer = TRUE))
  } else if (is.list(found) || length(dim(found)) == 2) {
    as.list(as.data.frame(if (is.list(found)) found else as.matrix(found)[, ]))
  } else {
    list(value = head(c(found), 50))
  }
}

answers <- sapply(calls, function(call) numbers(eval(str2lang(call)), call), simplify = FALSE)
jsonlite::write_json(answers, "migrating.json", digits = I(7), na = "null")
