"""Draw whole studies at random, in none of which the covariate `x` has an effect.

`draw_study(seed)` settles what a study is like, and `draw_data(study, number)` gives one of its data sets.
Each row has three hidden traits: its level, its spread and its shape. The layout decides how the rows' traits
correlate, and the kind of values turns traits into measurements.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from designs import READINGS_A_DAY, DataSet, drift, fields, glucose_like, real
from scipy import stats

import quantletqfr as qfr

VALUES = ["real", "skewed", "counts", "ratings", "consecutive"]
LAYOUTS = {
    "independent": 0.35,
    "visits": 0.17,
    "pairs": 0.12,
    "series": 0.1,
    "panel": 0.1,
    "crossed": 0.08,
    "space": 0.08,
}
COVARIATES = {"balanced": 0.4, "rare": 0.2, "skewed": 0.25, "factor": 0.15}
SIZES = {"equal": 0.3, "vary": 0.35, "follow": 0.35}
REAL = ["hall", "gbm", "flights"]
TRAITS = 3


@dataclass(frozen=True)
class RandomStudy:
    seed: int
    values: str
    source: str  # the real data, if the values are real
    variant: float  # from 0 to 1: how skewed, how large the counts, or how slow the readings
    layout: str
    people: int
    times: int  # the most rows of one person: visits, times or items. A series is one person
    correlation: float  # of a person's rows, and of neighbours in time or space
    covariate: str
    within: bool  # whether x varies within a person
    others: int  # the first of these covariates has an effect, and goes with x
    weighted: bool
    sizes: str
    size: int  # the typical number of values, or the smaller one if it follows x
    size_ratio: float
    noisier: float  # how many times more the level varies at the top of x than at the bottom

    def describe(self):
        values = self.source if self.values == "real" else self.values
        shape = {
            "independent": f"{self.people} people",
            "visits": f"{self.people} people with up to {self.times} visits",
            "pairs": f"{self.people} pairs",
            "series": f"a series of {self.times}",
            "panel": f"a panel of {self.people} by {self.times}",
            "crossed": f"{self.people} people by {self.times} items",
            "space": f"{self.people} sites",
        }[self.layout]
        parts = [values, shape, f"{self.covariate} x"]
        if self.within and self.layout in ["visits", "panel"]:
            parts[-1] += " within people"
        if self.within and self.layout == "crossed":
            parts[-1] += " of the items"
        if self.others:
            parts.append(f"{self.others} more")
        if self.weighted:
            parts.append("weights")
        if self.noisier != 1:
            parts.append(f"sd ratio {self.noisier:g}")
        if self.sizes == "follow":
            parts.append(f"{self.size} values to {self.size_ratio:g} times as many")
        else:
            parts.append(f"{'about ' if self.sizes == 'vary' else ''}{self.size} values")
        return ", ".join(parts)


def _choice(rng, chances):
    return str(rng.choice(list(chances), p=list(chances.values())))


def _between(rng, low, high):
    """Draw a whole number that is as likely to be small as large."""
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_study(seed, sources=REAL):
    """Settle the design. `sources` names the real data that may be used; the flights are always at hand."""
    rng = np.random.default_rng([1, seed])
    values = str(rng.choice(VALUES))
    layout = _choice(rng, LAYOUTS)
    covariate = "balanced" if layout == "pairs" else _choice(rng, COVARIATES)
    fewest = 6 if covariate == "balanced" else 16
    people = _between(rng, fewest, 200)
    times = {"independent": 1, "pairs": 2, "visits": int(rng.integers(3, 7))}.get(layout)
    if layout == "series":
        people = 1
        times = _between(rng, 40, 200)
    if layout == "panel":
        people = _between(rng, fewest, 24)
        times = _between(rng, 8, 24)
    if layout == "crossed":
        people = _between(rng, fewest, 24)
        times = _between(rng, fewest, 20)
    if layout == "space":
        people = _between(rng, 40, 200)
        times = 1
    if layout == "visits":
        people = min(people, 100)
    units = times if layout == "series" else people
    if values == "consecutive":
        size = READINGS_A_DAY * int(rng.integers(1, 4))
    else:
        size = int(rng.choice([30, 60, 150, 400]))
    return RandomStudy(
        seed=seed,
        values=values,
        source=sources[int(rng.random() * len(sources))],
        variant=rng.random(),
        layout=layout,
        people=people,
        times=times,
        correlation=rng.uniform(0.2, 0.7 if layout in ["series", "space"] else 0.9),
        covariate=covariate,
        within=layout in ["pairs", "series", "space"] or (layout != "independent" and rng.random() < 0.5),
        others=min(int(rng.choice([0, 0, 1, 2, 4])), units // 8),
        weighted=layout in ["independent", "visits"] and people >= 20 and rng.random() < 0.25,
        sizes=_choice(rng, SIZES),
        size=size,
        size_ratio=float(rng.choice([2, 3] if values == "consecutive" else [2, 3, 10])),
        noisier=float(rng.choice([1, 1, 1, 0.5, 2])),
    )


class Rows(NamedTuple):
    person: np.ndarray
    time: np.ndarray  # or the item
    site: np.ndarray  # in the unit square


def _rows(study, rng):
    counts = np.full(study.people, study.times)
    if study.layout == "visits":
        counts = rng.integers(2, study.times + 1, study.people)
    person = np.repeat(np.arange(study.people), counts)
    time = np.concatenate([np.arange(count) for count in counts])
    return Rows(person, time, rng.random((len(person), 2)))


def _correlated(study, rows, rng, columns):
    """Draw standard normal columns whose rows depend on one another as the layout says."""
    person, time, site = rows
    noise = rng.normal(size=(len(person), columns))
    own = rng.normal(size=(study.people, columns))[person]
    if study.layout == "independent":
        return noise
    if study.layout == "series":
        return drift(rng, study.correlation, study.times, columns)
    if study.layout == "panel":
        persistence = min(study.correlation, 0.7)
        common = drift(rng, persistence, study.times, columns)[time]
        local = drift(rng, persistence, study.times, study.people, columns)[time, person]
        return np.sqrt(0.4) * own + np.sqrt(0.2) * common + np.sqrt(0.4) * local
    if study.layout == "space":  # the correlation is that of two sites a twentieth of the square apart
        return fields(rng, site, columns, reach=-0.05 / np.log(study.correlation))
    if study.layout == "crossed":
        own = np.sqrt(0.6) * own + np.sqrt(0.4) * rng.normal(size=(study.times, columns))[time]
    return np.sqrt(study.correlation) * own + np.sqrt(1 - study.correlation) * noise


def _covariate(study, rows, rng):
    """Give x, and each row's place on a scale from 0 to 1 that the sizes and the variance can follow."""
    if study.layout == "pairs":
        return rows.time, rows.time.astype(float)
    if study.within and study.layout == "crossed":
        hidden = rng.normal(size=study.times)
        unit = rows.time
    elif study.within:
        hidden = _correlated(study, rows, rng, 1)[:, 0]
        unit = np.arange(len(hidden))
    else:
        hidden = rng.normal(size=study.people)
        unit = rows.person
    rank = (stats.rankdata(hidden) - 0.5) / len(hidden)
    if study.covariate == "skewed":
        return np.exp(hidden)[unit], rank[unit]
    if study.covariate == "factor":
        level = np.searchsorted([0.4, 0.65, 0.83], rank)[unit]
        return np.array(list("abcd"))[level], level / 3
    share = 0.5 if study.covariate == "balanced" else max(0.12, 3 / len(hidden))
    x = (rank > 1 - share).astype(int)[unit]
    return x, x.astype(float)


def _confounder(hidden, place, rng):
    """Give a yes or no that goes with x, but that x does not settle."""
    leaning = hidden + place
    z = (leaning > np.median(leaning)).astype(int)
    while pd.Series(z).groupby(place > 0.5).nunique().max() == 1:
        z = rng.permutation(z)
    return z


def _sizes(study, place, rng):
    sizes = np.full(len(place), float(study.size))
    if study.sizes == "vary":
        sizes *= rng.lognormal(0, 0.5, len(place))
    if study.sizes == "follow":
        larger_with_x = study.seed % 2 == 0
        sizes *= study.size_ratio ** (place if larger_with_x else 1 - place)
        sizes *= rng.uniform(0.8, 1.25, len(place))
    return np.maximum(sizes, 8).astype(int)


@cache
def _real_subjects(source):
    """Give the subjects' sorted values from the lowest mean to the highest, and the means' spread."""
    subjects = sorted((np.sort(values) for values in real(source)[2]), key=np.mean)
    return subjects, np.std([values.mean() for values in subjects])


def _measure(study, traits, size, rng):
    """Give one row's values, and the unit in which something may be added to them, if anything may."""
    level, spread, shape = traits
    if study.values == "real":
        subjects, unit = _real_subjects(study.source)
        own = subjects[min(int(stats.norm.cdf(level) * len(subjects)), len(subjects) - 1)]
        return rng.choice(own, size) + 0.3 * unit * shape, unit
    if study.values == "skewed":
        sigma = (0.4 + 0.8 * study.variant) * np.exp(0.08 * shape)
        return 0.3 * level + np.exp(0.2 * spread) * rng.lognormal(0, sigma, size), 0.3
    if study.values == "counts":
        mean = 0.7 * 30**study.variant * np.exp(0.3 * level)
        dispersion = 2 * np.exp(0.3 * shape)
        return rng.negative_binomial(dispersion, dispersion / (dispersion + mean), size), 0
    if study.values == "ratings":
        liking = study.variant + 0.5 * level + np.exp(0.2 * spread) * rng.normal(size=size)
        return 1 + np.searchsorted([-1.5, -0.5, 0.5, 1.5], liking), 0
    return glucose_like(rng, size, level, spread, 0.9 + 0.09 * study.variant), 8


def draw_data(study, number):
    """Give one data set of a study."""
    rng = np.random.default_rng([2, study.seed, number])
    rows = _rows(study, rng)
    person = rows.person
    x, place = _covariate(study, rows, rng)
    table = pd.DataFrame({"x": x, "person": person, "time": rows.time}).rename_axis("id")
    traits = _correlated(study, rows, rng, TRAITS)
    if study.layout == "visits" and study.within:
        own_effects = rng.normal(size=(study.people, TRAITS))[person]
        sides = np.where(place > 0.5, 0.5, -0.5)[:, None]  # so that the traits vary equally at any x
        traits = (traits + sides * own_effects) / np.sqrt(1.25)

    names = ["z", "u", "v", "w"][: study.others]
    for name in names:
        table[name] = _correlated(study, rows, rng, 1)[:, 0]
    if names:
        table["z"] = _confounder(table["z"].to_numpy(), place, rng)
        traits[:, :2] += 0.7 * table[["z"]].to_numpy()

    # More noise in the level leaves the average curve, and so the null hypothesis, as it is.
    noise = study.noisier**place / min(study.noisier, 1)
    added = np.sqrt(noise**2 - 1) * _correlated(study, rows, rng, 1)[:, 0]
    values = []
    for own, size, shift in zip(traits, _sizes(study, place, rng), added, strict=True):
        measured, unit = _measure(study, own, size, rng)
        values.append(measured + unit * shift)

    terms = ["x", *names]
    options = {}
    if study.layout == "crossed":
        table["item"] = rows.time
        terms += ["(1 | person)", "(1 | item)"]
    if study.layout == "space":
        table[["east", "north"]] = rows.site
        options["coordinates"] = ["east", "north"]
    if study.layout in ["visits", "pairs", "panel"]:
        options["groups"] = "person"
    if study.layout in ["series", "panel"]:
        options["order"] = "time"
    if study.weighted:
        table["weight"] = rng.lognormal(0, 0.7, study.people)[person]
        options["sampling_weights"] = "weight"
    return DataSet(" + ".join(terms), qfr.Samples.from_arrays(values), table, options)
