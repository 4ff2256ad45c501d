# Prints nlme's seconds and -2 logLik for a first-order compartment model of one CSV file.
library(nlme)
data <- read.csv(commandArgs(TRUE)[1])
effects <- list(Subject = get(commandArgs(TRUE)[2])(lKa + lCl ~ 1))
fit <- function() nlme(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), data, lKe + lKa + lCl ~ 1, effects, start = c(-2.5, 0.5, -3))
seconds <- replicate(if (nrow(data) < 1000) 9 else 3, system.time(last <<- fit())[["elapsed"]])
cat(median(seconds), -2 * logLik(last))
