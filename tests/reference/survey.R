# Writes survey_sample.csv and survey.csv. From the repository root:
#     Rscript tests/reference/survey.R
# The stored numbers are from survey 4.1 and quantreg 5.94 (Debian's packages).
suppressMessages({library(quantreg); library(survey)})
set.seed(1)
n <- 1200
sample <- data.frame(stratum = rep(1:30, each = 40), psu = rep(1:2, each = 20), x = runif(n, 0, 4))
sample$w <- (10 + sample$stratum) * runif(n, 0.5, 2)
sample$y <- sample$x + sample$stratum / 10 + rep(rnorm(60), each = 20) + rnorm(n)
sample <- round(sample, 6)
design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = sample, nest = TRUE)
halves <- as.svrepdesign(design, type = "Fay", fay.rho = 0.5)
factors <- unclass(weights(halves, "replication"))
colnames(factors) <- paste0("r", seq_len(ncol(factors)))
write.csv(cbind(sample, factors), "tests/reference/survey_sample.csv", row.names = FALSE)

rows <- list()
keep <- function(quantity, values) {
  rows[[length(rows) + 1]] <<- data.frame(quantity, value = sprintf("%.15g", values))
}
slopes <- function(each, data) coef(rq(y ~ x, 0.7, data, weights = each))
fit <- rq(y ~ x, 0.7, sample, weights = w)
keep("params", coef(fit))
keep("scale", halves$scale)
keep("replicate", vcov(withReplicates(halves, slopes)))
halves$mse <- TRUE
keep("mse", vcov(withReplicates(halves, slopes)))
set.seed(2)
keep("bootstrap", SE(withReplicates(as.svrepdesign(design, "subbootstrap", replicates = 4000), slopes)))

# The design's variance of the total of the scores, which is the sandwich's meat.
# Each case on the fit counts on the side that its dual value points to.
psi <- 0.7 - (fit$dual < 0.3)
design <- update(design, s0 = psi, s1 = psi * x)
keep("meat", vcov(svytotal(~ s0 + s1, design)))
keep("df", degf(design))
write.csv(do.call(rbind, rows), "tests/reference/survey.csv", row.names = FALSE, quote = FALSE)
