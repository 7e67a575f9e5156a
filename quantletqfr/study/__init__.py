"""The paper's simulation study, the methods that it compares, their error rates, and a planned study's power."""

from quantletqfr.study.calibration import calibrate, calibrate_shuffled
from quantletqfr.study.comparison import compare_methods
from quantletqfr.study.planning import power
from quantletqfr.study.rivals import feature_extraction, pooled_quantile_regression
from quantletqfr.study.simulation import simulate

__all__ = [
    "calibrate",
    "calibrate_shuffled",
    "compare_methods",
    "feature_extraction",
    "pooled_quantile_regression",
    "power",
    "simulate",
]
