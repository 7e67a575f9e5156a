"""Samples as quantile functions, readers, the design matrix and example data."""
