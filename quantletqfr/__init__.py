"""Quantile functional regression with quantlets."""

from quantletqfr import datasets
from quantletqfr.basis.quantlets import Quantlets
from quantletqfr.common import QuantletWarning
from quantletqfr.data.samples import Samples

__all__ = [
    "QuantletWarning",
    "Quantlets",
    "Samples",
    "datasets",
]
