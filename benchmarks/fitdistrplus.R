# Rscript fitdistrplus.R samples.csv estimates.csv: generalized Rayleigh MLE for each row.
suppressMessages(library(fitdistrplus))
paths <- commandArgs(trailingOnly = TRUE)
samples <- as.matrix(read.csv(paths[1], header = FALSE))
dgr <- function(x, power, rate) {
  y <- (rate * x)^2
  2 * power * rate^2 * x * exp(-y) * (-expm1(-y))^(power - 1)
}
one <- function(x) {
  found <- mledist(as.numeric(x), "gr", start = list(power = 1, rate = 1 / sqrt(mean(x^2))))
  if (found$convergence == 0) found$estimate else c(NaN, NaN)
}
times <- numeric(5)
for (i in 1:5) times[i] <- system.time(estimates <- t(apply(samples, 1, one)))[["elapsed"]]
write.table(estimates, paths[2], sep = ",", row.names = FALSE, col.names = FALSE, na = "nan")
cat(median(times))
