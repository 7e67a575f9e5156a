"""Samples as quantile functions, and the design matrix, from arrays and tables in memory."""
