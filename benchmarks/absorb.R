# Times R's sparse solver on dummies for speed.py: Rscript absorb.R FILE N K Q
# FILE holds y, each row's level and then X by columns, as doubles. Prints seconds, then the loss.
suppressMessages({library(quantreg); library(SparseM)})
args <- commandArgs(trailingOnly = TRUE)
n <- as.integer(args[2])
k <- as.integer(args[3])
q <- as.numeric(args[4])
data <- matrix(readBin(args[1], "double", n * (k + 2)), n)
columns <- rbind(matrix(seq_len(k), k, n), k + 1 + data[, 2])
X <- new("matrix.csr", ra = c(rbind(t(data[, -(1:2)]), 1)), ja = as.integer(columns),
         ia = as.integer(seq(1, by = k + 1, length.out = n + 1)), dimension = as.integer(c(n, max(columns))))
times <- c()
for (i in 1:3) times <- c(times, system.time(fit <- rq.fit.sfn(X, data[, 1], q))[["elapsed"]])
resid <- data[, 1] - c(X %*% fit$coefficients)
cat(sprintf("%.17g", c(min(times), sum(resid * (q - (resid < 0))))), "\n")
