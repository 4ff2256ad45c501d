# Intervals, likelihood-ratio tests and marginal means of nlme's fits with residual structures.
source("common.R")
suppressMessages({library(nlme); library(emmeans)})

data <- subset(dataset("sleepstudy"), Days < 4)
data$arm <- factor(ifelse(as.integer(data$Subject) %% 2 == 1, "a", "b"))
data$base <- (as.integer(data$Subject) * 7) %% 11
data$visit <- factor(data$Days)
data <- data[-c(3, 8, 18, 19, 40), ]
serial <- corAR1(form = ~ Days | Subject)
tight <- list(maxIter = 500, msMaxIter = 500, tolerance = 1e-10, msTol = 1e-12)
model <- Reaction ~ base * arm + arm * visit
fits <- list(
  mmrm = gls(model, data, corSymm(form = ~ I(Days + 1) | Subject), varIdent(form = ~ 1 | visit), control = do.call(glsControl, tight)),
  gls = gls(model, data, serial, varExp(form = ~Days), control = do.call(glsControl, tight)),
  lmer = lme(model, data, ~ 1 | Subject, weights = varIdent(form = ~ 1 | arm), control = do.call(lmeControl, tight))
)

means <- lapply(names(fits), function(name) {
  fit <- fits[[name]]
  mode <- if (name == "lmer") "containment" else "df.error"
  columns <- function(table, column) list(estimate = summary(table)[[column]], SE = summary(table)$SE)
  grid <- emmeans(fit, ~ arm | visit, mode = mode, data = data)
  tests <- joint_tests(ref_grid(fit, mode = mode, data = data, cov.reduce = function(x) mean(x) + c(-1, 1)))
  limits <- intervals(fit, which = "var-cov")
  # nlme lists the strata in the order in which they first occur.
  limits$varStruct <- limits$varStruct[order(rownames(limits$varStruct)), , drop = FALSE]
  list(
    name = name, means = columns(grid, "emmean"), differences = columns(pairs(grid), "estimate"),
    trends = columns(emtrends(fit, ~arm, "base", mode = mode, data = data), "base.trend"),
    terms = trimws(tests[["model term"]]), F = tests$F.ratio,
    limits = unname(rbind(limits$sigma, limits$corStruct, limits$varStruct)[, c(1, 3)])
  )
})

sleep <- dataset("sleepstudy")
criterion <- function(fit) -2 * c(logLik(fit, REML = TRUE))
write_cases("residual_inference.json", means = means, criteria = list(list(
  lm = criterion(gls(Reaction ~ Days, sleep)),
  serial = criterion(gls(Reaction ~ Days, sleep, serial)),
  intercept = criterion(lme(Reaction ~ Days, sleep, ~ 1 | Subject, serial))
)))
