# Writes R's comparisons of two arms of the colon trial.
# Run from the project's root: Rscript tests/reference/make_arms.R
library(survival)

trial <- subset(read.csv(file.path("specs", "data", "colon.csv")), rx != "Lev")
trial$treated <- trial$rx != "Obs"
ratio <- function(model) unname(summary(coxph(model, trial))$conf.int[1, c(1, 3, 4)])
within <- Surv(last_seen_days, died) ~ treated + strata(sex, node4)
control <- survfit(Surv(last_seen_days, died) ~ 1, subset(trial, !treated), conf.type = "log-log")

jsonlite::write_json(list(
  source = paste("R survival", packageVersion("survival")),
  stratified = c(sqrt(survdiff(within, trial)$chisq), ratio(within)),
  control_median = unname(unlist(quantile(control, 0.5))),
  by_age = ratio(Surv(365 * age, 365 * age + last_seen_days, died) ~ treated)
), file.path("tests", "reference", "arms.json"), digits = 12, auto_unbox = TRUE)
