# nlme's fits with correlated and unequal residuals. Each structure is written as it is in Python.
source("common.R")
suppressMessages(library(nlme))

data <- list(sleepstudy = dataset("sleepstudy"), Orange = dataset("Orange"), Oats = dataset("Oats"))
data$sleepstudy$Week <- factor(ifelse(data$sleepstudy$Days < 5, "first", "second"))
data$sleepstudy$Visit <- data$sleepstudy$Days + 1
data$early <- subset(data$sleepstudy, Days < 4)[-c(3, 8, 18, 19, 40), ]
data$gaps <- data$sleepstudy[-c(2, 15, 16, 33, 57, 99, 140), ]
data$Oats$north <- as.numeric(data$Oats$Variety)

structure_of <- function(text) if (!is.null(text)) eval(str2lang(gsub("True", "TRUE", gsub("'", "", text))))

case <- function(name, fixed, random = NULL, correlation = NULL, variance = NULL, REML = TRUE) {
  functions <- lapply(variance, structure_of)
  arguments <- list(as.formula(fixed), data = data[[name]], method = if (REML) "REML" else "ML")
  arguments$correlation <- structure_of(correlation)
  if (length(functions)) arguments$weights <- if (length(functions) > 1) do.call(varComb, functions) else functions[[1]]
  tight <- list(maxIter = 500, msMaxIter = 500, tolerance = 1e-10, msTol = 1e-12, apVar = FALSE)
  if (is.null(random)) {
    fit <- do.call(gls, c(arguments, list(control = do.call(glsControl, tight))))
  } else {
    fit <- do.call(lme, c(arguments, list(random = as.formula(paste("~", random)), control = do.call(lmeControl, tight))))
  }
  natural <- function(part) if (!is.null(part) && !isTRUE(attr(part, "fixed"))) unname(coef(part, unconstrained = FALSE))
  table <- summary(fit)$tTable
  list(
    data = name, formula = if (is.null(random)) fixed else sprintf("%s + (%s)", fixed, random),
    correlation = correlation, variance = I(as.character(variance)), REML = REML,
    criterion = -2 * c(logLik(fit)), npar = attr(logLik(fit), "df"), sigma = fit$sigma,
    beta = I(unname(table[, 1])),
    # nlme rescales the standard errors of a fit by maximum likelihood.
    se = if (REML) I(unname(table[, 2])),
    parameters = I(as.numeric(c(natural(fit$modelStruct$corStruct), natural(fit$modelStruct$varStruct)))),
    sds = if (!is.null(random)) I(unname(sqrt(diag(as.matrix(fit$modelStruct$reStruct[[1]]))) * fit$sigma)),
    pearson = I(unname(c(residuals(fit, type = "pearson"))[1:6])),
    normalized = I(unname(c(residuals(fit, type = "normalized"))[1:6]))
  )
}

days <- "Reaction ~ Days"
write_cases("residual.json", fits = list(
  case("gaps", days, "1 | Subject", "corAR1(form='~ Days | Subject')"),
  case("sleepstudy", days, "0 + Days | Subject", "corAR1()", REML = FALSE),
  case("gaps", days, NULL, "corCAR1(form='~ sqrt(Days) | Subject')", "varExp(form='~ Days')"),
  case("gaps", days, NULL, "corARMA(form='~ Days | Subject', p=2, q=1)"),
  case("sleepstudy", days, "1 | Subject", "corARMA(form='~ Days | Subject', q=2)"),
  case("sleepstudy", days, NULL, "corCompSymm(form='~ 1 | Subject')", "varIdent(form='~ 1 | Week')"),
  case("early", days, NULL, "corSymm(form='~ Visit | Subject')"),
  case("sleepstudy", days, NULL, "corGaus(form='~ Days | Subject', nugget=True)"),
  # From its default start, nlme ends at a higher minimum. Ours is given no start.
  local({
    fits <- lapply(seq(2.5, 12.5, 2), function(range) {
      case("sleepstudy", days, "1 | Subject", sprintf("corSpher(%g, form='~ Days | Subject')", range))
    })
    modifyList(fits[[which.min(sapply(fits, `[[`, "criterion"))]], list(correlation = "corSpher(form='~ Days | Subject')"))
  }),
  case("Oats", "yield ~ nitro", NULL, "corExp(form='~ nitro + north | Block')"),
  case("sleepstudy", days, "1 | Subject", "corAR1(form='~ Days | Subject', value=0.3, fixed=True)"),
  case("Orange", "circumference ~ age", "0 + age | Tree", NULL, "varPower(form='~ age')"),
  case("Orange", "circumference ~ age", NULL, NULL, "varPower()"),
  # lme() stops before its fitted values have settled, so its iteration is written out.
  local({
    data$sleepstudy$held <<- data$sleepstudy$Reaction
    for (round in 1:20) {
      data$sleepstudy$held <<- fitted(lme(Reaction ~ Days, data$sleepstudy, ~ 1 | Subject, weights = varPower(form = ~held)))
    }
    modifyList(case("sleepstudy", days, "1 | Subject", NULL, "varPower(form='~ held')"), list(variance = I("varPower()")))
  }),
  case("sleepstudy", days, NULL, NULL, "varConstPower(form='~ Visit')"),
  case("sleepstudy", days, "1 | Subject", NULL, "varExp(form='~ Days | Week')"),
  case("sleepstudy", days, NULL, NULL, c("varIdent(form='~ 1 | Week')", "varPower(form='~ Visit')"))
))
