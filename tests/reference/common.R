# Shared by the scripts that write this folder's JSON files. Run each from this folder.
suppressMessages(library(lme4))
options(warn = -1)
invisible(Sys.setlocale("LC_CTYPE", "C.UTF-8"))
invisible(Sys.setlocale("LC_COLLATE", "C.UTF-8"))
icuSetCollate(locale = "en_US")

# A first argument multiplies the number of random cases, for a wider comparison.
times <- as.integer(c(commandArgs(TRUE), 1)[1])

# One case on each line.
write_cases <- function(name, ...) {
  json <- function(x) jsonlite::toJSON(x, auto_unbox = TRUE, digits = I(15), na = "null", null = "null")
  parts <- vapply(list(...), function(cases) paste(vapply(cases, json, ""), collapse = ",\n"), "")
  writeLines(paste0("{", paste0('"', names(parts), '": [\n', parts, "\n]", collapse = ",\n"), "}"), name)
}

dataset <- function(name) {
  schema <- jsonlite::read_json("../../datasets/schema.json")[[name]]
  data <- read.csv(sprintf("../../datasets/%s.csv", name))
  for (column in names(schema)) if (is.list(own <- schema[[column]])) {
    data[[column]] <- factor(data[[column]], unlist(own$levels), ordered = own$ordered)
  }
  data
}

# lme4 2.x heads the deviance "-2*log(L)", which widens a summary's table of criteria.
text_of <- function(x, ...) {
  lines <- capture.output(suppressMessages(print(x, ...)))
  for (at in grep("^ +AIC +BIC", lines)) {
    cells <- strsplit(trimws(sub("deviance", "-2*log(L)", lines[at + 0:1])), " +")
    size <- max(nchar(unlist(cells)))
    lines[at + 0:1] <- vapply(cells, function(row) paste(formatC(row, width = size), collapse = " "), "")
  }
  I(grep("^ *(Data|Control|Weights|Offset): |^optimizer|^boundary", lines, value = TRUE, invert = TRUE))
}
