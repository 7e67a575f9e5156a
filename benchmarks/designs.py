"""The designs of the calibration's first table. Each turns a random generator into one data set."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from extensions import measurements
from scipy import stats
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import quantletqfr as qfr

# A weak effect is about 2.6 standard errors of the matching feature's difference between two groups.
WEAK = {"null": 0, "location": 0.7, "scale": 0.075, "skewness": -0.05, "tails": 0.1}


@dataclass(frozen=True)
class DataSet:
    """`truth` gives the true curves of some effects on a grid. Without it, `x` has no effect.

    `new` holds the samples and covariates of subjects that the fit does not see.
    """

    formula: str
    samples: qfr.Samples
    covariates: pd.DataFrame
    options: dict = field(default_factory=dict)
    truth: Callable[[np.ndarray], pd.DataFrame] | None = None
    new: tuple[qfr.Samples, pd.DataFrame] | None = None


def data_folder(name):
    folder = Path(os.environ.get("QUANTLETQFR_DATA", "")).expanduser() / name
    if not folder.is_dir():
        raise FileNotFoundError(f"QUANTLETQFR_DATA has no folder {name}.")
    return folder


@cache
def real(name):
    """Give a real data set's samples, complete covariates, and each subject's values."""
    if name == "hall":
        samples = qfr.read_samples(data_folder("hall_cgm") / "readings.csv", subject="id", value="gl")
        table = qfr.read_covariates(data_folder("hall_cgm") / "subjects.csv", subject="userID")
        table = table[["Age", "BMI", "A1C"]].dropna()
    else:
        samples, table = qfr.datasets.load_gbm() if name == "gbm" else qfr.datasets.load_flights()
    samples = samples.select(table.index)
    return samples, table, [samples.values(subject) for subject in samples.subjects]


def drawn(name, rng, n, replace=False):
    """Draw real subjects: their values and covariates."""
    _, table, values = real(name)
    rows = rng.choice(len(values), n, replace=replace)
    return [values[row] for row in rows], table.iloc[rows].reset_index(drop=True)


def data_set(formula, values, table, **rest):
    return DataSet(formula, qfr.Samples.from_arrays(values), table.rename_axis("id"), **rest)


def label(n, members):
    return (np.arange(n) < members).astype(int)


def relabelled(name, members, others, rng):
    samples, table, _ = real(name)
    return DataSet(f"x{others}", samples, table.assign(x=rng.permutation(label(len(table), members))))


def some_subjects(name, n, members, others, rng):
    values, table = drawn(name, rng, n)
    return data_set(f"x{others}", values, table.assign(x=label(n, members)))


def unequal_variances(varied, rng):
    """The subjects with x = `varied` are multiplied by U(0.6, 1.4) and shifted by N(0, 50²)."""
    (values, _), x = drawn("hall", rng, 60, replace=True), label(60, 12)
    for row in np.flatnonzero(x == varied):
        values[row] = values[row] * rng.uniform(0.6, 1.4) + rng.normal(0, 50)
    return data_set("x", values, pd.DataFrame({"x": x}))


def unequal_sizes(rng):
    x = label(200, 100)
    values = [rng.gamma(2, size=m) * rng.uniform(0.9, 1.1) + rng.normal(0, 0.2) for m in np.where(x, 30, 500)]
    return data_set("x", values, pd.DataFrame({"x": x}))


def growing_variance(name, others, rng):
    """Each real curve's departure from the average is scaled by √x, for a lognormal x of at most 9."""
    samples, table, _ = real(name)
    rows, x = rng.choice(len(table), 60), np.minimum(rng.lognormal(size=60), 9)
    average = samples.quantiles.mean(axis=0)
    curves = average + (samples.quantiles[rows] - average) * np.sqrt(x / 9)[:, None]  # so they still rise
    table = table.iloc[rows].reset_index(drop=True).assign(x=x).rename_axis("id")
    return DataSet(f"x{others}", qfr.Samples.from_quantiles(curves, samples.p), table)


def drifting_covariate(rng):
    samples, table, _ = real("flights")
    x = lfilter([1], [1, -0.9], rng.normal(size=len(table) + 100))[100:]
    return DataSet("x + rain", samples, table.assign(x=x), {"order": "date"})


def short_series(rng):
    """60 consecutive days of the flights, and a covariate that drifts."""
    (samples, table, _), start = real("flights"), rng.integers(300)
    table = table[start : start + 60].assign(x=lfilter([1], [1, -0.8], rng.normal(size=110))[50:])
    return DataSet("x", samples.select(table.index), table, {"order": "date"})


def panel(rng):
    """12 places on 60 days. The covariate and the residuals each drift, partly in step across places."""

    def drift():
        paths = lfilter([0.6], [1, -0.8], rng.normal(size=(13, 110)))[:, 50:]
        return (paths[0] + paths[1:]).ravel()

    place, day = np.divmod(np.arange(720), 60)
    traits = np.c_[drift() + rng.normal(size=12)[place], drift(), drift()]
    table = pd.DataFrame({"x": drift(), "place": place, "day": day})
    return data_set("x", measurements(rng, traits, 100), table, options={"groups": "place", "order": "day"})


def own_effects(people, rng):
    """Four visits in each of two conditions. Each person has their own effect, of mean zero."""
    person, x = np.repeat(np.arange(people), 8), np.tile(label(8, 4), people)
    traits = rng.normal(size=(people, 3))[person] + 0.7 * rng.normal(size=(8 * people, 3))
    traits += (x - 0.5)[:, None] * rng.normal(size=(people, 3))[person]
    table = pd.DataFrame({"x": x, "person": person})
    return data_set("x", measurements(rng, traits, 200), table, options={"groups": "person"})


@cache
def reaction_cells():
    trials = pd.read_csv(data_folder("reaction_times") / "trials.csv")
    cells = trials.groupby(["subj_idx", "dbs", "conf"])["rt"]
    return qfr.Samples.from_arrays([times for _, times in cells]), cells.size().reset_index().rename_axis(
        "id"
    )


def swapped_labels(rng):
    samples, table = reaction_cells()
    x = table["dbs"] ^ rng.integers(2, size=table["subj_idx"].max() + 1)[table["subj_idx"]]
    return DataSet("x + conf", samples, table.assign(x=x), {"groups": "subj_idx"})


def few_values(effect, rng):
    """Sizes from 2 to 40, with a median of 10. With no effect they follow x; with one, they do not."""
    x = label(200, 100)
    sizes = np.clip(np.rint(rng.lognormal(np.log(10) + (not effect) * (x - 0.5), 0.7)), 2, 40).astype(int)
    scales, shifts = rng.uniform(0.8, 1.2, 200) * (1 + 0.4 * effect * x), rng.normal(0.5 * effect * x, 0.5)
    values = [
        rng.gamma(2, size=m) * scale + shift for m, scale, shift in zip(sizes, scales, shifts, strict=True)
    ]

    def truth(p):
        return pd.DataFrame({"x": 0.5 + 0.4 * stats.gamma(2).ppf(p)}, p).loc[0.1:0.9]

    return data_set("x", values, pd.DataFrame({"x": x}), truth=truth if effect else None)


def weighted_values(rng):
    """Each subject has 25 values. Their weights are equal in one arm, and lognormal in the other."""
    x, ids = label(200, 100), np.repeat(np.arange(200), 25)
    values = rng.gamma(2, size=len(ids)) * rng.uniform(0.9, 1.1, 200)[ids] + rng.normal(0, 0.2, 200)[ids]
    long = pd.DataFrame({"id": ids, "y": values, "w": np.exp(x[ids] * rng.normal(size=len(ids)))})
    samples = qfr.Samples.from_long(long, subject="id", value="y", weight="w")
    return DataSet("x", samples, pd.DataFrame({"x": x}).rename_axis("id"))


@cache
def state_years():
    """Give each state's wages in each year, the table of them with their summed weights, and the states."""
    people = pd.read_parquet(data_folder("cps_wages") / "earnings.parquet")
    people["year"] = (people["period"] - people["period"].min()) // 12
    keys = ["state_name", "year"]
    samples = qfr.Samples.from_long(people, subject=keys, value="wklyearn", weight="weight")
    table = people.groupby(keys)[["weight"]].sum().loc[samples.subjects]
    return samples, table, pd.factorize(table.index.get_level_values("state_name"))[0]


def relabelled_states(rng):
    samples, table, state = state_years()
    x = rng.permutation(label(state.max() + 1, state.max() // 2))[state]
    options = {"groups": "state_name", "sampling_weights": "weight"}
    return DataSet("x + year", samples, table.assign(x=x), options)


def new_patients(patients, rng):
    """Patients have 2 to 6 visits, whose traits correlate at 0.7. Twenty more patients are kept back."""
    seen = np.repeat(np.arange(patients), rng.integers(2, 7, patients))
    patient, n = np.r_[seen, patients + np.arange(20)], len(seen)
    own, noise = rng.normal(size=(patients + 20, 3))[patient], rng.normal(size=(len(patient), 3))
    table = pd.DataFrame({"x": patient % 2, "patient": patient}).rename_axis("id")
    values = measurements(rng, 0.7**0.5 * own + 0.3**0.5 * noise) + table[["x"]].to_numpy()
    new = qfr.Samples.from_arrays(values[n:]), table[n:]
    return data_set("x", values[:n], table[:n], options={"groups": "patient"}, new=new)


@cache
def population_effects(name, formula, margin):
    """Least squares at each p, on all the subjects' own quantile functions."""
    (_, table, values), p = real(name), np.linspace(margin, 1 - margin, 1024)
    curves = [np.interp(p, np.arange(1, len(own) + 1) / (len(own) + 1), own) for own in values]
    design = pd.get_dummies(table[formula.split(" + ")], drop_first=True).astype(float)
    return np.linalg.lstsq(np.c_[np.ones(len(table)), design], curves)[0][1:].T


def resampled(name, formula, terms, n, rng):
    def truth(p):
        return pd.DataFrame(population_effects(name, formula, p[0]), p, terms)

    return data_set(formula, *drawn(name, rng, n, replace=True), truth=truth)


def simulated(effects, rng):
    data = qfr.study.simulate(effects, random_state=rng)
    return DataSet("group", data.samples, data.covariates, truth=lambda p: data.effects.iloc[:, 1:])


def narrow_effect(rng):
    """The paper's reference group, and one whose quantiles rise by up to 0.18 near p = 0.6."""
    data, x = qfr.study.simulate({"null": 0}, random_state=rng), label(60, 30)
    bump = 0.18 * np.exp(-(((data.samples.p - 0.6) / 0.05) ** 2))
    table = pd.DataFrame({"group": np.where(x, "narrow", "a reference")})
    return data_set("group", data.samples.quantiles + np.outer(x, bump), table)


READINGS_A_DAY = 288


def drift(rng, correlation, *shape):
    """Draw stationary autoregressive paths of variance 1, along the first axis."""
    first = rng.normal(size=(1, *shape[1:]))
    shocks = np.sqrt(1 - correlation**2) * rng.normal(size=(shape[0] - 1, *shape[1:]))
    return lfilter([1], [1, -correlation], np.concatenate([first, shocks]), axis=0)


def glucose_like(rng, size, level, spread, correlation=0.98):
    """Give whole-number readings that drift, follow the clock and differ from day to day."""
    clock = np.arange(size) / READINGS_A_DAY + rng.random()  # a record starts at any time of day
    meals = np.sin(2 * np.pi * clock)
    days = rng.normal(size=size // READINGS_A_DAY + 2)[clock.astype(int)]
    swing = drift(rng, correlation, size) + 0.4 * meals + 0.4 * days
    return np.rint(105 * np.exp(0.08 * level + 0.15 * np.exp(0.25 * spread) * swing))


def _lengths(rng, x, shorter, longer):
    """Draw each subject's length from its arm's range."""
    return np.where(x, rng.uniform(*shorter, len(x)), rng.uniform(*longer, len(x)))


def simulated_days(shorter, longer, rng):
    x = label(100, 50)
    sizes = (_lengths(rng, x, shorter, longer) * READINGS_A_DAY).astype(int)
    return data_set(
        "x", [glucose_like(rng, size, *rng.normal(size=2)) for size in sizes], pd.DataFrame({"x": x})
    )


@cache
def glucose_records():
    """Give the readings, in the order of time, of those who have five days of them."""
    readings = pd.read_csv(data_folder("hall_cgm") / "readings.csv").dropna().sort_values(["id", "time"])
    records = [own.to_numpy(float) for _, own in readings.groupby("id")["gl"]]
    return [record for record in records if len(record) >= 5 * READINGS_A_DAY]


def real_days(shorter, longer, rng):
    records = glucose_records()
    x = rng.permutation(label(len(records), len(records) // 2))
    sizes = (_lengths(rng, x, shorter, longer) * READINGS_A_DAY).astype(int)
    starts = rng.integers([len(record) for record in records] - sizes + 1)
    values = [
        record[start : start + size] for record, start, size in zip(records, starts, sizes, strict=True)
    ]
    return data_set("x", values, pd.DataFrame({"x": x}))


def six_hours(rng):
    """One day of each person is cut into six hours, from any time of day, and the other eighteen."""
    values = []
    for record in glucose_records():
        start = rng.integers(len(record) - READINGS_A_DAY)
        day = record[start : start + READINGS_A_DAY]
        chosen = np.roll(label(READINGS_A_DAY, READINGS_A_DAY // 4), rng.integers(READINGS_A_DAY)) == 1
        values += [day[chosen], day[~chosen]]
    person, x = np.divmod(np.arange(len(values)), 2)
    return data_set("x", values, pd.DataFrame({"x": x, "person": person}), options={"groups": "person"})


def unequal_counts(shorter, longer, rng):
    x = label(40, 20)
    sizes = _lengths(rng, x, shorter, longer).astype(int)
    means = rng.lognormal(0, 0.1, 40)
    values = [rng.negative_binomial(2, 2 / (2 + mean), size) for mean, size in zip(means, sizes, strict=True)]
    return data_set("x", values, pd.DataFrame({"x": x}))


def unequal_lognormal(rng):
    x = label(60, 30)
    values = [rng.lognormal(rng.normal(0, 0.1), 1.2, size) for size in np.where(x, 40, 400)]
    return data_set("x", values, pd.DataFrame({"x": x}))


def one_treated_cluster(rng):
    """The first of 20 clusters is treated from the seventh of 12 periods. Levels follow random walks."""
    cluster, period = np.divmod(np.arange(240), 12)
    levels = rng.normal(size=(20, 12)).cumsum(axis=1).ravel()
    table = pd.DataFrame({"x": (cluster == 0) * (period >= 6) * 1, "cluster": cluster})
    return data_set(
        "x", levels[:, None] + rng.gamma(2, size=(240, 100)), table, options={"groups": "cluster"}
    )


def people_and_items(rng):
    """20 people see 12 items, and x belongs to the items."""
    person, item = np.divmod(np.arange(240), 12)
    traits = rng.normal(size=(20, 3))[person] + 0.7 * rng.normal(size=(12, 3))[item]
    traits += 0.7 * rng.normal(size=(240, 3))
    table = pd.DataFrame({"x": item % 2, "person": person, "item": item})
    return data_set("x + (1 | person) + (1 | item)", measurements(rng, traits, 50), table)


def fields(rng, places, count, reach=0.15):
    """Draw independent fields, whose correlation at the distance d is exp(-d / reach)."""
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / reach))
    return root @ rng.normal(size=(len(places), count))


def sites_in_space(rng):
    """At 150 sites in the unit square, x and the curves' traits are unrelated fields."""
    places = rng.random((150, 2))
    drawn_fields = fields(rng, places, 4)
    table = pd.DataFrame({"x": drawn_fields[:, 0], "east": places[:, 0], "north": places[:, 1]})
    values = measurements(rng, drawn_fields[:, 1:], 50)
    return data_set("x", values, table, options={"coordinates": ["east", "north"]})


def small_study(people, paired, shift, rng):
    """Real curves, shifted by so many standard deviations of a person's mean, or of a pair's difference."""
    values, _ = drawn("hall", rng, 2 * people)
    sd = np.std([own.mean() for own in real("hall")[2]])
    person, x = np.divmod(np.arange(2 * people), 2)
    options = {}
    if paired:
        levels = rng.normal(0, 3 * sd, people)
        values = [own + levels[who] for own, who in zip(values, person, strict=True)]
        sd *= np.sqrt(2)
        options["groups"] = "person"
    values = [own + shift * sd * treated for own, treated in zip(values, x, strict=True)]
    return data_set("x", values, pd.DataFrame({"x": x, "person": person}), options=options)


@dataclass(frozen=True)
class Design:
    """`measure` is a key of `error_rates.MEASURES`. A basis serves `batch` data sets."""

    title: str
    make: Callable[[np.random.Generator], DataSet]
    measure: str = "level"
    data_sets: int = 1000
    batch: int = 50


_flights = partial(
    resampled, "flights", "rain + season", ["rain", *(f"season[{s}]" for s in ["spring", "summer", "autumn"])]
)
_hall = partial(resampled, "hall", "Age + BMI + A1C", ["Age", "BMI", "A1C"])
FEWER = {"data_sets": 500, "batch": 250}
DESIGNS = {
    "A": Design("A. Glucose, 27 against 28", partial(relabelled, "hall", 27, "")),
    "B": Design("B. Glucose, 12 of 60 vary more", partial(unequal_variances, 1)),
    "C": Design("C. Glucose, 48 of 60 vary more", partial(unequal_variances, 0)),
    "D": Design("D. GBM, a label on 6 of 64", partial(relabelled, "gbm", 6, "")),
    "D2": Design("D. The same, with sex, age and EGFR", partial(relabelled, "gbm", 6, " + sex + age + EGFR")),
    "E": Design("E. 30 values a subject against 500", unequal_sizes, batch=100),
    "n16": Design("16 glucose curves, 8 against 8", partial(some_subjects, "hall", 16, 8, "")),
    "X": Design("Glucose, variance grows with a skewed x", partial(growing_variance, "hall", "")),
    "X2": Design("GBM, variance grows, with sex and age", partial(growing_variance, "gbm", " + sex + age")),
    "F": Design("F. Flights, a drifting x, `order=`", drifting_covariate, data_sets=500, batch=500),
    "F60": Design("The same on 60 days", short_series, data_sets=500, batch=500),
    "panel": Design("A panel, `groups=` and `order=`", panel, data_sets=500, batch=250),
    **{
        f"G{n}": Design(
            f"G. Own effects in {n} people, `groups=`", partial(own_effects, n), data_sets=500, batch=100
        )
        for n in (8, 15, 50)
    },
    "RT": Design("Reaction times, labels swapped, `groups=`", swapped_labels, data_sets=500, batch=500),
    "few0": Design(
        "2 to 40 values, their number follows x", partial(few_values, False), data_sets=500, batch=250
    ),
    "W": Design("Unequal `weight=` in one arm", weighted_values, data_sets=500, batch=250),
    "CPS": Design("Wages, `sampling_weights=` and `groups=`", relabelled_states, data_sets=500, batch=500),
    "days3": Design(
        "Simulated glucose, 3 days against 10", partial(simulated_days, (3, 3), (10, 10)), **FEWER
    ),
    "days2-7": Design("The same, 2 to 7 against 5 to 10", partial(simulated_days, (2, 7), (5, 10)), **FEWER),
    "days1": Design("Real glucose, 1 day against 5", partial(real_days, (1, 1), (5, 5)), **FEWER),
    "days1-3": Design("The same, 1 to 3.5 against 2.5 to 5", partial(real_days, (1, 3.5), (2.5, 5)), **FEWER),
    "hours6": Design("The same people, 6 hours against 18", six_hours, **FEWER),
    "counts2": Design(
        "Counts, 75 to 150 against twice that", partial(unequal_counts, (75, 150), (150, 300)), **FEWER
    ),
    "counts10": Design(
        "Counts, 30 to 60 against ten times that", partial(unequal_counts, (30, 60), (300, 600)), **FEWER
    ),
    "lognormal": Design("Lognormal values, 40 against 400", unequal_lognormal, **FEWER),
    "lone": Design("One treated cluster of 20", one_treated_cluster, **FEWER),
    "crossed": Design("20 people by 12 items, crossed", people_and_items, **FEWER),
    "space": Design("150 sites, `coordinates=`", sites_in_space, **FEWER),
    "flights60": Design("Flights resampled, n = 60", partial(_flights, 60), "coverage", batch=250),
    "flights1000": Design("Flights resampled, n = 1,000", partial(_flights, 1000), "coverage", batch=250),
    "hall60": Design("Glucose resampled, n = 60", partial(_hall, 60), "coverage"),
    "hall1000": Design("Glucose resampled, n = 1,000", partial(_hall, 1000), "coverage", batch=125),
    "few1": Design("2 to 40 values, p from 0.1 to 0.9", partial(few_values, True), "coverage", 500, 250),
    "paper": Design("The paper's simulation", partial(simulated, None), "coverage"),
    **{
        f"new{n}": Design(
            f"A new patient's curve, from {n} patients", partial(new_patients, n), "prediction", 500, 100
        )
        for n in (20, 30, 50, 100)
    },
    "3v3": Design("3 against 3, 5 sd", partial(small_study, 3, False, 5), "small", **FEWER),
    "4v4": Design("4 against 4, 4 sd", partial(small_study, 4, False, 4), "small", **FEWER),
    "4pairs": Design("4 pairs, 4 sd", partial(small_study, 4, True, 4), "small", **FEWER),
    "6pairs": Design("6 pairs, 3 sd", partial(small_study, 6, True, 3), "small", **FEWER),
    "weak": Design("Weak effects", partial(simulated, WEAK), "power"),
    "narrow": Design("A narrow effect", narrow_effect, "power"),
}
