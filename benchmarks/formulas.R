# Times rq in a loop for formulas.py: Rscript formulas.R FILE Q FORMULA...
# FILE stacks the frames, numbered in the column "part". Prints each formula's seconds for a fit.
suppressMessages(library(quantreg))
library(splines)
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[1])
parts <- split(data, data$part)
q <- as.numeric(args[2])
seconds <- sapply(args[-(1:2)], function(text) {
  formula <- as.formula(text)
  loop <- function() {
    start <- Sys.time()
    for (part in parts) coef(rq(formula, q, part))
    as.numeric(Sys.time() - start, units = "secs")
  }
  min(suppressWarnings(replicate(10, loop()))) / length(parts)
})
cat(sprintf("%.17g", seconds), "\n")
