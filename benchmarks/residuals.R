# Prints nlme's seconds and REML criterion for "trial" or "diary", on the rows of one CSV file.
library(nlme)
data <- read.csv(commandArgs(TRUE)[2])
if (commandArgs(TRUE)[1] == "trial") {
  data <- transform(data, position = visit, visit = factor(visit), region = factor(region))
  fit <- function() {
    gls(change ~ region + baseline + arm * visit, data,
        corSymm(form = ~ position | patient), varIdent(form = ~ 1 | visit))
  }
} else {
  fit <- function() lme(mood ~ stress + day, data, ~ day | person, corAR1(0.3, form = ~ day | person))
}
seconds <- system.time(model <- fit())[["elapsed"]]
cat(seconds, format(-2 * as.numeric(logLik(model)), digits = 15))
