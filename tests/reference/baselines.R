# Models with no random effects, and the tests of a generalized model's random terms.
source("common.R")
tight <- glm.control(1e-13, 100)
with_weights <- function(name) transform(dataset(name), w = 1 + seq_len(nrow(dataset(name))) %% 3)
first_rows <- function(x) unname(head(x, 6))

baseline <- function(name, data, formula, family = NULL, link = NULL, weighted = FALSE) {
  frame <- with_weights(data)
  arguments <- list(as.formula(formula), data = frame, weights = if (weighted) frame$w)
  fit <- if (is.null(family)) do.call(lm, arguments)
    else if (family == "nb") do.call(MASS::glm.nb, c(arguments[1:2], list(control = tight)))
    else do.call(glm, c(arguments, list(family = get(family)(link), control = tight)))
  tests <- summary(fit)
  case <- list(
    name = name, data = data, formula = formula, family = family, link = link, weighted = weighted,
    coefficients = unname(coef(tests)), deviance = deviance(fit), df = df.residual(fit),
    logLik = c(logLik(fit)), AIC = AIC(fit), confint = unname(suppressMessages(confint(fit))),
    hat = first_rows(hatvalues(fit)), cooks = first_rows(cooks.distance(fit)),
    rstudent = first_rows(rstudent(fit)), se_fit = first_rows(predict(fit, se.fit = TRUE)$se.fit),
    residuals = first_rows(residuals(fit, "deviance"))
  )
  if (!is.null(family)) {
    if (family == "Gamma") {  # R's logLik() puts the mean deviance in place of the best dispersion.
      at <- function(shape) sum(dgamma(fit$y, shape, shape / fitted(fit), log = TRUE))
      case$logLik <- optimize(at, c(1, 1000), maximum = TRUE, tol = 1e-10)$objective
      case$AIC <- 2 * (fit$rank + 1 - case$logLik)
    }
    return(c(case, list(
      sigma = sqrt(tests$dispersion), shape = fit$theta, prior = first_rows(weights(fit)),
      working = first_rows(weights(fit, "working"))
    )))
  }
  smaller <- lm(update(formula(fit), . ~ 1), frame, weights = if (weighted) w)
  c(case, list(
    sigma = sigma(fit), r2 = c(tests$r.squared, tests$adj.r.squared),
    type1 = I(head(anova(fit)$`Pr(>F)`, -1)), type2 = I(head(car::Anova(fit)$`Pr(>F)`, -1)),
    drop1_F = I(drop1(fit, test = "F")$`Pr(>F)`[-1]), against_mean = anova(smaller, fit)$F[2],
    drop1_Chisq = I(drop1(fit, test = "Chisq")$`Pr(>Chi)`[-1]),
    prediction = unname(predict(fit, head(frame), interval = "prediction", weights = 2))
  ))
}

herds <- "cbind(incidence, size - incidence) ~ period"
cbpp <- dataset("cbpp")
plain <- glm(as.formula(herds), binomial, cbpp)
mixed <- function(points) glmer(
  paste(herds, "+ (1 | herd)"), cbpp, binomial, nAGQ = points,
  control = glmerControl(tolPwrss = 1e-12)
)
# With nAGQ above 1, lme4's criterion leaves out the constant that the deviance of a glm leaves out.
ratios <- c(2 * (logLik(mixed(1)) - logLik(plain)), deviance(plain) + 2 * logLik(mixed(9)))

sleep <- lmer(Reaction ~ Days + (Days | Subject), dataset("sleepstudy"), REML = FALSE)
oats <- lmer(yield ~ nitro * Variety + (1 | Block), dataset("Oats"), REML = FALSE)
write_cases(
  "baselines.json",
  fits = list(
    baseline("lm", "sleepstudy", "Reaction ~ Days"),
    baseline("weighted", "grouseticks", "log1p(TICKS) ~ YEAR * cHEIGHT", weighted = TRUE),
    baseline("binomial", "cbpp", herds, "binomial", "logit"),
    baseline("probit", "grouseticks", "I(TICKS > 0) ~ cHEIGHT", "binomial", "probit"),
    baseline("rates", "cbpp", "incidence ~ period + offset(log(size))", "poisson", "log", TRUE),
    baseline("Gamma", "sleepstudy", "Reaction ~ Days", "Gamma", "log"),
    baseline("inverse Gaussian", "cake", "angle ~ recipe + temp", "inverse.gaussian", "1/mu^2"),
    baseline("Gaussian", "sleepstudy", "Reaction ~ Days", "gaussian", "log", TRUE),
    baseline("negative binomial", "grouseticks", "TICKS ~ YEAR + cHEIGHT", "nb")
  ),
  mixed = list(list(
    ratios = ratios, random_only = first_rows(predict(sleep, random.only = TRUE)),
    scope = drop1(oats, c("nitro:Variety", "nitro"), test = "Chisq")[-1, "LRT"],
    working = first_rows(weights(mixed(1), "working"))
  ))
)
