# Time survreg for benchmarks/regression.py. The last line printed is JSON.
library(survival)
words <- commandArgs(trailingOnly = TRUE)
size <- as.integer(words[3])
table <- as.data.frame(matrix(readBin(words[2], "double", file.size(words[2]) / 8), size))

if (words[1] == "rows") {
  names(table)[1:2] <- c("time", "event")
  seconds <- system.time(fit <- survreg(Surv(time, event) ~ ., table))[["elapsed"]]
  cat(sprintf('{"seconds": %.4f, "loglik": %.6f}\n', seconds, fit$loglik[2]))
} else {
  reps <- as.integer(words[4])
  x <- table[[1]]
  group <- factor(table[[2]])
  covered <- 0
  seconds <- system.time(for (i in seq_len(reps)) {
    lives <- rweibull(size, 1.5, exp(0.5 * x - 0.5 * table[[2]]))
    fit <- survreg(Surv(pmin(lives, 1.5), lives <= 1.5) ~ x + group)
    covered <- covered + (abs(coef(fit)[["x"]] - 0.5) < qnorm(0.975) * sqrt(fit$var[2, 2]))
  })[["elapsed"]]
  cat(sprintf('{"seconds": %.4f, "coverage": %.4f}\n', seconds, covered / reps))
}
