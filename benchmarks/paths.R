# Times R from a data frame for paths.py: Rscript paths.R FILE FORMULA Q
# Prints the seconds to a printed summary by each method and for predict, then conquer's excess loss.
suppressMessages(library(quantreg))
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[1], stringsAsFactors = TRUE)
formula <- as.formula(args[2])
q <- as.numeric(args[3])
best <- function(run, times) {  # pfnb fails when its subsample misses a level; those runs do not count
  min(replicate(times, tryCatch(system.time(suppressWarnings(run()))[[3]], error = function(e) Inf)))
}
summarised <- function(method, times) {
  best(function() capture.output(print(summary(rq(formula, q, data, method = method), se = "nid"))), times)
}
smoothed <- function() {  # without errors: its asymptotic ones need an n by n matrix
  frame <- model.frame(formula, data)
  conquer::conquer(model.matrix(formula, frame)[, -1], model.response(frame), q)
}
set.seed(1)
fit <- suppressWarnings(rq(formula, q, data, method = "fn"))
times <- c(summarised("fn", 1), summarised("pfnb", 6), best(function() predict(fit, data), 5))
frame <- model.frame(formula, data)
loss <- function(b) {
  r <- model.response(frame) - model.matrix(formula, frame) %*% b
  sum(r * (q - (r < 0)))
}
inexact <- c(NaN, NaN)
if (requireNamespace("conquer", quietly = TRUE)) {
  seconds <- system.time(found <- smoothed())[[3]]
  inexact <- c(seconds, loss(found$coeff) / loss(coef(fit)) - 1)
}
cat(sprintf("%.17g", c(times, inexact)), "\n")
