"""Check study.power against fresh studies, and distribution(baseline) against ANCOVA.

Usage: python benchmarks/trial.py {power,pilots,time,baseline} [--sets N] [--seed 1]

power     planned power beside that of qfr.fit on fresh studies from the same simulated population
pilots    how far the plans from pilots of 30 people stray, and how often their range holds the truth
time      a table of 12 settings, in plain fits
baseline  the arm's standard error, its true sd and ANCOVA's, and false positives, on real records cut in two

The last two need hall_cgm under QUANTLETQFR_DATA. Fresh studies are tested together, as the measures of a
screen that borrows nothing. The first few go through qfr.fit too, which must give the same p-values.
The method was developed on seed 0.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri

import quantletqfr as qfr
from quantletqfr.data.comparable import sequences_of

DAY = 288
PILOT_DAYS = 7
LARGE_PILOT = 1000
LARGE_PILOTS = 5  # their plans are averaged, so that one pilot's luck is not what is measured
QUICK = {"draws": 40, "burn": 0, "random_state": 0}  # the test and the standard errors use no draws
STUDIES_AT_ONCE = 200
SETS = {"power": 4000, "pilots": 200, "time": 0, "baseline": 500}
LEVELS = [0.1, 0.5, 0.9]
DEFAULT_FITS = 10
# The effect's name and curve, the subjects, the values and the design.
SETTINGS = [
    ("shift", lambda p: -14 + 0 * p, 40, DAY, "parallel"),
    ("shift", lambda p: -14 + 0 * p, 40, 5 * DAY, "parallel"),
    ("spread", lambda p: -4 * ndtri(p), 60, 2 * DAY, "parallel"),
    ("top", lambda p: 120 * np.maximum(p - 0.8, 0), 80, DAY, "parallel"),
    ("tilt", lambda p: -12 - 20 * p, 16, 3 * DAY, "parallel"),
    ("shift", lambda p: -6 + 0 * p, 24, 2 * DAY, "paired"),
]


def glucose(rng, own, values, effect=None):
    """Give skewed, serially correlated readings. An effect acts at each reading's true quantile level."""
    wander = lfilter([np.sqrt(1 - 0.96**2)], [1, -0.96], rng.normal(size=(len(own), values + DAY)))[:, DAY:]
    daily = np.repeat(rng.normal(size=(len(own), values // DAY + 1)), DAY, axis=1)
    score = np.sqrt(0.9) * wander + np.sqrt(0.1) * daily[:, rng.integers(DAY) :][:, :values]
    readings = np.exp(own[:, :1] + own[:, 1:] * score)
    return readings if effect is None else readings + effect(ndtr(score))


def people(rng, count):
    return rng.normal([np.log(130), 0.2], [0.1, 0.03], (count, 2))


def fresh_study(rng, effect, subjects, values, design):
    """Give the records of the control arm, and under them those of the other."""
    own = people(rng, subjects)
    sides = (own, own) if design == "paired" else np.split(own, 2)
    return np.vstack([glucose(rng, sides[0], values), glucose(rng, sides[1], values, effect)])


def fresh_studies(rng, setting, count, fitted):
    """Give the omnibus p-values of many fresh studies, and the whole fits of the first few."""
    _, subjects, values, design = setting
    rows = np.arange(2 * subjects if design == "paired" else subjects)
    table = pd.DataFrame({"arm": 2 * rows // len(rows), "person": rows % subjects}).rename_axis("id")
    groups = "person" if design == "paired" else None
    p_values = []
    fits = []
    for start in range(0, count, STUDIES_AT_ONCE):
        studies = np.array([fresh_study(rng, *setting) for _ in range(min(STUDIES_AT_ONCE, count - start))])
        cells = pd.DataFrame(studies.reshape(len(studies), -1).T).assign(id=np.repeat(rows, values))
        measures = qfr.Measures.from_long(cells, subject="id")
        result = qfr.screen("arm", measures, table, groups=groups, borrow=False)
        p_values += result.summary()["omnibus_p"].sort_index().tolist()
        for records in studies[: fitted - len(fits)]:
            fits.append(qfr.fit("arm", qfr.Samples.from_arrays(records), table, groups=groups, **QUICK))
    np.testing.assert_allclose([omnibus_p(fit) for fit in fits], p_values[: len(fits)], rtol=1e-5)
    return np.array(p_values), fits


def omnibus_p(fit):
    return fit.summary(permutations=0).loc["arm", "omnibus_p"]


def draw_pilot(rng, count):
    return qfr.Samples.from_arrays(glucose(rng, people(rng, count), PILOT_DAYS * DAY))


def plan(pilot, effect, subjects, values, design, **options):
    return qfr.study.power(pilot, effect, subjects=subjects, values=values, design=design, **options).iloc[0]


def power(options):
    rng = np.random.default_rng(options.seed)
    pilots = [draw_pilot(rng, LARGE_PILOT) for _ in range(LARGE_PILOTS)]
    for name, *setting in SETTINGS:
        plans = pd.DataFrame(plan(pilot, *setting, studies=2000, random_state=rng) for pilot in pilots)
        p_values, fits = fresh_studies(rng, setting, options.sets, DEFAULT_FITS)
        found = pd.Series(p_values < 0.05)
        bands = [fit.effect("arm") for fit in fits]
        width = np.mean([band["joint_upper"] - band["joint_lower"] for band in bands])
        print(
            f"{name} {setting[1:]}: planned {plans['power'].mean():.1%} ± {plans['power'].sem():.1%}, "
            f"found {found.mean():.1%} ± {found.sem():.1%}; "
            f"width planned {plans['band_width'].mean():.1f}, found {width:.1f}",
            flush=True,
        )


def pilots(options):
    rng = np.random.default_rng(options.seed)
    _, *setting = SETTINGS[0]
    truth = np.mean(fresh_studies(rng, setting, SETS["power"], fitted=0)[0] < 0.05)
    plans = pd.DataFrame(
        plan(draw_pilot(rng, 30), *setting, studies=400, random_state=rng) for _ in range(options.sets)
    )
    held = np.mean((plans["lower"] <= truth) & (truth <= plans["upper"]))
    print(
        f"Power {truth:.1%}; plans {plans['power'].mean():.1%} ± {plans['power'].std():.1%}; held {held:.0%}"
    )


def read_hall():
    folder = Path(os.environ["QUANTLETQFR_DATA"]).expanduser()
    return qfr.read_samples(folder / "hall_cgm/readings.csv", subject="id", value="gl")


def timing(options):
    pilot = read_hall()
    table = pd.DataFrame({"arm": np.arange(len(pilot)) % 2}, pilot.subjects)

    def seconds(job):
        start = time.process_time()
        job()
        return time.process_time() - start

    one_fit = np.median([seconds(lambda: qfr.fit("arm", pilot, table).summary()) for _ in range(4)])
    sizes = {"subjects": [20, 40, 80, 160], "values": [DAY, 3 * DAY, 5 * DAY]}
    whole = seconds(lambda: qfr.study.power(pilot, -8, **sizes))
    print(f"12 settings {whole:.1f} s; a fit and its summary {one_fit:.2f} s; ratio {whole / one_fit:.1f}")


def ancova(before, after, arm, p):
    """Give the arm's estimate and its standard error."""
    design = np.column_stack([arm, np.ones(len(arm)), before.at(p)])
    estimates, squares, *_ = np.linalg.lstsq(design, after.at(p))
    return estimates[0].item(), np.sqrt(
        squares.item() / (len(arm) - 3) * np.linalg.inv(design.T @ design)[0, 0]
    )


def null_trial(rng, records, n, **options):
    """Randomise n people, whose record's first half is the baseline and whose second half is the response."""
    chosen = records[rng.permutation(len(records))[:n]]
    before, after = (qfr.Samples.from_arrays(half) for half in np.hsplit(chosen, 2))
    table = pd.DataFrame({"arm": np.arange(n) % 2}).rename_axis("id")
    fit = qfr.fit("arm + distribution(baseline)", after, table, distributions={"baseline": before}, **options)
    theirs = [ancova(before, after, table["arm"], p) for p in LEVELS]
    return omnibus_p(fit), [fit.effect("arm", p=LEVELS)[["mean", "sd"]].to_numpy(), theirs]


def baseline(options):
    rng = np.random.default_rng(options.seed)
    colas = np.array([each for each in sequences_of(qfr.datasets.load_colas()[0]) if len(each) == 2 * DAY])
    hall = np.array([each[: 4 * DAY] for each in sequences_of(read_hall())])
    for name, records, n in [("Colás", colas, 100), ("Colás", colas, 30), ("Hall", hall, 50)]:
        basis = qfr.Quantlets(random_state=0).fit(qfr.Samples.from_arrays(np.hsplit(records, 2)[1]))
        trials = [null_trial(rng, records, n, basis=basis, **QUICK) for _ in range(options.sets)]
        p_values, effects = map(np.array, zip(*trials, strict=True))
        # The true effect is zero, so the estimates' root mean square is their true error.
        (true, stated), (ancova_true, ancova_stated) = np.sqrt(np.mean(effects**2, axis=0)).transpose(0, 2, 1)
        print(
            f"{name}, {n} people: standard error over ANCOVA's {np.round(stated / ancova_stated, 2)}; "
            f"true sd over ANCOVA's {np.round(true / ancova_true, 2)}; "
            f"standard error over true sd {np.round(stated / true, 2)}; "
            f"false positives {np.mean(p_values < 0.05):.1%}",
            flush=True,
        )


if __name__ == "__main__":
    jobs = {"power": power, "pilots": pilots, "time": timing, "baseline": baseline}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--sets", type=int)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    arguments.sets = arguments.sets or SETS[arguments.job]
    warnings.simplefilter("ignore", qfr.QuantletWarning)
    jobs[arguments.job](arguments)
