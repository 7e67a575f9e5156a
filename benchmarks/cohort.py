"""Time and peak memory of whole analyses, each in a fresh process: GBM, and cohorts of growing size.

Also the time of the summary as a factor gains levels.
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from many_values import peak_bytes
from threadpoolctl import threadpool_limits

import quantletqfr as qfr
import quantletqfr.analysis  # the package loads lazily, and loading must not fall inside a timing
import quantletqfr.datasets

GBM_FORMULA = "sex + age + DDIT3 + EGFR + mesenchymal + early_death"
CONCORDANCE = 0.999


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, get_context("spawn")) as child:
        return child.submit(function, *args).result()


def analyse(formula, samples, covariates, basis=None):
    """The fit, the summary with its permutation tests, every effect and the moment tests."""
    fit = qfr.fit(formula, samples, covariates, basis=basis, random_state=0, progress=False)
    fit.summary(), fit.moment_tests(), [fit.effect(term) for term in fit.terms]
    return fit


def gbm_analysis():
    """CPU seconds on one core, from reading the files; starting Python and importing is counted apart."""
    marks = [time.process_time()]
    with threadpool_limits(1):
        for _ in range(2):
            analyse(GBM_FORMULA, *qfr.datasets.load_gbm())
            marks.append(time.process_time())
    first, repeated = np.diff(marks)
    return {"start_up": marks[0], "first": first, "repeated": repeated, "peak_gb": peak_bytes() / 1e9}


def wearable_cohort(n, minutes=1440):
    """A skewed reading for each minute of a day. One person in 200 also has a second mode."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"age": rng.uniform(40, 80, n), "sex": rng.choice(["female", "male"], n)})
    people["site"] = rng.choice(list("ABCD"), n)
    level = 60 + 0.2 * people["age"].to_numpy() + rng.normal(0, 5, n)
    shape, scale = rng.uniform(1.5, 6, n), rng.lognormal(1.5, 0.2, n) + (people["sex"] == "male").to_numpy()
    values = np.empty((n, minutes))
    for row in range(n):
        values[row] = level[row] + rng.gamma(shape[row], scale[row], minutes)
        if row % 200 == 199:
            values[row, : rng.integers(100, 700)] += 30
    return values, people.rename_axis("id")


def cohort_analysis(n):
    """The caller's matrix stays in memory throughout, and counts towards the peak."""
    values, people = wearable_cohort(n)
    wall, cpu = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning):  # `missed` reports it
        quantlets = qfr.Quantlets(concordance=CONCORDANCE)
        basis = analyse("age + sex + site", qfr.Samples.from_arrays(values), people, quantlets).basis
    return {
        "subjects": n,
        "seconds": time.perf_counter() - wall,
        "cpu_seconds": time.process_time() - cpu,
        "peak_gb": peak_bytes() / 1e9,
        "n_basis": basis.n_basis_,
        "least_concordance": basis.subject_concordance_.min(),
        "below_target": int(np.sum(basis.subject_concordance_ < CONCORDANCE)),
        "named_as_missed": len(basis.missed_),
    }


def run(sizes):
    """Give a row for each number of subjects."""
    return pd.DataFrame([in_fresh_process(cohort_analysis, int(n)) for n in sizes]).set_index("subjects")


def factor_levels(counts, n=1000):
    """CPU seconds of `summary()` on one core, for a factor with each number of levels."""
    values, people = wearable_cohort(n, minutes=100)
    samples = qfr.Samples.from_arrays(values)
    basis = qfr.Quantlets(max_subjects=64, random_state=0)
    seconds = []
    with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning), threadpool_limits(1):
        for count in counts:
            people["site"] = [f"site {row % count}" for row in range(n)]
            fit = qfr.fit("age + site", samples, people, basis=basis, random_state=0, progress=False)
            basis = fit.basis
            start = time.process_time()
            fit.summary()
            seconds.append(time.process_time() - start)
    table = pd.DataFrame({"cpu_seconds": seconds}, pd.Index(counts, name="levels"))
    return table.assign(per_level=table["cpu_seconds"] / table.index)
