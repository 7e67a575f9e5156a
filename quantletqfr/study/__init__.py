"""The paper's simulation study, the methods that it compares, and their error rates."""

from quantletqfr.study.calibration import calibrate, calibrate_shuffled
from quantletqfr.study.comparison import compare_methods
from quantletqfr.study.rivals import feature_extraction, pooled_quantile_regression
from quantletqfr.study.simulation import simulate

__all__ = [
    "calibrate",
    "calibrate_shuffled",
    "compare_methods",
    "feature_extraction",
    "pooled_quantile_regression",
    "simulate",
]
