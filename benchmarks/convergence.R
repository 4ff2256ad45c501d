# For each design in a folder, the criterion at which lme4's default ends, and that of BOBYQA.
suppressMessages(library(lme4))
folder <- commandArgs(TRUE)[1]
models <- read.csv(file.path(folder, "models.csv"), colClasses = c(family = "character"))
criterion <- function(model, ...) {
  data <- read.csv(file.path(folder, paste0(model$seed, ".csv")))
  formula <- as.formula(model$formula)
  if (is.null(data$w)) data$w <- 1
  if (model$family == "") {
    control <- lmerControl(..., calc.derivs = FALSE)
    return(-2 * as.numeric(logLik(lmer(formula, data, model$reml == 1, control, weights = w))))
  }
  fit <- glmer(formula, data, model$family, glmerControl(..., calc.derivs = FALSE))
  # By default the modes are not converged fully, so the end point is evaluated again.
  exact <- glmer(formula, data, model$family, glmerControl(tolPwrss = 1e-13), devFunOnly = TRUE)
  exact(c(getME(fit, "theta"), fixef(fit)))
}
attempt <- function(...) tryCatch(suppressMessages(suppressWarnings(criterion(...))), error = function(e) NA)
ends <- t(sapply(split(models, models$seed), function(model) {
  c(lme4_default = attempt(model), lme4_bobyqa = attempt(model, optimizer = "bobyqa"))
}))
write.csv(ends, file.path(folder, "lme4.csv"))
