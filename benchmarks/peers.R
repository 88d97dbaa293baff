# Times R's quantreg for peers.py: Rscript peers.R FILE N K Q METHOD SECONDS
# FILE holds y and then X by columns, as doubles. Prints seconds, then the coefficients.
suppressMessages(library(quantreg))
args <- commandArgs(trailingOnly = TRUE)
n <- as.integer(args[2])
k <- as.integer(args[3])
q <- as.numeric(args[4])
method <- args[5]
data <- matrix(readBin(args[1], "double", n * (k + 1)), n)
y <- data[, 1]
X <- data[, -1]

run <- if (startsWith(method, "boot.")) {
  function() colMeans(boot.rq(X, y, q, R = 1000, bsmethod = substring(method, 6),
                              coef = rq.fit(X, y, q, "fn")$coefficients)$B)
} else if (method == "crq") {  # censored below at zero
  function() coef(crq(Curv(y, 0 * y, ctype = "left") ~ X - 1, taus = q, method = "Powell"))
} else {
  function() rq.fit(X, y, q, method)$coefficients
}
set.seed(1)
times <- c()
while (sum(times) < as.numeric(args[6]) && length(times) < 300) {
  start <- Sys.time()
  coefficients <- suppressWarnings(run())
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
cat(sprintf("%.17g", c(min(times), coefficients)), "\n")
