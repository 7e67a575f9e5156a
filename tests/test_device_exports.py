"""Tables as devices and data-capture systems lay them out."""

import gzip
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr
from quantletqfr.design.align import align
from quantletqfr.files import rows, textfile

pytestmark = pytest.mark.filterwarnings("error::quantletqfr.QuantletWarning")

LONG = {"subject": "id", "value": "gl"}
MONITOR = """Index,Timestamp,Event Type,Event Subtype,gl
1,,Device,,
2,,Alert,High,240
3,,Alert,Low,65
4,2031-05-01T08:00:00,EGV,,101
5,2031-05-01T08:05:00,EGV,,96
6,2031-05-01T08:10:00,EGV,,Low
7,2031-05-01T08:15:00,EGV,,130
8,2031-05-01T08:17:00,Calibration,,119
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(text, name="data.csv"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")
    return name


def read(path, **options):
    samples = qfr.read_samples(path, **options)
    return {subject: samples.values(subject).tolist() for subject in samples.subjects}


def warns(pattern):
    return pytest.warns(qfr.QuantletWarning, match=pattern)


@pytest.mark.parametrize("column", ["Event Type", "Ereignis"])
def test_other_kinds_of_row_are_pointed_out_once_and_can_be_left_out(column):
    for name in ("s1", "s2"):
        save(MONITOR.replace("Event Type", column).replace("Event Subtype", "More"), f"people/{name}.csv")
    options = {"value": "gl", "replace": {"Low": 40}}
    with warns(f"several kinds of row.*'{column}': 'EGV' \\(4\\).*where=.*1 other file") as caught:
        assert len(read("people", **options)["s1"]) == 7
    assert len(caught) == 1 and caught[0].filename == __file__
    assert read("people", **options, where={column.lower(): "egv"})["s2"] == [40, 96, 101, 130]


def test_conditions_and_properties_of_subjects_are_not_kinds_of_row():
    table = pd.DataFrame({"id": np.repeat([1, 2], 20), "gl": np.arange(40) % 3, "date": "2031-05-01"})
    table.assign(condition=["easy", "hard"] * 20, genotype=table["id"]).to_csv("data.csv", index=False)
    assert qfr.read_samples("data.csv", **LONG).sizes.tolist() == [20, 20]


def test_where_matches_numbers_truths_and_gaps_and_skips_words_in_other_rows():
    path = save("id;ok;dose;gl\na;TRUE;0,50;1\na;1;0.5;2\na;false;;3\na;0;2;4\na;;2;error\n")
    assert read(path, **LONG, where={"ok": True}) == read(path, **LONG, where={"dose": 0.5}) == {"a": [1, 2]}
    assert read(path, **LONG, where={"ok": False, "dose": [None, 2]}) == {"a": [3, 4]}
    with warns("No row of data.csv has 3 in the column 'dose'"):
        read(path, **LONG, where={"dose": [0.5, 3]})
    for where, message in [({"ok": "yes"}, "holds 'TRUE', '1'|holds '1', '0'"), ({"okay": 1}, "mean 'ok'")]:
        with pytest.raises(ValueError, match=message):
            read(path, **LONG, where=where)
    with pytest.raises(TypeError, match="dict"):
        read(path, **LONG, where="ok == 1")
    assert read(save("id,day,t1,t2\na,1,1,2\na,2,3,4\n"), subject="id", where={"day": 2}) == {"a": [3, 4]}


def test_overlapping_exports_are_pointed_out_even_if_their_rows_are_numbered_apart():
    for name, minutes in [("first", range(4)), ("second", range(2, 7))]:
        lines = [f"{at},a,2031-05-01 08:0{minute},{90 + minute}" for at, minute in enumerate(minutes)]
        save("\n".join(["row,id,when,gl", *lines]), f"exports/{name}.csv")
    with warns("exports has 2 repeated rows among 9"):
        read("exports", **LONG)
    assert read("exports", **LONG, drop_repeats=True) == {"a": list(range(90, 97))}


def test_ties_are_never_dropped_as_repeats():
    path = save("id,trial,clock,gl\na,1,8:00,5\na,2,8:00,5\na,2,8:00,5\nb,2,8:00,5\nb,2,8:00,6\n")
    assert read(path, **LONG, where={"trial": [1, 2]}, drop_repeats=True) == {"a": [5, 5], "b": [5, 6]}
    with pytest.raises(ValueError, match="needs another column"):
        read(save("id,gl\na,1\na,1\na,2\n"), **LONG, drop_repeats=True)


def test_repeats_are_still_seen_past_the_rows_that_are_all_watched(monkeypatch):
    monkeypatch.setattr(rows, "WATCHED_CELLS", 100)
    for name, key in [("1", "a"), ("2", "b"), ("3", "a")]:
        save("id,time,gl\n" + "".join(f"{key},{at},{at}\n" for at in range(40)), f"exports/{name}.csv")
    with warns("40 repeated rows"):
        read("exports", **LONG)


def test_a_covariate_is_never_also_a_measurement():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(5, 1, (24, 12))).add_prefix("t").assign(Age=rng.integers(20, 80, 24))
    table.rename_axis("id").to_csv("wide.csv")
    people = qfr.read_covariates("wide.csv", subject="id")
    for samples in (qfr.read_samples("wide.csv", subject="id"), qfr.Samples.from_wide(table)):
        with pytest.raises(ValueError, match="'age', which is also being read as measurements.*columns="):
            qfr.fit("age", samples.select(range(20)), people)
    with warns("'Age'.* also being read as measurements"):
        align("x", samples, people[["Age"]].assign(x=range(24)))
    samples = qfr.read_samples("wide.csv", subject="id", columns=table.columns[:12])
    assert align("age", samples, people)[0].sizes.sum() == 288


@pytest.mark.parametrize(
    ("text", "row"),
    [("id,gl,note\na,5,6,\na,7,9,\n", 2), ("id,gl,note\na,950,\na,1,250,\na,12,400,\n", 3)],
)
def test_an_unquoted_comma_is_refused_although_the_extra_cell_is_empty(text, row):
    with pytest.raises(ValueError, match=f"Row {row} of data.csv has more than the 3 cells"):
        read(save(text), **LONG)


def test_closing_separators_are_told_from_unquoted_commas():
    with pytest.raises(ValueError, match="Row 3 .*more than the 4 cells"):
        qfr.read_covariates(save("id,bmi,age,note\na,24,61,\nb,27,5,58,\n"), subject="id")
    assert read(save("id,gl,note\na,5,6,\na,7,9,\n"), **LONG, decimal=".") == {"a": [5, 7]}
    assert read(save("id,gl\na,5,\na,7,\n"), **LONG) == {"a": [5, 7]}
    with warns("Row 2 .*every row just ends in a comma"):
        assert read(save("id,gl\n1,5,\n1,7,\n"), **LONG) == {1: [5, 7]}
    with warns("more cells than the header: 3"):
        qfr.read_covariates(save("id,town,note\na,Bern,\nb,Albany, NY,\n"), subject="id")


def test_closing_summaries_are_left_out_but_not_a_patient_called_max():
    save(" ,Label,Area\n1,,100\n2,,120\n3,,140\n4,Mean,120\n5,SD,20\n6,Min,100\n7,Max,140\n", "images/s1.csv")
    with warns("'Mean', 'SD', 'Min', 'Max' in rows 5, 6, 7, 8"):
        assert read("images", value="Area") == {"s1": [100, 120, 140]}
    assert list(read(save("id,t1,t2\nAnn,1,2\nMax,3,4\n"), subject="id")) == ["Ann", "Max"]
    assert len(qfr.read_covariates(save("id,country\n1,DE\n2,SE\n3,SD\n"), subject="id")) == 3
    assert len(qfr.read_covariates(save("id,health\n1,good\n2,average\n"), subject="id")) == 2
    assert read(save("id,of,gl\na,min,1\na,max,2\nb,min,3\nb,max,4\n"), **LONG) == {"a": [1, 2], "b": [3, 4]}


@pytest.mark.parametrize("word", ["Low", "High", "<2.2", "it's"])
def test_the_advice_for_a_word_offers_no_value_to_paste(word):
    with pytest.raises(ValueError) as caught:
        read(save(f"id,gl\na,5.1\na,{word}\na,6.0\n"), **LONG)
    assert re.findall(r"replace=\{(.*?)\}", str(caught.value)) == [f"{word!r}: NUMBER"]
    with warns(re.escape(f"replace={{{word!r}: NUMBER}}")):
        qfr.read_covariates(save(f"id,gl\na,5.1\nb,{word}\nc,6.0\n"), subject="id")


def test_a_header_is_found_below_other_tables_at_its_own_row_in_each_file():
    for name, n_rows in [("s1", 110), ("s2", 150), ("s3", 2000)]:
        above = '"Interval","Start","End","Length","Score"\n' + '"REST","0","1","1","9"\n' * n_rows
        body = "".join(f'"{at}","08:0{at}","{cell}",\n' for at, cell in enumerate([0, 35, "NaN", 210]))
        save(f'{above}\n"Line","Time","Activity",\n{body}', f"watches/{name}.csv")
    assert list(read("watches", value="Activity").values()) == [[0, 35, 210]] * 3
    with pytest.raises(ValueError, match="skip_rows=.*first 10,000 rows"):
        read(save("note\n" * 10_001 + "id,gl\na,1\na,2\n"), **LONG)
    assert read("data.csv", **LONG, skip_rows=10_001) == {"a": [1, 2]}


@pytest.mark.parametrize("title", ["---;{}", "---;{};", "---;;{}"])
def test_a_repeated_header_is_skipped_with_its_title(title):
    lines = [title.format("Pump"), "Index;Time;Sensor", "0;08:00;", title.format("CGM"), "Index;Time;Sensor"]
    save("\n".join([*lines, "1;08:05;110", "2;08:10;118"]), "sections/s1.csv")
    with warns("header of s1.csv is repeated in row 5"):
        samples = qfr.read_samples("sections", value="Sensor")
    assert (samples.values("s1").tolist(), samples.n_missing.item()) == ([110, 118], 1)


def test_a_row_of_units_is_left_out_and_dates_are_not_numbers():
    with warns("Row 2 of data.csv is left out as units"):
        people = qfr.read_covariates(
            save("id,age,gl,seen\n,(years),mg/dL,-\na,61,90,13.05.2031\n"), subject="id"
        )
    assert people.to_numpy().tolist() == [[61, 90, "13.05.2031"]]


def test_columns_are_chosen_by_position():
    save("--- Logger ---,,\nEpoch 00:01:00,,\n---------,,\n12,3,0\n0,0,0\n40,9,2\n", "counts/s1.csv")
    with pytest.raises(ValueError, match="value=.*'column 2'"):
        read("counts", skip_rows=3)
    for options in ({}, {"skip_rows": 3}, {"skip_rows": 3, "header": False}):
        assert read("counts", value="column 1", **options) == {"s1": [0, 12, 40]}
    path = save("Image,Cells,Nuclei\nNumber,Area,Area\n1,700,210\n1,650,190\n2,810,260\n2,590,170\n")
    with pytest.raises(ValueError, match="2 columns named 'area'.*'column 2', 'column 3'"):
        read(path, subject="Number", value="area")
    assert read(path, subject="Number", value="column 2") == {1: [650, 700], 2: [590, 810]}


def test_a_first_row_is_not_silently_taken_for_a_header():
    options = {"subject": "column 1", "value": "column 2", "replace": {"High": 9}}
    with warns("Row 1 .* taken to be the header.*header=False"):
        assert read(save("a,High\na,1\na,2\n"), **options) == {"a": [1, 2]}
    assert read("data.csv", **options, header=False) == {"a": [1, 2, 9]}
    assert read(save("a,1,2,3\nb,4,5\n"), subject="column 1", header=False) == {"a": [1, 2, 3], "b": [4, 5]}


def test_a_folder_for_each_subject():
    expected = {"p01": [4, 5, 6], "p02": [7, 8, 9]}
    for key, own in expected.items():
        save("\n".join(map(str, ["gl", *own])), f"study/{key}/glucose.csv")
    assert read("study", value="gl") == read("study/*/glucose.csv", value="gl") == expected
    for key in expected:
        save("gl\n1\n2\n", f"study/{key}/cgm_{key}.csv")
    assert list(read("study/*/cgm_*.csv", value="gl")) == ["cgm_p01", "cgm_p02"]
    assert list(read("study/*/cgm_*.csv", value="gl", subjects="folders")) == ["p01", "p02"]
    with pytest.raises(ValueError, match='several files.*subjects="folders"'):
        read("study", value="gl")
    assert read("study", value="gl", subjects="folders")["p02"] == [1, 2, 7, 8, 9]


@pytest.mark.parametrize("separator", " \t,")
def test_write_table_from_r(separator):
    path = save('"id" "age"\n"1" "a" 31\n"2" "b" 47\n"3" "c" 58\n'.replace(" ", separator))
    assert qfr.read_covariates(path, subject="id").to_dict() == {"age": {"a": 31, "b": 47, "c": 58}}
    path = save('"t1" "t2"\n"a" 1 2\n"b" 3 4\n'.replace(" ", separator))
    assert read(path, subject="column 1") == {"a": [1, 2], "b": [3, 4]}
    assert read(path, subjects="columns") == {"t1": [1, 3], "t2": [2, 4]}


def test_unquoted_row_names_are_announced_and_never_assumed_after_commas():
    with warns("row name"):
        assert read(save("id\tgl\n1\ta\t5\n2\ta\t6\n"), **LONG) == {"a": [5, 6]}
    with pytest.raises(ValueError, match="Row 2 .*more than the 2 cells"):
        qfr.read_covariates(save("id,bmi\n1,24,5\n2,27,5\n"), subject="id")


def test_small_subjects_are_left_out_on_request_and_listed():
    path = save("id,gl\na,5\nb,NA\nc,1\nc,2\nd,3\nd,4\n")
    with pytest.raises(ValueError, match="min_values=2"):
        read(path, **LONG)
    with warns("Left out 2 subjects of data.csv with fewer than 2 values: 'a', 'b'"):
        samples = qfr.read_samples(path, **LONG, min_values=2)
    _, _, excluded = align("x", samples, pd.DataFrame({"x": [1, 2, 3]}, index=list("acd")))
    assert excluded.to_dict() == samples.excluded.to_dict() == dict.fromkeys("ab", "fewer than 2 values")
    with warns("Left out 1 subject"):
        assert qfr.Samples.from_arrays([[1, 2], [3, 4, 5]], min_values=3).values(1).tolist() == [3, 4, 5]
    for least, message in [(3, "No subject .* has 3 values"), (1, "at least 2")]:
        with pytest.raises(ValueError, match=message):
            read(path, **LONG, min_values=least)


def test_covariates_given_on_one_of_a_subjects_rows():
    path = save("id,event,age,sex\n1,baseline,61,F\n1,visit,,F\n2,visit,,\n2,baseline,47,M\n")
    with warns("vary within a subject: 'event'"):
        merged = qfr.read_covariates(path, subject="id")
    assert merged.to_dict() == {"age": {1: 61, 2: 47}, "sex": {1: "F", 2: "M"}}
    chosen = qfr.read_covariates(path, subject="id", where={"event": "baseline"})
    pd.testing.assert_frame_equal(chosen[["age", "sex"]], merged)
    with pytest.raises(ValueError, match="Duplicate ids.*rows 2, 5"):
        qfr.read_covariates(save("id,age,sex\n1,61,F\n2,47,M\n3,50,F\n1,62,F\n"), subject="id")


def test_a_very_wide_table_with_and_without_columns():
    matrix = np.random.default_rng(0).integers(0, 900, (3, 20_160))
    table = pd.DataFrame(matrix).add_prefix("M")
    table.rename_axis("id").to_csv("wide.csv")
    for columns in (None, table.columns.str.lower()[::-1]):
        assert list(read("wide.csv", subject="id", columns=columns).values()) == np.sort(matrix).tolist()


def test_a_row_of_too_many_cells_is_refused_at_the_limit():
    with pytest.raises(ValueError, match="Row 2 .*limit of 1,048,576 cells"):
        read(save("id,gl\n" + "1," * 2**21), **LONG)


@pytest.mark.parametrize("start", [b"", b"id,gl\na,1\na,"])
def test_an_endless_line_is_refused_at_the_limit(start):
    endless = gzip.compress(start) + 256 * gzip.compress(b"1" * textfile.LONGEST_LINE)  # 4 GB
    Path("data.gz").write_bytes(endless)
    with pytest.raises(ValueError, match="limit of 16,777,216 characters"):
        read("data.gz", **LONG)
