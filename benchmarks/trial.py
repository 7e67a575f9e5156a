"""Check study.power against fresh studies, and distribution(baseline) against ANCOVA.

Usage: python benchmarks/trial.py {power,pilots,time,baseline} [--sets 500] [--seed 1]

power     planned power beside that of qfr.fit on fresh studies from the same simulated population
pilots    how far the plans from pilots of 30 people stray, and how often their range holds the truth
time      a table of 12 settings, in plain fits
baseline  the arm's standard error over ANCOVA's, and its false positives, on real records cut in two

The last two need hall_cgm under QUANTLETQFR_DATA. The fits of a simulation use the Gaussian basis, which is
quick and gives the same omnibus_p. Standard errors and widths come from default fits.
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
LARGE_PILOT = 1500  # so that the pilot's own luck is not what is measured
QUICK = {"basis": "gaussian", "draws": 40, "burn": 0, "random_state": 0}
LEVELS = [0.1, 0.5, 0.9]
DEFAULT_FITS = 15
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


def fresh_study(rng, effect, subjects, values, design, **options):
    own = people(rng, subjects)
    sides = (own, own) if design == "paired" else np.split(own, 2)
    records = np.vstack([glucose(rng, sides[0], values), glucose(rng, sides[1], values, effect)])
    rows = np.arange(len(records))
    table = pd.DataFrame({"arm": rows // len(sides[0]), "person": rows % subjects}).rename_axis("id")
    groups = "person" if design == "paired" else None
    return qfr.fit("arm", qfr.Samples.from_arrays(records), table, groups=groups, **options)


def is_found(fit, term):
    return fit.summary(permutations=0).loc[term, "omnibus_p"] < 0.05


def draw_pilot(rng, count):
    return qfr.Samples.from_arrays(glucose(rng, people(rng, count), PILOT_DAYS * DAY))


def plan(pilot, effect, subjects, values, design, **options):
    return qfr.study.power(pilot, effect, subjects=subjects, values=values, design=design, **options).iloc[0]


def power(options):
    rng = np.random.default_rng(options.seed)
    pilot = draw_pilot(rng, LARGE_PILOT)
    for name, *setting in SETTINGS:
        planned = plan(pilot, *setting, studies=4000, random_state=rng)
        found = np.mean([is_found(fresh_study(rng, *setting, **QUICK), "arm") for _ in range(options.sets)])
        bands = [fresh_study(rng, *setting, draws=200).effect("arm") for _ in range(DEFAULT_FITS)]
        width = np.mean([band["joint_upper"] - band["joint_lower"] for band in bands])
        print(
            f"{name} {setting[1:]}: planned {planned['power']:.1%}, found {found:.1%}; "
            f"width planned {planned['band_width']:.1f}, found {width:.1f}",
            flush=True,
        )


def pilots(options):
    rng = np.random.default_rng(options.seed)
    name, *setting = SETTINGS[0]
    truth = plan(draw_pilot(rng, LARGE_PILOT), *setting, studies=4000, random_state=rng)["power"]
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


def ancova_errors(before, after, arm):
    errors = []
    for p in LEVELS:
        design = np.column_stack([arm, np.ones(len(arm)), before.at(p)])
        squares = np.linalg.lstsq(design, after.at(p))[1].item()
        errors.append(np.sqrt(squares / (len(arm) - 3) * np.linalg.inv(design.T @ design)[0, 0]))
    return errors


def null_trial(rng, records, n, **options):
    """Randomise n people, whose record's first half is the baseline and whose second half is the response."""
    chosen = records[rng.permutation(len(records))[:n]]
    before, after = (qfr.Samples.from_arrays(half) for half in np.hsplit(chosen, 2))
    table = pd.DataFrame({"arm": np.arange(n) % 2}).rename_axis("id")
    fit = qfr.fit("arm + distribution(baseline)", after, table, distributions={"baseline": before}, **options)
    return fit, ancova_errors(before, after, table["arm"])


def baseline(options):
    rng = np.random.default_rng(options.seed)
    colas = np.array([each for each in sequences_of(qfr.datasets.load_colas()[0]) if len(each) == 2 * DAY])
    hall = np.array([each[: 4 * DAY] for each in sequences_of(read_hall())])
    for name, records, n in [("Colás", colas, 100), ("Colás", colas, 30), ("Hall", hall, 50)]:
        trials = [null_trial(rng, records, n, draws=200) for _ in range(DEFAULT_FITS)]
        ours = np.mean([fit.effect("arm", p=LEVELS)["sd"] for fit, _ in trials], axis=0)
        ratios = ours / np.mean([errors for _, errors in trials], axis=0)
        rate = np.mean(
            [is_found(null_trial(rng, records, n, **QUICK)[0], "arm") for _ in range(options.sets)]
        )
        print(
            f"{name}, {n} people: error over ANCOVA's {ratios.round(3)}; false positives {rate:.1%}",
            flush=True,
        )


if __name__ == "__main__":
    jobs = {"power": power, "pilots": pilots, "time": timing, "baseline": baseline}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qfr.QuantletWarning)
    jobs[arguments.job](arguments)
