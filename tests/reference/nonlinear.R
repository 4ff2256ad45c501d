# Writes nonlinear.json, with the fits of nlme and lme4 and R's self-starting curves; and two data sets.
source("common.R")
write.csv(Theoph, "Theoph.csv", row.names = FALSE)
write.csv(CO2, "CO2.csv", row.names = FALSE)
theoph <- read.csv("Theoph.csv")
co2 <- read.csv("CO2.csv", stringsAsFactors = TRUE)
orange <- transform(dataset("Orange"), w = 1 + 0:34 %% 3)
tight <- nlme::nlmeControl(maxIter = 500, pnlsMaxIter = 200, msMaxIter = 500, pnlsTol = 1e-6, tolerance = 1e-8, minScale = 1e-10, returnObject = TRUE)

by_nlme <- function(name, ...) {
  fit <- nlme::nlme(..., method = "ML", control = tight)
  list(name = name, criterion = -2 * c(logLik(fit)), fixef = I(unname(fixef(fit))), se = I(unname(sqrt(diag(fit$varFix)))), sigma = fit$sigma,
    covariances = lapply(unname(as.matrix(fit$modelStruct$reStruct)), function(m) unname(m[, , drop = FALSE] * fit$sigma^2)), fitted = I(unname(c(fitted(fit)))))
}
by_lme4 <- function(name, formula, data, start) {
  control <<- nlmerControl("bobyqa", tolPwrss = 1e-14, optCtrl = list(rhoend = 1e-10, maxfun = 1e5))
  fit <- do.call(nlmer, list(formula, quote(data), start = start, control = quote(control)))
  list(name = name, criterion = -2 * c(logLik(fit)), fixef = I(unname(fixef(fit))), se = I(unname(sqrt(diag(vcov(fit, use.hessian = FALSE))))), sigma = sigma(fit),
    covariances = lapply(unname(VarCorr(fit)), function(m) unname(m[, , drop = FALSE])), fitted = I(unname(fitted(fit))), summary = text_of(summary(fit)))
}
logistic <- c(Asym = 200, xmid = 725, scal = 350)
fol <- c(lKe = -2.5, lKa = 0.5, lCl = -3)
fits <- list(
  by_lme4("orange", circumference ~ SSlogis(age, Asym, xmid, scal) ~ Asym | Tree, orange, logistic),
  by_nlme("orange linearized", circumference ~ SSlogis(age, Asym, xmid, scal), orange, Asym + xmid + scal ~ 1, Asym ~ 1 | Tree, start = logistic),
  by_nlme("weighted", circumference ~ SSlogis(age, Asym, xmid, scal), orange, Asym + xmid + scal ~ 1, Asym ~ 1 | Tree, start = logistic, weights = nlme::varFixed(~ I(1 / w))),
  by_nlme("independent", conc ~ SSfol(Dose, Time, lKe, lKa, lCl), theoph, lKe + lKa + lCl ~ 1, list(Subject = nlme::pdDiag(lKa + lCl ~ 1)), start = fol),
  by_nlme("correlated", conc ~ SSfol(Dose, Time, lKe, lKa, lCl), theoph, lKe + lKa + lCl ~ 1, lKa + lCl ~ 1 | Subject, start = fol),
  by_nlme("covariate", uptake ~ SSasympOff(conc, Asym, lrc, c0), co2, list(Asym ~ Type * Treatment, lrc + c0 ~ 1), Asym ~ 1 | Plant, start = c(30, 10, 8, -5, -4.5, 50))
)

x <- c(0.25, 0.5, 1, 2, 3, 5, 8, 12)
curve <- function(name, parameters, ...) {
  symbols <- lapply(setNames(nm = names(parameters)), as.name)
  value <- eval(as.call(c(as.name(name), ..., list(x), unname(symbols))), as.list(parameters))
  list(name = name, x = x, parameters = as.list(parameters), value = c(value), gradient = unname(attr(value, "gradient")))
}
curves <- list(
  curve("SSlogis", c(Asym = 10, xmid = 3, scal = 1.2)), curve("SSasymp", c(Asym = 10, R0 = 2, lrc = -1)),
  curve("SSasympOff", c(Asym = 10, lrc = -1, c0 = -0.5)), curve("SSasympOrig", c(Asym = 10, lrc = -1)),
  curve("SSbiexp", c(A1 = 10, lrc1 = 0.5, A2 = 6, lrc2 = -2)), curve("SSfol", c(lKe = -2, lKa = 0.4, lCl = -3), 4),
  curve("SSfpl", c(A = 12, B = 2, xmid = 3, scal = 0.9)), curve("SSgompertz", c(Asym = 10, b2 = 3, b3 = 0.6)),
  curve("SSmicmen", c(Vm = 10, K = 1.5)), curve("SSweibull", c(Asym = 10, Drop = 8, lrc = -2, pwr = 1.6))
)
write_cases("nonlinear.json", fits = fits, curves = curves)
