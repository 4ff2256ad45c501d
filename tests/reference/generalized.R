# Writes generalized.json: lme4's generalized fits, converged tightly, and glmmTMB's with a dispersion.
source("common.R")
tight <- glmerControl("bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10, maxfun = 1e5))
frames <- list(
  cbpp = transform(dataset("cbpp"), obs = factor(1:56), w = 1 + 1:56 %% 2, sick = incidence > 0),
  grouseticks = transform(dataset("grouseticks"), more = TICKS + 3),
  sleepstudy = transform(dataset("sleepstudy"), w = 1 + 1:180 %% 2, seconds = Reaction / 1000)
)
families <- list(binomial = binomial, poisson = poisson, Gamma = Gamma, gaussian = gaussian)

case <- function(name, data, formula, family, link, theta = NULL, ...) {
  options <- list(...)
  frame <- frames[[data]]
  symbols <- lapply(options, function(x) if (is.character(x)) as.name(x) else x)
  own <- if (is.null(theta)) do.call(families[[family]], list(link)) else do.call(MASS::negative.binomial, list(theta, link))
  given <- list(name = name, data = data, formula = formula, family = family, link = link, theta = theta, options = if (length(options)) options)
  if (family %in% c("Gamma", "gaussian")) {
    control <- glmmTMB::glmmTMBControl(optCtrl = list(rel.tol = 1e-13, iter.max = 1e4, eval.max = 1e4))
    start <- list(beta = unname(coef(glm(nobars(as.formula(formula)), own, frame))))
    fit <- do.call(glmmTMB::glmmTMB, c(list(as.formula(formula), frame, own, start = start, control = control), symbols))
    return(c(given, list(
      criterion = 2 * fit$fit$objective, fixef = I(unname(fixef(fit)$cond)), sigma = sigma(fit),
      se = I(unname(sqrt(diag(vcov(fit)$cond)))), sd = I(unname(attr(VarCorr(fit)$cond[[1]], "stddev")))
    )))
  }
  fit <- suppressMessages(do.call(glmer, c(list(as.formula(formula), quote(frame), quote(own), control = quote(tight)), symbols)))
  some <- unique(round(seq(1, nobs(fit), length.out = 6)))
  types <- c("deviance", "pearson", "response", "working")
  laplace <- is.null(options$nAGQ) || options$nAGQ < 2  # with more points lme4 drops a constant
  # With other links lme4 finds the modes too roughly for its last printed digits to hold.
  printed <- laplace && paste(family, link) %in% c("binomial logit", "poisson log")
  table <- as.data.frame(VarCorr(fit))
  c(given, list(
    criterion = if (laplace) -2 * as.numeric(logLik(fit)), fixef = I(unname(fixef(fit))), sigma = 1,
    se = I(unname(sqrt(diag(as.matrix(vcov(fit)))))), sd = I(table$sdcor[is.na(table$var2)]),
    deviance = deviance(fit), rows = some - 1, link_scale = unname(predict(fit)[some]),
    residuals = sapply(types, function(type) unname(residuals(fit, type)[some]), simplify = FALSE),
    ranef = as.list(as.data.frame(ranef(fit))[1:4, c("condval", "condsd")]),
    summary = if (printed) text_of(summary(fit)), print = if (printed) text_of(fit)
  ))
}
counts <- "cbind(incidence, size - incidence) ~ period + (1 | herd)"
ticks <- "TICKS ~ YEAR + scale(HEIGHT) + (1 | BROOD)"
fits <- c(
  lapply(c("logit", "probit", "cloglog", "cauchit", "log"), function(link) case(link, "cbpp", counts, "binomial", link)),
  list(
    case("proportions", "cbpp", "incidence/size ~ period + (1 | herd)", "binomial", "logit", weights = "size"),
    case("weighted-counts", "cbpp", counts, "binomial", "logit", weights = "w"),
    case("boolean", "cbpp", "sick ~ log(size) + (1 | period)", "binomial", "logit"),
    case("no-quadrature", "cbpp", counts, "binomial", "logit", nAGQ = 0),
    case("no-quadrature-probit", "cbpp", counts, "binomial", "probit", nAGQ = 0),
    case("quadrature", "cbpp", counts, "binomial", "logit", nAGQ = 9),
    case("quadrature-cloglog", "cbpp", counts, "binomial", "cloglog", nAGQ = 2),
    case("offset", "cbpp", "incidence ~ period + offset(log(size)) + (1 | herd)", "poisson", "log"),
    case("nested", "grouseticks", "TICKS ~ YEAR + scale(HEIGHT) + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)", "poisson", "log"),
    case("sqrt", "grouseticks", "more ~ YEAR + (1 | BROOD)", "poisson", "sqrt"),
    case("identity", "grouseticks", "more ~ YEAR + (1 | LOCATION)", "poisson", "identity"),
    case("negative-binomial", "grouseticks", ticks, "negative binomial", "log", theta = 2),
    case("gamma-slopes", "sleepstudy", "Reaction ~ Days + (Days | Subject)", "Gamma", "log"),
    case("gamma-weights", "sleepstudy", "Reaction ~ Days + (1 | Subject)", "Gamma", "log", weights = "w"),
    case("gamma-inverse", "sleepstudy", "seconds ~ Days + (1 | Subject)", "Gamma", "inverse"),
    case("gaussian-log", "sleepstudy", "Reaction ~ Days + (1 | Subject)", "gaussian", "log")
  )
)
shape <- glmer.nb(as.formula(ticks), frames$grouseticks, control = glmerControl("bobyqa", tolPwrss = 1e-10))
shapes <- list(list(formula = ticks, theta = getME(shape, "glmer.nb.theta"), AIC = AIC(shape), se = unname(sqrt(diag(as.matrix(vcov(shape)))))))
write_cases("generalized.json", fits = fits, shapes = shapes)
