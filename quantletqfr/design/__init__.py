"""From a formula and covariates to one prepared study: the design matrix, groups, dependence and weights."""
