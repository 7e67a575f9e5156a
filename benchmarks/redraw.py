"""CPU time of each widget's redraw, from moving a control to having the new PNG.

    python benchmarks/redraw.py

The widgets show the default fit to the flights data. No value is visited twice, so no cache helps.
"""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import quantletqfr as qfr


def milliseconds(control: Any, values: Iterable[Any]) -> dict[str, float]:
    """Move a control through the values, and time each move."""
    times = []
    for value in [value for value in values if value != control.value]:
        start = time.process_time()
        control.value = value
        times.append(1000 * (time.process_time() - start))
    return {"moves": len(times), "median_ms": float(np.median(times)), "slowest_ms": max(times)}


def run() -> pd.DataFrame:
    """Give a row for each control of each widget."""
    samples, covariates = qfr.datasets.load_flights()
    fit = qfr.fit("rain + season + weekday", samples, covariates, random_state=0)
    chooser, inspector = qfr.widgets.BasisChooser(fit, samples), qfr.widgets.BasisInspector(fit, samples)
    dictionary, explorer = qfr.widgets.DictionaryExplorer(fit), qfr.widgets.FitExplorer(fit)
    threshold, subject = chooser.controls["min_count"], inspector.controls["subject"]
    moves = {
        ("BasisChooser", "C"): (threshold, threshold.options[::-4]),
        ("BasisInspector", "quantlet"): (inspector.controls["quantlet"], range(1, fit.basis.n_basis_ + 1)),
        ("BasisInspector", "subject"): (subject, subject.options[::40]),
        ("DictionaryExplorer", "a"): (dictionary.controls["a"], range(1, 100, 10)),
        ("FitExplorer", "term"): (explorer.controls["term"], fit.terms),
        ("FitExplorer", "alpha"): (explorer.controls["alpha"], explorer.controls["alpha"].options),
        ("FitExplorer", "covariate"): (explorer.covariates["weekday"], covariates["weekday"].unique()),
    }
    with threadpool_limits(1):
        rows = [milliseconds(*move) for move in moves.values()]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(moves, names=["widget", "control"]))


if __name__ == "__main__":
    print(run().round().astype(int).to_string())
