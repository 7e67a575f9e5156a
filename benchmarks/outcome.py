"""Measure fit_outcome's false positives, power and coverage on real curves, beside R's mgcv.

Usage: python benchmarks/outcome.py {real,levels,power,time} [--sets 500] [--seed 1] [--curves colas]

real    the three real analyses; it needs hall_cgm and gbm under QUANTLETQFR_DATA
levels  how often each test rejects a true null
power   how often each finds an effect, beside mgcv, and how often the profiles' joint bands hold the truth
time    one fit, at three sizes

Subjects are drawn with replacement from real records, and outcomes are simulated. For speed, the simulations
call fit_outcome's steps on arrays, and check the first data set of each setting against fit_outcome itself.
mgcv needs Rscript (Debian: r-cran-mgcv); without it, or with --alone, its columns are left out.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import quantletqfr as qfr
from quantletqfr.data.comparable import comparable_curves, ruler_for, sequences_of
from quantletqfr.inference.omnibus import search_p
from quantletqfr.outcome.checks import FEWEST_EVENTS
from quantletqfr.outcome.evidence import fit_profile, lay_ground, two_tests
from quantletqfr.outcome.lengths import fair_versions
from quantletqfr.outcome.response import Outcome
from quantletqfr.outcome.steps import net_of

FORMULAS = {"gaussian": "y ~ z", "binomial": "y ~ z", "cox": "Surv(time, y) ~ z"}
STUDIES = [*product(FORMULAS, [60, 300])]
STRENGTH = {"gaussian": 3, "binomial": 6.5, "cox": 4}  # over the root of n: about three standard errors
NULLS = [
    "no effect",
    "20 or 80 values",
    "a quarter or all",
    "curved mean",
    "unequal variances",
    "rare events",
]
UNEQUAL = ["20 or 80 values", "a quarter or all"]
EFFECTS = ["shift", "spread", "top"]
MGCV_P = (np.arange(25) + 0.5) / 25
LOADERS = {
    "colas": qfr.datasets.load_colas,
    "gbm": qfr.datasets.load_gbm,
}


def standard(values):
    return (values - values.mean()) / values.std()


class Population:
    """Real records, and what the simulated outcomes depend on."""

    def __init__(self, name):
        samples = LOADERS[name]()[0]
        # The shortest tenth are left out and the rest cut to one length, which the settings then vary.
        length = int(samples.sizes.quantile(0.1, interpolation="lower"))
        self.records = np.array([each[:length] for each in sequences_of(samples) if len(each) >= length])
        whole = qfr.Samples.from_arrays(self.records)
        self.curves = comparable_curves(whole, ruler_for(whole))
        self.mean = standard(np.array([record.mean() for record in self.records]))
        self.spread = standard(np.array([record.std() for record in self.records]))
        top = np.array([np.sort(record)[-len(record) // 10 :].mean() for record in self.records])
        line = np.column_stack([np.ones(len(top)), self.mean])
        spread, top = net_of(line, np.column_stack([self.spread, top])).T
        self.effects = {"shift": self.mean, "spread": standard(spread), "top": standard(top)}
        self.quantiles = np.array([np.quantile(record, MGCV_P) for record in self.records])


class DataSet(NamedTuple):
    who: np.ndarray
    z: np.ndarray
    signal: np.ndarray
    outcome: Outcome
    records: list
    curves: np.ndarray | None  # known already, if the records are whole


def draw_outcome(rng, family, index, noise, follow_up):
    ones = np.ones(len(index))
    if family == "gaussian":
        return Outcome(family, index + noise * rng.normal(size=len(index)), ones)
    if family == "binomial":
        return Outcome(family, 1.0 * (rng.random(len(index)) < expit(index - 0.7)), ones)
    onset = rng.exponential(np.exp(-index))
    end = rng.uniform(0, follow_up, len(index))
    return Outcome(family, 1.0 * (onset <= end), np.minimum(onset, end))


def shortened(rng, record, setting, is_high):
    """Let the number of values go with the outcome."""
    if setting == "20 or 80 values":
        return rng.choice(record, 20 if is_high else 80)
    if setting == "a quarter or all" and is_high:
        return record[rng.integers(len(record) * 3 // 4) :][: len(record) // 4]
    return record


def draw(rng, population, family, n, setting):
    who = rng.integers(len(population.records), size=n)
    mean = population.mean[who]
    z = 0.4 * mean + 0.9 * rng.normal(size=n)
    signal = np.zeros(n)
    if setting in EFFECTS:
        signal = STRENGTH[family] / np.sqrt(n) * population.effects[setting][who]
    elif setting == "curved mean":
        signal = 0.8 * np.sqrt(0.25 + mean**2) + 0.25 * mean
    noise = np.exp(0.5 * np.clip(population.spread[who], -3, 3)) if setting == "unequal variances" else 1
    index = 0.5 * z + signal
    follow_up = 30 / n if setting == "rare events" else 2  # about 17 events, or 55% of the subjects
    outcome = draw_outcome(rng, family, index - index.mean(), noise, follow_up)
    is_high = outcome.values > (np.median(outcome.values) if family == "gaussian" else 0)
    records = [
        shortened(rng, population.records[i], setting, high) for i, high in zip(who, is_high, strict=True)
    ]
    return DataSet(who, z, signal, outcome, records, None if setting in UNEQUAL else population.curves[who])


def public_fit(data, **options):
    table = pd.DataFrame({"y": data.outcome.values, "time": data.outcome.times, "z": data.z}).rename_axis(
        "id"
    )
    family = data.outcome.family
    return qfr.fit_outcome(
        FORMULAS[family], qfr.Samples.from_arrays(data.records), table, family=family, **options
    )


def analyse(data, is_checked):
    versions = [data.curves]
    if data.curves is None:
        samples = qfr.Samples.from_arrays(data.records)
        ruler = ruler_for(samples)
        versions, _ = fair_versions(samples, ruler, comparable_curves(samples, ruler), data.outcome)
    design = np.column_stack([np.ones(len(data.z)), data.z])
    sizes = np.array([len(record) for record in data.records], dtype=float)
    grounds = [lay_ground(data.outcome, design, ["Intercept", "z"], curves) for curves in versions]
    p_values = np.max([two_tests(data.outcome, ground, sizes) for ground in grounds], axis=0)
    if is_checked:
        np.testing.assert_allclose(p_values, public_fit(data, folds=None).summary()["p_value"].iloc[:2], 1e-5)
    return grounds[0], p_values


def band_holds(data, ground, fixed_mean):
    """The truth is the slope of the true linear predictor on the standardised Q(p), in these subjects."""
    known = ground.curved if fixed_mean else ground.design
    net = net_of(known, ground.curves)
    truth = data.signal @ net / np.linalg.norm(net, axis=0) / np.sqrt(len(known) - known.shape[1])
    profile = fit_profile(data.outcome, ground, fixed_mean=fixed_mean)[0]
    if not profile.errors.any():
        return False
    worst = np.max(np.abs(profile.estimate - truth) / np.linalg.norm(profile.errors, axis=1))
    return search_p(worst, *profile.search) > 0.05


def mgcv(population, sets, with_beyond):
    """Give mgcv's p-values for each data set: of the whole term, and of the centred curve beside the mean."""
    tables = []
    for data in sets:
        quantiles = standard(population.quantiles[data.who])
        tables.append(np.column_stack([data.outcome.values, data.outcome.times, data.z, quantiles]))
    with tempfile.TemporaryDirectory() as folder:
        np.transpose(tables, (0, 2, 1)).tofile(path := Path(folder) / "sets")
        shape = [len(sets), *tables[0].shape]
        arguments = [Path(__file__).with_suffix(".R"), path, sets[0].outcome.family, *shape, int(with_beyond)]
        printed = subprocess.check_output(["Rscript", *map(str, arguments)], text=True)
    return np.array(printed.split(), dtype=float).reshape(len(sets), 3)


def data_sets(population, family, n, setting, options):
    rng = np.random.default_rng([options.seed, STUDIES.index((family, n)), [*NULLS, *EFFECTS].index(setting)])
    return (draw(rng, population, family, n, setting) for _ in range(options.sets))


def levels(options):
    population = Population(options.curves)
    print("family n setting: distribution, beyond the mean (% rejected)")
    for (family, n), setting in product(STUDIES, NULLS):
        if {"unequal variances": "gaussian", "rare events": "cox"}.get(setting, family) != family:
            continue
        sets = data_sets(population, family, n, setting, options)
        p_values = [analyse(data, number == 0)[1] for number, data in enumerate(sets) if is_enough(data)]
        overall, beyond = 100 * np.mean(np.array(p_values) < 0.05, axis=0)
        overall = np.nan if setting == "curved mean" else overall
        print(f"{family} {n} {setting}: {overall:.1f}, {beyond:.1f} of {len(p_values)}", flush=True)


def is_enough(data):
    return data.outcome.informative > FEWEST_EVENTS


def power(options):
    population = Population(options.curves)
    print("family n effect: distribution, beyond the mean (% rejected) | bands that hold | mgcv")
    for (family, n), setting in product(STUDIES, options.effects):
        sets = list(data_sets(population, family, n, setting, options))
        rows = []
        for number, data in enumerate(sets):
            ground, p_values = analyse(data, number == 0)
            rows.append([*(p_values < 0.05), band_holds(data, ground, False), band_holds(data, ground, True)])
        line = "{:.1f}, {:.1f} | {:.1f}, {:.1f} at a fixed mean".format(*100 * np.mean(rows, axis=0))
        if shutil.which("Rscript") and not options.alone:
            theirs = mgcv(population, sets, setting != "shift")[:, :2]
            rates = np.where(np.isnan(theirs).all(axis=0), np.nan, 100 * np.mean(theirs < 0.05, axis=0))
            line += " | {:.1f}, {:.1f}".format(*rates)
        print(f"{family} {n} {setting}: {line}", flush=True)


def timing(options):
    population = Population(options.curves)
    rng = np.random.default_rng(options.seed)
    public_fit(draw(rng, population, "cox", 60, "shift"))  # loads the libraries
    for family, n in product(FORMULAS, [60, 300, 10_000]):
        data = draw(rng, population, family, n, "shift")
        seconds = []
        for folds in (None, 5):
            start = time.process_time()
            public_fit(data, folds=folds)
            seconds.append(time.process_time() - start)
        line = f"{family} {n}: {seconds[0]:.2f} s, and {seconds[1]:.2f} s with cross-validation"
        if shutil.which("Rscript") and not options.alone:
            line += f"; one mgcv fit {mgcv(population, [data, data], False)[-1, 2]:.2f} s"
        print(line, flush=True)


def real(options):
    folder = Path(os.environ["QUANTLETQFR_DATA"]).expanduser()
    hall = (
        qfr.read_samples(folder / "hall_cgm/readings.csv", subject="id", value="gl"),
        qfr.read_covariates(folder / "hall_cgm/subjects.csv", subject="userID"),
    )
    patients = pd.read_csv(folder / "gbm/Q3_Covariates.csv", index_col="Case ID")
    survival = 'Surv(`Survival Overall`, `Corr. Overall survival status` == "DECEASED") ~ Age'
    for formula, data in [
        ("Surv(days, diabetes) ~ age", qfr.datasets.load_colas()),
        ("A1C ~ Age + BMI", hall),
        (survival, (qfr.datasets.load_gbm()[0], patients)),
    ]:
        model = qfr.fit_outcome(formula, *data, missing="drop", random_state=options.seed)
        print(model, model.effects().to_string(float_format="{:.3g}".format), sep="\n\n", end="\n\n\n")


if __name__ == "__main__":
    jobs = {"real": real, "levels": levels, "power": power, "time": timing}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--curves", choices=LOADERS, default="colas")
    parser.add_argument("--effects", nargs="+", choices=EFFECTS, default=EFFECTS)
    parser.add_argument("--alone", action="store_true", help="leave out mgcv")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qfr.QuantletWarning)
    jobs[arguments.job](arguments)
