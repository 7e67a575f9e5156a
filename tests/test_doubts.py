"""One look at the data finds codes, other units and respelt ids, and is silent on clean data."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr
from quantletqfr.cli import main
from quantletqfr.data.doubts import covariate_code_doubts, far_codes
from quantletqfr.data.samples import doubts_about

IDS = [f"p{number:02d}" for number in range(1, 17)]
QUICK = {"basis": "pca", "draws": 400, "random_state": 0}
FILES = ["readings.csv", "--subject", "id", "--value", "glucose", "--covariates", "people.csv"]


@pytest.fixture
def people():
    ages = np.random.default_rng(1).integers(25, 70, 16)
    return pd.DataFrame({"arm": ["control", "drug"] * 8, "age": ages}, pd.Index(IDS, name="id"))


@pytest.fixture
def readings(people):
    rng = np.random.default_rng(0)
    levels = 90 + 0.8 * people["age"] + 17 * (people["arm"] == "drug") + rng.normal(0, 2, 16)
    return pd.DataFrame({"id": np.repeat(IDS, 20), "glucose": rng.normal(np.repeat(levels, 20), 12).round()})


def long(table, **options):
    return qfr.Samples.from_long(table, subject="id", value="glucose", **options)


def with_codes(readings, count=10):
    readings.loc[np.arange(count) * 31, "glucose"] = -9999
    return readings


def from_file(table, folder):
    table.to_csv(folder / "readings.csv", index=False)
    return qfr.read_samples(folder / "readings.csv", subject="id", value="glucose")


ROUTES = {
    "long": lambda table, folder: long(table),
    "file": from_file,
    "arrays": lambda table, folder: qfr.Samples.from_arrays(
        table["glucose"].to_numpy().reshape(16, 20), subjects=IDS
    ),
    "images": lambda table, folder: qfr.Samples.from_images(
        table["glucose"].to_numpy().reshape(16, 4, 5), subjects=IDS
    ),
    "weighted": lambda table, folder: long(table.assign(w=np.tile([3, 2, 2, 1], 80)), weight="w"),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_code_is_named_with_its_cure_however_the_data_came(route, readings, tmp_path):
    with pytest.warns(qfr.QuantletWarning, match=r"-9999, far from all.*'p01'.*replace=\{-9999: None\}"):
        samples = ROUTES[route](with_codes(readings), tmp_path)
    assert samples.values("p01")[0] == -9999, "nothing is changed"


def test_two_codes_are_enough_and_the_cure_works(readings):
    with pytest.warns(qfr.QuantletWarning, match="for 2 subjects: 'p01', 'p02'"):
        long(with_codes(readings, 2))
    with warnings.catch_warnings(action="error"):
        assert long(readings, replace={-9999: None}).sizes.sum() == 318


def test_a_code_is_found_in_a_large_study():
    values = np.random.default_rng(0).normal(100, 10, (2000, 400)).astype(np.float32)
    values[[5, 1500], 7] = -99.9
    with pytest.warns(qfr.QuantletWarning, match=r"2 subjects: 5, 1500.*\{-99.9: None\}"):
        qfr.Samples.from_arrays(values)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*range(60, 200), 99, 99], []),
        ([*range(-40, 300), -9, -9], []),
        ([*range(20, 80), 997, 997, 999, 999, -1], [997, 999]),
        ([*range(20, 80), 999, 999, -9999, -9999], [-9999, 999]),
        ([*range(100, 150), -1, -1], [-1]),
        ([*range(100, 120), 32767, 32767], [32767]),
        ([1, 2, 3, 4, 5] * 4 + [99, 99], [99]),
        ([0, 1, 10, 100] * 5, []),
        ([0] * 9 + [*range(100, 120)], []),
        ([*range(20, 80), 5000], []),
    ],
)
def test_a_code_is_far_and_repeats(values, codes):
    assert far_codes(np.array(values, float)) == codes


def in_mmol(readings):
    readings["glucose"] /= np.where(readings["id"].isin(["p10", "p13", "p15"]), 18, 1)
    return readings


@pytest.mark.parametrize("route", ROUTES)
def test_subjects_in_other_units_are_named(route, readings, tmp_path):
    with pytest.warns(qfr.QuantletWarning, match=r"about [12]\d times smaller.*'p10', 'p13', 'p15'\."):
        ROUTES[route](in_mmol(readings), tmp_path)


@pytest.mark.parametrize("change", [lambda v: v + 2000, lambda v: (v - 130) * 20 + 130, lambda v: v * 2])
def test_a_real_difference_is_not_taken_for_a_unit(change, readings):
    odd = readings["id"].isin(["p10", "p13"])
    readings.loc[odd, "glucose"] = change(readings.loc[odd, "glucose"])
    with warnings.catch_warnings(action="error"):
        long(readings)


@pytest.mark.parametrize("spelling", ["p01 ", "P01"])
def test_ids_that_differ_only_in_spelling(spelling, readings, people):
    readings.loc[:1, "id"] = spelling
    with pytest.warns(qfr.QuantletWarning, match="differ only in letter case, spacing"):
        samples = long(readings)
    with pytest.raises(ValueError, match="letter case|Duplicate"):
        qfr.fit("arm", samples, people, missing="drop")
    with pytest.raises(ValueError, match="are one subject, spell them alike") as raised:
        long(readings.iloc[1:])
    assert "min_values" not in str(raised.value)


def test_a_code_in_a_covariate(readings, people):
    people.loc[["p03", "p12"], "age"] = 999
    words = r"'age' holds 999.*'p03', 'p12'.*replace=\{'age': \{999: None\}\}"
    with pytest.warns(qfr.QuantletWarning, match=words):
        fit = qfr.fit("arm + age", long(readings), people, **QUICK)
    assert "'age' holds 999" in repr(fit.summary())
    with warnings.catch_warnings(action="error"):
        qfr.fit("arm", long(readings), people, **QUICK)


@pytest.mark.filterwarnings("ignore::quantletqfr.QuantletWarning")
def test_doubts_reach_check_the_summary_the_report_and_the_file(
    readings, people, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    with_codes(readings).to_csv("readings.csv", index=False)
    people.assign(age=people["age"].mask(people.index == "p03", 999)).to_csv("people.csv")
    assert main(["check", *FILES]) == 0
    shown = capsys.readouterr().out
    assert "--replace=-9999=NA" in shown and "--covariate-replace 999=NA" in shown
    assert main(["fit", *FILES, "--formula", "arm", "--basis", "gaussian", "--draws", "400"]) == 0
    assert "--replace=-9999=NA" in capsys.readouterr().out
    assert "far from all other values" in (tmp_path / "results/report.html").read_text("utf-8")
    assert any("include -9999" in note for note in qfr.load("results/fit.qfr").summary().attrs["notes"])


def test_subjects_whose_values_do_not_vary(readings, people):
    readings.loc[readings["id"].isin(["p02", "p06"]), "glucose"] = 100
    with pytest.warns(qfr.QuantletWarning) as caught:
        qfr.fit("arm", long(readings), people, **QUICK)
    assert [str(each.message) for each in caught] == [
        "The values of 2 subjects do not vary: 'p02', 'p06'. Check them."
    ]


def test_a_wide_last_bin_is_named(people):
    rng = np.random.default_rng(0)
    for edges in ([0, 10, 20, 30, *range(50, 401, 25), 8000], [*range(0, 401, 50), 8000]):
        counts = [np.histogram(rng.lognormal(3.2, 1.25, 2000), edges)[0] for _ in IDS]
        fit = qfr.fit("arm", qfr.Samples.from_histograms(counts, edges, subjects=IDS), people, **QUICK)
        [note] = [note for note in fit.summary().attrs["notes"] if "wide bin" in note]
        assert "from 400 to 8000" in note and "% of the mean" in note


def test_few_independent_draws_are_not_called_unsettled_chains(readings, people):
    fit = qfr.fit("arm", long(readings), people, **QUICK | {"draws": 300})
    notes = " ".join(fit.summary().attrs["notes"])
    assert "Raise draws=" in notes and "chains" not in notes and "burn" not in notes


def test_a_table_of_another_library_is_told_how_to_convert():
    table = type("DataFrame", (), {"__module__": "polars.dataframe.frame", "to_pandas": None})()
    with pytest.raises(TypeError, match=r"not a polars DataFrame. Convert it with .to_pandas\(\)"):
        qfr.Samples.from_wide(table, subject="id")
    with pytest.raises(TypeError, match="polars DataFrame"):
        long(table)


def test_the_flights_raise_no_doubt():
    samples, days = qfr.datasets.load_flights()
    assert doubts_about(samples) == covariate_code_doubts(days) == []


@pytest.mark.skipif("QUANTLETQFR_DATA" not in os.environ, reason="QUANTLETQFR_DATA is not set")
@pytest.mark.filterwarnings("error::quantletqfr.QuantletWarning")
@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("gbm/Q3cell.mat", {}),
        ("hall_cgm/readings.csv", {"subject": "id", "value": "gl"}),
        ("reaction_times/trials.csv", {"subject": ["subj_idx", "dbs", "conf"], "value": "rt"}),
        ("cps_wages/earnings.parquet", {"subject": "state_name", "value": "wklyearn", "weight": "weight"}),
        ("colas_cgm/external_data.csv", {"subject": "patient_id"}),
    ],
)
def test_real_data_raise_no_doubt(file, options):
    path = Path(os.environ["QUANTLETQFR_DATA"], file)
    if not path.exists():
        pytest.skip(f"{file} is not in QUANTLETQFR_DATA")
    assert doubts_about(qfr.read_samples(path, **options)) == []
