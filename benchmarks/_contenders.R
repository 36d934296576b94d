# One timed call: Rscript _contenders.R NAME DATA. Prints the seconds, then the answer.
suppressMessages(library(survival))
name <- commandArgs(TRUE)[1]
d <- read.csv(commandArgs(TRUE)[2])
states <- c("stable", "progressed", "dead")
share <- 1 # of the work that is timed, where all of it would take minutes

stays <- function() {
  d$id <- seq_len(nrow(d))
  moved <- d$pfs < d$os
  end <- ifelse(d$died == 1, "dead", "cens")
  rbind(data.frame(id = d$id, x = d$x, entry = 0, exit = d$pfs, from = "stable", to = ifelse(moved, "progressed", end)),
        data.frame(id = d$id, x = d$x, entry = d$pfs, exit = d$os, from = "progressed", to = end)[moved, ])
}
as_surv <- function(s) transform(s, to = factor(to, c("cens", states[-1])), from = factor(from, states))

call <- switch(name,
  cox_survival = function() coef(coxph(Surv(time, event) ~ ., d)),
  occupation_etm = {
    s <- stays()
    moves <- matrix(c(FALSE, FALSE, FALSE, TRUE, FALSE, FALSE, TRUE, TRUE, FALSE), 3)
    function() {
      fit <- etm::etm(s, states, moves, "cens", s = 0)
      at <- findInterval(2, fit$time)
      c(fit$est[1, , at], sqrt(diag(fit$cov[, , at])[c(1, 4, 7)]))
    }
  },
  occupation_survival = {
    s <- as_surv(stays())
    function() c(summary(survfit(Surv(entry, exit, to) ~ 1, s, id = id, istate = from), times = 2)$pstate)
  },
  trials_rpact = {
    suppressMessages(library(rpact))
    share <- 0.25
    function() getSimulationSurvival(
      getDesignGroupSequential(kMax = 1, alpha = 0.005), lambda1 = 0.58, lambda2 = 0.8, directionUpper = FALSE,
      plannedEvents = 433, accrualTime = c(0, 8), maxNumberOfSubjects = 1600, dropoutRate1 = 0.05,
      dropoutRate2 = 0.05, dropoutTime = 12, maxNumberOfIterations = 20000 * share, seed = 1)$overallReject
  },
  varying_timecox = {
    suppressMessages(library(timereg))
    function() { timecox(Surv(time, event) ~ ., d); NULL }
  },
  lasso_glmnet = {
    suppressMessages(library(glmnet))
    penalties <- c(na.omit(d$penalty))
    x <- as.matrix(d[startsWith(names(d), "x")])
    function() glmnet(x, Surv(d$time, d$event), "cox", lambda = penalties,
                      standardize = FALSE)$beta[1:5, length(penalties) %/% 4 + 1]
  },
  profiles_survival = {
    fit <- coxph(Surv(entry, exit, to) ~ x, as_surv(stays()), id = id, istate = from, ties = "breslow")
    share <- 0.02
    function() {
      curves <- survfit(fit, data.frame(x = seq(-2, 2, length.out = 10000 * share)))
      curves$pstate[findInterval(2, curves$time), 1, ]
    }
  })

seconds <- c()
while (length(seconds) == 0 || (length(seconds) < 8 && sum(seconds[-1]) + min(seconds) < 4)) {
  seconds <- c(seconds, system.time(answer <- call())[["elapsed"]])
}
cat("\n[", paste(format(c(min(seconds) / share, answer), digits = 12), collapse = ", "), "]\n")
