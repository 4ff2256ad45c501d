# lmerTest's p-values for several responses to one design, and R's exact binomial intervals.
source("common.R")
suppressMessages(library(lmerTest))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))

# Unbalanced, so that a joint test's denominator df are not those of any one contrast.
oats <- dataset("Oats")[-c(2, 7, 8, 20, 33, 34, 35, 51, 66), ]
tests <- lapply(1:4, function(k) {
  oats$y <- oats$yield + 15 * sin(k * seq_len(nrow(oats))^2)
  fit <- lmer(y ~ Variety * nitro + (1 | Block / Variety), oats, control = tight)
  list(
    y = oats$y,
    p = list(
      "Variety" = anova(fit)["Variety", "Pr(>F)"],
      "Variety:nitro" = anova(fit)["Variety:nitro", "Pr(>F)"],
      "nitro" = coef(summary(fit))["nitro", "Pr(>|t|)"]
    )
  )
})
intervals <- lapply(c(0, 1, 17, 40), function(k) {
  list(rejected = k, tested = 40, limits = c(binom.test(k, 40)$conf.int))
})
write_cases("power.json", tests = tests, intervals = intervals)
