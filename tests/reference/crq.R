# Writes crq.csv, the losses that quantreg's Powell estimator reaches: Rscript crq.R
# The problems are runs of rows in crq_sample.csv, which it writes too.
suppressMessages(library(quantreg))
set.seed(1)
n <- 3000
data <- round(data.frame(x1 = rnorm(n), x2 = runif(n), x3 = rexp(n)), 3)
data$y <- round(with(data, pmax(x1 + x2 + (1 + x2) * rt(n, 3), 0)), 3)
write.csv(data, "crq_sample.csv", row.names = FALSE)
problems <- expand.grid(first = seq(0, 2700, 300), rows = c(100, 300), q = c(0.4, 0.5, 0.8))
problems$loss <- apply(problems, 1, function(p) {
  part <- data[p["first"] + seq_len(p["rows"]), ]
  fit <- suppressWarnings(crq(Curv(y, 0 * y, ctype = "left") ~ x1 + x2 + x3, data = part,
                              taus = p["q"], method = "Powell"))
  r <- part$y - pmax(cbind(1, as.matrix(part[1:3])) %*% coef(fit), 0)
  sum(r * (p["q"] - (r < 0)))
})
write.csv(problems, "crq.csv", row.names = FALSE)
