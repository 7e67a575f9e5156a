# mgcv's linear functional term, for outcome.py. It prints two p-values and the seconds for each data set.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
source_file <- file(arguments[1], "rb")
family <- arguments[2]
shape <- as.integer(arguments[3:5])
with_beyond <- arguments[6] == "1"

p_value <- function(terms, data) {
  model <- if (family == "cox") {
    gam(reformulate(terms, "time"), family = cox.ph(), weights = y, data = data)
  } else {
    gam(reformulate(terms, "y"), family = family, method = "REML", data = data)
  }
  summary(model)$s.table[1, "p-value"]
}

for (set in seq_len(shape[1])) {
  table <- matrix(readBin(source_file, "double", shape[2] * shape[3]), shape[2])
  points <- shape[3] - 3
  Q <- table[, -(1:3)] / points
  data <- list(
    y = table[, 1], time = table[, 2], z = table[, 3], Q = Q, level = rowSums(Q), centred = Q - rowMeans(Q),
    P = matrix((seq_len(points) - 0.5) / points, shape[2], points, byrow = TRUE)
  )
  seconds <- system.time(overall <- p_value(c("z", "s(P, by = Q)"), data), gcFirst = FALSE)[["user.self"]]
  beyond <- if (with_beyond) p_value(c("z", "level", "s(P, by = centred)"), data) else NaN
  cat(overall, beyond, seconds, "\n")
}
