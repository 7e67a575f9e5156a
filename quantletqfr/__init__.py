"""Quantile functional regression with quantlets."""

from quantletqfr import datasets, quantities
from quantletqfr.analysis import fit
from quantletqfr.basis.quantlets import Quantlets
from quantletqfr.common import QuantletWarning
from quantletqfr.data.covariates import read_covariates
from quantletqfr.data.readers import read_samples
from quantletqfr.data.samples import Samples
from quantletqfr.result.fit import Fit

__all__ = [
    "Fit",
    "QuantletWarning",
    "Quantlets",
    "Samples",
    "datasets",
    "fit",
    "quantities",
    "read_covariates",
    "read_samples",
]
