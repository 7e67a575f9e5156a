"""Quantile functional regression with quantlets."""

from quantletqfr import datasets
from quantletqfr.basis.quantlets import Quantlets
from quantletqfr.common import QuantletWarning
from quantletqfr.data.covariates import read_covariates
from quantletqfr.data.readers import read_samples
from quantletqfr.data.samples import Samples

__all__ = [
    "QuantletWarning",
    "Quantlets",
    "Samples",
    "datasets",
    "read_covariates",
    "read_samples",
]
