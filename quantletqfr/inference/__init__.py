"""From draws to bands, tests, moments and predictions, on plain arrays."""
