# Writes the R and SAS files of test_formats.py. Run in this folder; it needs the haven package.
start <- as.Date("2020-01-02") + 0:5
weeks <- c(1.5, 2.25, 3, 4.5, 6, 7.75)
trial <- data.frame(
  id = c("01", "1", "001", "4", "5", "6"),
  time = weeks,
  event = c(TRUE, FALSE, TRUE, TRUE, TRUE, FALSE),
  arm = factor(c("Z\u00fcrich", "Bern", "Bern", "Z\u00fcrich", "Bern", "Z\u00fcrich"), c("Z\u00fcrich", "Bern")),
  start = start,
  end = start + 28 * weeks,
  moment = as.POSIXct("2020-01-02", tz = "UTC") + 86400 * (0:5 + 28 * weeks),
  span = as.difftime(weeks, units = "weeks"),
  region = c("NA", "EU", NA, "NA", "EU", "EU"),
  age = c(50L, NA, 52L, 53L, 54L, 55L),
  site = as.character(c(1:5, NA)),
  sure = c(TRUE, NA, FALSE, TRUE, TRUE, TRUE),
  grade = factor(c("a", "b", NA, "a", "b", "a")),
  row = 1:6
)
code <- c(1, 2, 2, 1, 2, 1)
trial$coded <- haven::labelled(code, setNames(1:2, levels(trial$arm)))
trial$surv <- cbind(time = weeks, status = trial$event)
trial$visits <- list(1:2, "a", NULL, list(1), 2, 3)
saveRDS(trial, "trial.rds")
saveRDS(trial, "trial_ascii.rds", ascii = TRUE)
saveRDS(trial, "trial_version2.rds", version = 2, compress = "xz")
interim <- trial[1:4, ]
row.names(trial) <- letters[1:6]
model <- lm(time ~ age, trial)
helper <- function(x) stop("never run")
bytes <- structure(as.raw(1:3), note = "no table")
save(helper, model, bytes, trial, file = "trial.RData")
save(interim, trial, file = "two.rda", compress = "bzip2")
saveRDS(model$coefficients, "no_frame.rds")

sas <- trial[c("id", "time", "start", "end")]
sas$event <- structure(as.numeric(trial$event), format.sas = "DIEDF")
sas$arm <- structure(code, format.sas = "ARMF")
sas$day0 <- as.numeric(start - as.Date("1960-01-01"))
sas$day1 <- sas$day0 + 28 * weeks
sas$second1 <- 86400 * sas$day1
sas$far <- structure(rep(1e9, 6), format.sas = "DATE9")
haven::write_sas(sas, "trial.sas7bdat")
