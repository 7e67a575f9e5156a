"""Simulations of what goes beyond the paper: groups, Student errors, the new-subject band and ties.

`python benchmarks/calibration.py --part extensions` prints them as a table. A row is for the default model
unless it names the paper's.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import quantletqfr as qfr

ALPHA = 0.05
# Its 2,000 draws come from more and shorter chains: the same posterior in half the time.
PAPER = {"covariance": "diagonal", "chains": 8, "burn": 60}


def measurements(rng, traits, size=500):
    """Skewed values for each row of three standard normal traits: level, spread and skewness."""
    level, spread, skew = traits.T[..., None]
    skew = 0.3 + 0.08 * skew
    return level + 2 * np.exp(0.15 * spread) * np.expm1(skew * rng.normal(size=(len(traits), size))) / skew


def two_arms(n):
    return pd.DataFrame({"x": np.arange(n) % 2}).rename_axis("id")


class Fitter:
    """Fits one data set after another. The default basis, the slow step, is rebuilt for every few of them."""

    def __init__(self, rebuild_every):
        self.rebuild_every, self.bases, self.seed = rebuild_every, {}, 0

    def __call__(self, values, covariates, *models, kind=None):
        samples = qfr.Samples.from_arrays(values)
        if self.seed % self.rebuild_every == 0:
            self.bases[kind] = qfr.Quantlets(random_state=self.seed).fit(samples)
        settings = {"basis": self.bases[kind], "random_state": self.seed}
        return [qfr.fit("x", samples, covariates, **settings, **model) for model in models]


def repeated_visits(rng, fits):
    """30 patients with 4 visits, traits correlated at 0.5 within a patient, and a null patient-level x."""
    patient = np.repeat(np.arange(30), 4)
    traits = np.sqrt(0.5) * (rng.normal(size=(30, 3))[patient] + rng.normal(size=(120, 3)))
    covariates = pd.DataFrame({"x": patient % 2, "patient": patient}).rename_axis("id")
    models = {}, {"groups": "patient"}, {"groups": "patient", **PAPER}
    plain, grouped, paper = fits(measurements(rng, traits), covariates, *models)
    for name, fit in {"with groups=": grouped, "without groups=": plain}.items():
        for test, p in fit.summary(permutations=499).loc["x", ["gbpv", "permutation_p", "omnibus_p"]].items():
            yield f"false positives {name}, {test}", p <= ALPHA
    gbpv = paper.summary(permutations=0).loc["x", "gbpv"]
    yield "false positives with groups=, gbpv, the paper's model", gbpv < ALPHA
    yield "share of variance between patients at the median", grouped.variance_share(p=0.5)["mean"].item()


def outlying_subjects(rng, fits):
    """60 subjects and a shift of 1. In the spoilt copy, 3 subjects are in a unit ten times smaller."""
    covariates = two_arms(60)
    clean = 5 + measurements(rng, rng.normal(size=(60, 3))) + covariates.to_numpy()
    spoilt = clean.copy()
    spoilt[rng.choice(60, 3, replace=False)] *= 10
    for data, values in {"clean": clean, "5% wrong": spoilt}.items():
        normal, student = fits(values, covariates, {}, {"errors": "student"}, kind=data)
        for errors, fit in {"normal": normal, "student": student}.items():
            effect = fit.effect("x")
            yield f"squared error, {data}, {errors}", np.mean((effect["mean"] - 1) ** 2)
        holds = (effect["joint_lower"] <= 1) & (effect["joint_upper"] >= 1)
        yield f"joint band holds the effect, {data}, student", holds.all()


def holds(band, curves):
    """Whether each curve lies within its own row's band at every p."""
    lower, upper = (band[side].to_numpy().reshape(curves.shape) for side in ("lower", "upper"))
    return ((lower <= curves) & (curves <= upper)).all(axis=1)


def new_subjects(rng, fits):
    """Fit 60 subjects, and try the 95% band on 40 new ones."""
    covariates = two_arms(100)
    values = measurements(rng, rng.normal(size=(100, 3))) + covariates.to_numpy()
    (fit,) = fits(values[:60], covariates[:60], {})
    curves = qfr.Samples.from_arrays(values[60:]).quantiles
    yield "new curves inside the 95% band", holds(fit.new_subject_band(covariates[60:]), curves).mean()


def half_zeros(rng, fits):
    """60 subjects' counts, half of them zero. x stretches only those above 10, from about p = 0.85."""
    covariates = two_arms(60)
    counts = 1 + rng.negative_binomial(3, 3 / (3 + 7 * np.exp(0.15 * rng.normal(size=(60, 1)))), (60, 500))
    values = (counts + covariates.to_numpy() * np.maximum(counts - 10, 0)) * (rng.random((60, 500)) < 0.5)
    (fit,) = fits(values, covariates, {})
    flagged = fit.effect("x")["simbas"] < ALPHA
    all_zero = (qfr.Samples.from_arrays(values).quantiles == 0).all(axis=0)
    yield "flags above p = 0.9", flagged[0.9:].any()
    yield "flags where all subjects are zero", flagged[all_zero].any()
    yield "flags where some are zero (up to p = 0.6; no true effect)", flagged[:0.6].any()


def ratio(table, top, bottom):
    """A ratio of two paired means, and its Monte Carlo error by the delta method."""
    value = table[top].mean() / table[bottom].mean()
    return value, (table[top] - value * table[bottom]).sem() / table[bottom].mean()


def glucose_coverage(folder):
    """Leave out each person in turn, basis and all, and see whether the band holds their curve."""
    samples = qfr.read_samples(f"{folder}/readings.csv", subject="id", value="gl")
    people = qfr.read_covariates(f"{folder}/subjects.csv", subject="userID")[["Age", "BMI", "A1C"]].dropna()
    inside = []
    for person in people.index:
        others = people.drop(person)
        fit = qfr.fit("Age + BMI + A1C", samples.select(others.index), others, random_state=0)
        curve = samples.select([person]).at(fit.p).to_numpy()
        inside.append(holds(fit.new_subject_band(people.loc[[person]]), curve).item())
    return np.mean(inside), pd.Series(inside).sem()


SCENARIOS = [repeated_visits, outlying_subjects, new_subjects, half_zeros]


def simulate(scenario, n_data_sets, rebuild_every):
    stream, fits, runs = SCENARIOS.index(scenario), Fitter(rebuild_every), []
    with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning):
        for seed in range(n_data_sets):
            fits.seed = seed
            runs.append(dict(scenario(np.random.default_rng([stream, seed]), fits)))
    table = pd.DataFrame(runs).astype(float)
    results = {measure: (column.mean(), column.sem()) for measure, column in table.items()}
    if scenario is outlying_subjects:
        for data in ("clean", "5% wrong"):
            pair = (f"squared error, {data}, {errors}" for errors in ("student", "normal"))
            results[f"student / normal squared error, {data}"] = ratio(table, *pair)
    return [(scenario.__name__.replace("_", " "), measure, *result) for measure, result in results.items()]


def run(n_data_sets=None, rebuild_every=5):
    """Return a row for each measure: scenario, measure, value and mc_error."""
    rows = [row for scenario in SCENARIOS for row in simulate(scenario, n_data_sets or 300, rebuild_every)]
    if (folder := Path(os.environ.get("QUANTLETQFR_DATA", "")) / "hall_cgm").is_dir():
        rows.append(("glucose", "people inside the 95% band, each left out", *glucose_coverage(folder)))
    return pd.DataFrame(rows, columns=["scenario", "measure", "value", "mc_error"])
