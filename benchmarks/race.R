# Times one lme4 fit. Arguments: a CSV file, the formula, the family or "", the factor columns.
suppressMessages(library(lme4))
options(warn = -1)
given <- commandArgs(TRUE)
data <- read.csv(given[1], stringsAsFactors = TRUE)
for (name in strsplit(given[4], " ")[[1]]) data[[name]] <- factor(data[[name]])
fit <- function() suppressMessages(
  if (given[3] == "") lmer(as.formula(given[2]), data) else glmer(as.formula(given[2]), data, given[3])
)
seconds <- system.time(model <- fit())[[3]]
if (seconds < 2) seconds <- median(replicate(5, system.time(fit())[[3]]))
cat(sprintf("[%f, %f]\n", seconds, -2 * logLik(model)))
