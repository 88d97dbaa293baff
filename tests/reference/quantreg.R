# Writes sample.csv and quantreg.csv. From the repository root:
#     Rscript tests/reference/quantreg.R
# The stored numbers are from quantreg 5.94 (Debian's r-cran-quantreg).
suppressMessages(library(quantreg))
data(engel)

set.seed(1)
n <- 301
sample <- data.frame(x = runif(n, 0, 4), z = rnorm(n), w = runif(n, 0.5, 2))
sample$y <- 1 + sample$x - sample$z + (1 + sample$x / 2) * rt(n, 4)
write.csv(round(sample, 6), "tests/reference/sample.csv", row.names = FALSE)
sample <- read.csv("tests/reference/sample.csv")

fitters <- list(
  engel = function(tau) rq(foodexp ~ income, tau, engel),
  sample = function(tau) rq(y ~ x + z, tau, sample),
  weighted = function(tau) rq(y ~ x + z, tau, sample, weights = w)
)

rows <- list()
keep <- function(data, q, quantity, values) {
  rows[[length(rows) + 1]] <<- data.frame(data, q, quantity, value = sprintf("%.15g", values))
}
for (data in names(fitters)) {
  for (q in c(0.1, 0.25, 0.5, 0.9)) {
    fit <- fitters[[data]](q)
    keep(data, q, "params", coef(fit))
    keep(data, q, "aic", AIC(fit)[1])
    keep(data, q, "nid", summary(fit, se = "nid", covariance = TRUE)$cov)
    keep(data, q, "bofinger", summary(fit, se = "nid", hs = FALSE)$coefficients[, 2])
    keep(data, q, "rank", t(summary(fit, se = "rank", alpha = 0.05)$coefficients[, 2:3]))
    if (data == "engel") {
      steps <- summary(fit, se = "rank", alpha = 0.05, interp = FALSE)$coefficients
      keep(data, q, "rank_steps", t(steps[, 2:5]))
    }
  }
  test <- do.call(anova, lapply(c(0.25, 0.5, 0.75), fitters[[data]]))$table
  keep(data, 0, "equal_slopes", unlist(test[c("Tn", "ndf", "ddf", "pvalue")]))
}
# At the median of an even count the intercept alone is not unique, which changes R's steps.
for (n in seq(20, 300, 20)) {
  fit <- suppressWarnings(rq(y ~ x, 0.5, sample[1:n, ]))
  keep("even", n, "rank", suppressWarnings(summary(fit, se = "rank", alpha = 0.05))$coefficients[2, 2:3])
}
write.csv(do.call(rbind, rows), "tests/reference/quantreg.csv", row.names = FALSE, quote = FALSE)
