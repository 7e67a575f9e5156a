"""Quantities of a distribution, with the second, small regression that averages them over subjects."""
