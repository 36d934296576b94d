# Standard errors of Cox curves by survfit. Run from the project's root, after make.R.
library(survival)
folder <- file.path("tests", "reference")
stays <- read.csv(file.path(folder, "stays.csv"))
paths <- transform(read.csv(file.path(folder, "paths.csv")), dead = to == "c", b = from == "b")

curve <- function(fit, profile, times) {
  found <- summary(survfit(fit, newdata = profile), times = times, extend = TRUE)
  list(survival = c(found$surv), survival_error = c(found$std.err), hazard_error = c(found$std.chaz))
}
one <- function(fit) curve(fit, data.frame(age = 75, grade = "mid", dose = 0.9, site = 1), c(2, 5, 10))
model <- Surv(start, stop, to == "dead") ~ age + grade + dose
several <- function(formula) {
  fit <- coxph(update(formula, Surv(start, stop, dead) ~ .), paths)
  curve(fit, data.frame(x = 1, b = c(FALSE, TRUE), from = c("a", "b")), 12)["hazard_error"]
}
colon <- read.csv(file.path("specs", "data", "colon.csv"))
jsonlite::write_json(list(
  source = paste("tests/reference/make_cox_curves.R with R survival", packageVersion("survival")),
  efron = one(coxph(model, stays)),
  breslow = one(coxph(model, stays, ties = "breslow")),
  stratified = one(coxph(update(model, . ~ . + strata(site)), stays)),
  counted = one(coxph(model, stays, weights = 1 + id %% 3, robust = FALSE)),
  colon = curve(coxph(Surv(last_seen_days, died) ~ age + node4, colon),
                data.frame(age = 30, node4 = 1), c(200, 500, 1000, 2500)),
  separate = several(~ x + strata(from)), proportional = several(~ x + b), shared = several(~ x),
  specific = several(~ I(x * b) + I(x * !b) + b)
), file.path(folder, "cox_curves.json"), digits = 8, auto_unbox = TRUE)
