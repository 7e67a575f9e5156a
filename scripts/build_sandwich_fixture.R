# Write tests/fixtures/clubsandwich.json: a small unbalanced study, with the covariances and the
# degrees of freedom that clubSandwich gives for it. Run from the repository's root.
library(clubSandwich)
set.seed(1)
cluster <- rep(1:9, c(1, 2, 2, 3, 4, 5, 6, 7, 10))
n <- length(cluster)
study <- data.frame(cluster, dose = rlnorm(n), arm = as.numeric(cluster %in% c(2, 5, 8)), precision = runif(n, 0.2, 1))
study$y <- rnorm(9)[cluster] + rexp(n) * (1 + study$dose)

numbers <- function(values) paste0("[", paste(sprintf("%.17g", values), collapse = ", "), "]")
entry <- function(name, text) sprintf('"%s": %s', name, text)
object <- function(entries) paste0("{", paste(entries, collapse = ",\n"), "}")
result <- function(name, fit, units, kept = 1:3, ...) {
  covariance <- vcovCR(fit, units, "CR2", ...)
  degrees <- coef_test(fit, covariance, test = "Satterthwaite")$df_Satt
  parts <- c(entry("covariance", numbers(as.matrix(covariance)[kept, kept])), entry("degrees", numbers(degrees[kept])))
  entry(name, object(parts))
}

# Generalised least squares for a variance ratio of 2, as least squares on transformed rows.
sizes <- ave(cluster, cluster, FUN = length)
whiten <- function(column) column - (1 - (1 + 2 * sizes)^-0.5) * ave(column, cluster)
white <- lm(whiten(y) ~ 0 + whiten(rep(1, n)) + whiten(dose) + whiten(arm), study)

plain <- lm(y ~ dose + arm, study)
writeLines(object(c(
  entry("version", sprintf('"%s"', packageVersion("clubSandwich"))),
  entry("study", object(mapply(entry, names(study), sapply(study, numbers)))),
  result("independent", plain, seq_len(n)),
  result("clustered", plain, cluster),
  result("precision", lm(y ~ dose + arm, study, weights = precision), seq_len(n), inverse_var = TRUE),
  result("generalised", white, cluster),
  result("own means", lm(y ~ dose + factor(cluster), study), cluster, kept = 2)
)), "tests/fixtures/clubsandwich.json")
