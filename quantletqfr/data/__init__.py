"""Samples as quantile functions, from arrays and tables in memory."""
