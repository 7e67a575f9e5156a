# Usage: Rscript against_r.R TABLE FORMULA GROUPS [WEIGHTS]
# TABLE has the quantiles in the columns q0, q1, ... Prints: column, measure, name, value.
suppressMessages({
  library(lme4)
  library(clubSandwich)
  library(survey)
})
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1])
groups <- arguments[3]
weights <- arguments[4]

show <- function(column, measure, values) {
  cat(sprintf("%s,%s,%s,%.12g\n", column, measure, names(values), values), sep = "")
}

for (column in grep("^q[0-9]+$", names(table), value = TRUE)) {
  model <- as.formula(paste(column, "~", arguments[2]))
  if (!is.na(weights)) {
    design <- svydesign(ids = reformulate(groups), weights = reformulate(weights), data = table)
    show(column, "se / survey", SE(svyglm(model, design))[-1])
    # That has no correction for leverage, which matters when a few units hold much of the weight. These two do.
    jackknife <- as.svrepdesign(design, type = "JK1", mse = TRUE)
    show(column, "se / survey jackknife", setNames(SE(svyglm(model, jackknife)), names(coef(lm(model, table))))[-1])
    weighted <- lm(model, cbind(table, .w = table[[weights]]), weights = .w)
    robust <- vcovCR(weighted, cluster = table[[groups]], type = "CR2")
    show(column, "se / clubSandwich CR2", sqrt(diag(as.matrix(robust)))[-1])
    next
  }
  mixed <- suppressMessages(lmer(model, table))
  # The standard errors of quantletqfr start from a random intercept for the outermost level alone.
  intercepts <- suppressMessages(lmer(update(nobars(model), paste(". ~ . + (1 |", groups, ")")), table))
  show(column, "se / clubSandwich CR2", sqrt(diag(as.matrix(vcovCR(intercepts, type = "CR2"))))[-1])
  parts <- subset(as.data.frame(VarCorr(mixed)), is.na(var2))
  show(column, "sd / lme4", setNames(parts$sdcor, paste(parts$var1, "|", parts$grp)))
  own <- coef(mixed)[[groups]]
  for (term in colnames(ranef(mixed)[[groups]])) {
    show(column, "own", setNames(own[[term]], paste(term, rownames(own))))
  }
}
