"""Files from statistics packages, spreadsheets and other programs."""

import gzip
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

import quantletqfr as qfr
from quantletqfr import memory

pytestmark = pytest.mark.filterwarnings("error::quantletqfr.QuantletWarning")

FIXTURES = Path(__file__).parent / "fixtures"
LONG = {"subject": "id", "value": "gl"}
READINGS = pd.DataFrame({"id": ["007", "007", "012", "012", "012"], "gl": [1.5, 2, 3, 4, np.nan]})
VALUES = {"007": [1.5, 2], "012": [3, 4]}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **options):
    samples = qfr.read_samples(path, **options)
    return {subject: samples.values(subject).tolist() for subject in samples.subjects}


def write_xls(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate([list(table), *table.fillna({"gl": -1}).to_numpy().tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, "" if cell == -1 else cell)
    book.save(path)


WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "new dta": pyreadstat.write_dta,
    "xpt": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=5),
    "new xpt": pyreadstat.write_xport,
    "xls": write_xls,
    "records": lambda table, path: table.to_json(path, orient="records", indent=2),
    "lines": lambda table, path: table.to_json(path, orient="records", lines=True, compression="gzip"),
    "under a key": lambda table, path: table.to_json(path, orient="table"),
    "partitioned": lambda table, path: table.to_parquet(path, partition_cols=["id"]),
}


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_is_known_by_its_content(form):
    WRITERS[form](READINGS, "data")
    assert read("data", **LONG) == VALUES and qfr.read_samples("data", **LONG).n_missing.sum() == 1
    WRITERS[form](READINGS.iloc[1:3], "people")
    assert qfr.read_covariates("people", subject="id")["gl"].to_dict() == {"007": 2, "012": 3}


@pytest.mark.parametrize("form", [form for form in WRITERS if form != "partitioned"])
def test_a_file_cut_short_is_refused_in_plain_words(form):
    WRITERS[form](pd.concat([READINGS] * 200, ignore_index=True), "data")
    Path("data").write_bytes(Path("data").read_bytes()[: Path("data").stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="cut short|not valid JSON") as caught:
        read("data", **LONG)
    assert len(str(caught.value)) < 400 and "\\x" not in str(caught.value)


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels_and_declared_missing_codes(write):
    is_spss = write is pyreadstat.write_sav
    ages = [61, 999, 47, 50] if is_spss else pd.Series([61, "a", 47, 50], dtype=object)
    table = pd.DataFrame({"id": [1, 2, 3, 4], "dose": [2, 1, 1, 2], "age": ages, "score": [5, 7, 99, 8]})
    labels = {"dose": {1: "low", 2: "high", 3: "unused"}, "score": {99: "refused"}}
    missing = {"missing_ranges": {"age": [999]}} if is_spss else {"missing_user_values": {"age": ["a"]}}
    write(table, "people", variable_value_labels=labels, **missing)
    with pytest.warns(qfr.QuantletWarning, match="'score'.*99 = refused.*replace="):
        people = qfr.read_covariates("people", subject="id")
    assert people["dose"].tolist() == ["high", "low", "low", "high"]
    assert people["dose"].cat.categories.tolist() == ["low", "high"]
    assert people["age"].dropna().to_dict() == {1: 61, 3: 47, 4: 50}
    for wanted in ("low", 1):
        chosen = qfr.read_covariates("people", subject="id", where={"dose": wanted}, replace={99: None})
        assert chosen["score"].fillna(0).to_dict() == {2: 7, 3: 0}
    with pytest.warns(qfr.QuantletWarning, match="99 = refused"):
        read("people", subject="dose", value="score")


def test_sas_data():
    # Made-up values, written by ReadStat's command: readstat people.dta people.sas7bdat
    people = qfr.read_covariates(FIXTURES / "people.sas7bdat", subject="id")
    assert people["age"].fillna(0).to_dict() == {"a": 31, "b": 0, "c": 58}


def test_r_files_keep_their_types_and_run_nothing():
    people = qfr.read_covariates(FIXTURES / "people.rds", subject="id")
    assert people.astype(object).where(people.notna(), None).to_dict("split") == {
        "index": ["007", "é", "c"],
        "columns": ["age", "dose", "smoker", "town", "seen", "sex"],
        "data": [
            [31, "high", True, "Bern", pd.Timestamp("2031-05-01"), "female"],
            [None, "low", None, None, None, "male"],
            [58, None, False, "Zürich", pd.Timestamp("2031-05-03"), None],
        ],
    }
    assert people["dose"].cat.categories.tolist() == ["low", "high"]
    study = FIXTURES / "study.RData"
    assert read(study, **LONG) == {7: [1.5, 2], 9: [3, 4]}
    assert read(study, subject="column 1", sheet="wide") == {"a": [1, 2], "b": [3, 4]}
    with pytest.raises(ValueError, match="several tables: 'people', 'readings'.*sheet="):
        qfr.read_covariates(study, subject="id")
    assert not list(Path().iterdir())


def test_json_nests_and_keeps_long_ids():
    key = 12345678901234567891
    Path("a.json").write_text(json.dumps([{"id": key, "at": {"gl": gl}} for gl in (1, "2.5", None)] + [{}]))
    assert read("a.json", subject="id", value="at.gl") == {str(key): [1, 2.5]}
    Path("a.json").write_text('{"a": [1, 2]}')
    with pytest.raises(ValueError, match="JSON, but not a list of records.*read_json"):
        read("a.json", **LONG)


def test_a_packed_file_that_would_outgrow_memory_is_refused(monkeypatch):
    Path("a.json.gz").write_bytes(gzip.compress(b"[{") + 256 * gzip.compress(b" " * 2**24))
    monkeypatch.setattr(memory, "available_memory", lambda: 10**9)
    with pytest.raises(MemoryError, match="20 times its unpacked size.*1.0 GB is available"):
        read("a.json.gz", **LONG)


def test_hidden_sheets_are_read_only_when_named():
    book, old = openpyxl.Workbook(), xlwt.Workbook()
    book.active.append(["id", "glucose"])
    old.add_sheet("Sheet").write(0, 0, "id")
    hidden, old_hidden = book.create_sheet("draft"), old.add_sheet("draft")
    hidden.sheet_state, old_hidden.visibility = "hidden", 1
    for row, cells in enumerate([["id", "gl"], [7, 1], [7, 2]]):
        hidden.append(cells)
        old_hidden.write(row, 0, cells[0], xlwt.easyxf(num_format_str="000"))
        old_hidden.write(row, 1, cells[1])
    book.save("a.xlsx"), old.save("a.xls")
    for path, key in [("a.xlsx", 7), ("a.xls", "007")]:
        with pytest.raises(ValueError, match="'gl' is not a column.*Hidden sheets.*'draft'"):
            read(path, **LONG)
        assert read(path, **LONG, sheet="draft") == {key: [1, 2]}


def test_a_formula_with_no_saved_result_is_an_error_where_it_is_read():
    READINGS.assign(twice="=B2*2").to_excel("a.xlsx", index=False)
    assert read("a.xlsx", **LONG) == VALUES
    for reader, options in [(qfr.read_samples, {"value": "twice"}), (qfr.read_covariates, {})]:
        with pytest.raises(ValueError, match=r"Row 2 of a.xlsx \(column 'twice'\).*recalculate and save"):
            reader("a.xlsx", subject="id", **options)


def test_parquet_ids_saved_as_a_counting_index():
    pd.DataFrame({"age": [31, 47, 58]}, pd.RangeIndex(1, 4, name="id")).to_parquet("a.parquet")
    assert qfr.read_covariates("a.parquet", subject="id")["age"].to_dict() == {1: 31, 2: 47, 3: 58}


def test_a_code_is_matched_in_single_precision():
    table = pd.DataFrame({"id": list("abc"), "x": np.float32([1, -99.9, 1e30]), "y": 2.0, "z": 3.0})
    table.to_parquet("a.parquet")
    replace = {-99.9: None, 1e30: None}
    assert qfr.read_covariates("a.parquet", subject="id", replace=replace)["x"].count() == 1
    assert qfr.read_samples("a.parquet", subject="id", replace=replace).n_missing.tolist() == [0, 1, 1]
    assert qfr.Samples.from_images([np.float32([[1, 2], [-99.9, 1e30]])], replace=replace).sizes.item() == 2


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"\x89HDF\r\n\x1a\n" + bytes(99), r"HDF5.*anndata.read_h5ad\('data'\)"),
        (b"FCS3.0         256", r"FCS.*fcsparser.parse\('data'\)"),
        (b"SQLite format 3\0", "SQLite.*read_sql"),
        (bytes(128) + b"DICM", "DICOM.*dcm2niix"),
        (pickle.dumps([1]), "pickle.*can run code"),
        (b'\xef\xbb\xbf<?xml version="1.0"?>', "XML.*read_xml"),
        (np.random.default_rng(0).bytes(5000), "not text"),
        (bytes(5000), "not text"),
        (b"x" * 50_000 + b",y\n1,2\n", "not a column"),
        (b"id,gl\na," + b"x" * 50_000, "not a number"),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_what_is_not_read_is_named_briefly(content, words):
    Path("data").write_bytes(content)
    with pytest.raises(ValueError, match=words) as caught:
        read("data", **LONG)
    assert len(str(caught.value)) < 500 and "\\x" not in str(caught.value)


def test_a_missing_library_is_named(monkeypatch):
    pyreadstat.write_sav(READINGS, "a.sav")
    for library, path in [("pyreadstat", "a.sav"), ("rdata", FIXTURES / "people.rds")]:
        monkeypatch.setitem(sys.modules, library, None)
        with pytest.raises(ImportError, match=rf'pip install "{library}".*\[stats\]'):
            read(path, **LONG)
