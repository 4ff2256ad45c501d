# Writes design.csv and formulas.json: R's model matrices, deparsing, updates and level order.
source("common.R")
library(splines)
set.seed(1)
n <- 120
number <- function() round(runif(n, 1, 5), 3)
pick <- function(values) sample(rep_len(values, n))
d <- data.frame(
  y = number(), x = number(), z = number(), yield = number(), class = number(), x.1 = number(),
  `my var` = number(), scale = number(), C = number(), k = pick(c(1L, 2L, 10L)),
  big = pick(c(0.5, 1e5, 123456, 1e-5)), a = pick(c("a1", "a2", "a3")), b = pick(c("b1", "b2")),
  f = pick(c("u", "v", "w")), t = pick(c(TRUE, FALSE)), o = pick(c("lo", "mid", "hi", "top", "peak")),
  g = pick(paste0("g", 1:6)), h = pick(paste0("h", 1:4)), id = pick(1:12), check.names = FALSE
)
d$xna <- replace(d$x, c(1, 5, 9), NA)
d$fna <- replace(d$f, c(2, 5), NA)
d$gna <- replace(d$g, 3, NA)
write.csv(d, "design.csv", row.names = FALSE, na = "")
d$o <- factor(d$o, c("lo", "mid", "hi", "top", "peak"), ordered = TRUE)

random_terms <- function(depth, names) {
  if (depth == 0 || runif(1) < 0.2) return(sample(names, 1))
  left <- random_terms(depth - 1, names)
  if (runif(1) < 0.08) return(sprintf("(%s)^%d", left, sample(2:3, 1)))
  operator <- sample(c("+", "+", "+", "*", ":", "/", "-", "%in%"), 1)
  sprintf(sample(c("%s %s %s", "(%s %s %s)"), 1), left, operator, random_terms(depth - 1, names))
}
random_fixed <- replicate(120 * times, paste0(
  sample(c("", "", "0 + ", "-1 + "), 1), random_terms(3, c("x", "z", "a", "b", "f", "t")),
  sample(c("", "", "", " - 1", " + 1"), 1)
))
fixed <- c(random_fixed, readLines("fixed_terms.txt"))
others <- c(
  "y ~ x + (x || g)", "y ~ (f || g)", "y ~ (0 + x + z || g)", "y ~ (x * z || g)", "y ~ (1 | g/h)",
  "y ~ (1 | g:h)", "y ~ (x || h) + (1 | g)", "y ~ (0 + f | g)", "y ~ (x - 1 | g)", "y ~ (o | h)",
  "y ~ (x * b | g)", "y ~ (1 | h) + (0 + x | id) + (1 | id)", "y ~ (1 | h) + (1 | g) + (1 | id)",
  "y ~ (poly(x, 2) | g)", "y ~ (1 | gna)", "y ~ (xna | g)", "y ~ (1 | id:b)", "y ~ (t | g)",
  "log(y) ~ (1 | g) + x", "y - z ~ x + (1 | g)", "yield ~ (1 | g)", "y ~ (x || g/h)",
  "y ~ x + ((1 | g) + z)", "y/z ~ (1 | big)"
)
fingerprint <- function(matrix) I(as.vector(cos(seq_len(nrow(matrix))) %*% matrix))
lenient <- lmerControl(check.nobs.vs.nRE = "ignore", check.scaleX = "ignore")
design <- function(formula, contrasts = NULL) {
  made <- suppressMessages(lFormula(as.formula(formula), d, contrasts = contrasts, control = lenient))
  list(
    formula = formula, contrasts = contrasts, names = I(as.character(colnames(made$X))),
    rows = nrow(made$X), X = fingerprint(made$X), y = fingerprint(cbind(made$fr[[1]])),
    Z = fingerprint(Matrix::t(made$reTrms$Zt)),
    cnms = unname(Map(function(g, c) list(g, I(c)), names(made$reTrms$cnms), made$reTrms$cnms))
  )
}
designs <- lapply(c(sprintf("y ~ %s + (1 | g)", fixed), others), design)
for (name in c("contr.sum", "contr.helmert", "contr.poly", "contr.SAS", "contr.treatment")) {
  designs <- c(designs, list(design("y ~ f * x + o + t + (f | g)", list(f = name, o = name, t = name))))
}
for (matrix in list(cbind(c(-1, 0, 1), c(1, -2, 1)), cbind(c(-1, 0, 1)))) {
  designs <- c(designs, list(design("y ~ f * b + (1 | g)", list(f = matrix))))
}

long_names <- c("age", "treatment", "baseline_score", "log(dose)", "poly(time, degree = 2)", "I(x^2/100)")
deparsed <- lapply(seq_len(25 * times), function(k) {
  text <- sprintf("response ~ %s + (%s | subject)", random_terms(3, long_names), random_terms(2, long_names))
  list(formula = text, lines = I(deparse(as.formula(text))))
})

updates <- lapply(list(
  c("y ~ x + (1 | g)", ". ~ . + z"), c("y ~ x * z + (x | g)", ". ~ . - x:z"),
  c("y ~ x + (x | g)", "~ . - (x | g) + (1 | g)"), c("y ~ x + (1 | g)", "log(.) ~ . - 1"),
  c("y ~ a * b + offset(z) + (1 | g)", ". ~ . + x"), c("y ~ x + (1 | g)", "z ~ . - x"),
  c("y ~ 0 + a + (1 | g/h)", ". ~ . + a:x + (1 | id)")
), function(pair) {
  list(old = pair[1], new = pair[2], text = deparse1(update(as.formula(pair[1]), as.formula(pair[2]))))
})

alphabet <- strsplit("aAbBzZeE019_-. (+/<", "")[[1]]
collations <- lapply(seq_len(8 * times), function(k) {
  letters <- c(alphabet, if (k %% 2) c("\u00e9", "\u00e8", "\u00c9", "\u00fc", "\u00f1", "\u00df", "\u00f8", "\u03b1"))
  I(sort(unique(replicate(30, paste(sample(letters, sample(1:3, 1), TRUE), collapse = "")))))
})
write_cases("formulas.json", designs = designs, deparsed = deparsed, updates = updates, collations = collations)
