# Writes diagnostics.json: lme4's influence measures, and the tables of broom.mixed and performance.
source("common.R")
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5))
gtight <- glmerControl("bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10, maxfun = 1e5))
sleep <- transform(dataset("sleepstudy"), w = 1 + 0:179 %% 3)
oats <- dataset("Oats")[0:71 %% 5 != 0, ]
cbpp <- dataset("cbpp")
ticks <- dataset("grouseticks")
columns <- function(x) lapply(as.data.frame(x), I)

case <- function(name, fit, groups = NULL) {
  found <- list(name = name, hat = I(unname(hatvalues(fit))), cooks = I(unname(cooks.distance(fit))), rstudent = I(unname(rstudent(fit))),
    tidy = columns(broom.mixed::tidy(fit, conf.int = TRUE)), glance = columns(broom.mixed::glance(fit)),
    ran_vals = columns(broom.mixed::tidy(fit, effects = "ran_vals")))
  if (!is.null(groups)) {
    each <- suppressMessages(if (groups == "rows") influence(fit, maxfun = 1e5) else influence(fit, groups, maxfun = 1e5))
    found$influence <- list(deleted = I(as.character(each$deleted)), dfbeta = unname(dfbeta(each)), dfbetas = unname(dfbetas(each)),
      cooks = I(unname(cooks.distance(each))), errors = unname(t(sapply(each[[6]], function(v) sqrt(diag(v))))))
  }
  # influence() refits a generalized model with loose tolerances, so these are made one by one.
  if (name == "binomial") found$dfbeta <- t(sapply(levels(cbpp$herd), function(own) {
    unname(fixef(glmer(formula(fit), cbpp[cbpp$herd != own, ], binomial, control = gtight)) - fixef(fit))
  }, USE.NAMES = FALSE))
  if (isGLMM(fit)) found$overdispersion <- unclass(performance::check_overdispersion(fit))
  found
}

write_cases("diagnostics.json", fits = list(
  case("slopes", lmer(Reaction ~ Days + (Days | Subject), sleep, control = tight), "Subject"),
  case("weighted", lmer(Reaction ~ Days + (1 | Subject), sleep, weights = w, REML = FALSE, control = tight)),
  case("nested", lmer(yield ~ nitro + Variety + (1 | Block / Variety), oats, control = tight), "rows"),
  case("binomial", glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial, control = gtight)),
  case("poisson", glmer(TICKS ~ YEAR + (1 | BROOD), ticks, poisson, control = gtight))
))
