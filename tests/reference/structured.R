# Writes the numbers in structured.json. lme4 1.1-31 has no covariance structures, so its REML
# criterion for an unstructured term is minimized over the matrices that have each structure.
# The printed summaries in that file are lme4 2.1-0's own, and are carried over as they are.
source("common.R")

sleep <- dataset("sleepstudy")
sleep$phase <- cut(sleep$Days, c(-1, 3, 7, 9), c("early", "mid", "late"))
data_sets <- list(sleepstudy = sleep, Machines = read.csv("Machines.csv", stringsAsFactors = TRUE))
recorded <- jsonlite::read_json("structured.json")$fits
summaries <- setNames(lapply(recorded, `[[`, "summary"), sapply(recorded, `[[`, "name"))

correlations <- list(
  diag = function(size, rho) diag(size),
  cs = function(size, rho) rho + (1 - rho) * diag(size),
  ar1 = function(size, rho) toeplitz(rho^(seq_len(size) - 1))
)

structured <- function(name, data, fixed, structure, term, hom = NULL) {
  option <- if (is.null(hom)) "" else paste(", hom =", hom)
  if (is.null(hom)) hom <- structure == "ar1"
  control <- lmerControl(check.nobs.vs.nRE = "ignore")
  unstructured <- as.formula(sprintf("%s + (%s)", fixed, term))
  model <- lFormula(unstructured, data_sets[[data]], control = control)
  devfun <- do.call(mkLmerDevfun, model)
  size <- length(model$reTrms$cnms[[1]])
  sds <- if (hom) 1 else size

  # The parameters are the logs of the relative SDs, and then the logit of a correlation.
  relative <- function(par) {
    sd <- rep_len(exp(par[seq_len(sds)]), size)
    outer(sd, sd) * correlations[[structure]](size, plogis(par[sds + 1]))
  }
  theta <- function(par) t(chol(relative(par)))[lower.tri(diag(size), diag = TRUE)]
  criterion <- function(par) devfun(theta(par))
  par <- optim(numeric(sds + (structure != "diag")), criterion, method = "L-BFGS-B",
               lower = -5, upper = 5)$par
  for (step in 1:5) {
    par <- par - solve(numDeriv::hessian(criterion, par), numDeriv::grad(criterion, par))
  }
  optimum <- list(par = theta(par), fval = criterion(par), conv = 0)
  fit <- mkMerMod(environment(devfun), optimum, model$reTrms, model$fr)

  covariance <- sigma(fit)^2 * relative(par)
  case <- list(
    name = name, data = data, formula = sprintf("%s + %s(%s%s)", fixed, structure, term, option),
    criterion = optimum$fval, npar = length(fixef(fit)) + length(par) + 1,
    se = unname(sqrt(diag(as.matrix(vcov(fit))))),
    vcov = c(diag(covariance), covariance[lower.tri(covariance)], sigma(fit)^2)
  )
  case$summary <- summaries[[name]]
  case
}

machines <- function(name, ...) {
  structured(name, "Machines", "score ~ Machine", term = "0 + Machine | Worker", ...)
}
days <- function(name, ...) structured(name, "sleepstudy", "Reaction ~ Days", ...)

write_cases("structured.json", fits = list(
  days("diag", "diag", "Days | Subject"),
  machines("diag-factor", "diag"),
  machines("diag-hom", "diag", hom = TRUE),
  machines("cs", "cs"),
  machines("cs-hom", "cs", hom = TRUE),
  days("ar1", "ar1", "0 + factor(Days) | Subject"),
  days("ar1-het", "ar1", "0 + phase | Subject", hom = FALSE)
))
