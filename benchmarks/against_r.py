"""Compare answers at single values of p with R's clubSandwich, survey and lme4.

Usage: python benchmarks/against_r.py

Needs Rscript with those packages (Debian: r-cran-clubsandwich, r-cran-survey, r-cran-lme4). R is given the
subjects' own quantiles, and quantletqfr runs with its defaults. The reaction times and the wages are used
if QUANTLETQFR_DATA holds them. The simulated studies always are.
"""

import io
import os
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from extensions import measurements

import quantletqfr as qfr

P = [0.1, 0.5, 0.9]


def cells(table, keys, value):
    """Make a subject of each combination of the keys."""
    grouped = table.groupby(keys)[value]
    return qfr.Samples.from_arrays([values for _, values in grouped]), grouped.size().reset_index()[keys]


def reaction_times(folder):
    samples, table = cells(pd.read_csv(folder / "trials.csv"), ["subj_idx", "dbs", "conf"], "rt")
    table["conflict"] = (table["conf"] == "HC").astype(int)
    return "dbs + conflict + (1 + dbs | subj_idx)", samples, table, "subj_idx", None


def cps_wages(folder):
    """A state-year stands for the sum of its people's weights, and the states are the sampling units."""
    people = pd.read_parquet(folder / "earnings.parquet")
    people["year"] = (people["period"] - people["period"].min()) // 12
    samples, table = cells(people, ["state_name", "year"], "wklyearn")
    table["weight"] = people.groupby(["state_name", "year"])["weight"].sum().to_numpy()
    table["size"] = np.log(table.groupby("state_name")["weight"].transform("sum"))
    return "year + size", samples, table, "state_name", "weight"


def clinics():
    """30 sites of 2 to 8 patients, each with 2 to 7 visits. The arm varies between sites."""
    rng = np.random.default_rng(0)
    site_of = np.repeat(np.arange(30), rng.integers(2, 9, 30))
    patient = np.repeat(np.arange(len(site_of)), rng.integers(2, 8, len(site_of)))
    site, dose = site_of[patient], rng.normal(size=len(patient))
    own, slope = rng.normal(size=(2, len(site_of), 3))[:, patient]
    traits = rng.normal(size=(30, 3))[site] + own + 0.5 * (slope * dose[:, None] + rng.normal(size=own.shape))
    table = pd.DataFrame({"site": site, "patient": patient, "dose": dose, "arm": site % 2})
    table["weight"] = rng.lognormal(0, 0.6, len(site_of))[patient]
    return qfr.Samples.from_arrays(measurements(rng, 0.6 * traits)), table


def studies():
    """Yield a name, and the formula, samples, covariates, outermost groups and weights."""
    samples, table = clinics()
    yield "simulated slopes", ("dose + arm + (1 + dose | patient)", samples, table, "patient", None)
    yield "simulated sites", ("dose + arm + (1 | site/patient)", samples, table, "site", None)
    yield "simulated survey", ("dose + arm", samples, table, "site", "weight")
    for read in (reaction_times, cps_wages):
        if (folder := Path(os.environ.get("QUANTLETQFR_DATA", "")).expanduser() / read.__name__).is_dir():
            yield read.__name__.replace("_", " "), read(folder)


def with_r(formula, samples, table, groups, weights):
    if shutil.which("Rscript") is None:
        raise SystemExit("This benchmark needs R with clubSandwich, survey and lme4.")
    quantiles = {f"q{number}": column.to_numpy() for number, (_, column) in enumerate(samples.at(P).items())}
    with tempfile.TemporaryDirectory() as folder:
        table.assign(**quantiles).to_csv(path := Path(folder, "table.csv"), index=False)
        command = [
            "Rscript",
            Path(__file__).with_suffix(".R"),
            path,
            formula,
            groups,
            *filter(None, [weights]),
        ]
        text = subprocess.check_output(command, text=True)
    text = text.replace("(Intercept)", "Intercept").replace("NA | Residual", "residual")
    found = pd.read_csv(
        io.StringIO(text.replace("patient:site", "site:patient")), names=["p", "measure", "name", "R"]
    )
    return found.assign(p=[P[int(column[1:])] for column in found["p"]]).set_index(["measure", "name", "p"])[
        "R"
    ]


def compare(formula, samples, table, groups, weights):
    """Give our figure over R's, by measure and name, for each p."""
    theirs, ratios = with_r(formula, samples, table, groups, weights).sort_index(), {}
    options = {"groups": groups, "sampling_weights": weights, "draws": 20_000, "random_state": 0}
    with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning):
        fit = qfr.fit(formula, samples, table.rename_axis("id"), progress=False, **options)
    for (measure, name), values in theirs.drop("own", errors="ignore").groupby(["measure", "name"]):
        ours = fit.variance_components(p=P).loc[name] if "lme4" in measure else fit.effect(name, p=P)
        ratios[measure, name] = ours["sd"].to_numpy() / values.to_numpy()
    if "own" in theirs:
        own = theirs["own"].unstack()
        for term in own.index.str.split().str[0].unique():
            ours = fit.group_effects(term, level=groups, p=P)
            other = own.loc[[f"{term} {label}" for label in ours.index]].to_numpy()
            ratios["own effects' rms gap / their sd in lme4", term] = np.sqrt(
                np.mean((ours - other) ** 2, axis=0) / other.var(axis=0)
            ).to_numpy()
    return pd.DataFrame(ratios, pd.Index(P, name="p")).T


def run():
    return pd.concat({name: compare(*study) for name, study in studies()}, names=["study", "measure", "name"])


if __name__ == "__main__":
    print(run().round(2).to_string())
