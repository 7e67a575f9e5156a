"""Measure reference centiles, bands on counts and ratings, smooth effects and crossed groups.

    python benchmarks/beyond_the_line.py centiles counts smooth crossed cost [--sets 500] [--first 0]

Each design's quantlets are built once, from a data set of their own, since building them takes most of a
fit's time. `smooth` compares with mgcv and `crossed` with lme4, so they need Rscript.
"""

import argparse
import resource
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from error_rates import tests_only
from scipy import stats

import quantletqfr as qfr
from quantletqfr.design.matrix import build_design

BASIS_SET = 10**6  # the number of the data set that gives the basis
QUICK = {"draws": 100, "random_state": 0}  # no band here comes from the draws


def samples_of(values):
    return qfr.Samples.from_arrays(np.asarray(values, dtype=float))


def basis_of(values):
    return qfr.Quantlets(random_state=0).fit(samples_of(values[:100]))


def ageing(rng, ages):
    """Give skewed values, whose level is skewed too, and varies 3.5 times as much at 75 as at 25."""
    skewed = (rng.gamma(8, size=len(ages)) - 8) / np.sqrt(8)
    level = 90 + 0.3 * ages + (4 + 0.2 * (ages - 25)) * skewed
    return level[:, None] * rng.lognormal(0, 0.1, (len(ages), 200))


def centiles(numbers):
    """Count the new subjects below the 90th centile and inside the band, in each quarter of the ages."""
    rng = np.random.default_rng([1, BASIS_SET])
    basis = basis_of(ageing(rng, rng.uniform(25, 75, 100)))
    ages = 25 + 50 * (np.arange(12) + 0.5) / 12
    fresh = samples_of(ageing(rng, np.repeat(ages, 1000)))
    p = [0.1, 0.5, 0.9]
    at_p = fresh.at(p).to_numpy().reshape(len(ages), -1, len(p))
    below = []
    inside = []
    for number in numbers:
        rng = np.random.default_rng([1, number])
        table = pd.DataFrame({"age": rng.uniform(25, 75, 500)})
        fit = qfr.fit("age", samples_of(ageing(rng, table["age"].to_numpy())), table, basis=basis, **QUICK)
        centile = fit.centiles({"age": ages}, levels=0.9, p=p).to_numpy().reshape(len(ages), 1, -1)
        below.append(np.mean((at_p < centile).reshape(4, -1, len(p)), axis=1))
        band = fit.new_subject_band({"age": ages[1::3]})
        lower, upper = (band[side].to_numpy().reshape(4, 1, -1) for side in ("lower", "upper"))
        curves = fresh.quantiles.reshape(len(ages), 1000, -1)[1::3, rng.integers(1000, size=100)]
        inside.append(np.all((lower <= curves) & (curves <= upper), axis=2).mean(axis=1))
    below = np.array(below)
    table = pd.DataFrame(below.mean(axis=0), columns=[f"below at p = {at}" for at in p])
    table["studies within 85-95%"] = np.mean((below >= 0.85) & (below <= 0.95), axis=(0, 2))
    table["inside the band"] = np.mean(inside, axis=0)
    return table.rename_axis("quarter")


def poisson(rng, arm, size, spread):
    means = (1 + 0.5 * arm) * rng.lognormal(0, spread, len(arm))
    return rng.poisson(means[:, None], (len(arm), size))


def ratings(rng, arm, size, spread):
    liking = 0.4 * arm + spread * rng.normal(size=len(arm))
    return 1 + np.searchsorted([-1.5, -0.5, 0.5, 1.5], liking[:, None] + rng.normal(size=(len(arm), size)))


DISCRETE = {  # the values, subjects an arm, values a subject, and how much subjects differ
    "Poisson": (poisson, 50, 400, 0.0),
    "Poisson, subjects differ": (poisson, 50, 400, 0.3),
    "ratings": (ratings, 20, 60, 0.5),
}
SETS_FOR_SHARES = 20  # these agree with the data by construction, so a few sets suffice


def counts(numbers):
    """Count the joint bands that hold the whole true effect, and compare the probabilities of values."""
    rows = {}
    for name, (draw, count, size, spread) in DISCRETE.items():
        rng = np.random.default_rng([2, BASIS_SET])
        arm = np.repeat([0, 1], count)
        basis = basis_of(draw(rng, arm, size, spread))
        control, treated = (
            samples_of(draw(rng, np.full(10_000, each), size, spread)).quantiles.mean(axis=0)
            for each in (0, 1)
        )
        held = []
        gaps = []
        for number in numbers:
            values = draw(np.random.default_rng([2, number]), arm, size, spread)
            fit = qfr.fit("arm", samples_of(values), pd.DataFrame({"arm": arm}), basis=basis, **QUICK)
            band = fit.effect("arm")
            held.append(
                np.all(
                    (treated - control >= band["joint_lower"]) & (treated - control <= band["joint_upper"])
                )
            )
            if len(gaps) < SETS_FOR_SHARES:
                masses = fit.point_masses({"arm": [0, 1]}, average="subjects")["mean"]
                own = [np.mean(values[arm == row] == value) for row, value in masses.index]
                gaps.append(np.abs(masses - own).max())
        rows[name] = {"band holds": np.mean(held), "largest error of a probability": max(gaps)}
        print(name, rows[name], flush=True)
    return pd.DataFrame(rows).T


SHAPES = {
    "line": lambda x: 2 * x,
    "bend": lambda x: 4 * np.maximum(x - 0.5, 0),
    "wave": lambda x: np.sin(3 * np.pi * x),
}
PLACES = np.linspace(0.025, 0.975, 20)
LEVELS = [0.5, 0.9]
NORMAL = stats.norm.ppf(np.arange(1, 100) / 100)
MGCV = """
suppressMessages(library(mgcv))
path <- commandArgs(TRUE)[1]
data <- read.csv(path)
places <- data.frame(x = seq(0.025, 0.975, length.out = 20))
curves <- sapply(split(data, data$set), function(d) predict(gam(y ~ s(x), data = d, method = "REML"), places))
write.table(t(curves), path, row.names = FALSE, col.names = FALSE)
"""


def curved(rng, x, shape):
    """Give values whose level follows the shape, and whose spread grows along a line."""
    level = shape(x) + rng.normal(size=len(x))
    spread = (2 + 0.5 * x) * rng.lognormal(-0.02, 0.2, len(x))
    return level[:, None] + spread[:, None] * rng.normal(size=(len(x), len(NORMAL)))


def by_r(script, tables):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        pd.concat(tables).to_csv(path, index=False)
        subprocess.run(["Rscript", "-e", script, str(path)], check=True)
        return np.loadtxt(path)


def by_fit(samples, table, basis, place):
    """Give the curves at all places, the pointwise and joint half widths at one, and the test of a line."""
    with tests_only():
        fit = qfr.fit("s(x)", samples, table, basis=basis, **QUICK)
    row = build_design(fit.formula, table).encode({"x": PLACES[place]})[0]
    band = fit.effect(dict(zip(["Intercept", *fit.terms], row, strict=True)))
    reaches = [(band[edge] - band["mean"]).to_numpy() for edge in ("upper", "joint_upper")]
    return fit.predict({"x": PLACES}).to_numpy(), reaches, fit.test("x", beyond="linear")["omnibus_p"]


def smooth(numbers):
    """Compare the error with mgcv's, at the median and the 90th percentile in turn, and count the misses."""
    rng = np.random.default_rng([3, BASIS_SET])
    basis = basis_of(curved(rng, rng.random(100), SHAPES["line"]))
    standard = samples_of(rng.normal(size=(20_000, len(NORMAL)))).at(basis.p_).mean().to_numpy()
    rows = {}
    for name in SHAPES:
        truth = SHAPES[name](PLACES)[:, None] + np.outer(2 + 0.5 * PLACES, standard)
        ours, wanted, tables, pointwise, joint, p_values = [], [], [], [], [], []
        for number in numbers:
            rng = np.random.default_rng([3, number])
            table = pd.DataFrame({"x": rng.random(150)})
            samples = samples_of(curved(rng, table["x"].to_numpy(), SHAPES[name]))
            place = number // 2 % len(PLACES)
            curves, reaches, p_value = by_fit(samples, table, basis, place)
            point = np.searchsorted(basis.p_, LEVELS[number % 2])
            ours.append(curves[:, point])
            wanted.append(truth[:, point])
            tables.append(table.assign(set=number, y=samples.quantiles[:, point]))
            misses = np.abs(curves[place] - truth[place])
            pointwise.append(np.mean(misses <= reaches[0]))
            joint.append(np.all(misses <= reaches[1]))
            p_values.append(p_value)
        errors = [np.sqrt(np.mean((each - np.array(wanted)) ** 2)) for each in (ours, by_r(MGCV, tables))]
        rows[name] = {
            "error": errors[0],
            "error over mgcv's": errors[0] / errors[1],
            "pointwise band holds": np.mean(pointwise),
            "joint band holds": np.mean(joint),
            "called curved": np.mean(np.heaviside(0.05 - np.array(p_values), 0)),
        }
        print(name, rows[name], flush=True)
    return pd.DataFrame(rows).T


LME4 = """
suppressMessages(library(lme4))
path <- commandArgs(TRUE)[1]
data <- read.csv(path)
model <- y ~ of_item + of_person + condition + of_trial + (1 | person) + (1 | item)
errors <- sapply(split(data, data$set), function(d) coef(summary(suppressMessages(lmer(model, d))))[-1, 2])
write.table(t(errors), path, row.names = FALSE, col.names = FALSE)
"""
CROSSED_TERMS = ["of_item", "of_person", "condition", "of_trial"]


def people_by_items(rng):
    """Give the levels of 30 people on 16 items, under lme4's own model. A fifth of the cells are missing."""
    person, item = np.divmod(np.sort(rng.permutation(480)[:384]), 16)
    table = pd.DataFrame({"person": person, "item": item, "of_item": item % 2, "of_person": person % 2})
    table["condition"] = (person // 2 + item // 2) % 2  # counterbalanced
    table["of_trial"] = rng.normal(size=len(table))
    level = rng.normal(size=30)[person] + 0.7 * rng.normal(size=16)[item] + rng.normal(size=len(table))
    return level[:, None] + rng.normal(size=(len(table), len(NORMAL))), table


def crossed(numbers):
    """Compare the standard errors at the median with lme4's, and with the estimates' true spread."""
    basis = basis_of(people_by_items(np.random.default_rng([5, BASIS_SET]))[0])
    formula = " + ".join([*CROSSED_TERMS, "(1 | person)", "(1 | item)"])
    found = []
    tables = []
    for number in numbers:
        values, table = people_by_items(np.random.default_rng([5, number]))
        with tests_only():
            fit = qfr.fit(formula, samples_of(values), table, basis=basis, **QUICK)
        found.append([fit.effect(term, p=0.5)[["mean", "sd"]].iloc[0] for term in CROSSED_TERMS])
        tables.append(table.assign(set=number, y=np.median(values, axis=1)))
    estimates, errors = np.moveaxis(found, -1, 0)
    ratios = errors / by_r(LME4, tables)
    columns = {
        "median over lme4's": np.median(ratios, axis=0),
        "within 15%": np.mean(np.abs(ratios - 1) < 0.15, axis=0),
        "over the true spread": np.sqrt(np.mean(errors**2, axis=0)) / estimates.std(axis=0),
    }
    return pd.DataFrame(columns, CROSSED_TERMS)


def cost(numbers):
    """Time each extension at 10,000 subjects, beside the plain fit of the same values."""
    rng = np.random.default_rng(4)
    table = pd.DataFrame({"age": rng.uniform(25, 75, 10_000)})
    glucose = samples_of(ageing(rng, table["age"].to_numpy()))
    events = samples_of(poisson(rng, (table["age"] > 50).to_numpy(), 200, 0.3))
    seconds = {}

    def timed(name, work):
        start = time.process_time()
        result = work()
        seconds[name] = time.process_time() - start
        return result

    qfr.fit("age", glucose, table, random_state=0, n_jobs=1)  # only the first fit builds the dictionary
    plain = timed("age", lambda: qfr.fit("age", glucose, table, random_state=0, n_jobs=1))
    timed("and centiles", lambda: plain.centiles({"age": [30, 50, 70]}))
    timed("s(age)", lambda: qfr.fit("s(age)", glucose, table, random_state=0, n_jobs=1))
    table["person"], table["item"] = np.divmod(np.arange(len(table)), 50)
    table[["east", "north"]] = rng.random((len(table), 2))
    both = "age + (1 | person) + (1 | item)"
    timed("200 people by 50 items", lambda: qfr.fit(both, glucose, table, random_state=0, n_jobs=1))
    in_space = {"coordinates": ["east", "north"], "random_state": 0, "n_jobs": 1}
    timed("coordinates=", lambda: qfr.fit("age", glucose, table, **in_space))
    counted = timed("age, on counts", lambda: qfr.fit("age", events, table, random_state=0, n_jobs=1))
    timed("and point_masses", lambda: counted.point_masses({"age": [30, 70]}, average="subjects"))
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")
    return pd.Series(seconds, name="processor seconds")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (centiles, counts, smooth, crossed, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the number of the first data set")
    options = parser.parse_args()
    warnings.simplefilter("ignore", qfr.QuantletWarning)
    for part in options.parts:
        found = parts[part](range(options.first, options.first + options.sets))
        print(found.round(3).to_string(), flush=True)
