"""Run the designs through `qfr.fit` as a user would, beside the paper's model, and average the outcomes."""

import warnings
import zlib
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import numpy as np
import pandas as pd
from designs import DESIGNS
from extensions import holds
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import quantletqfr as qfr
from quantletqfr.data.ladder import shared_grid
from quantletqfr.fitted import record_of
from quantletqfr.result.bands import is_testable, joint_band
from quantletqfr.result.term_tests import omnibus, permutation_p, whole_term_p

ALPHA = 0.05
FLIPS = 399
DRAWS = 400  # the default's bands and omnibus_p use none, and these do for a moment test at 5%
PAPER = {"covariance": "diagonal", "chains": 20, "burn": 30}  # more and shorter chains are faster
PAPER_DESIGNS = ["paper", "weak", "narrow"]  # its own simulation, where its model is right
PAPER_EVERY = 5


def fit_with(bases, margin, data, **options):
    """Fit a data set. The basis of an earlier one serves if its range is the same, or a little narrower."""
    near = next((own for own in bases if margin <= own <= 1.5 * margin), margin)
    fit = qfr.fit(
        data.formula, data.samples, data.covariates, basis=bases.get(near), progress=False, **options
    )
    bases[near] = fit.basis
    return fit


@contextmanager
def tests_only():
    """Skip the description of the residuals. It takes most of a small fit's time, and no test reads it."""
    with (
        patch("quantletqfr.fitting.recording.describe_residuals"),
        patch("quantletqfr.fitting.recording.residual_profiles"),
        patch("quantletqfr.analysis.fitting_warnings", return_value=[]),
    ):
        yield


def global_p(record, columns):
    if len(columns) > 1:
        return whole_term_p(record, columns)
    weights = np.eye(len(record.design.effects))[columns[0]]
    return joint_band(record, weights).simbas().min() if is_testable(record, weights) else np.nan


def p_values_of(record, columns):
    """Give the summary's three p-values for one term, without the rest of the summary."""
    return {
        "omnibus_p": omnibus(record, tuple(columns)).p_value,
        "gbpv": global_p(record, columns),
        "permutation_p": permutation_p(record, tuple(columns), FLIPS),
    }


def level(fit, data):
    record = record_of(fit)
    p_values = p_values_of(record, record.design.terms["x"])
    for test, p in p_values.items():
        yield "x", test, p < ALPHA
    yield "x", "not testable", np.isnan(p_values["omnibus_p"])
    for moment, score in fit.moment_tests().loc["x", "score"].items():
        yield "x", moment, score < ALPHA


def coverage(fit, data):
    for term, truth in data.truth(fit.p).items():
        band = fit.effect(term).loc[truth.index]
        yield term, "holds", ((band["joint_lower"] <= truth) & (truth <= band["joint_upper"])).all()
        yield term, "width", (band["joint_upper"] - band["joint_lower"]).mean()


def prediction(fit, data):
    samples, table = data.new
    yield "new", "holds", holds(fit.new_subject_band(table), samples.at(fit.p).to_numpy()).mean()


def power(fit, data):
    record = record_of(fit)
    features = qfr.study.feature_extraction(data.formula, data.samples, data.covariates)["score"]
    for column, term in enumerate(fit.terms, 1):
        for test, p in p_values_of(record, [column]).items():
            yield term, test, p < ALPHA
        yield term, "features", features[term].min() < ALPHA / 4
        verdict = omnibus(record, (column,))
        if verdict.p_value < ALPHA:
            yield term, f"named {verdict.aspect.split()[0]}", True


MEASURES = {"level": level, "small": level, "coverage": coverage, "prediction": prediction, "power": power}


def run_batch(key, numbers):
    """Give the outcomes of some data sets. The first on each grid builds the basis for the others."""
    design = DESIGNS[key]
    bases = {}
    rows = []
    short_cut = nullcontext if design.measure == "prediction" else tests_only
    with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning), threadpool_limits(1):
        for number in numbers:
            data = design.make(np.random.default_rng([zlib.crc32(key.encode()), number]))
            models = {"default": (data.options | {"draws": DRAWS}, shared_grid(data.samples)[0])}
            if key in PAPER_DESIGNS and number % PAPER_EVERY == 0:
                models["paper"] = PAPER, data.samples.p[0]
            for model, (options, margin) in models.items():
                with short_cut():
                    fit = fit_with(bases, margin, data, random_state=number, **options)
                rows += [(key, number, model, *outcome) for outcome in MEASURES[design.measure](fit, data)]
    columns = ["design", "number", "model", "term", "measure", "value"]
    return pd.DataFrame(rows, columns=columns).astype({"value": float})


def outcomes(key, data_sets=None, keep=None, jobs=1):
    """Run one design. With `keep`, save its outcomes there, or read them if they were saved."""
    design = DESIGNS[key]
    count = data_sets or design.data_sets
    path = keep and keep / f"{key}-{count}.csv"
    if path and path.exists():
        return pd.read_csv(path)
    batches = [range(count)[start : start + design.batch] for start in range(0, count, design.batch)]
    table = pd.concat(Parallel(jobs)(delayed(run_batch)(key, numbers) for numbers in batches))
    if path:
        table.to_csv(path.with_suffix(".part"), index=False)
        path.with_suffix(".part").replace(path)
    return table
