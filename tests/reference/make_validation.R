# Cross-validation by R's survival, with the folds id %% 5. Run from the project's root.
library(survival)
library(splines)
pbc <- transform(na.omit(read.csv(file.path("specs", "data", "pbc.csv"))), fold = id %% 5)
colon <- transform(read.csv(file.path("specs", "data", "colon.csv")), fold = id %% 5)

times <- c(2, 5)
risk <- matrix(NA, nrow(pbc), 2)
for (k in 0:4) {
  fit <- coxph(Surv(years, died) ~ age + edema + ns(bili, 3), pbc[pbc$fold != k, ])
  risk[pbc$fold == k, ] <- 1 - t(summary(survfit(fit, pbc[pbc$fold == k, ]), times = times)$surv)
}
held_out <- sapply(1:2, function(at) {
  concordance(Surv(years, died) ~ risk[, at] + strata(fold), pbc, ymax = times[at], reverse = TRUE)$concordance
})

# One score with many ties, for the standard error.
tied <- concordance(Surv(years, died) ~ round(bili) + strata(fold), pbc, ymax = 5, reverse = TRUE)

# Recurrence, with death competing: Harrell's pairs, on the weighted rows of Fine and Gray.
# Censoring is moved off the days of events, where conventions differ.
colon$cause <- factor(with(colon, ifelse(recurred == 1, 1, 2 * died * (recurrence_days == last_seen_days))))
colon$time <- colon$recurrence_days + 0.5 * (colon$cause == 0)
rows <- finegray(Surv(time, cause) ~ node4 + fold, colon, etype = "1")
competing <- concordance(Surv(fgstart, fgstop, fgstatus) ~ node4 + strata(fold), rows, weights = fgwt, reverse = TRUE)
incidence <- summary(survfit(Surv(time, cause) ~ 1, colon), times = 2700)

jsonlite::write_json(list(
  source = paste("tests/reference/make_validation.R with R survival", packageVersion("survival")),
  first_risks = risk[1:10, ], concordance = held_out,
  tied = c(tied$concordance, sqrt(tied$var)),
  competing = competing$concordance, incidence = c(incidence$pstate[2], incidence$std.err[2])
), file.path("tests", "reference", "validation.json"), digits = 10, auto_unbox = TRUE)
