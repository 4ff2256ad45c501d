# Writes inference.json: the tables of lmerTest, pbkrtest, emmeans, performance and clubSandwich.
source("common.R")
suppressMessages({ library(lmerTest); library(emmeans) })
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5))
gtight <- glmerControl("bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10, maxfun = 1e5))
i <- 0:179
sleep <- transform(dataset("sleepstudy"), w = 1 + i %% 3, f = c("a", "b", "c")[1 + (i %/% 10) %% 3])
oats <- transform(dataset("Oats"), N = factor(nitro), x = (0:71 * 7) %% 11)
frames <- list(
  sleep = sleep, gaps = sleep[i %% 7 != 0 & (i %% 10 < 6 | i %% 40 < 20), ], oats = oats,
  uneven = oats[0:71 %% 5 != 0 & 0:71 > 6, ], empty = oats[!(oats$Variety == "Victory" & oats$nitro == 0.6) & 0:71 %% 7 != 0, ],
  cake = dataset("cake")[0:269 %% 11 > 1, ], penicillin = dataset("Penicillin")[0:143 %% 5 != 0, ], cbpp = dataset("cbpp")
)
table_of <- function(x, printed = x) {
  frame <- as.data.frame(x)
  list(rows = I(rownames(frame)), columns = lapply(Filter(is.numeric, frame), function(v) I(replace(v, is.infinite(v), NA))), text = text_of(printed))
}
intervals <- function(fit) table_of(suppressMessages(confint(fit, oldNames = FALSE, quiet = TRUE, delta.cutoff = 1 / 30)))

case <- function(name, data, formula, ..., profile = FALSE, clusters = TRUE) {
  options <- list(...)
  d <<- frames[[data]]
  symbols <- lapply(options, function(x) if (is.character(x)) as.name(x) else x)
  fit <- suppressMessages(do.call(lmer, c(list(as.formula(formula), quote(d), control = quote(tight)), symbols)))
  plain <- as(fit, "lmerMod")
  plain@call[[1]] <- quote(lme4::lmer)
  tables <- suppressMessages(list(
    satterthwaite = table_of(coef(summary(fit)), summary(fit)), ranova = table_of(ranova(fit)),
    anova1 = table_of(anova(fit, type = 1)), anova2 = table_of(anova(fit, type = 2)), anova3 = table_of(anova(fit)),
    drop1 = table_of(drop1(update(plain, REML = FALSE), test = "Chisq"))
  ))
  if (isREML(fit) && is.null(options$weights)) {
    tables$kenward_roger <- table_of(coef(summary(fit, ddf = "Kenward-Roger")), summary(fit, ddf = "Kenward-Roger"))
    tables$anova_kr <- table_of(suppressMessages(anova(fit, ddf = "Kenward-Roger")))
  }
  if (profile) tables$profile <- intervals(plain)
  robust <- if (clusters && is.null(options$weights)) as.list(clubSandwich::coef_test(plain, "CR2")[c("SE", "df_Satt")])
  # performance gives nothing for a singular fit, and overlooks the second term of a double bar and
  # a slope with no fixed effect.
  shares <- if (!isSingular(fit) && name != "one-term" && !grepl("||", formula, fixed = TRUE)) c(performance::icc(plain)[c("ICC_adjusted", "ICC_unadjusted")], lapply(performance::r2(plain), unname))
  list(name = name, data = data, formula = formula, options = if (length(options)) options, tables = tables, robust = robust, shares = shares, hat = unname(hatvalues(plain)[1:5]))
}
fits <- list(
  case("sleep", "sleep", "Reaction ~ Days + (Days | Subject)", profile = TRUE),
  case("gaps", "gaps", "Reaction ~ Days * f + (Days | Subject)"),
  case("gaps-ml", "gaps", "Reaction ~ poly(Days, 2) + f + (Days || Subject)", REML = FALSE),
  case("weights", "gaps", "Reaction ~ Days + f + (1 | Subject)", weights = "w"),
  case("uneven", "uneven", "yield ~ N * Variety + x + (1 | Block/Variety)"),
  case("slopes", "uneven", "yield ~ nitro * Variety + (1 | Block/Variety)", profile = TRUE),
  case("nested-fixed", "uneven", "yield ~ Variety/N + (1 | Block)"),
  case("no-intercept", "uneven", "yield ~ 0 + Variety * nitro + (1 | Block)"),
  case("sum-contrasts", "uneven", "yield ~ N * Variety + (1 | Block/Variety)", contrasts = list(N = "contr.sum", Variety = "contr.helmert")),
  case("empty-cell", "empty", "yield ~ N * Variety + (1 | Block/Variety)"),
  case("ordered", "cake", "angle ~ recipe * temperature + (1 | recipe:replicate)"),
  case("singular", "oats", "yield ~ nitro + Variety + (1 | Variety:Block) + (nitro | Block)"),
  case("one-term", "uneven", "yield ~ N + (0 + dummy(N, '0.6') | Block) + (1 | Block:Variety)", clusters = FALSE),
  case("additive", "cake", "angle ~ recipe + temperature + (recipe | replicate)"),
  case("basis", "uneven", "yield ~ scale(x) * Variety + poly(nitro, 2) * I(x^2) + (1 | Block/Variety)"),
  case("slope-alone", "gaps", "Reaction ~ Days + (0 + Days | Subject) + (1 | f)", clusters = FALSE),
  case("crossed", "penicillin", "diameter ~ as.numeric(plate) + (1 | plate) + (1 | sample)", profile = TRUE, clusters = FALSE)
)

d <- frames$uneven
fit2 <- lmer(yield ~ N * Variety + x + (1 | Block/Variety), d, control = tight)
fit1 <- lmer(yield ~ N + (1 | Block/Variety), d, control = tight)
logged <- lmer(log(yield) ~ nitro * Variety + (1 | Block/Variety), d, control = tight)
gap <- suppressMessages(lmer(yield ~ N * Variety + (1 | Block/Variety), frames$empty, control = tight))
cbpp <- frames$cbpp
binomial_fit <- glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial, control = gtight)
poisson_fit <- glmer(incidence ~ period + offset(log(size)) + (1 | herd), cbpp, poisson, control = gtight)
means <- emmeans(fit2, "Variety")
by <- emmeans(fit2, "N", by = "Variety")
odds <- emmeans(binomial_fit, "period", type = "response")
at <- emmeans(logged, "Variety", by = "nitro", at = list(nitro = c(0, 0.6)), type = "response")
nested <- suppressMessages(lmer(yield ~ Variety/N + x + (1 | Block), frames$empty, control = tight))
within <- suppressMessages(lmer(Reaction ~ f + Subject + (1 | Days), frames$gaps, control = tight))
slope <- lmer(Reaction ~ Days + (0 + Days | Subject), frames$sleep, control = tight)
responses <- c(log10 = "log10(yield)", shifted = "log(yield + 1)", log1p = "log1p(yield)", sqrt = "sqrt(yield)", scale = "scale(yield)")
undone <- lapply(responses, function(y) {
  fit <- eval(str2lang(paste("lmer(", y, "~ Variety + I(x > 4) + nitro + (1 | Block), d, control = tight)")))
  emmeans(fit, ~ Variety | nitro, at = list(x = 2, nitro = 0.25), type = "response")
})
L <- diag(13)[5:6, ]
others <- lapply(suppressMessages(list(
  compare = anova(fit1, fit2), drop_f = drop1(fit2), joint = contest(fit2, L), each = contest(fit2, L, joint = FALSE),
  shifted = contest(fit2, L, rhs = c(5, -5)), step_random = step(fit2)$random, step_fixed = step(fit2)$fixed,
  means = means, pairs = pairs(means), holm = pairs(by, adjust = "holm"), fdr = pairs(by, adjust = "fdr"),
  bonferroni = pairs(means, adjust = "bonferroni"), pair_intervals = confint(pairs(means)), by = by,
  custom = contrast(means, list(first = c(1, -0.5, -0.5))), two = emmeans(fit2, c("Variety", "N")),
  control = contrast(emmeans(fit2, "N"), "trt.vs.ctrl", ref = 2, adjust = "sidak"),
  kenward_roger = emmeans(fit2, "Variety", lmer.df = "kenward-roger"), at = at, ratios = pairs(at),
  gap = emmeans(gap, "Variety"), gap_pairs = pairs(emmeans(gap, "Variety"), adjust = "none"),
  logits = emmeans(binomial_fit, "period"), probabilities = odds, odds = pairs(odds),
  nested = emmeans(nested, "Variety"), nested_levels = emmeans(nested, "N"), nested_overall = emmeans(nested, ~ 1),
  nested_pairs = pairs(emmeans(nested, ~ N | Variety)), within = emmeans(within, "f"), step_slope = step(slope)$random,
  rates = emmeans(poisson_fit, "period", type = "response"), binomial_drop = drop1(binomial_fit, test = "Chisq")
)), table_of)
for (name in names(undone)) others[paste0(c("undone_", "undone_pairs_"), name)] <- list(table_of(undone[[name]]), table_of(pairs(undone[[name]])))
others$binomial_profile <- intervals(binomial_fit)
others$wald <- table_of(confint(fit1, method = "Wald", oldNames = FALSE))
shares <- lapply(list(binomial = binomial_fit, poisson = poisson_fit), function(fit) {
  c(performance::icc(fit)[c("ICC_adjusted", "ICC_unadjusted")], lapply(performance::r2(fit), unname))
})
write_cases("inference.json", fits = fits, others = Map(function(n, x) c(list(name = n), x), names(others), others), shares = list(shares))
