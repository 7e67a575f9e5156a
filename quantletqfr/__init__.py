"""Quantile functional regression with quantlets."""

import importlib as _importlib
import typing as _typing

from quantletqfr.moved import keep_old_imports as _keep_old_imports

_keep_old_imports()

__all__ = [
    "Fit",
    "Measures",
    "OutcomeFit",
    "QuantletWarning",
    "Quantlets",
    "Samples",
    "Screen",
    "cross_validate",
    "datasets",
    "fit",
    "fit_outcome",
    "load",
    "quantities",
    "read_covariates",
    "read_samples",
    "screen",
]

# Each name loads on first use, so that `quantletqfr --help` is quick and a fit needs no plotting library.
_MODULES = ("datasets", "plots", "quantities", "study", "widgets")
_DEFINED_IN = {
    "Fit": "fitted",
    "Measures": "screening.measures",
    "OutcomeFit": "outcome.fitted",
    "QuantletWarning": "common",
    "Quantlets": "basis.quantlets",
    "Samples": "data.samples",
    "Screen": "screening.screened",
    "cross_validate": "validation",
    "fit": "analysis",
    "fit_outcome": "outcome.analysis",
    "load": "fitted",
    "read_covariates": "files.covariates",
    "read_samples": "files.readers",
    "screen": "screening.analysis",
}

if _typing.TYPE_CHECKING:
    from quantletqfr import datasets, quantities
    from quantletqfr import plots as plots
    from quantletqfr import study as study
    from quantletqfr import widgets as widgets
    from quantletqfr.analysis import fit
    from quantletqfr.basis.quantlets import Quantlets
    from quantletqfr.common import QuantletWarning
    from quantletqfr.data.samples import Samples
    from quantletqfr.files.covariates import read_covariates
    from quantletqfr.files.readers import read_samples
    from quantletqfr.fitted import Fit, load
    from quantletqfr.outcome.analysis import fit_outcome
    from quantletqfr.outcome.fitted import OutcomeFit
    from quantletqfr.screening.analysis import screen
    from quantletqfr.screening.measures import Measures
    from quantletqfr.screening.screened import Screen
    from quantletqfr.validation import cross_validate
else:  # a type checker that saw __getattr__ would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _importlib.import_module(f"{__name__}.{name}")
        if name not in _DEFINED_IN:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(f"{__name__}.{_DEFINED_IN[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__all__, *_MODULES})
