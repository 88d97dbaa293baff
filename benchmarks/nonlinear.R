# Times nlrq for nonlinear.py: Rscript nonlinear.R JOBS REPEATS
# Each row of JOBS has a data file, a formula, q and a start, written as "list(a = 1, b = 2)".
# Prints, for each row, the best time and then the coefficients, which are NaN after an error.
suppressMessages(library(quantreg))
args <- commandArgs(trailingOnly = TRUE)
jobs <- read.csv(args[1])
frames <- sapply(unique(jobs$file), read.csv, simplify = FALSE)
found <- Map(function(file, text, q, start) {
  formula <- as.formula(text)
  start <- eval(parse(text = start))
  data <- frames[[file]]
  seconds <- Inf
  for (i in seq_len(as.integer(args[2]))) {
    began <- Sys.time()
    coefficients <- tryCatch(
      coef(suppressWarnings(nlrq(formula, data, start, tau = q))),
      error = function(e) NaN * unlist(start)
    )
    seconds <- min(seconds, as.numeric(Sys.time() - began, units = "secs"))
  }
  c(seconds, coefficients[names(start)])
}, jobs$file, jobs$formula, jobs$q, jobs$start)
cat(sub("NA", "NaN", sprintf("%.17g", unlist(found))), "\n")
