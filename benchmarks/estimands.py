"""Whether moment tests, Student errors and subject averages answer the question that a reader has in mind.

    python benchmarks/estimands.py [moments] [skewed] [gross] [averages]

`skewed` needs the GBM and Hall data in the folder that QUANTLETQFR_DATA names.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import quantletqfr as qfr

NORMAL = stats.norm.ppf(np.arange(1, 200) / 200)
QUICK = {"draws": 400, "burn": 50, "random_state": 0}


def load_hall() -> tuple[qfr.Samples, pd.DataFrame]:
    """Read the glucose data of Hall et al. (2018), PLOS Biology, doi:10.1371/journal.pbio.2005143."""
    folder = Path(os.environ["QUANTLETQFR_DATA"]) / "hall_cgm"
    samples = qfr.read_samples(folder / "readings.csv", subject="id", value="gl", name="glucose (mg/dL)")
    return samples, qfr.read_covariates(folder / "subjects.csv", subject="userID")


def moments(data_sets: int = 300) -> pd.Series:
    """The share of data sets in which a falling sd, 10 exp(-0.4 x) with lognormal x, is said to rise."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(data_sets):
        x = rng.lognormal(size=100)
        values = rng.normal(100, 2, (100, 1)) + 10 * np.exp(-0.4 * x)[:, None] * rng.normal(size=(100, 200))
        fit = qfr.fit("x", qfr.Samples.from_arrays(values), pd.DataFrame({"x": x}), basis="gaussian", **QUICK)
        row = {}
        for compare in ["quartiles", "extremes"]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                wrong = fit.moment_tests(compare=compare).loc[("x", "sd"), "difference"] > 0
            warned = any("falls" in str(each.message) for each in caught)
            row |= {f"{compare}: wrong sign": wrong, f"{compare}: and no warning": wrong and not warned}
        rows.append(row)
    return pd.DataFrame(rows).mean()


def skewed(data_sets: int = 500) -> pd.Series:
    """Student errors on clean, skewed data: where the fit lies, and how often noise is flagged."""
    samples, patients = qfr.datasets.load_gbm()
    fit = qfr.fit(" + ".join(patients), samples, patients, errors="student", random_state=0)
    above = np.mean(samples.at(0.5)[0.5] > fit.predict(patients, p=0.5)[0.5])
    found = {"GBM: share above the fitted median": above, "GBM: R²": fit.r_squared()}
    samples, rng, rows = load_hall()[0], np.random.default_rng(0), []
    basis = qfr.Quantlets(random_state=0).fit(samples)
    for seed in range(data_sets):
        noise = {"normal": rng.normal(size=len(samples)), "binary": rng.permutation(len(samples)) % 2}
        table, run = pd.DataFrame(noise, samples.subjects), QUICK | {"random_state": seed}
        fit = qfr.fit("normal + binary", samples, table, basis=basis, errors="student", **run)
        rows.append((fit.summary(permutations=399)[["omnibus_p", "gbpv"]] < 0.05).stack())
    rates = pd.DataFrame(rows).mean()
    return pd.Series(
        found | {f"Hall: {test} flags {term} noise": rate for (term, test), rate in rates.items()}
    )


def gross(data_sets: int = 40) -> pd.DataFrame:
    """The root mean square error of an effect curve, when 3 of 60 subjects are spoilt."""
    faults = {
        "none": lambda values: values,
        "wrong unit": lambda values: values * 18,
        "shifted by 10 sd": lambda values: values + 50,
        "shifted by 5 sd": lambda values: values + 25,
        "top tenth stuck": lambda values: np.where(stats.norm.ppf(0.9) < NORMAL, 400, values),
    }
    rng, table, rows = np.random.default_rng(0), pd.DataFrame({"x": np.arange(60) % 2}), []
    for _ in range(data_sets):
        clean = rng.normal(100 + 5 * table[["x"]], 5) + rng.normal(15, 2, (60, 1)) * NORMAL
        for name, fault in faults.items():
            values = clean.copy()
            values[1:6:2] = fault(values[1:6:2])
            for errors in ["normal", "student"]:
                fit = qfr.fit(
                    "x", qfr.Samples.from_arrays(values), table, basis="gaussian", errors=errors, **QUICK
                )
                rows.append((name, errors, np.mean((fit.effect("x", p=fit.p[::32])["mean"] - 5) ** 2)))
    squares = pd.DataFrame(rows, columns=["fault", "errors", "square"])
    return squares.pivot_table("square", "fault", "errors", sort=False) ** 0.5


def averages(data_sets: int = 300) -> pd.DataFrame:
    """How often 95% intervals hold the subjects' true average share, at x = 0 and for x = 1 against 0."""
    designs = {
        "common share": {"limit": 120},
        "rare share": {"limit": 165},
        "no effect": {"limit": 165, "effect": 0},
        "20 groups of 3": {"limit": 140, "size": 3},
        "sampling weights": {"limit": 140, "weighted": True},
    }
    rng = np.random.default_rng(0)

    def covered(limit: float, effect: float = 8, size: int = 1, weighted: bool = False) -> dict[str, float]:
        group = np.arange(60) // size
        table = pd.DataFrame(
            {"x": rng.normal(size=60)[group], "group": group, "w": rng.lognormal(0, 0.6, 60)}
        )
        level = 100 + effect * table["x"] + rng.normal(0, 10, 60)[group] + rng.normal(0, 5, 60)
        samples = qfr.Samples.from_arrays(rng.normal(level.to_numpy()[:, None], 25, (60, 300)))
        options = {"groups": "group" if size > 1 else None, "sampling_weights": "w" if weighted else None}
        fit, share = (
            qfr.fit("x", samples, table, basis="gaussian", **options, **QUICK),
            qfr.quantities.share_above(limit),
        )
        low, high = stats.norm.sf(limit, [100, 100 + effect], np.sqrt(25**2 + 10**2 + 5**2))
        one = fit.quantity(share, {"x": 0}, average="subjects").iloc[0]
        two = fit.quantity(share, {"x": 1}, versus={"x": 0}, average="subjects").iloc[0]
        return {
            "truth": low,
            "estimate": one["mean"],
            "covers it": one["lower"] <= low <= one["upper"],
            "covers the difference": two["lower"] <= high - low <= two["upper"],
        }

    rates = {
        name: pd.DataFrame([covered(**how) for _ in range(data_sets)]).mean() for name, how in designs.items()
    }
    return pd.DataFrame(rates).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", qfr.QuantletWarning)
    parts = {part.__name__: part for part in (moments, skewed, gross, averages)}
    for name in sys.argv[1:] or parts:
        print(f"\n{parts[name].__doc__}\n{parts[name]().round(3).to_string()}", flush=True)
