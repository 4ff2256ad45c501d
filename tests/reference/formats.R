# Writes formats.json: how R prints numbers, names and tables of coefficients.
source("common.R")
set.seed(2)
numbers <- function(count) {
  signif(rnorm(count) * 10^(sample(-7:7, 1) + rnorm(count, sd = sample(0:2, 1))), sample(c(1:4, 12, 12), 1))
}
vectors <- lapply(seq_len(80 * times), function(k) {
  x <- c(numbers(sample(1:4, 1)), if (k %% 9 == 0) c(0, NA))
  digits <- sample(c(1:7, 15), 1)
  nsmall <- sample(c(0, 0, 2), 1)
  list(x = I(x), digits = digits, nsmall = nsmall, text = I(format(x, digits = digits, nsmall = nsmall)))
})
words <- c("(Intercept)", "Variety", "Golden Rain", "treatment", ":", "I(age^2)", "B", "10", "audio", ".L", "_")
names_of <- function(count) unique(replicate(count, paste(sample(words, sample(1:4, 1)), collapse = "")))
abbreviations <- lapply(seq_len(20 * times), function(k) {
  names <- names_of(6)
  names <- c(names, paste0(names[1], c("aa", "ae")))
  size <- sample(c(6, 11), 1)
  list(names = I(names), size = size, short = I(unname(abbreviate(names, size))))
})
tables <- lapply(seq_len(40 * times), function(k) {
  names <- names_of(sample(1:4, 1))
  estimate <- numbers(length(names))
  error <- signif(abs(estimate) * 10^rnorm(length(names), -0.4, sample(c(0.4, 2), 1)), 12)
  table <- cbind(Estimate = estimate, `Std. Error` = error, `t value` = signif(estimate / error, 12))
  if (k %% 2) table <- cbind(table, `Pr(>|t|)` = signif(2 * pnorm(-abs(table[, 3])), 12))
  rownames(table) <- names
  digits <- sample(c(3, 4, 4, 4, 6), 1)
  list(
    rows = I(names), columns = colnames(table), values = unname(table), digits = digits,
    text = I(capture.output(printCoefmat(table, digits = digits)))
  )
})
named <- lapply(seq_len(10 * times), function(k) {
  names <- names_of(sample(c(1:4, 12, 12), 1))
  cells <- format(numbers(length(names)))
  list(names = I(names), cells = I(cells), text = I(capture.output(print(setNames(cells, names), quote = FALSE, print.gap = 2))))
})
write_cases("formats.json", vectors = vectors, abbreviations = abbreviations, tables = tables, named = named)
