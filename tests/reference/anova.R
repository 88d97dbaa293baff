# Writes anova.csv, from sample.csv. From the repository root:
#     Rscript tests/reference/anova.R
# The stored numbers are from quantreg 5.94 (Debian's r-cran-quantreg).
suppressMessages(library(quantreg))
sample <- read.csv("tests/reference/sample.csv")

rows <- list()
for (weighted in c(FALSE, TRUE)) {
  sample$weight <- if (weighted) sample$w else 1
  for (qs in list(c(0.25, 0.5, 0.75), c(0.1, 0.3, 0.5, 0.7, 0.9))) {
    fits <- lapply(qs, function(tau) rq(y ~ x + z, tau, sample, weights = weight))
    table <- do.call(anova, c(fits, joint = FALSE))$table
    rows[[length(rows) + 1]] <- data.frame(
      weighted = as.integer(weighted), qs = paste(qs, collapse = " "), term = rownames(table),
      fvalue = sprintf("%.15g", table$Tn), df_num = table$ndf, df_denom = table$ddf,
      pvalue = sprintf("%.15g", table$pvalue)
    )
  }
}
write.csv(do.call(rbind, rows), "tests/reference/anova.csv", row.names = FALSE, quote = FALSE)
