# Writes the simulated data sets in this folder, and what R computes on them and on the examples.
# Run from the project's root: Rscript tests/reference/make.R
library(survival)
folder <- file.path("tests", "reference")
store <- function(values, name) {
  source <- paste("tests/reference/make.R with R survival", packageVersion("survival"))
  jsonlite::write_json(c(list(source = source), values), file.path(folder, name),
                       digits = 12, auto_unbox = TRUE)
}
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 50)

# Stays with ties, delayed entry, a covariate that changes, weights, strata and clusters.
set.seed(1)
stays <- do.call(rbind, lapply(1:150, function(id) {
  age <- round(rnorm(1, 60, 8)); grade <- sample(c("high", "low", "mid"), 1)
  entry <- sample(c(0, 0, 1:4), 1)
  end <- entry + ceiling(rexp(1, 0.08 * exp(0.04 * (age - 60) - 0.5 * (grade == "low"))))
  cuts <- unique(c(entry, min(end, entry + sample(2:9, 1)), end))
  rows <- length(cuts) - 1
  data.frame(id, start = head(cuts, -1), stop = cuts[-1], from = "alive",
             to = c(rep("censored", rows - 1), sample(c("dead", "censored"), 1, prob = 3:2)),
             age, grade, dose = round(runif(rows), 2), weight = round(runif(1, 0.5, 2), 2),
             site = id %% 3, centre = id %% 20)
}))
write.csv(stays, file.path(folder, "stays.csv"), row.names = FALSE, quote = FALSE)

cox <- function(fit, profile = list(age = 65, grade = "mid", dose = 0.5, site = 1)) {
  curve <- summary(survfit(fit, newdata = as.data.frame(profile)), times = c(3, 8, 20), extend = TRUE)
  zph <- cox.zph(fit, terms = FALSE)$table[, "chisq"]
  list(estimate = unname(coef(fit)), standard_error = unname(sqrt(diag(vcov(fit)))),
       loglik = fit$loglik[2], cumulative_hazard = c(curve$cumhaz), zph = unname(zph))
}
model <- Surv(start, stop, to == "dead") ~ age + grade + dose
store(list(
  efron = cox(coxph(model, stays, control = tight)),
  breslow = cox(coxph(model, stays, ties = "breslow", control = tight)),
  weighted = cox(coxph(model, stays, weights = weight, robust = FALSE, control = tight)),
  weighted_robust = cox(coxph(model, stays, weights = weight, cluster = id, control = tight)),
  clustered = cox(coxph(model, stays, cluster = centre, control = tight)),
  stratified = cox(coxph(update(model, . ~ . + strata(site)), stays, control = tight)),
  interaction = cox(coxph(update(model, . ~ grade * log(age) + poly(dose, 2)), stays, control = tight))
), "cox.json")
