"""Files that would give a wrong answer if they were taken at their word, from Python and from the command."""

import re
import warnings
import zipfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr
from quantletqfr.cli import main

pytestmark = pytest.mark.filterwarnings("error::quantletqfr.QuantletWarning")

LONG = {"subject": "id", "value": "v"}
ODDITIES = Path(__file__).parent / "fixtures/oddities.RData"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(text, name="data.csv"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text.replace(" | ", "\n") + "\n", encoding="utf-8")
    return name


def read(path, **options):
    samples = qfr.read_samples(path, **options)
    return {subject: samples.values(subject).tolist() for subject in samples.subjects}


def flags(options):
    words = []
    for name, value in options.items():
        words.append(f"--{name.replace('_', '-')}")
        if value is not True:
            words += value if isinstance(value, list) else [value]
    return words


@pytest.fixture
def doubted(capsys):
    """Read a file that gets a warning, and check that the command gives it too."""

    def check(pattern, path, **options):
        with warnings.catch_warnings(action="always"):
            assert main(["check", str(path), *flags(options)]) == 0
        assert re.search(f"warning: .*{pattern}", capsys.readouterr().err)
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = read(path, **options)
        assert any(re.search(pattern, str(each.message)) for each in caught)
        return found

    return check


@pytest.fixture
def refused(capsys):
    def check(pattern, path, **options):
        with pytest.raises(ValueError, match=pattern):
            read(path, **options)
        assert main(["check", str(path), *flags(options)]) == 1
        assert re.search(f"error: .*{pattern}", capsys.readouterr().err)

    return check


def test_several_rows_of_a_wide_table_can_be_pooled(refused, capsys):
    path = save("id,day,sex,m1,m2 | a,1,f,0,12 | b,1,m,50,61 | a,2,f,4, | b,2,m,42,0")
    options = {"subject": "id", "columns": ["m1", "m2"]}
    refused("Duplicate ids.*pool.rows", path, **options)
    assert read(path, **options, pool_rows=True) == {"a": [0, 4, 12], "b": [0, 42, 50, 61]}
    samples = qfr.read_samples(path, **options, pool_rows=True, covariates=["sex"])
    assert samples.covariates["sex"].tolist() == ["f", "m"] and samples.n_missing.tolist() == [1, 0]
    assert main(["check", path, *flags(options), "--pool-rows"]) == 0
    assert "7, with 3 to 4 a subject" in capsys.readouterr().out
    refused("pool.rows.* cannot be used", path, subject="id", value="m1", pool_rows=True)


@pytest.mark.parametrize("row", ["N/A,YYYY-MM-DD,kt", ",TS,Deg C"])
def test_a_row_of_units_among_other_words(row, doubted):
    path = save(f"id,time,v | {row} | a,1,30 | a,2,40")
    assert doubted("left out as units", path, **LONG) == {"a": [30, 40]}


@pytest.mark.parametrize("row", ["ann,mg/dL,High", ",m,", "7,kg,Low"])
def test_a_row_of_data_is_not_taken_for_units(row):
    path = save(f"id,note,v | {row} | b,x,1 | b,x,2")
    assert read(path, **LONG, replace={"High": 9, "Low": 0}, where={"id": "b"}) == {"b": [1, 2]}


def test_units_that_differ_between_subjects_or_files(doubted):
    path = save("id,unit,v | a,kg,70 | a,kg,71 | b,kg,80 | b,kg,81 | c,lb,150 | c,lb,151")
    doubted("'unit'.*'kg' for most subjects, but 'lb' for 1 subject: 'c'", path, **LONG)
    assert read(save("id,unit,v | a,ICU,1 | a,ICU,2 | b,ward,3 | b,ward,4"), **LONG)
    save("time,v | hh:mm,mg/dL | 10:00,100 | 10:05,120", "each/a.csv")
    save("time,v | hh:mm,mmol/L | 10:00,5.5 | 10:05,6.5", "each/b.csv")
    doubted("units of 'v' differ between the files: 'mg/dL' in a.csv, 'mmol/L' in b.csv", "each", value="v")


def test_columns_that_label_or_sum_up_a_wide_table(doubted):
    path = save("Unnamed: 0,id,t1,t2,Mean,SD | 0,a,1,3,2,1.4 | 1,b,5,7,6,1.4")
    assert doubted("'Unnamed: 0', 'Mean', 'SD'", path, subject="id") == {"a": [1, 3], "b": [5, 7]}
    assert read(path, subject="id", columns=["t1", "Mean"]) == {"a": [1, 2], "b": [5, 6]}
    assert read(save("id,first,second | a,1,2"), subject="id") == {"a": [1, 2]}
    path = save("Time (s),Max,SE | 0,5,6 | 5,7,8")
    assert doubted(r"'Time \(s\)'\.", path, subjects="columns") == {"Max": [5, 7], "SE": [6, 8]}


def test_subtotals_are_known_by_their_arithmetic(refused):
    path = save("id,trial,v | a,1,4 | a,2,5 | a,Total,9 | b,1,6 | b,2,7 | b,Total,13")
    refused("2 rows with 'Total'", path, **LONG)
    assert read(path, **LONG, where={"trial": [1, 2]}) == {"a": [4, 5], "b": [6, 7]}
    assert (
        len(
            read(
                save("id,mood,v | a,poor,4 | a,average,9 | a,good,5 | a,good,6 | b,average,1 | b,good,3"),
                **LONG,
            )["a"]
        )
        == 4
    )


@pytest.mark.parametrize("column", ["element", "test"])
def test_several_quantities_in_one_column(column, doubted):
    rows = [f"a,{kind},{level + day}" for day in range(5) for kind, level in [("Na", 136), ("K", 2)]]
    doubted(
        f"several kinds of row, by the column '{column}'", save(" | ".join([f"id,{column},v", *rows])), **LONG
    )


@pytest.mark.parametrize("column", ["habitat", "habitat_type", "test"])
def test_an_honest_condition_is_no_kind_of_row(column):
    kinds = np.tile(["wood", "pond"], 20)
    table = {"id": np.repeat([1, 2], 20), column: kinds, "depth": np.where(kinds == "pond", "2", "")}
    pd.DataFrame(table).assign(v=np.random.default_rng(0).normal(size=40)).to_csv("data.csv", index=False)
    assert len(read("data.csv", **LONG)[1]) == 20


def test_rows_that_a_quotation_swallows(doubted):
    path = save('id\tword\tv | a\t"The\t400 | a\told\t410 | a\tman"\t420 | a\tsaid\t430', "data.tsv")
    doubted("a quoted cell holds lines that look like whole rows", path, **LONG)
    assert read(save('id,note,v | a,"slow,\ntired",1 | a,,2'), **LONG) == {"a": [1, 2]}


def test_words_for_missing_as_keys(refused):
    refused("Row 4 of data.csv has no id", save("id,v | 1,10 | 1,12 | #N/A,30 | #N/A,44"), **LONG)
    path = save("id,size,v | a,NA,NA | a,2,5 | a,2,6 | b,NA,NA | b,2,7 | b,2,8")
    assert read(path, subject=["id", "size"], value="v") == {("a", 2): [5, 6], ("b", 2): [7, 8]}
    assert read(save("id,v | NA,1 | NA,2 | EU,3 | EU,4"), **LONG) == {"EU": [3, 4], "NA": [1, 2]}


@pytest.mark.parametrize(
    ("cells", "kind"), [(("[0.51]", "[0.62]"), "lists"), (("7:30", "6:10"), "durations")]
)
def test_a_whole_column_in_another_notation(cells, kind, refused):
    refused(f"the column holds {kind}", save("id,v | a,{} | a,{}".format(*cells)), **LONG)


def test_a_position_that_has_different_names(doubted):
    save("id,rt,correct | a,0.5,1 | a,0.6,0", "trials/a.csv")
    save("id,correct,rt | b,1,0.7 | b,0,0.8", "trials/b.csv")
    doubted(
        "column 2 differ between the files: 'rt' in a.csv, 'correct' in b.csv",
        "trials",
        subject="id",
        value="column 2",
    )


def workbook(rows, merged=(), name="book.xlsx"):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(name)
    return name


def test_a_merged_label_spans_its_rows_but_a_merged_measurement_counts_once():
    rows = [
        ["id", "phase", "v"],
        ["a", "rest", 1],
        [None, None, 2],
        [None, "run", 3],
        ["b", "rest", 4],
        [None] * 3,
        [None, None, 5],
    ]
    path = workbook(rows, ["A2:A4", "A5:A7", "B2:B3", "B5:B7"])
    assert read(path, **LONG, where={"phase": "rest"}) == {"a": [1, 2], "b": [4, 5]}
    path = workbook([["id", "v"], ["a", 1], ["a"], ["a", 2]], ["B2:B3"])
    assert read(path, **LONG) == {"a": [1, 2]}
    path = workbook([["id", "cage"], ["a", "north"], ["b"], ["c"]], ["B2:B3"])
    assert qfr.read_covariates(path, subject="id")["cage"].fillna("").tolist() == ["north", "north", ""]


def test_merged_cells_and_uncalculated_formulas_in_the_old_format():
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet = book.add_sheet("one")
    for at, name in enumerate(["id", "v", "x"]):
        sheet.write(0, at, name)
    sheet.write_merge(1, 2, 0, 0, "a")
    sheet.write(1, 1, 5)
    sheet.write(2, 1, 6)
    sheet.write(1, 2, xlwt.Formula("7*18"))
    book.save("book.xls")
    assert read("book.xls", **LONG) == {"a": [5, 6]}
    with pytest.raises(ValueError, match="Row 2 .* formula with no saved result"):
        qfr.read_covariates("book.xls", subject="id")


def test_a_zero_that_only_holds_a_formulas_place(refused):
    def resaved(name, flag):
        with zipfile.ZipFile(original) as old, zipfile.ZipFile(name, "w") as new:
            for member in old.namelist():
                text = re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", old.read(member))
                new.writestr(member, text.replace(b'fullCalcOnLoad="1"', flag))
        return name

    original = workbook([["id", "v"], ["a", 90], ["a", "=7*0"]])
    refused("Row 3 .* formula with no saved result", resaved("new.xlsx", b'fullCalcOnLoad="1"'), **LONG)
    assert read(resaved("calculated.xlsx", b""), **LONG) == {"a": [0, 90]}


@pytest.fixture
def pyreadstat():
    return pytest.importorskip("pyreadstat")


def test_durations_as_weights(pyreadstat):
    table = pd.DataFrame({"id": "a", "v": [1.0, 2, 3, 4], "w": [60.0, 120, 600, 100_000]})
    table = pd.concat([table.iloc[:3]] * 4 + [table.assign(id="b")] * 4)
    table.to_csv("seconds.csv", index=False)
    expected = read("seconds.csv", **LONG, weight="w")
    rows = [["id", "v", "w"], *([key, v, timedelta(seconds=w)] for key, v, w in table.to_numpy())]
    assert read(workbook(rows), **LONG, weight="w") == expected
    for name, part in [("both.sav", table), ("short.sav", table[table["id"] == "a"])]:
        pyreadstat.write_sav(part, name, variable_format={"w": "TIME8"})
        assert read(name, **LONG, weight="w")["a"] == expected["a"]


def test_a_labelled_code_for_no_answer(pyreadstat, doubted):
    def survey(ratings, labels):
        table = pd.DataFrame({"id": "a", "v": ratings})
        pyreadstat.write_sav(table, "survey.sav", variable_value_labels={"v": labels})
        return "survey.sav"

    scale = {1: "poor", 2: "fair", 3: "good"}
    for word in ("refused", "verweigert"):
        doubted(f"9 = {word}", survey([1, 2, 3, 9], scale | {9: word}), **LONG)
    assert read("survey.sav", **LONG, replace={9: None}) == {"a": [1, 2, 3]}
    assert read(survey([1, 7, 9], {code: f"level {code}" for code in range(1, 10)}), **LONG)


def test_labels_must_agree_between_files(pyreadstat, refused):
    def site(name, first, labels):
        table = pd.DataFrame(
            {"id": np.repeat([first, first + 1], 2), "arm": np.repeat(list(labels), 2), "v": [1, 2] * 2}
        )
        pyreadstat.write_sav(table, f"sites/{name}.sav", variable_value_labels={"arm": labels})

    Path("sites").mkdir()
    site("a", 1, {1: "placebo", 2: "drug"})
    site("b", 3, {2: "drug", 3: "diet"})
    samples = qfr.read_samples("sites", **LONG, covariates=["arm"])
    assert samples.covariates["arm"].tolist() == ["placebo", "drug", "drug", "diet"]
    site("b", 3, {1: "drug", 2: "placebo"})
    refused("1 means 'placebo' in a.sav but 'drug' in b.sav", "sites", subject=["id", "arm"], value="v")


@pytest.mark.parametrize("name", ["times.sav", "times.xpt"])
def test_a_time_past_a_day_keeps_its_days(name, pyreadstat):
    table = pd.DataFrame({"id": np.repeat([0.0, 86400, 172800], 2), "v": np.arange(6.0)})
    write = pyreadstat.write_sav if name.endswith("sav") else pyreadstat.write_xport
    write(table, name, variable_format={"id": "TIME8"})
    assert list(read(name, **LONG).values()) == [[0, 1], [2, 3], [4, 5]]


def test_a_transport_file_with_two_tables(pyreadstat, refused):
    pyreadstat.write_xport(pd.DataFrame({"id": [1.0, 1], "v": [5.0, 6]}), "one.xpt", file_format_version=5)
    content = Path("one.xpt").read_bytes()
    Path("two.xpt").write_bytes(content + content[240:])  # after the library's three records
    assert read("one.xpt", **LONG) == {1: [5, 6]}
    refused("holds 2 tables", "two.xpt", **LONG)


def test_parquet_keeps_a_factor_of_numbers():
    pytest.importorskip("pyarrow")
    pd.DataFrame({"id": range(4), "site": pd.Categorical([30, 10, None, 20]), "n": 1}).to_parquet(
        "people.parquet"
    )
    people = qfr.read_covariates("people.parquet", subject="id")
    assert people["site"].cat.categories.tolist() == [10, 20, 30] and people["n"].dtype == np.int64


def test_parquet_folders_with_strays_or_a_log(doubted, refused):
    pytest.importorskip("pyarrow")
    table = pd.DataFrame({"id": "a", "site": "x", "v": [1, 2]})
    table.to_parquet("parts", partition_cols=["site"])
    table.to_parquet("parts/late.parquet")
    doubted("outside its column=value folders: 'late.parquet'", "parts", **LONG)
    Path("parts/_delta_log").mkdir()
    for path in ("parts", "parts/*.parquet"):
        refused("is a Delta table", path, **LONG)


@pytest.fixture
def rdata():
    return pytest.importorskip("rdata")


def test_ordinary_columns_of_r(rdata):
    odd = qfr.read_covariates(ODDITIES, subject="id", sheet="odd")
    assert np.allclose(odd["scaled"], (np.array([1, 2, 3, 6]) - 3) / np.std([1, 2, 3, 6], ddof=1))
    found = {name: [None if pd.isna(cell) else str(cell) for cell in odd[name]] for name in odd}
    assert found["until"][1:3] == ["9999-12-31 00:00:00", None]
    assert found["parts"] == ["2020-01-01 08:30:00", "2020-03-02 00:00:00", None, "1960-12-31 00:00:00"]
    assert found["with_na"] == ["a", None, "b", "a"] and found["named"] == ["u", "v", None, "u"]
    assert found["smoker"] == ["no", "yes", None, "yes"]


def test_tables_of_r(rdata, refused):
    assert read(ODDITIES, subject="id", value="steps") == {1: [10, 12], 2: [16, 18]}
    assert list(read(ODDITIES, subject="hour", value="v").values()) == [[1, 2], [30, 40]]
    refused("2 columns named 'gl'", ODDITIES, subject="id", value="gl")
    assert read(ODDITIES, subject="id", value="column 3", sheet="twice") == {1: [90, 108], 2: [126, 144]}
    refused("Row 5 .* has no id", ODDITIES, **LONG)
