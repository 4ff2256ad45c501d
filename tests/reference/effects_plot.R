# Marginal means behind the plot of effects, models with centred predictors, and contr.sdif.
source("common.R")
suppressMessages({library(lmerTest); library(emmeans); library(MASS)})
emm_options(lmer.df = "satterthwaite")
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
exact <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-10))

# The estimate and its limits, with the first column varying fastest.
limits <- function(fit, specs, ...) {
  table <- as.data.frame(suppressMessages(emmeans(fit, specs, type = "response", ...)))
  unname(as.matrix(table[, ncol(table) - c(4, 1, 0)]))
}
ends <- function(x) c(min(x), max(x))

oats <- dataset("Oats")
oats$Block <- factor(oats$Block, ordered = FALSE)
logged <- lmer(log(yield) ~ poly(nitro, 2) * Variety + (1 | Block), oats, control = tight)
cake <- dataset("cake")
cake$batch <- as.numeric(cake$replicate)
angles <- lmer(angle ~ temp * batch + recipe + (1 | recipe:replicate), cake, control = tight)
cbpp <- dataset("cbpp")
herds <- glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial, control = exact)
rates <- glmer(incidence ~ period + offset(log(size)) + (1 | herd), cbpp, poisson, control = exact)
plots <- list(
  logged = limits(logged, ~ nitro * Variety, at = list(nitro = ends(oats$nitro))),
  angles = limits(angles, ~ temp * batch * recipe,
    at = list(temp = ends(cake$temp), batch = mean(cake$batch) + c(-1, 0, 1) * sd(cake$batch))),
  herds = limits(herds, ~period),
  counts = limits(rates, ~period),
  rates = limits(rates, ~period, offset = 0)
)

# Every third row is left out, so that the subjects' mean days differ.
sleep <- dataset("sleepstudy")
sleep <- sleep[seq_len(180) %% 3 != 0 & seq_len(180) %% 7 != 0, ]
sleep$between <- ave(sleep$Days, sleep$Subject)
sleep$within <- sleep$Days - sleep$between
centred <- lmer(Reaction ~ within + between + (within | Subject), sleep, control = tight)
centring <- list(
  fixef = unname(fixef(centred)),
  logLik = as.numeric(logLik(centred)),
  within = limits(centred, ~within, at = list(within = ends(sleep$Days) - mean(sleep$Days))),
  between = limits(centred, ~between, at = list(between = ends(sleep$between)))
)

f <- factor(c("a", "b", "c", "d"))
coding <- function(term, ...) {
  X <- model.matrix(reformulate(term), ...)
  list(term = term, names = colnames(X), X = unname(X[, ]))
}
sdif <- c(
  list(coding("f", contrasts.arg = list(f = "contr.sdif"))),
  lapply(c("C(f, contr.sdif)", 'C(f, "contr.sdif")', "C(f, contr.sdif(4))", "C(f, contr.sdif, 2)"), coding)
)
write_cases("effects_plot.json", plots = list(plots), centring = list(centring), sdif = sdif)
