# Writes designs_sample.csv and designs.csv. From the repository root:
#     Rscript tests/reference/designs.R
# The stored numbers are from survey 4.1 (Debian's package): variances of the totals of two
# columns that stand for scores.
suppressMessages(library(survey))
set.seed(3)
clusters <- c(1, 2, 2, 3, 4, 6, 1, 5)
sample <- data.frame(
  stratum = rep(rep(seq_along(clusters), clusters), each = 6),
  psu = rep(sequence(clusters), each = 6)
)
n <- nrow(sample)
sample$w <- round(runif(n, 1, 4) * sample$stratum, 3)
sample$s0 <- round(rnorm(n) + sample$stratum / 2, 3)
sample$s1 <- round(rnorm(n) + rep(rnorm(n / 6), each = 6), 3)
sample$inside <- runif(n) < 0.25 & sample$stratum != 3
sample$clusters <- (clusters + c(3, 0, 8, 1, 40, 2, 1, 5))[sample$stratum]
sample$cases <- 10 * sample$clusters
sample$share <- sample$stratum / 10
sample$cluster <- 10 * sample$stratum + sample$psu
write.csv(sample, "tests/reference/designs_sample.csv", row.names = FALSE)

grid <- rbind(
  expand.grid(groups = "psu", strata = "stratum", fpc = c("", "clusters", "share"),
              single_cluster = c("center", "certainty"), domain = c(FALSE, TRUE)),
  expand.grid(groups = "", strata = "stratum", fpc = c("", "cases"), single_cluster = "",
              domain = c(FALSE, TRUE)),
  expand.grid(groups = "cluster", strata = "", fpc = "", single_cluster = "",
              domain = c(FALSE, TRUE))
)
column <- function(name) if (name == "") NULL else reformulate(as.character(name))
found <- t(sapply(seq_len(nrow(grid)), function(i) with(grid[i, ], {
  options(survey.lonely.psu = if (single_cluster == "center") "adjust" else "certainty")
  design <- svydesign(if (groups == "") ~1 else column(groups), strata = column(strata),
                      fpc = column(fpc), weights = ~w, data = sample, nest = TRUE)
  if (domain) design <- subset(design, inside)
  variance <- vcov(svytotal(~ s0 + s1, design))
  c(v00 = variance[1, 1], v01 = variance[1, 2], v11 = variance[2, 2], df = degf(design))
})))
write.csv(cbind(grid, found), "tests/reference/designs.csv", row.names = FALSE, quote = FALSE)
