# Checks of fits with a residual structure: nlme's diagnostics, and clubSandwich's tests.
source("common.R")
suppressMessages({library(nlme); library(clubSandwich)})

data <- dataset("sleepstudy")[-c(2, 15, 16, 33, 57, 99, 140), ]
data$Arm <- factor(as.integer(data$Subject) %% 3)
early <- transform(subset(data, Days < 4), Visit = Days + 1)
tight <- list(maxIter = 500, msMaxIter = 500, tolerance = 1e-10, msTol = 1e-12, apVar = FALSE)
fits <- list(
  plain = lme(Reaction ~ Days + Arm, data, ~ 1 | Subject, control = do.call(lmeControl, tight)),
  serial = lme(Reaction ~ Days + Arm, data, ~ 1 | Subject, corAR1(form = ~ Days | Subject),
    varExp(form = ~Days), control = do.call(lmeControl, tight)),
  trial = gls(Reaction ~ Days + Arm, early, corSymm(form = ~ Visit | Subject),
    varIdent(form = ~ 1 | Visit), control = do.call(glsControl, tight))
)

robust <- function(name, type) {
  fit <- fits[[name]]
  covariance <- vcovCR(fit, type = type)
  tests <- coef_test(fit, covariance)
  joint <- Wald_test(fit, constrain_zero(3:4), covariance, test = "HTZ")
  list(fit = name, type = type, se = tests$SE, df = tests$df_Satt, F = joint$Fstat, F_df = joint$df_denom)
}
grid <- expand.grid(name = names(fits), type = c("CR0", "CR2", "CR3"), stringsAsFactors = FALSE)

serial <- fits$serial
whole <- lme(Reaction ~ Days, dataset("sleepstudy"), ~ 1 | Subject, corAR1(form = ~ Days | Subject))
plain_matrix <- function(x) matrix(c(x), nrow(x))
write_cases("residual_checks.json",
  robust = unname(Map(robust, grid$name, grid$type)),
  covariances = lapply(c("random.effects", "conditional", "marginal"), function(type) {
    value <- getVarCov(serial, "309", type)
    list(type = type, matrix = plain_matrix(if (is.list(value)) value[[1]] else value))
  }),
  plots = lapply(c("pearson", "normalized"), function(type) list(
    type = type, acf = ACF(whole, 9, resType = type)$ACF[-1],
    variogram = Variogram(serial, form = ~ Days | Subject, resType = type)$variog
  ))
)
