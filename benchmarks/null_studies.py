"""Measure false positives over random null studies, for the default model and for the paper's."""

import warnings

import pandas as pd
from error_rates import ALPHA, PAPER
from joblib import Parallel, delayed
from random_studies import draw_data, draw_study
from threadpoolctl import threadpool_limits

import quantletqfr as qfr
from quantletqfr.data.ladder import shared_grid

# The constants of the method were chosen on the seeds from 1000 up. Rates are reported from those below.
STUDIES = 100
DATA_SETS = 400
PAPER_EVERY = 10
# The tests and the default's bands need no draws. These are enough for its slight shrinkage.
DRAWS = 200


def outcomes_of(data, number, bases):
    """Give one data set's outcomes. The first on a grid builds the basis for the others."""
    settings = {"random_state": number, "progress": False}
    margin = shared_grid(data.samples)[0]
    arguments = data.formula, data.samples, data.covariates
    # A basis serves any later data set whose range is a little wider than its own.
    near = next((own for own in bases if margin <= own <= 1.5 * margin), margin)
    fit = qfr.fit(*arguments, basis=bases.get(near), draws=DRAWS, **settings, **data.options)
    bases[near] = fit.basis
    table = fit.summary(permutations=400)
    row = table.loc["x"]
    found = {test: row[test] < ALPHA for test in ["omnibus_p", "gbpv", "permutation_p"]}
    found["not testable"] = pd.isna(row["omnibus_p"])
    found["sizes unsettled"] = any("a bias remains" in note for note in table.attrs["notes"])
    if number % PAPER_EVERY == 0:
        basis = fit.basis if data.samples.p[0] <= near else "pca"
        paper = qfr.fit(*arguments, basis=basis, groups=data.options.get("groups"), **settings, **PAPER)
        found["paper"] = paper.summary(permutations=0).loc["x", "gbpv"] < ALPHA
    return found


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
