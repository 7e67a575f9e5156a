"""Measure false positives over random null studies, for the default model and for the paper's."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from error_rates import ALPHA, FLIPS, PAPER, fit_with, global_p, p_values_of, tests_only
from joblib import Parallel, delayed
from random_studies import draw_data, draw_study
from threadpoolctl import threadpool_limits

import quantletqfr as qfr
from quantletqfr.data.ladder import shared_grid
from quantletqfr.fitted import record_of
from quantletqfr.result.inference_notes import unsettled_sizes_note

# The constants of the method were chosen on the seeds from 1000 up. Rates are reported from those below.
STUDIES = 100
DATA_SETS = 400
PAPER_EVERY = 10
# The tests and the default's bands need no draws. These are enough for its slight shrinkage.
DRAWS = 200


def outcomes_of(data, number, bases):
    """Give one data set's outcomes."""
    margin = shared_grid(data.samples)[0]
    options = {"draws": DRAWS, "random_state": number, **data.options}
    with tests_only():
        record = record_of(fit_with(bases, margin, data, **options))
    columns = record.design.terms["x"]
    p_values = p_values_of(record, columns)
    if number == 0:
        shown = fit_with(bases, margin, data, **options).summary(permutations=FLIPS).loc["x"]
        assert all(np.isclose(shown[test], p, equal_nan=True) for test, p in p_values.items()), (
            "The short cut must not matter."
        )
    if number % PAPER_EVERY == 0:
        # The paper's model is given the people as groups. It has no way to take items, time or place.
        data = replace(data, formula=data.formula.removesuffix(" + (1 | item)"))
        options = {"groups": data.options.get("groups"), "random_state": number, "draws": 400, **PAPER}
        with tests_only():
            p_values["paper"] = global_p(
                record_of(fit_with(bases, data.samples.p[0], data, **options)), columns
            )
    found = {test: p < ALPHA for test, p in p_values.items()}
    return found | {
        "not testable": np.isnan(p_values["omnibus_p"]),
        "warned": bool(unsettled_sizes_note(record)),
    }


def run_study(seed, data_sets=DATA_SETS, keep=None):
    """Give one study's rates. With `keep`, save them there, or read them if they were saved."""
    path = keep and keep / f"study-{seed}-{data_sets}.json"
    if path and path.exists():
        return pd.read_json(path, typ="series")
    study = draw_study(seed)
    bases = {}
    with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning), threadpool_limits(1):
        rows = [outcomes_of(draw_data(study, number), number, bases) for number in range(data_sets)]
    rates = pd.DataFrame(rows).astype(float).mean()
    if path:
        rates.to_json(path)
    return rates


def null_rates(seeds=range(STUDIES), data_sets=DATA_SETS, keep=None, jobs=1):
    """Give a row of rates for each study, with its layout and its description."""
    rates = Parallel(jobs)(delayed(run_study)(seed, data_sets, keep) for seed in seeds)
    studies = [draw_study(seed) for seed in seeds]
    table = pd.DataFrame(rates, pd.Index(seeds, name="seed"))
    return table.assign(layout=[each.layout for each in studies], study=[each.describe() for each in studies])
