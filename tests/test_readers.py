"""What the file readers accept, and what they say when they refuse."""

import gzip
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import quantletqfr as qfr
from quantletqfr import memory
from quantletqfr.design.align import align
from quantletqfr.design.matrix import build_design
from quantletqfr.files.account import Account
from quantletqfr.files.cells import parse_number
from quantletqfr.files.covariates import read_matching_covariates

pytestmark = pytest.mark.filterwarnings("error::quantletqfr.QuantletWarning")

LONG = {"subject": "id", "value": "gl"}
CLEAN = "id,gl\n007,1.5\n007,2\n012,3\n012,1200.25\n"
VALUES = {"007": [1.5, 2], "012": [3, 1200.25]}


@pytest.fixture
def save(tmp_path):
    def save(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return workbook


def values(samples):
    return {subject: samples.values(subject).tolist() for subject in samples.subjects}


def cells(*arrays):
    return np.fromiter(map(np.array, arrays), dtype=object)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", " "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n") + ",,\n \n",
        CLEAN.replace("007", '="007"'),
        CLEAN.replace("1200.25", '"1,200.25"'),
        CLEAN.replace("1200.25", "1.20025E3"),
        "sep=;\nid;gl\n007;1,5\n007;2\n012;3\n012;1.200,25\n",
        "id\tgl\n007\t1,5\n007\t2\n012\t3\n012\t1\xa0200,25\n",
        "# Exported, at last\nid,all\n\n" + CLEAN,
        'note,gl,id\n"two\nlines",1.5,007\n,2,007\nonly a note,,\n,3,012\n,1200.25,012',
    ],
)
def test_untidy_text_gives_the_clean_values(save, text):
    samples = qfr.read_samples(save(text), **LONG)
    assert values(samples) == VALUES
    assert (samples.name, samples.source, samples.n_missing.sum()) == ("gl", "data.csv", 0)


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_survive_a_round_trip(number, marks):
    text = f"{number:,.4f}".translate(str.maketrans(",.", marks))
    assert parse_number(text, marks[1]) == float(f"{number:.4f}")


@pytest.mark.parametrize("out_of_core", [False, True])
def test_missing_values_are_counted(save, out_of_core):
    words = ["", "NA", " n/a ", "NaN", "NULL", "#N/A", ".", "-", "?", "None"]
    path = save(CLEAN + "".join(f"007,{word}\n" for word in words))
    samples = qfr.read_samples(path, **LONG, out_of_core=out_of_core)
    assert values(samples) == VALUES
    assert samples.n_missing.tolist() == [len(words), 0]


def test_a_word_is_reported_at_its_row_in_the_file_and_can_be_mapped(save):
    path = save("Sensor export\n\nid;gl\na;1,5\n\na;High\nb;-999\nb;2\nb;3\n")
    with pytest.raises(ValueError, match=r"Row 6 of data.csv.*'High'.*replace="):
        qfr.read_samples(path, **LONG)
    samples = qfr.read_samples(path, **LONG, replace={"High": 22.2, -999: None})
    assert values(samples) == {"a": [1.5, 22.2], "b": [2, 3]}
    assert samples.n_missing["b"] == 1


@pytest.mark.parametrize(("cell", "separator"), [("1.234", ";"), ("1,234", ";"), ("1,234", "\t")])
def test_an_ambiguous_number_asks_for_the_decimal_mark(save, cell, separator):
    path = save(f"id;gl\na;1\na;{cell}\n".replace(";", separator))
    with pytest.raises(ValueError, match=r"Row 3 .*decimal="):
        qfr.read_samples(path, **LONG)
    for mark in ".,":
        assert qfr.read_samples(path, **LONG, decimal=mark).values("a")[1] == (
            1.234 if mark in cell else 1234
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("id,gl\n\n", "no rows of data"),
        ("id,glu\na,1\n", "Did you mean 'glu'"),
        ("id,gl,gl\na,1,2\n", "2 columns named 'gl'"),
        (CLEAN + "012,12,5\n", "Row 6 .*more than the 2 cells"),
        (CLEAN + ",4\n", "Row 6 .*no id"),
        (CLEAN + "012,inf\n", "Row 6 .*infinite"),
        (CLEAN + "012,1_000\n", "Row 6 .*not a number"),
        (CLEAN + '012,"4,5"\n', "Row 6 .*decimal="),
        (CLEAN + '012,"4\n012,5\n', "Row 6 .*never closed"),
        (CLEAN + "031,NA\n", "no values: '031'"),
        (CLEAN + "031,4\n", "only one value: '031'"),
        ("id,gl\na,1\na,1\nb,2\nb,2\n", "constant"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (b"PK\x03\x04 and no more", "cut short"),
        (b"PAR1\x15 and no more", "cut short"),
        (b"\xd0\xcf\x11\xe0", r"\.xlsx"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (bytes(range(256)), "not text"),
    ],
)
def test_bad_files_get_their_cause(save, content, message):
    with pytest.raises(ValueError, match=message):
        qfr.read_samples(save(content), **LONG)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Say how data.csv is laid out"),
        ({"subject": "id"}, "Duplicate ids.*value="),
        ({**LONG, "columns": ["gl"]}, "columns= cannot be used"),
        ({**LONG, "sheet": "first"}, "not an Excel"),
        ({**LONG, "separator": "tab"}, "one character"),
        ({**LONG, "encoding": "windows"}, "not known"),
        ({**LONG, "skip_rows": -1}, "skip_rows"),
        ({**LONG, "skip_rows": 50}, "empty below skip_rows"),
    ],
)
def test_bad_options_get_their_cause(save, options, message):
    with pytest.raises(ValueError, match=message):
        qfr.read_samples(save(CLEAN), **options)


def test_what_is_not_a_file_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.csv"):
        qfr.read_samples(tmp_path / "absent.csv", **LONG)
    with pytest.raises(FileNotFoundError, match="no CSV"):
        qfr.read_samples(tmp_path)
    with pytest.raises(TypeError, match="from_long"):
        qfr.read_samples(pd.DataFrame(), **LONG)


def test_short_rows_and_totals_are_pointed_out(save):
    with pytest.warns(qfr.QuantletWarning, match="fewer cells than the header: 6"):
        assert qfr.read_samples(save(CLEAN + "012"), **LONG).n_missing["012"] == 1
    with pytest.warns(qfr.QuantletWarning, match="a.csv closes with a summary.*'Total' in row 4"):
        samples = qfr.read_samples(save("time,gl\n8,1\n9,2\nTotal,3\n", "each/a.csv").parent, value="gl")
    assert values(samples) == {"a": [1, 2]}


def test_code_pages_are_never_guessed_silently(save):
    western = save("id;town\n1;Zürich\n", encoding="cp1252")
    with pytest.warns(qfr.QuantletWarning, match="Zürich.*encoding="):
        assert qfr.read_covariates(western, subject="id").loc[1, "town"] == "Zürich"
    cyrillic = save("id;town\n1;Москва\n", encoding="cp1251")
    with pytest.raises(ValueError, match="line 2 .*encoding="):
        qfr.read_covariates(cyrillic, subject="id")
    assert qfr.read_covariates(cyrillic, subject="id", encoding="cp1251").loc[1, "town"] == "Москва"
    with pytest.raises(ValueError, match="not utf-8 text"):
        qfr.read_covariates(cyrillic, subject="id", encoding="utf-8")


def test_an_archive_must_hold_one_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        for name in ["a.csv", "b.csv"]:
            archive.writestr(name, CLEAN)
    with pytest.raises(ValueError, match="'a.csv', 'b.csv'. Unpack"):
        qfr.read_samples(tmp_path / "data.zip", **LONG)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("id,t1,t2,t3\n007,1.5,2\n012,3,,1200.25\n", {"subject": "id"}),
        ("ID,age,T1,T2\n007,61,1.5,2\n012,45,3,1200.25\n", {"subject": "id", "columns": ["t1", "t2"]}),
        ("Glucose\n007;012\n1,5;3,0\n2,0;1200,25\n", {"subjects": "columns"}),
    ],
)
def test_wide_tables(save, text, options):
    assert values(qfr.read_samples(save(text), **options)) == VALUES


def test_wide_tables_locate_words_and_do_not_measure_row_numbers(save):
    with pytest.raises(ValueError, match=r"Row 3 of data.csv \(column 't1'\) holds 'Low'"):
        qfr.read_samples(save("id,t1,t2\na,1,2\nb,Low,4\n"), subject="id")
    with pytest.raises(ValueError, match="no name.*columns="):
        qfr.read_samples(save(",id,t1,t2\n0,a,1,2\n1,b,3,4\n"), subject="id")


def test_a_folder_takes_ids_from_names_and_says_what_it_skips(save):
    folder = save("1.5\n2\n", "each/007.txt").parent
    save(gzip.compress(b"3\n1200.25\n"), "each/012.txt.gz")
    save("hidden", "each/.DS_Store")
    assert values(qfr.read_samples(folder)) == VALUES
    save("About these files", "each/README.md")
    with pytest.warns(qfr.QuantletWarning, match="README.md"):
        qfr.read_samples(folder)
    assert values(qfr.read_samples(folder / "0*")) == VALUES
    save("4\n5\n", "each/007.csv")
    with pytest.raises(ValueError, match="more than once.*'007'"):
        qfr.read_samples(folder / "0*")


def test_a_first_line_is_never_taken_for_a_header_unasked(save):
    folder = save("High\n1,5\n2,5\n", "each/a.txt").parent
    with pytest.raises(ValueError, match="Row 2 of a.txt.*decimal="):
        qfr.read_samples(folder)
    with pytest.raises(ValueError, match="Row 1 of a.txt.*'High'.*value="):
        qfr.read_samples(folder, decimal=",")
    assert values(qfr.read_samples(folder, decimal=",", replace={"High": 9})) == {"a": [1.5, 2.5, 9]}
    assert values(qfr.read_samples(folder, value="high")) == {"a": [1.5, 2.5]}


def test_a_folder_of_long_tables_is_pooled_by_id(save):
    save("id,gl\n7,1\n8,2\n", "parts/monday.csv")
    folder = save("id;gl\n7.0;3\n8;4\nx;5\nx;6\n", "parts/tuesday.csv").parent
    assert values(qfr.read_samples(folder, **LONG)) == {"7": [1, 3], "8": [2, 4], "x": [5, 6]}


def test_matlab_cells(tmp_path):
    path = tmp_path / "data.mat"
    savemat(path, {"gl": cells(*VALUES.values()), "id": cells(*VALUES)})
    assert values(qfr.read_samples(path, **LONG)) == VALUES
    assert qfr.read_samples(path).subjects.tolist() == [1, 2]
    assert values(qfr.read_samples(path, subjects=list(VALUES))) == VALUES
    savemat(path, {"before": cells([1, 2]), "after": cells([3, 4])})
    with pytest.raises(ValueError, match="several cell arrays.*value="):
        qfr.read_samples(path)
    assert values(qfr.read_samples(path, value="after")) == {1: [3, 4]}
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="cut short"):
        qfr.read_samples(path)


def test_excel_sheets_are_found_by_their_columns(workbook):
    rows = [["Title"], [], ["ID", "GL"], ["007", 1.5], ["007", "2"], [], ["012", 3], ["012", 1200.25]]
    assert values(qfr.read_samples(workbook(notes=[["About"]], data=rows), **LONG)) == VALUES
    path = workbook(before=rows[:5], after=rows)
    with pytest.raises(ValueError, match="'before', 'after'.*sheet="):
        qfr.read_samples(path, **LONG)
    assert values(qfr.read_samples(path, **LONG, sheet="after")) == VALUES


@pytest.mark.parametrize("cell", ["High", "#DIV/0!", True, pd.Timestamp("2020-05-01")])
def test_excel_cells_that_are_not_numbers_are_reported(workbook, cell):
    with pytest.raises(ValueError, match="Row 4 of data.xlsx.*not a number"):
        qfr.read_samples(workbook(data=[["id", "gl"], ["a", 1], [], ["a", cell]]), **LONG)


def test_a_missing_extra_gives_the_install_command(workbook, monkeypatch):
    path = workbook(data=[["id"], [1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match='pip install "openpyxl"'):
        qfr.read_covariates(path, subject="id")


def test_rows_too_many_for_memory_are_refused_unless_they_may_go_to_disk(save, monkeypatch):
    path = save(CLEAN + "012,4\n" * 20_000)
    monkeypatch.setattr(memory, "available_memory", lambda: 2**20)
    with pytest.raises(MemoryError, match="needs.*out_of_core"):
        qfr.read_samples(path, **LONG, out_of_core=False)
    with pytest.warns(qfr.QuantletWarning, match="narrowed"):
        assert qfr.read_samples(path, **LONG, out_of_core=True).sizes.sum() == 20_004


def test_covariates_get_their_types(save):
    text = "id;age;bmi;dose;drug;smoker;site\n"
    text += "NA;61;21,5;1,250;None;TRUE;01\n007;45,0;-;2,500; Statin ;false;02\n"
    covariates = qfr.read_covariates(save(text), subject="id")
    expected = {
        "age": [61, 45],
        "bmi": [21.5, np.nan],
        "dose": [1.25, 2.5],
        "drug": ["None", "Statin"],
        "smoker": [True, False],
        "site": ["01", "02"],
    }
    pd.testing.assert_frame_equal(covariates, pd.DataFrame(expected, pd.Index(["NA", "007"], name="id")))
    assert covariates.attrs == {"source": "data.csv"}


def test_a_word_never_makes_a_numeric_covariate_a_factor(save):
    path = save("People\nid;CRP;sex\n1;0,5;F\n2;<0,2;M\n3;1,5;F\n4;2;M\n5;3;F\n")
    with pytest.warns(qfr.QuantletWarning, match="Row 4 of data.csv holds '<0,2'"):
        covariates = qfr.read_covariates(path, subject="id")
    samples = qfr.Samples.from_arrays({key: [0, key] for key in covariates.index})
    assert build_design("sex", covariates).effects == ["Intercept", "sex[M vs F]"]
    with pytest.raises(ValueError, match=r"'<0,2' \(row 4 of data.csv\).*replace="):
        build_design("crp", align("crp", samples, covariates)[1])
    mapped = qfr.read_covariates(path, subject="id", replace={"<0,2": 0.1})
    assert mapped["CRP"].tolist() == [0.5, 0.1, 1.5, 2, 3]


def test_covariate_replacements_can_be_for_one_column(save):
    path = save("id,age,score,region\n9,9,9.0,NA\n2,-999,2,EU\n")
    replace = {-999: None, "Score": {9: None}, "region": {"NA": "North America"}}
    covariates = qfr.read_covariates(path, subject="id", replace=replace)
    assert covariates.fillna(0).to_numpy().tolist() == [[9, 0, "North America"], [0, 2, "EU"]]
    assert covariates.index.tolist() == [9, 2]
    with pytest.raises(ValueError, match="Did you mean 'score'"):
        qfr.read_covariates(path, subject="id", replace={"scores": {9: None}})


def test_parquet_keeps_its_index_and_the_order_of_levels(tmp_path):
    dose = pd.Categorical(["high", "low"], categories=["low", "high"])
    table = pd.DataFrame({"dose": dose, "ill": [True, False]}, pd.Index(["007", "012"], name="id"))
    table.to_parquet(tmp_path / "data.parquet")
    pd.testing.assert_frame_equal(qfr.read_covariates(tmp_path / "data.parquet", subject="id"), table)


def test_duplicate_ids_are_reported_with_their_rows(save):
    with pytest.raises(ValueError, match="Duplicate ids in data.csv: 7. The first is in rows 2, 4"):
        qfr.read_covariates(save("id,age\n7,30\n8,40\n7.0,50\n"), subject="id")


def test_the_key_column_is_found_from_the_ids_it_holds(save):
    path = save("Study\n\nage;person\n30;7\n40;8\n50;9\n")
    assert read_matching_covariates(path, [7.0, 8.0, 9.0], Account(), keys=["id"]).index.name == "person"
    with pytest.raises(ValueError, match="No column of data.csv holds"):
        read_matching_covariates(path, ["a", "b"], Account(), keys=["id"])
    path = save("rank,person\n2,1\n3,2\n1,3\n")
    with pytest.raises(ValueError, match="Several columns.*'rank', 'person'"):
        read_matching_covariates(path, [1, 2, 3], Account(), keys=["id"])
    assert read_matching_covariates(path, [1, 2, 3], Account(), keys=["Person"])["rank"].tolist() == [
        2,
        3,
        1,
    ]
