"""From a file to a table of cells, and from there to samples or covariates."""
