"""Plots of samples, of a basis and of the record of an analysis."""
