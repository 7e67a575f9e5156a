# The paper's recipe for sparse selection: cv.glmnet on the full dictionary, on each subject's own grid.
# Usage: Rscript selection.R VALUES, where VALUES has a line of numbers for each subject.
# Prints a line a subject: CPU seconds for the dictionary and for the lasso, then the selected elements,
# counted from 0 with b running fastest.
suppressPackageStartupMessages(library(glmnet))
set.seed(0)
shapes <- c((1:9) / 10, 1:100)
grid <- expand.grid(b = shapes, a = shapes)
cpu <- function() sum(proc.time()[c("user.self", "sys.self")])

for (line in readLines(commandArgs(trailingOnly = TRUE)[1])) {
  y <- sort(scan(text = line, quiet = TRUE))
  p <- seq_along(y) / (length(y) + 1)
  start <- cpu()
  cdfs <- mapply(function(a, b) pbeta(p, a, b), grid$a, grid$b)
  x <- cbind(qnorm(p), qr.resid(qr(cbind(1, qnorm(p))), scale(cdfs)))
  built <- cpu()
  fit <- cv.glmnet(x, y, nfolds = 3)
  weights <- as.vector(coef(fit, s = "lambda.1se"))[-(1:2)]
  cat(built - start, cpu() - built, which(weights != 0) - 1, "\n")
}
