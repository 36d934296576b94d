# Writes a simulated registry in completed months, and what R computes on it.
# Run from the project's root: Rscript tests/reference/make_time_zero.R
library(survival)
folder <- file.path("tests", "reference")
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 50)

set.seed(2)
size <- 160
registry <- data.frame(age = round(rnorm(size, 60, 8)), dose = round(runif(size), 2),
                       entry = sample(c(0, 0, 0, 1, 2), size, TRUE))
registry <- transform(
  registry, time = entry + (entry > 0) + floor(rexp(size, 0.2 * exp(0.05 * (age - 60) + dose))),
  cause = sample(0:2, size, TRUE, c(1, 2, 2)), weight = round(runif(size, 0.5, 2), 2),
  site = 1:size %% 3, centre = 1:size %% 20)
write.csv(registry, file.path(folder, "registry.csv"), row.names = FALSE, quote = FALSE)

# Those followed from the start are at risk at time 0.
registry <- transform(registry, id = 1:size, start = ifelse(entry == 0, -1, entry))
cox <- function(fit, profile = data.frame(age = 65, dose = 0.5, site = 1, move = 1)) {
  gathered <- summary(survfit(fit, newdata = profile), times = c(0, 2, 6), extend = TRUE)$cumhaz
  list(estimate = unname(coef(fit)), standard_error = unname(sqrt(diag(vcov(fit)))),
       loglik = fit$loglik[2], after_zero = gathered[2:3] - gathered[1],
       zph = unname(cox.zph(fit, terms = FALSE)$table[, "chisq"]))
}
model <- Surv(start, time, cause > 0) ~ age + dose
stacked <- merge(subset(registry, entry == 0), data.frame(move = 1:2))
additive <- aareg(model, registry, nmin = 6)
jsonlite::write_json(list(
  source = paste("tests/reference/make_time_zero.R with R survival", packageVersion("survival")),
  efron = cox(coxph(model, registry, control = tight)),
  breslow = cox(coxph(model, registry, ties = "breslow", control = tight)),
  weighted = cox(coxph(model, registry, weights = weight, cluster = id, control = tight)),
  clustered = cox(coxph(model, registry, cluster = centre, control = tight)),
  stratified = cox(coxph(update(model, . ~ . + strata(site)), registry, control = tight)),
  several = cox(coxph(Surv(start, time, cause == move) ~ age + dose + strata(move), stacked,
                      control = tight)),
  aalen = list(at_zero = unname(colSums(additive$coefficient[additive$times <= 0, ])),
               at_six = unname(colSums(additive$coefficient[additive$times <= 6, ])),
               z = unname(additive$test.statistic / sqrt(diag(additive$test.var))))
), file.path(folder, "time_zero.json"), digits = 12, auto_unbox = TRUE)
