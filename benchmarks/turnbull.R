# Rscript turnbull.R bounds.csv: the seconds that fitdistrplus takes, and its log-likelihood.
suppressMessages(library(fitdistrplus))
bounds <- read.csv(commandArgs(trailingOnly = TRUE)[1])
censored <- data.frame(
  left = ifelse(bounds$lower == 0, NA, bounds$lower),
  right = ifelse(is.infinite(bounds$upper), NA, bounds$upper)
)
seconds <- system.time(found <- fitdistrplus:::npmle(censored, method = "Wang"))[["elapsed"]]
inside <- outer(bounds$lower, pmax(found$left, 0), "<=") & outer(bounds$upper, found$right, ">=")
cat(seconds, format(sum(log(inside %*% found$p)), digits = 12))
