# Writes functions.json: R's answers for the arguments of functions, and for updated formulas.
# Run it from this folder.
source("../reference/common.R")
library(splines)
d <- read.csv("../reference/design.csv", check.names = FALSE, na.strings = "")
d$o <- factor(d$o, c("lo", "mid", "hi", "top", "peak"), ordered = TRUE)

columns <- function(right, contrasts = NULL) {
  X <- model.matrix(as.formula(paste("y ~", right)), d, contrasts.arg = contrasts)
  list(
    right = right, contrasts = contrasts, names = I(colnames(X)),
    X = I(as.vector(cos(seq_len(nrow(X))) %*% X))
  )
}
matrices <- lapply(c(
  "poly(x, z, degree = 2)", "poly(x, z, class, degree = 3, raw = TRUE)", "poly(cbind(x, z), 2)",
  "poly(x, z)", "poly(x, 2, simple = TRUE)", "poly(x, deg = 2)", "log(cbind(x, z))",
  "I(-cbind(x, z)/2)", "cbind(x, poly(z, 2))", "cbind(x^2, z^2)", "cbind(x, ns(z, 2))",
  "scale(cbind(x, z), center = c(1, 2))", "round(x, 2) + round(z * 100, -1)",
  "round(id/20 + 0.1, 1)", "I(x - mean(x, trim = 0.1))", "I(x - mean(xna, 0.5, TRUE))",
  "factor(fna, exclude = NULL)", "factor(f, exclude = 'u')", "factor(id, exclude = 2:9)",
  "as.numeric(interaction(o, id))", "as.numeric(interaction(o, id, drop = TRUE))",
  "as.numeric(factor(a):factor(id))", "interaction(fna, k)", "C(o, poly, 2)", "C(o, how.many = 2)",
  "C(factor(f), contr.sum, 1)", "C(factor(f), treatment, 1)", "C(factor(f), contr.SAS(3))",
  "C(factor(f), c(-1, 0, 1))", "C(factor(f), c(-1, 0, 1), 1)", "C(factor(b), c(-0.5, 0.5))",
  "C(factor(f), cbind(l = c(-1, 0, 1), q = c(1, -2, 1)))", "C(o, cbind(l = -2:2))", "x:y",
  "C(o, contr.treatment)", "C(o, contr.SAS)", "C(factor(f), contr.treatment, base = 2)", "dummy(k, 2)"
), columns)
matrices <- c(matrices, list(
  columns("f", list(f = c(1, 0, 0))), columns("o", list(o = c(-1, -1, 0, 1, 1)))
))

set.seed(1)
rounded <- lapply(-1:3, function(digits) {
  x <- (10 * sample(-3000:3000, 60 * times, TRUE) + 5)
  list(digits = digits, numerators = x, rounded = round(x / 10^(digits + 1), digits))
})

updates <- lapply(list(
  c("y - z ~ x + (1 | g)", "./2 ~ ."), c("y - z ~ x + (1 | g)", ". - 1 ~ ."),
  c("y - z ~ x + (1 | g)", "1 - . ~ ."), c("y/z ~ x + (1 | g)", ".^2 ~ ."),
  c("y/z ~ x + (1 | g)", "log(. + 1) ~ ."), c("y ~ x + (1 | g)", "z ~ x + a * b + (1 | g)"),
  c("y ~ x + (1 | g)", "~ x + z + (1 | h)"), c("y ~ x + (1 | g)", ". ~ . + (z || h)"),
  c("y ~ 0 + x + (1 | g)", ". ~ . + 1")
), function(pair) {
  list(old = pair[1], new = pair[2], text = deparse1(update(as.formula(pair[1]), as.formula(pair[2]))))
})
write_cases("functions.json", matrices = matrices, rounded = rounded, updates = updates)
