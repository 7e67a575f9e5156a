"""Real data, saved again in every supported form, give the same samples and covariates."""

import csv
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import quantletqfr as qfr
from quantletqfr.design.align import align
from quantletqfr.design.matrix import build_design
from quantletqfr.files.account import Account
from quantletqfr.files.covariates import read_matching_covariates

pytestmark = pytest.mark.filterwarnings("error:(?!.*Western code page):quantletqfr.QuantletWarning")

FORMULA = "Age + BMI + A1C"


@pytest.fixture(scope="module")
def hall():
    folder = Path(os.environ.get("QUANTLETQFR_DATA", "unset")) / "hall_cgm"
    if not folder.is_dir():
        pytest.skip("QUANTLETQFR_DATA does not name a folder that holds hall_cgm")
    return folder


@pytest.fixture(scope="module")
def readings(hall):
    # In mmol/L, so that the decimal mark matters.
    return pd.read_csv(hall / "readings.csv", usecols=["id", "gl"]).assign(
        gl=lambda t: (t["gl"] / 18).round(2)
    )


@pytest.fixture(scope="module")
def people(hall):
    return pd.read_csv(hall / "subjects.csv")


def assert_same(samples, readings):
    expected = readings.groupby("id")["gl"]
    assert samples.subjects.tolist() == list(expected.groups)
    for subject, values in expected:
        np.testing.assert_array_equal(samples.values(subject), np.sort(values.dropna()))


def as_csv(name="data.csv", **options):
    def save(table, folder):
        table.to_csv(folder / name, index=False, **options)
        return folder / name

    return save


def as_typed(table, folder):
    table = table.rename(columns=lambda name: f" {name.swapcase()} ")
    header, *rows = table.to_csv(index=False, sep=";", decimal=",", na_rep="n/a").splitlines()
    lines = ["Glucose study, second export", "Site;Stanford", "", header, *rows[:9], "", ";;", *rows[9:], ""]
    (folder / "data.csv").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    return folder / "data.csv"


def as_western(table, folder):
    text = "Glycémie\n" + table.to_csv(index=False, sep=";", decimal=",")
    (folder / "data.csv").write_bytes(text.encode("cp1252"))
    return folder / "data.csv"


def as_excel(table, folder):
    table.to_excel(folder / "data.xlsx", index=False, startrow=2, startcol=1)
    return folder / "data.xlsx"


def as_parquet(table, folder):
    table.to_parquet(folder / "data.parquet")
    return folder / "data.parquet"


FORMS = {
    "utf-16 with tabs": as_csv("data.txt", sep="\t", encoding="utf-16", na_rep="#N/A"),
    "pipes and quotes": as_csv(sep="|", quoting=csv.QUOTE_ALL, na_rep="NULL"),
    "quoted decimal commas": as_csv(decimal=",", na_rep="."),
    **{packing: as_csv(f"data.csv.{packing}") for packing in ["gz", "bz2", "xz", "zip"]},
    "titles, blank rows and odd headers": as_typed,
    "cp1252": as_western,
    "excel": as_excel,
    "parquet": as_parquet,
}


def test_the_files_as_they_are(hall):
    samples = qfr.read_samples(hall / "readings.csv", subject="id", value="gl")
    assert_same(samples, pd.read_csv(hall / "readings.csv"))
    assert (len(samples), samples.n_missing.sum()) == (57, 9)
    covariates = read_matching_covariates(hall / "subjects.csv", samples.subjects, Account(), keys=["id"])
    with pytest.raises(ValueError, match="2 subjects in subjects.csv have a missing 'A1C'"):
        align(FORMULA, samples, covariates)
    kept, table, left_out = align(FORMULA, samples, covariates, missing="drop")
    assert (len(kept), left_out.tolist()) == (55, ["missing A1C"] * 2)
    means = [kept.values(subject).mean() for subject in kept.subjects]
    assert np.linalg.lstsq(build_design(FORMULA, table).matrix, means)[0][3] == pytest.approx(11.1, abs=0.05)


@pytest.mark.parametrize("form", FORMS)
def test_resaved_tables(form, readings, people, tmp_path):
    if form == "excel":  # slow to write, so every tenth reading and all the missing
        readings = readings[(readings.index % 10 == 0) | readings["gl"].isna()]
    samples = qfr.read_samples(FORMS[form](readings, tmp_path), subject="id", value="gl")
    assert_same(samples, readings)
    assert samples.n_missing.sum() == 9

    path, expected = FORMS[form](people, tmp_path), people.set_index("userID")
    covariates = qfr.read_covariates(path, subject="userID")
    pd.testing.assert_frame_equal(covariates.rename(columns=str.lower), expected.rename(columns=str.lower))
    found = read_matching_covariates(path, samples.subjects, Account(), keys=["id"])
    pd.testing.assert_frame_equal(found, covariates, check_names=False)
    ours, theirs = (
        build_design(FORMULA, align(FORMULA, samples, table, missing="drop")[1])
        for table in (covariates, expected)
    )
    assert ours.effects == theirs.effects and np.array_equal(ours.matrix, theirs.matrix)


def test_other_layouts(readings, tmp_path):
    wide = readings.assign(at=readings.groupby("id").cumcount()).pivot(index="id", columns="at", values="gl")
    wide.to_csv(tmp_path / "rows.csv")
    wide.T.to_csv(tmp_path / "columns.csv", index=False, sep=";", decimal=",")
    (tmp_path / "each").mkdir()
    for subject, part in readings.groupby("id"):
        part[["gl"]].to_csv(tmp_path / "each" / f"{subject}.csv", index=False, na_rep="NA")
    arrays = np.fromiter((part.to_numpy() for _, part in readings.groupby("id")["gl"]), dtype=object)
    savemat(tmp_path / "cells.mat", {"gl": arrays, "id": wide.index.to_numpy(dtype=object)})
    layouts = {
        "rows.csv": {"subject": "id"},
        "columns.csv": {"subjects": "columns"},
        "each": {"value": "gl"},
        "cells.mat": {"subject": "id"},
    }
    for name, layout in layouts.items():
        assert_same(qfr.read_samples(tmp_path / name, **layout), readings)


@pytest.mark.parametrize("form", ["gz", "parquet", "quoted decimal commas"])
def test_out_of_core(form, readings, tmp_path):
    samples = qfr.read_samples(FORMS[form](readings, tmp_path), subject="id", value="gl", out_of_core=True)
    assert_same(samples, readings)
    assert samples.n_missing.sum() == 9
