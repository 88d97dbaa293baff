# Times R's sparse solver on dummies for panels.py: Rscript absorb.R FILE N K FACTORS Q
# FILE holds y, each factor's level from zero, and X by columns, as doubles. Later factors lose their
# first level, so the factors must be connected. Prints seconds, then the loss.
suppressMessages({library(quantreg); library(SparseM)})
args <- commandArgs(trailingOnly = TRUE)
n <- as.integer(args[2])
k <- as.integer(args[3])
factors <- as.integer(args[4])
q <- as.numeric(args[5])
data <- matrix(readBin(args[1], "double", n * (1 + factors + k)), n)
columns <- rbind(matrix(seq_len(k), k, n), k + 1 + data[, 2])
for (j in seq_len(factors - 1) + 2) {
  columns <- rbind(columns, ifelse(data[, j] > 0, max(columns, na.rm = TRUE) + data[, j], NA))
}
values <- rbind(t(data[, -seq_len(1 + factors)]), matrix(1, factors, n))
held <- !is.na(columns)
X <- new("matrix.csr", ra = values[held], ja = as.integer(columns[held]),
         ia = as.integer(cumsum(c(1, colSums(held)))), dimension = as.integer(c(n, max(columns[held]))))
room <- if (factors > 1) list(tmpmax = 2e6, nnzlmax = 5e6, nsubmax = 5e6) else list()
times <- c()
for (i in 1:3) {
  times <- c(times, system.time(fit <- rq.fit.sfn(X, data[, 1], q, control = room))[["elapsed"]])
}
resid <- data[, 1] - c(X %*% fit$coefficients)
cat(sprintf("%.17g", c(min(times), sum(resid * (q - (resid < 0))))), "\n")
