"""Write small fits and a basis in the current file format, with the numbers that they must go on giving.

Run it once for each new version of the format. If any of its files exists already, it writes none.
"""

import argparse
import json
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import quantletqfr as qfr
from quantletqfr.disk.archive import VERSION

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "fixtures"
P = [0.1, 0.5, 0.9]
NEW = {"precipitation": [0.0, 0.4], "season": ["winter", "summer"], "weekday": ["Sat", None]}
ALPHA = 0.2  # the files hold too few draws and subjects for 0.05
SPLINE = "bs(precipitation, df=2, degree=2) + season"


def numbers(fit: qfr.Fit, basis: qfr.Quantlets) -> dict[str, list]:
    """Compute what the fit with every option, and the saved basis, must give."""
    tables = {
        "summary": fit.summary()[["gbpv", "permutation_p"]],
        "effect": fit.effect("season[summer]", p=P),
        "moment_tests": fit.moment_tests()["difference"],
        "predict": fit.predict(NEW, p=P),
        "influence": fit.influence().head(3),
        "concordance": basis.concordance_,
    }
    arrays = {name: table.to_numpy() for name, table in tables.items()} | {"evaluate": basis.evaluate(P)}
    return {name: array.tolist() for name, array in arrays.items()}


def answers(fit: qfr.Fit) -> dict[str, pd.DataFrame]:
    """Ask a fit all that depends on its file's content alone, and on no random stream."""
    labelled = pd.DataFrame(NEW).assign(rain=["dry", "rainy"])
    new = labelled.drop(columns="weekday")  # the draws of a named group's curve are made afresh
    first, second, subjects = new.iloc[[0]], new.iloc[[1]], fit.covariates.index[:4]
    level, values, bounds = {"alpha": ALPHA}, [-30, 0, 30, 120], (-10, 60)
    of_factors = [term for term in fit.terms if " vs " in term and ":" not in term]
    tables = {
        "summary": fit.summary(**level),
        "effect": pd.concat({term: fit.effect(term, p=P, **level) for term in ["Intercept", *fit.terms]}),
        "contrast": fit.contrast(second, first, p=P, **level),
        "moment_tests": fit.moment_tests(**level).loc[of_factors],
        "predict": fit.predict(labelled, p=P),
        "valid predict": fit.predict(labelled, monotone=True, bounds=bounds, p=P),
        "predict_band": fit.predict_band(new, p=P, **level),
        "new_subject_band": fit.new_subject_band(labelled, p=P, **level),
        "moments": fit.moments(new, **level),
        "gaussianity": fit.gaussianity(new, **level),
        "monotonicity": fit.monotonicity(new),
        "cdf": fit.cdf(new, values=values, **level),
        "density": fit.density(new, values=values, **level),
        "point_masses": fit.point_masses(new, bounds=bounds, **level),
        "quantity": fit.quantity(qfr.quantities.share_above(15), second, versus=first, **level),
        "r_squared": pd.Series([fit.r_squared()]),
        "r_squared_by_p": fit.r_squared_by_p().iloc[::200],
        "residuals": fit.residuals(subjects, p=P),
        "influence": fit.influence().loc[subjects],
        "diagnostics": fit.diagnostics(),
        "covariates": fit.covariates.loc[subjects],
        "options": pd.DataFrame([fit.options]),
    }
    if fit.options["covariance"] == "robust":
        share = qfr.quantities.share_above(15)
        tables["average quantity"] = fit.quantity(share, second, versus=first, average="subjects", **level)
        if fit.options["groups"] is not None:
            tables["variance_components"] = fit.variance_components(p=P)
    if fit.options["groups"] is not None:
        tables["variance_share"] = fit.variance_share(p=P, **level)
    return {name: with_text_labels(pd.DataFrame(table)) for name, table in tables.items()}


def with_text_labels(table: pd.DataFrame) -> pd.DataFrame:
    def text(label: object) -> str:
        if isinstance(label, tuple):
            return ", ".join(map(text, label))
        return f"{label:.6g}" if isinstance(label, float) else str(label)

    rows, columns = ([text(label) for label in labels] for labels in table.axes)
    return table.set_axis(rows).set_axis(columns, axis=1)


def examples() -> Iterator[tuple[str, qfr.Fit | qfr.Quantlets]]:
    """Make a basis, a fit with every option at once, and a fit for each kind of content."""
    samples, covariates = qfr.datasets.load_flights()
    known = covariates.dropna()
    days, table = samples.select(samples.subjects[::9]), covariates.loc[samples.subjects[::9]]
    late = qfr.Samples.from_arrays({day: np.maximum(days.values(day), 0) for day in days.subjects})
    few = known.groupby("rain", observed=True).head(5)
    basis = qfr.Quantlets(shapes=[0.3, 3], min_count=25, random_state=0).fit(days)

    def fit(formula: str, samples: qfr.Samples = days, table: pd.DataFrame = table, **options) -> qfr.Fit:
        model = {"basis": basis, "prior": "spike_slab", "covariance": "diagonal", "errors": "normal"}
        run = {"missing": "drop", "draws": 60, "random_state": 0}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The chains have not settled")  # short ones keep files small
            return qfr.fit(formula, samples, table, **model | run | options)

    yield "basis", basis
    yield "fit", fit(SPLINE, table=table[1:], covariance="full", errors="student", groups="weekday")
    yield "groups", fit("precipitation + season", groups="weekday")
    yield "student", fit("precipitation + season", errors="student", prior="horseshoe")
    yield "full", fit("precipitation + season", covariance="full", prior="flat")
    yield "spline", fit("bs(precipitation, df=3) + season")
    yield "pca-ties", fit("rain + season", late, basis="pca")
    yield "gaussian", fit("precipitation * season", basis="gaussian", prior="flat")
    yield "pointwise", fit("rain", samples.select(few.index), few, basis="pointwise", draws=20, chains=2)

    robust, weighted = {"covariance": "robust"}, table.assign(people=1.0 + np.arange(len(table)) % 3)
    yield "robust", fit("precipitation + season", errors="student", **robust)
    yield (
        "order-weights",
        fit("rain + season", table=weighted, order="date", sampling_weights="people", **robust),
    )
    yield "slopes", fit("precipitation + season + (1 + precipitation | weekday)", **robust)
    flights = pd.concat({day: pd.Series(days.values(day)) for day in days.subjects}, names=["date", "flight"])
    flights = flights.rename("delay").reset_index().eval("half = flight % 2").eval("seats = 1 + flight % 3")
    halves = qfr.Samples.from_long(flights, subject=["date", "half"], value="delay", weight="seats")
    yield "keys", fit("precipitation + season", halves, basis="gaussian", groups="date", **robust)


def write_set(folder: Path) -> None:
    """Save each example under the version that its file declares, with what it gives before any loading."""
    made = dict(examples())
    for name, example in made.items():
        example.save(path := folder / name)
        with zipfile.ZipFile(path) as archive:
            version = json.loads(archive.read("manifest.json"))["version"]
        path = path.rename(folder / f"{name}-v{version}.qfr")
        if name == "fit":
            expected = json.dumps(numbers(example, made["basis"]))
            (folder / f"expected-v{version}.json").write_text(expected + "\n", encoding="utf-8")
        elif name != "basis":
            lines = [
                f'"{key}": {json.dumps(table.to_dict("split"))}' for key, table in answers(example).items()
            ]
            path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def write_outcome(folder: Path) -> None:
    """Save an outcome model, in a folder of its own, with what it gives."""
    samples, days = qfr.datasets.load_flights()
    table = days.assign(day=np.arange(len(days)))[::3]
    formula = "Surv(day, rain == 'rainy') ~ I(weekday in ['Sat', 'Sun'])"
    model = qfr.fit_outcome(formula, samples.select(table.index), table, random_state=0)
    folder.mkdir(parents=True, exist_ok=True)
    model.save(folder / f"cox-v{VERSION}.qfr")
    expected = {
        "p_value": model.summary()["p_value"].tolist(),
        "profile": model.profile(p=[0.1, 0.9]).to_numpy().tolist(),
        "predict": model.predict(samples.select(days.index[:3]), days).tolist(),
    }
    (folder / f"cox-v{VERSION}.json").write_text(json.dumps(expected) + "\n", encoding="utf-8")


def build(folder: Path) -> None:
    """Write the whole set to `folder`, or none of it."""
    with tempfile.TemporaryDirectory() as scratch:
        write_set(Path(scratch))
        files = sorted(Path(scratch).iterdir())
        if taken := [file.name for file in files if (folder / file.name).exists()]:
            raise SystemExit(
                f"{folder} already holds {', '.join(taken)}. Fixtures are never remade: "
                "give the format a new version number, or name another folder."
            )
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, folder / file.name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=FOLDER, help="default: tests/fixtures")
    target = parser.parse_args().folder
    build(target)
    if not (target / f"outcome/cox-v{VERSION}.qfr").exists():
        write_outcome(target / "outcome")
