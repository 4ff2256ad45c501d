# emmeans' slopes, weights, contrasts, effect sizes and joint tests. Each case is one call, which
# tests/inference/emmeans/test_against_emmeans.py makes under the same name.
source("common.R")
suppressMessages({library(emmeans); library(lmerTest); library(splines)})
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE, msg.nesting = FALSE)

oats <- transform(dataset("Oats"), N = factor(nitro), late = as.numeric(Block %in% c("I", "II")))
names(oats)[names(oats) == "yield"] <- "y"
unequal <- oats[-c(1, 2, 7, 11, 20, 33, 34, 50), ]
gap <- subset(oats, !(Variety == "Victory" & nitro == 0))
cbpp <- transform(dataset("cbpp"), big = factor(ifelse(size > 14, "yes", "no")))

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
crossed <- lmer(y ~ Variety * N + (1 | Block/Variety), unequal, control = tight)
straight <- lmer(y ~ Variety * nitro + (1 | Block), unequal, control = tight)
curved <- lmer(y ~ Variety * poly(nitro, 2) + (1 | Block), unequal, control = tight)
logged <- lmer(y ~ Variety * log(nitro + 0.1) + (1 | Block), unequal, control = tight)
spline <- lmer(y ~ Variety * ns(nitro, 2) + (1 | Block), unequal, control = tight)
three <- lmer(y ~ Variety * nitro * factor(late) + (1 | Block), unequal, control = tight)
indicator <- lmer(y ~ Variety + late + (1 | Block), unequal, control = tight)
empty <- lmer(y ~ Variety * N + (1 | Block), gap, control = tight)
nested <- lmer(y ~ Variety/N + (1 | Block), gap[-c(1, 2, 7, 20), ], control = tight)
exact <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-9))
herds <- glmer(cbind(incidence, size - incidence) ~ period * big + (1 | herd), cbpp, binomial, control = exact)
sized <- glmer(cbind(incidence, size - incidence) ~ big * log(size) + (1 | herd), cbpp, binomial, control = exact)
rates <- glmer(incidence ~ period + offset(log(size)) + (1 | herd), cbpp, poisson, control = exact)

# emmeans' default step, a thousandth of the range, gives only three digits of a curve's slope.
slopes <- function(...) emtrends(..., delta.var = 1e-7)
cells <- emmeans(crossed, ~ Variety * N)
odds <- emmeans(herds, ~ period * big, type = "response")
results <- list(
  "slopes" = slopes(straight, "Variety", var = "nitro"),
  "pairs of slopes" = pairs(slopes(straight, "Variety", var = "nitro")),
  "tests of slopes" = contrast(slopes(straight, "Variety", var = "nitro"), "identity"),
  "slopes of a polynomial" = slopes(curved, ~ Variety | nitro, var = "nitro", at = list(nitro = c(0.1, 0.5))),
  "slopes through a logarithm" = slopes(logged, "Variety", var = "nitro"),
  "slopes along a logarithm" = slopes(logged, "Variety", var = "log(nitro + 0.1)"),
  "slopes of a spline" = slopes(spline, "nitro", var = "nitro", at = list(nitro = c(0, 0.25, 0.6))),
  "weighted slopes" = slopes(three, "Variety", var = "nitro", weights = "proportional"),
  "Kenward-Roger slopes" = slopes(straight, "Variety", var = "nitro", lmer.df = "kenward-roger"),
  "slopes of log odds" = slopes(sized, "big", var = "size"),
  "proportional weights" = emmeans(crossed, "N", weights = "proportional"),
  "proportional weights at some levels" = emmeans(crossed, "Variety", at = list(N = c("0", "0.2")), weights = "proportional"),
  "proportional weights of two factors" = emmeans(three, "nitro", at = list(nitro = c(0, 0.5)), weights = "proportional"),
  "proportional weights of an indicator" = emmeans(indicator, "Variety", weights = "proportional"),
  "proportional weights with nesting" = emmeans(nested, "Variety", weights = "proportional"),
  "cell weights" = emmeans(crossed, "N", weights = "cells"),
  "cell weights with an empty cell" = emmeans(empty, "N", weights = "cells"),
  "cell weights of a binomial" = emmeans(herds, "period", weights = "cells", type = "response"),
  "offset" = emmeans(rates, "period", offset = log(100), type = "response"),
  "reversed pairs" = pairs(emmeans(crossed, "N"), reverse = TRUE),
  "polynomial contrasts" = contrast(emmeans(crossed, ~ N | Variety), "poly"),
  "effects" = contrast(emmeans(crossed, "N"), "eff"),
  "effects as ratios" = contrast(emmeans(rates, "period", type = "response"), "eff"),
  "interaction of pairs" = contrast(cells, interaction = "pairwise"),
  "interaction of two kinds" = contrast(cells, interaction = c("consec", "poly")),
  "interaction with a control" = contrast(cells, interaction = c("eff", "trt.vs.ctrl")),
  "interaction within groups" = contrast(emmeans(three, ~ Variety * nitro | late, at = list(nitro = c(0, 0.5))), interaction = "revpairwise"),
  "ratios of odds ratios" = contrast(odds, interaction = "pairwise"),
  "effect sizes" = eff_size(emmeans(crossed, "N"), sigma = 20, edf = 30),
  "effect sizes within groups" = eff_size(emmeans(crossed, ~ Variety | N), sigma = 20, edf = 5, method = "consec"),
  "joint tests" = joint_tests(crossed),
  "joint tests within groups" = joint_tests(crossed, by = "N"),
  "joint tests of a covariate" = joint_tests(three),
  "joint tests of a curve" = joint_tests(curved, at = list(nitro = c(0, 0.2, 0.6))),
  "joint tests of dependent contrasts" = joint_tests(straight, at = list(nitro = c(0, 0.2, 0.6))),
  "joint tests with an empty cell" = joint_tests(empty),
  "joint tests with an empty cell, within groups" = joint_tests(empty, by = "N"),
  "joint tests with nesting" = joint_tests(nested),
  "joint tests of a binomial" = joint_tests(herds),
  "joint tests through a logarithm" = joint_tests(sized)
)

cases <- lapply(names(results), function(name) {
  table <- as.data.frame(results[[name]])
  columns <- lapply(table, function(column) I(if (is.numeric(column)) column else as.character(column)))
  list(name = name, columns = columns, text = I(capture.output(print(results[[name]]))))
})
polynomials <- lapply(2:15, function(count) unname(t(as.matrix(emmeans:::poly.emmc(seq_len(count))))))
write_cases("means.json", cases = cases, polynomials = polynomials)
