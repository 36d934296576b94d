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

colon <- read.csv(file.path("specs", "data", "colon.csv"))
colon$weight <- 0.5 + (colon$id %% 7) / 5
distribution <- function(name, ...) {
  fit <- survreg(Surv(last_seen_days, died) ~ age + node4, colon, dist = name,
                 control = survreg.control(rel.tolerance = 1e-13), model = TRUE, ...)
  # survreg's own robust variance leaves the weights out of the scores.
  influence <- residuals(fit, "dfbeta", weighted = !is.null(fit$weights))
  variance <- if (is.null(fit$weights)) vcov(fit) else crossprod(influence)
  list(intercept = coef(fit)[[1]], log_time_ratio = unname(coef(fit)[-1]), scale = fit$scale,
       standard_error = unname(sqrt(diag(variance))), loglik = fit$loglik[2], aic = AIC(fit),
       median = predict(fit, data.frame(age = 50, node4 = 1), type = "quantile", p = 0.5)[[1]])
}
names <- c("exponential", "weibull", "lognormal", "loglogistic")
split <- survSplit(Surv(start, stop, dead) ~ ., transform(stays, dead = to == "dead"),
                   cut = c(4, 10.5), episode = "piece")
poisson <- glm(dead ~ 0 + factor(piece) + age + dose + offset(log(stop - start)), poisson, split,
               control = glm.control(epsilon = 1e-14))
additive <- aareg(Surv(start, stop, to == "dead") ~ age + dose, stays, nmin = 6)
store(list(
  plain = sapply(names, distribution, simplify = FALSE),
  weighted = sapply(names, distribution, weights = colon$weight, simplify = FALSE),
  piecewise = list(estimate = unname(coef(poisson)), standard_error = unname(sqrt(diag(vcov(poisson))))),
  aalen = list(cumulative = unname(colSums(additive$coefficient[additive$times <= 15, ])),
               z = unname(additive$test.statistic / sqrt(diag(additive$test.var))))
), "parametric.json")

# A reversible model with delayed entry and two initial states.
paths <- do.call(rbind, lapply(1:120, function(id) {
  state <- sample(c("a", "b"), 1, prob = 2:1); now <- 0; end <- sample(8:30, 1); rows <- NULL
  while (state != "c" && now < end) {
    then <- min(now + ceiling(rexp(1, 0.15)), end)
    to <- if (then == end) "censored" else sample(c(setdiff(c("a", "b"), state), "c"), 1, prob = 2:1)
    rows <- rbind(rows, data.frame(id, start = now, stop = then, from = state, to))
    state <- to; now <- then
  }
  cbind(rows, x = round(rnorm(1), 2), weight = round(runif(1, 0.5, 2), 2))
}))
write.csv(paths, file.path(folder, "paths.csv"), row.names = FALSE, quote = FALSE)
paths$event <- factor(paths$to, c("censored", "a", "b", "c"))
occupation <- function(data, weights = NULL) {
  fit <- survfit(Surv(start, stop, event) ~ 1, data, id = id, istate = from, weights = weights)
  found <- summary(fit, times = c(5, 12, 20))
  list(estimate = found$pstate, standard_error = found$std.err)
}
allowed <- matrix(c(FALSE, TRUE, FALSE, TRUE, FALSE, FALSE, TRUE, TRUE, FALSE), 3)
greenwood <- etm::etm(with(paths, data.frame(id, entry = start, exit = stop, from, to)),
                      c("a", "b", "c"), allowed, "censored", s = 3)
from_b <- function(read) sapply(c("b a", "b b", "b c"), function(move) read(greenwood, move, c(5, 12, 20)))

# One Cox model over both ways of dying.
dying <- transform(paths, dead = to == "c", b = from == "b", entry = start)
several <- function(formula) {
  fit <- coxph(update(formula, Surv(start, stop, dead) ~ .), dying, control = tight)
  profiles <- data.frame(x = 1, b = c(FALSE, TRUE), entry = 0, from = c("a", "b"))
  list(estimate = I(unname(coef(fit))), standard_error = I(unname(sqrt(diag(vcov(fit))))),
       cumulative_hazard = c(summary(survfit(fit, newdata = profiles), times = 12)$cumhaz))
}
markov <- coxph(Surv(start, stop, dead) ~ entry + x, dying[dying$b, ], control = tight)
store(list(
  jackknife = occupation(paths), weighted = occupation(paths, paths$weight),
  greenwood = list(estimate = from_b(etm::trprob), standard_error = sqrt(from_b(etm::trcov))),
  separate = several(~ x + strata(from)), proportional = several(~ x + b), shared = several(~ x),
  specific = several(~ I(x * b) + I(x * !b) + b),
  markov_p_value = summary(markov)$coefficients[1, 5]
), "multistate.json")
