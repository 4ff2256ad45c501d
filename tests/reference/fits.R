# Writes fits.json: lme4's linear fits, converged tightly, with their printed text.
source("common.R")
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5), calc.derivs = FALSE, check.scaleX = "ignore")
sleepstudy <- transform(dataset("sleepstudy"), w = 1 + seq_len(180) %% 3, off = Days^2 / 4, big = Reaction * 1e4)

case <- function(name, data, formula, ...) {
  options <- list(...)
  frame <- if (data == "sleepstudy") sleepstudy else dataset(data)
  symbols <- lapply(options, function(x) if (is.character(x)) as.name(x) else x)
  fit <- suppressMessages(do.call(lmer, c(list(as.formula(formula), quote(frame), control = quote(tight)), symbols)))
  some <- unique(round(seq(1, nobs(fit), length.out = 6)))
  modes <- as.data.frame(ranef(fit))
  list(
    name = name, data = data, formula = formula, options = if (length(options)) options,
    criterion = -2 * as.numeric(logLik(fit)), AIC = AIC(fit), BIC = BIC(fit), sigma = sigma(fit),
    df_residual = df.residual(fit), singular = isSingular(fit), theta = as.list(getME(fit, "theta")),
    fixef = I(unname(fixef(fit))), vcov = I(as.vector(as.matrix(vcov(fit)))),
    varcorr = as.list(as.data.frame(VarCorr(fit))), cmp = as.list(getME(fit, "devcomp")$cmp),
    ranef = as.list(modes[unique(round(seq(1, nrow(modes), length.out = 8))), ]),
    rows = some - 1, fitted = unname(fitted(fit)[some]),
    pearson = unname(residuals(fit, "pearson", scaled = TRUE)[some]),
    population = unname(predict(fit, re.form = NA)[some]),
    print = text_of(fit), summary = text_of(summary(fit))
  )
}
slope <- "Reaction ~ Days + (Days | Subject)"
fits <- list(
  case("rail", "Rail", "travel ~ 1 + (1 | Rail)", REML = FALSE),
  case("sleep", "sleepstudy", slope),
  case("sleep-ml", "sleepstudy", slope, REML = FALSE),
  case("sleep-uncorrelated", "sleepstudy", "Reaction ~ Days + (Days || Subject)"),
  case("sleep-weights-offset", "sleepstudy", slope, weights = "w", offset = "off"),
  case("sleep-no-fixed", "sleepstudy", "Reaction ~ 0 + (Days | Subject)"),
  case("sleep-quadratic", "sleepstudy", "Reaction ~ poly(Days, 2) + (poly(Days, 2) | Subject)"),
  case("sleep-large", "sleepstudy", "big ~ Days + (1 | Subject)", REML = FALSE),
  case("sleep-small", "sleepstudy", "I(1/Reaction) ~ Days + offset(off/1e5) + (1 | Subject)"),
  case("oats", "Oats", "yield ~ nitro * Variety + (1 | Block/Variety)"),
  case("oats-boundary", "Oats", "yield ~ nitro + (1 | Variety:Block) + (nitro | Block)"),
  case("oats-names", "Oats", "yield ~ factor(nitro) * Variety + (nitro || Variety:Block) + (1 | Block)"),
  case("scots", "ScotsSec", "attain ~ verbal * sex + social + (1 | primary) + (1 | second)"),
  case("dyestuff-zero", "Dyestuff2", "Yield ~ 1 + (1 | Batch)"),
  case("penicillin", "Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
  case("pastes", "Pastes", "strength ~ 1 + (1 | batch/cask)"),
  case("cake", "cake", "angle ~ recipe * temperature + (1 | recipe:replicate)")
)

fit <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy[1:50, ], control = tight)
wide <- lmer(angle ~ recipe * temperature + (1 | recipe:replicate), dataset("cake")[-(1:3), ], control = tight)
texts <- list(list(
  VarCorr = text_of(VarCorr(fit)), ranef = text_of(ranef(fit)), coef = head(text_of(coef(fit)), -2),
  rePCA = text_of(summary(rePCA(fit))), digits = text_of(summary(fit), digits = 3, correlation = FALSE),
  wide = text_of(summary(wide), correlation = TRUE)
))
write_cases("fits.json", fits = fits, texts = texts)
