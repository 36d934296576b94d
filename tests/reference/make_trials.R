# Writes a simulated two-arm trial with ties, R's tests on it, and rpact's designs.
# Run from the project's root: Rscript tests/reference/make_trials.R
library(survival)
suppressMessages(library(rpact))
folder <- file.path("tests", "reference")

set.seed(2)
trial <- data.frame(treated = rep(0:1, c(70, 90)), stratum = rep(0:1, 80))
wait <- ceiling(rexp(160, 0.12 * 0.7^trial$treated * 2^trial$stratum))
censoring <- sample(3:25, 160, replace = TRUE)
trial <- cbind(trial, time = pmin(wait, censoring), event = as.integer(wait <= censoring))
write.csv(trial, file.path(folder, "trial.csv"), row.names = FALSE, quote = FALSE)

model <- Surv(time, event) ~ treated
stratified <- update(model, . ~ . + strata(stratum))
z <- function(...) sqrt(survdiff(data = trial, ...)$chisq)
means <- summary(survfit(model, trial), rmean = 12)$table
at_9 <- summary(survfit(model, trial), times = 9)
fractions <- c(0.3, 0.55, 0.8, 1)
boundary <- function(...) getDesignGroupSequential(informationRates = fractions, alpha = 0.02, ...)$criticalValues

design <- getDesignGroupSequential(informationRates = c(0.4, 0.7, 1), typeOfDesign = "asOF",
                                   futilityBounds = c(0, 0.5), bindingFutility = FALSE)
iterations <- 50000
sequential <- getSimulationSurvival(
  design, piecewiseSurvivalTime = c(0, 6), lambda2 = c(0.08, 0.04), hazardRatio = 0.7,
  directionUpper = FALSE, allocation1 = 2, allocation2 = 1, plannedEvents = c(100, 175, 250),
  accrualTime = c(0, 4), accrualIntensity = c(15, 39), maxNumberOfSubjects = 450,
  dropoutRate1 = 0.1, dropoutRate2 = 0.05, dropoutTime = 12, maxNumberOfIterations = iterations, seed = 1)

jsonlite::write_json(list(
  source = paste("tests/reference/make_trials.R with survival", packageVersion("survival"),
                 "and rpact", packageVersion("rpact")),
  logrank = z(model), stratified = z(stratified), peto = z(model, rho = 1),
  stratified_peto = z(stratified, rho = 1),
  rmst = unname(diff(means[, "rmean"]) / sqrt(sum(means[, "se(rmean)"]^2))),
  milestone = diff(at_9$surv) / sqrt(sum(at_9$std.err^2)),
  hazard_ratio = exp(coef(coxph(model, trial)))[[1]],
  stratified_hazard_ratio = exp(coef(coxph(stratified, trial)))[[1]],
  fractions = fractions,
  boundaries = list(obrien_fleming = boundary(typeOfDesign = "asOF"), pocock = boundary(typeOfDesign = "asP"),
                    hwang_shih_decani = boundary(typeOfDesign = "asHSD", gammaA = -2)),
  sequential = list(iterations = iterations, power = c(sequential$rejectPerStage),
                    futility = c(sequential$futilityPerStage), first_time = sequential$analysisTime[1],
                    duration = sequential$studyDuration)
), file.path(folder, "trials.json"), digits = 12, auto_unbox = TRUE)
