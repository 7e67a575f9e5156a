"""A distribution as the predictor of an outcome."""
