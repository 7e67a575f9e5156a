"""Quantile functional regression with quantlets."""

import importlib as _importlib
import typing as _typing

from quantletqfr import datasets, quantities
from quantletqfr.analysis import fit
from quantletqfr.basis.quantlets import Quantlets
from quantletqfr.common import QuantletWarning
from quantletqfr.files.covariates import read_covariates
from quantletqfr.files.readers import read_samples
from quantletqfr.data.samples import Samples
from quantletqfr.fitted import Fit, load
from quantletqfr.validation import cross_validate

__all__ = [
    "Fit",
    "QuantletWarning",
    "Quantlets",
    "Samples",
    "cross_validate",
    "datasets",
    "fit",
    "load",
    "quantities",
    "read_covariates",
    "read_samples",
]

if _typing.TYPE_CHECKING:
    from quantletqfr import plots as plots
    from quantletqfr import study as study
    from quantletqfr import widgets as widgets

# Loaded on first use, so that importing the package loads no plotting library.
_LAZY = ("plots", "study", "widgets")


def __getattr__(name: str) -> object:
    if name in _LAZY:
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_LAZY})
