# Prints the seconds that lmerTest takes for one replicate of sleepstudy's power, over 100 of them.
suppressMessages(library(lmerTest))
options(warn = -1)
formula <- Reaction ~ Days + (Days | Subject)
fit <- lmer(formula, sleepstudy)
values <- list(beta = replace(fixef(fit), "Days", 4), theta = getME(fit, "theta"), sigma = sigma(fit))
responses <- simulate(fit, 100, seed = 1, newparams = values)
p_value <- function(y) {
  refit <- suppressMessages(lmer(formula, transform(sleepstudy, Reaction = y)))
  coef(summary(refit))["Days", "Pr(>|t|)"]
}
cat(system.time(vapply(responses, p_value, 0))[[3]] / 100)
