"""From coefficients to posterior draws, on plain arrays."""
