"""Run the designs through `qfr.fit` as a user would, beside the paper's model, and average the outcomes."""

import warnings
import zlib

import numpy as np
import pandas as pd
from designs import DESIGNS
from extensions import holds
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import quantletqfr as qfr
from quantletqfr.data.ladder import shared_grid

ALPHA = 0.05
TESTS = ["gbpv", "permutation_p", "omnibus_p"]
PAPER = {"covariance": "diagonal", "chains": 20, "burn": 30}  # more and shorter chains are faster
PAPER_DESIGNS = ["paper", "weak", "narrow"]  # its own simulation, where its model is right
PAPER_EVERY = 5


def level(fit, data, resamples):
    for test, p in fit.summary(permutations=resamples).loc["x", TESTS].items():
        yield "x", test, p < ALPHA
    for moment, score in fit.moment_tests().loc["x", "score"].items():
        yield "x", moment, score < ALPHA


def coverage(fit, data, resamples):
    for term, truth in data.truth(fit.p).items():
        band = fit.effect(term).loc[truth.index]
        yield term, "holds", ((band["joint_lower"] <= truth) & (truth <= band["joint_upper"])).all()
        yield term, "width", (band["joint_upper"] - band["joint_lower"]).mean()


def prediction(fit, data, resamples):
    samples, table = data.new
    yield "new", "holds", holds(fit.new_subject_band(table), samples.at(fit.p).to_numpy()).mean()


def power(fit, data, resamples):
    table = fit.summary(permutations=resamples).loc[fit.terms]
    features = qfr.study.feature_extraction(data.formula, data.samples, data.covariates)["score"]
    for term, row in table.iterrows():
        for test, p in row[TESTS].dropna().items():
            yield term, test, p < ALPHA
        yield term, "features", features[term].min() < ALPHA / 4
        if row["aspect"]:
            yield term, f"named {row['aspect'].split()[0]}", True


MEASURES = {"level": level, "small": level, "coverage": coverage, "prediction": prediction, "power": power}


def run_batch(key, numbers):
    """Give the outcomes of some data sets. The first on each grid builds the basis for the others."""
    design, bases, rows = DESIGNS[key], {}, []
    measure = MEASURES[design.measure]
    with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning), threadpool_limits(1):
        for number in numbers:
            data = design.make(np.random.default_rng([zlib.crc32(key.encode()), number]))
            models = {"default": (data.options, shared_grid(data.samples)[0], 2000)}
            if key in PAPER_DESIGNS and number % PAPER_EVERY == 0:
                models["paper"] = {"groups": data.options.get("groups"), **PAPER}, data.samples.p[0], 0
            for model, (options, margin, resamples) in models.items():
                settings = {"basis": bases.get(margin), "random_state": number, "progress": False, **options}
                fit = qfr.fit(data.formula, data.samples, data.covariates, **settings)
                bases[margin] = fit.basis
                rows += [(key, number, model, *outcome) for outcome in measure(fit, data, resamples)]
    return pd.DataFrame(rows, columns=["design", "number", "model", "term", "measure", "value"]).astype(
        {"value": float}
    )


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
