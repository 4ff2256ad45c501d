# For each design in a folder, the criterion at which each of lme4's optimizers ends.
suppressMessages(library(lme4))
folder <- commandArgs(TRUE)[1]
models <- read.csv(file.path(folder, "models.csv"))
rows <- split(all <- read.csv(file.path(folder, "data.csv")), all$seed)
ends <- lapply(seq_len(nrow(models)), function(k) {
  do.call(rbind, lapply(c("nloptwrap", "bobyqa", "Nelder_Mead", "nlminbwrap"), function(optimizer) {
    control <- lmerControl(optimizer, check.scaleX = "ignore", calc.derivs = optimizer == "nloptwrap")
    warned <- FALSE
    value <- tryCatch(withCallingHandlers(
      -2 * as.numeric(logLik(suppressMessages(lmer(
        as.formula(models$formula[k]), rows[[as.character(models$seed[k])]], models$reml[k] == 1, control
      )))),
      warning = function(w) {
        warned <<- TRUE
        invokeRestart("muffleWarning")
      }
    ), error = function(e) NA)
    data.frame(seed = models$seed[k], optimizer, value, warned)
  }))
})
write.csv(do.call(rbind, ends), file.path(folder, "lme4.csv"), row.names = FALSE)
