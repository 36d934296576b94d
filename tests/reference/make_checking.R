# Residuals, tests of terms, formulas and start times by R's survival. Run from the project's root.
library(survival)
library(splines)
read <- function(name) read.csv(file.path("specs", "data", paste0(name, ".csv")))
veteran <- transform(read("veteran"), early = ifelse(time < 8, 0, time), count = 1 + seq_along(time) %% 3)
pbc <- na.omit(read("pbc"))
colon <- read("colon")
some <- function(x) unname(if (is.matrix(x)) x[seq(1, nrow(x), 8), ] else x[seq(1, length(x), 8)])

checks <- function(fit) {
  wald <- sapply(fit$assign, function(at) coxph.wtest(fit$var[at, at, drop = FALSE], coef(fit)[at])$test)
  zph <- cox.zph(fit)$table
  list(martingale = some(residuals(fit)), wald = unname(wald), zph = unname(zph[, 1:2]))
}
whole <- function(fit) c(checks(fit), list(ratio = drop1(fit, test = "Chisq")$LRT[-1]))
scaled <- function(fit) some(residuals(fit, "scaledsch"))
plain <- Surv(time, status) ~ trt + celltype + karno
spline <- Surv(time, status) ~ celltype + ns(karno, 3) + trt * age
weibull <- survreg(plain, veteran)

# Death with and without recurrence, as one regression with a baseline each.
stays <- with(colon, rbind(
  data.frame(start = 0, stop = recurrence_days, dead = died * !recurred, from = 1, rx, age),
  data.frame(start = recurrence_days, stop = last_seen_days, dead = died, from = 2, rx, age)[recurred == 1, ]
)[rep(!(recurred & recurrence_days == last_seen_days), 2)[c(rep(TRUE, length(id)), recurred == 1)], ])
joint <- coxph(Surv(start, stop, dead) ~ rx + age + strata(from), stays)

with_offset <- coxph(Surv(time, status) ~ log(karno, 2) + offset(age / 20) + strata(trt), veteran)
curve <- summary(survfit(with_offset, data.frame(karno = 60, age = 70, trt = "test")), times = c(30, 90))
knots <- coxph(Surv(time, status) ~ ns(karno, knots = c(40, 70), Boundary.knots = c(20, 90)) + bs(age, knots = 60), veteran)

aged <- transform(pbc, exit = age + years, cause = factor(died * (1 + id %% 2)))
at <- c(60, 70)
km <- summary(survfit(Surv(age, exit, died) ~ 1, aged, start.time = 50), times = at)
aj <- summary(survfit(Surv(age, exit, cause) ~ 1, aged, id = id, start.time = 50), times = at)

jsonlite::write_json(list(
  source = paste("tests/reference/make_checking.R with R survival", packageVersion("survival")),
  spline = whole(coxph(spline, veteran)),
  efron = c(checks(fit <- coxph(plain, veteran)), list(scaled = scaled(fit))),
  breslow = c(checks(fit <- coxph(plain, veteran, ties = "breslow")), list(scaled = scaled(fit))),
  at_zero = c(checks(fit <- coxph(update(plain, Surv(early, status) ~ .), veteran)), list(scaled = scaled(fit))),
  stratified = checks(coxph(update(plain, . ~ . + strata(prior)), veteran)),
  counted = checks(coxph(plain, veteran, weights = count, robust = FALSE)),
  changing = checks(coxph(Surv(start, stop, to == "dead") ~ age + factor(edema) + log(bili), read("pbcseq"))),
  joint = checks(joint)[c("wald", "zph")],
  weibull = list(
    martingale = some(veteran$status - (veteran$time / exp(weibull$linear.predictors))^(1 / weibull$scale)),
    ratio = drop1(weibull, test = "Chisq")$LRT[-1]
  ),
  offset = list(
    effect = unname(coef(with_offset)), loglik = with_offset$loglik, survival = curve$surv,
    error = curve$std.err, martingale = some(residuals(with_offset))
  ),
  knots = knots$loglik[2],
  start = list(km = km$surv, km_error = km$std.err, aj = aj$pstate, aj_error = aj$std.err)
), file.path("tests", "reference", "checking.json"), digits = 9, auto_unbox = TRUE)
