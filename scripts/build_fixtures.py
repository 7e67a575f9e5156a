"""Write a small fit and basis in the current file format, with the numbers that they must go on giving.

Run it once for each new version of the format. It refuses to replace the files of an existing one.
"""

import json
from pathlib import Path

import quantletqfr as qfr
from quantletqfr.disk.archive import VERSION

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "fixtures"
P = [0.1, 0.5, 0.9]
NEW = {"precipitation": [0.0, 0.4], "season": ["winter", "summer"], "weekday": ["Sat", None]}


def numbers(fit: qfr.Fit, basis: qfr.Quantlets) -> dict[str, list]:
    """Compute what depends on a file's content alone, and on no random stream."""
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


if __name__ == "__main__":
    samples, covariates = qfr.datasets.load_flights()
    days = samples.subjects[::9]
    basis = qfr.Quantlets(shapes=[0.3, 3], min_count=25).fit(samples.select(days))
    model = {"covariance": "full", "errors": "student", "groups": "weekday", "missing": "drop"}
    fit = qfr.fit(
        "bs(precipitation, df=2, degree=2) + season",
        samples.select(days),
        covariates.loc[days[1:]],
        basis=basis,
        draws=60,  # too few to settle, but the file stays small
        random_state=0,
        **model,
    )
    FOLDER.mkdir(exist_ok=True)
    fit.save(FOLDER / f"fit-v{VERSION}.qfr")
    basis.save(FOLDER / f"basis-v{VERSION}.qfr")
    with (FOLDER / f"expected-v{VERSION}.json").open("x", encoding="utf-8") as file:
        print(json.dumps(numbers(fit, basis)), file=file)
