"""Quantile functional regression with quantlets."""
