"""Measure error rates and power, and print the Markdown tables of docs/calibration.md."""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import extensions
import pandas as pd
from designs import DESIGNS
from error_rates import outcomes
from null_studies import DATA_SETS, STUDIES, null_rates
from rate_tables import (
    draw_rates,
    error_table,
    missed_studies,
    power_table,
    small_study_table,
    study_table,
    width_table,
)

from quantletqfr.common import progress_bar
from quantletqfr.study.calibration import Experiment, simulation_experiment, tally

FIGURE = Path(__file__).parents[1] / "docs/images/calibration.png"
NAMES = {
    "B": "pointwise",
    "C": "principal components",
    "D": "quantlets, flat prior",
    "E": "quantlets, spike and slab",
    "F": "Gaussian pair",
    "horseshoe": "quantlets, horseshoe",
    "G": "feature extraction",
}
Columns = dict[str, tuple[str, str]]


def run(
    name: str, experiment: Experiment, every: dict[str, int], count: int, keep: Path | None
) -> pd.DataFrame:
    """Run each method on every so many data sets. With `keep`, save each, and skip those already saved."""
    parts = []
    for number in progress_bar(range(count), name, None):
        path = keep and keep / f"{name}-{number}.csv"
        wanted = [method for method, step in every.items() if number % step == 0]
        records = pd.read_csv(path) if path and path.exists() else pd.DataFrame({"method": []})
        if missing := [method for method in wanted if method not in set(records["method"])]:
            records = pd.concat([records, experiment(number, missing)])
            if path:
                records.to_csv(path.with_suffix(".part"), index=False)
                path.with_suffix(".part").replace(path)
        parts.append(records[records["method"].isin(wanted)])
    return tally(pd.concat(parts))


def markdown(title: str, table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.fillna("").astype(str).to_numpy()]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def by_method(title: str, rates: pd.DataFrame, columns: Columns) -> str:
    """Tabulate (measure, comparison) pairs, each with its Monte Carlo error in brackets."""
    rows = []
    for method, name in NAMES.items():
        row = {}
        for heading, (measure, term) in columns.items():
            if (method, measure, term) in rates.index:
                value, error, count = rates.loc[method, measure, term]
                scale, digits = (1, 3) if measure == "width" else (100, 1)
                row["data sets"] = f"{count:.0f}"
                row[heading] = f"{scale * value:.{digits}f} ({scale * error:.{digits}f})"
        if row:
            rows.append({"method": name} | row)
    return markdown(title, pd.DataFrame(rows, columns=["method", "data sets", *columns]))


def group(name: str, versus: str = "reference") -> str:
    return f"group[{name} vs {versus}]"


def simulation(options: argparse.Namespace) -> Iterator[str]:
    every = {"B": 25, "C": 10, "D": 1, "E": 1, "F": 1, "G": 1, "horseshoe": 10}
    experiment = simulation_experiment(None, 10, rebuild_every=1)
    rates = run("simulation", experiment, every, options.data_sets or 500, options.keep)
    for title, measure in [
        ("Mean width of the joint band", "width"),
        ("Share of p covered (%)", "share_covered"),
        ("Whole curve covered (%)", "whole_covered"),
    ]:
        yield by_method(
            title, rates, {name: (measure, group(name)) for name in ("location", "scale", "skewness")}
        )
    scale, skewed = group("scale"), group("skewness", "location")
    columns = {
        "differ: sd, 1-3": ("rejects_sd", scale),
        "differ: skewness, 2-4": ("rejects_skewness", skewed),
        "equal: mean, 1-3": ("rejects_mean", scale),
        "equal: mean, 2-4": ("rejects_mean", skewed),
        "equal: sd, 2-4": ("rejects_sd", skewed),
        "equal: skewness, 1-3": ("rejects_skewness", scale),
    }
    yield by_method("The paper's moment tests: rejections (%)", rates, columns)


def designs(options: argparse.Namespace) -> Iterator[str]:
    found = []
    for key in progress_bar(list(DESIGNS), "designs", None):
        try:
            found.append(outcomes(key, options.data_sets, options.keep, options.jobs))
        except OSError as error:
            print(f"Skipped {DESIGNS[key].title}. {error}", file=sys.stderr)
    table = pd.concat(found)
    yield markdown("Error rates (%)", error_table(table))
    yield markdown("Power (%)", power_table(table))
    yield markdown("The paper's simulation: width of the joint band", width_table(table))
    yield markdown("Power in small studies (%)", small_study_table(table))


def random_studies(options: argparse.Namespace) -> Iterator[str]:
    rates = null_rates(range(options.studies), options.data_sets or DATA_SETS, options.keep, options.jobs)
    yield markdown("Random studies: the median rate, and the largest (%)", study_table(rates))
    yield markdown("Random studies above 9%", missed_studies(rates))
    draw_rates(rates).savefig(options.figure, dpi=110)


def extension_part(options: argparse.Namespace) -> Iterator[str]:
    table = extensions.run(options.data_sets) if options.data_sets else extensions.run()
    yield markdown("Extensions", table.round({"value": 3, "mc_error": 3}))


PARTS: dict[str, Callable[[argparse.Namespace], Iterator[str]]] = {
    "studies": random_studies,
    "designs": designs,
    "simulation": simulation,
    "extensions": extension_part,
}


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number of at least 1, not {text}")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, action="append", help="run only this part; may be repeated")
    parser.add_argument("--data-sets", type=positive, help="for every table, in place of 100 to 1,000")
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="save each data set's results here, and resume from them"
    )
    parser.add_argument("--jobs", type=positive, default=1, help="processes for the studies and the designs")
    parser.add_argument("--studies", type=positive, default=STUDIES, help="how many random studies")
    parser.add_argument("--figure", type=Path, default=FIGURE, help="where the random studies' figure goes")
    options = parser.parse_args()
    if options.keep:
        options.keep.mkdir(parents=True, exist_ok=True)
    for part in options.part or PARTS:
        for table in PARTS[part](options):
            print(table, flush=True)


if __name__ == "__main__":
    main()
