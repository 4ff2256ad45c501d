# Writes reporting.json: ratios, ICC by group, car's Wald tests and inflation factors, and AICc.
source("common.R")

oats <- dataset("Oats")
oats$Block <- factor(oats$Block, ordered = FALSE)
# Without these rows the design is unbalanced, so that the terms are collinear and the types differ.
uneven <- oats[-c(1, 2, 7, 12, 20, 21, 22, 35, 48, 60), ]
data <- list(
  oats = oats, uneven = uneven, cbpp = dataset("cbpp"), ticks = dataset("grouseticks"),
  Penicillin = dataset("Penicillin"), sleepstudy = dataset("sleepstudy")
)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
tight_glmer <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))

fit_model <- function(formula, name, family = NULL) {
  formula <- as.formula(formula)
  rows <- data[[name]]
  if (is.null(findbars(formula))) {
    if (is.null(family)) lm(formula, rows) else glm(formula, family, rows, epsilon = 1e-12)
  } else if (is.null(family)) {
    lmer(formula, rows, control = tight)
  } else {
    glmer(formula, rows, family, control = tight_glmer)
  }
}

case <- function(answer, formula, name, family = NULL) {
  c(list(formula = formula, data = name, family = family), answer(fit_model(formula, name, family)))
}

ratios <- function(fit) {
  mixed <- inherits(fit, "merMod")
  beta <- if (mixed) fixef(fit) else coef(fit)
  limits <- if (mixed) confint(fit, "beta_", method = "Wald") else confint.default(fit)
  list(
    estimate = I(unname(exp(beta))), error = I(unname(exp(beta) * sqrt(diag(as.matrix(vcov(fit)))))),
    lower = I(unname(exp(limits[, 1]))), upper = I(unname(exp(limits[, 2])))
  )
}

by_group <- function(fit) {
  table <- performance::icc(fit, by_group = TRUE)
  list(group = I(table$Group), icc = I(table$ICC))
}

collinearity <- function(fit) {
  table <- car::vif(fit)
  criterion <- -2 * as.numeric(logLik(fit))
  k <- attr(logLik(fit), "df")
  list(
    term = I(rownames(table)), vif = unname(table),
    AICc = criterion + 2 * k * nobs(fit) / (nobs(fit) - k - 1)
  )
}

wald <- function(fit) {
  second <- car::Anova(fit, type = 2, test.statistic = "Chisq")
  sums <- lmer(formula(fit), uneven, control = tight, contrasts = list(Variety = contr.sum))
  third <- car::Anova(sums, type = 3, test.statistic = "Chisq")[-1, ]
  list(second = unname(as.matrix(second)), third = unname(as.matrix(third)), text = text_of(second))
}

herds <- "cbind(incidence, size - incidence) ~ period"
write_cases(
  "reporting.json",
  ratios = list(
    case(ratios, paste(herds, "+ (1 | herd)"), "cbpp", "binomial"),
    case(ratios, "TICKS ~ YEAR + (1 | LOCATION)", "ticks", "poisson"),
    case(ratios, "log(Reaction) ~ Days + (1 | Subject)", "sleepstudy"),
    case(ratios, herds, "cbpp", "binomial")
  ),
  icc = list(
    case(by_group, "yield ~ nitro + (1 | Block/Variety)", "oats"),
    case(by_group, "diameter ~ 1 + (1 | plate) + (1 | sample)", "Penicillin"),
    case(by_group, "I(TICKS > 2) ~ YEAR + (1 | BROOD) + (1 | LOCATION)", "ticks", "binomial")
  ),
  collinearity = list(
    case(collinearity, "yield ~ nitro * Variety + (1 | Block)", "uneven"),
    case(collinearity, paste(herds, "+ size + (1 | herd)"), "cbpp", "binomial"),
    case(collinearity, "yield ~ poly(nitro, 2) + Variety + Block", "uneven"),
    case(collinearity, paste(herds, "+ size"), "cbpp", "binomial")
  ),
  wald = list(case(wald, "yield ~ nitro * Variety + (1 | Block)", "uneven"))
)
