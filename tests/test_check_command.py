"""What the command reads, as `quantletqfr check` shows it and as `fit` uses it."""

import re
import shlex
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr
from quantletqfr.cli import main

QUICK = "--basis gaussian --draws 80 --burn 10"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(qfr.Fit, "report", lambda self, path, **options: path.write_text("report"))

    def run(line, code=0):
        found, printed = main(shlex.split(line)), capsys.readouterr()
        assert found == code, printed.err
        return re.sub(" +", " ", printed.out + printed.err)

    return run


def save(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def test_check_tells_what_was_read_and_dropped_and_writes_nothing(run):
    rows = "a;EGV;5,5\na;Alert;20\na;EGV;Low\nb;EGV;7\nb;Scan;8\nb;EGV;NA\nc;EGV;1\nd;EGV;3\nd;EGV;4\n"
    save("readings.csv", f"Export\n\nid;Event Type;gl\n{rows}")
    save("people.csv", "person,age\na,30\nb,\nc,40\ne,50\n")
    line = "check readings.csv --subject id --value gl --replace Low=2.2 --missing drop"
    assert "--where 'Event Type=KIND'" in run(line)
    printed = run(f"{line} --where 'event type=EGV' --where 'event type=Scan' --covariates people.csv")
    for words in [
        "Format text in utf-8, separated by ';'",
        "Header row 3",
        "Subjects 3: 'a', 'b', 'd'",
        "Values 6, with 2 a subject",
        "Range 2.2 to 8",
        "Dropped 1 row: another value of 'event type'",
        "Dropped 1 value: missing",
        "Dropped 1 subject: fewer than 2 values ('c')",
        "Unmatched 1 with measurements but no row here: 'd'",
        "Unmatched 1 with a row here but no measurements: 'e'",
        "'age' numbers from 30 to 50; 1 missing",
    ]:
        assert words in printed
    assert sorted(path.name for path in Path().iterdir()) == ["people.csv", "readings.csv"]


@pytest.mark.parametrize(
    ("name", "text", "flags", "n_values"),
    [
        ("a.csv", "Patient ID,time,age,gl\n" + "a,8:00,30,1\na,8:05,30,2\na,8:10,30,3\n", "--value gl", 3),
        ("a.csv", "id,age,t1,t2\na,30,1,2\nb,40,3,4\n", "--subject id --columns t1 t2", 4),
        ("a.csv", "ann,bo,cy\n1,2,3\n4,5,6\n", "--subjects columns", 6),
        ("each/a.csv", "From,To,N,Sum\n1,2,3,4\n\nLine,Steps\n1,5\n2,9\n", "each --value Steps", 2),
        ("each/a.txt", "1.5\n2\n3\n", "--value 'column 1'", 3),
    ],
)
def test_given_only_a_file_it_suggests_a_line_that_works(run, name, text, flags, n_values):
    save(name, text)
    printed = run(f"check {Path(name).parts[0]}")
    suggestion = re.search("quantletqfr (check .*)", printed)[1]
    assert "Columns" in printed and suggestion.endswith(flags)
    assert f"Values {n_values}," in run(suggestion)


def test_one_wide_file_as_both_inputs(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(5, 1, (24, 12))).add_prefix("t").assign(age=rng.integers(20, 80, 24))
    table.rename_axis("id").to_csv("wide.csv")
    files = "wide.csv --subject id --covariates wide.csv --formula age"
    for command in ("fit", "check"):
        assert re.search("'age'.*also being read as measurements.*--columns", run(f"{command} {files}", 1))
    assert "24 subjects, with 288 values" in run(
        f"fit {files} {QUICK} --columns {' '.join(table.columns[:12])}"
    )


def test_missing_drop_leaves_out_a_subject_with_one_value(run):
    values = np.random.default_rng(0).normal(size=81)
    pd.DataFrame({"id": [0, *np.repeat(range(1, 9), 10)], "v": values}).to_csv("readings.csv", index=False)
    save(
        "people.csv",
        "key,event,arm\n" + "".join(f"{at},start,{'xy'[at % 2]}\n{at},end,\n" for at in range(9)),
    )
    line = f"fit readings.csv --subject id --value v --covariates people.csv --formula arm {QUICK}"
    assert "--min-values 2" in run(line, 1)
    assert "8 subjects, with 80 values" in run(f"{line} --missing drop")
    assert qfr.load("results/fit.qfr").excluded.to_dict() == {0: "fewer than 2 values"}
    assert "vary within" not in run(f"{line} --min-values 5 --covariate-where event=start --force")


def test_images_with_masks_through_a_table_of_paths(run):
    rng, lines = np.random.default_rng(0), ["id,scan,regions,age"]
    Path("study").mkdir()
    regions = np.uint8(np.arange(60).reshape(5, 4, 3) % 3)
    flipped = nibabel.Nifti1Image(regions, np.eye(4)).as_reoriented([[0, 1], [1, 1], [2, -1]])
    flipped.to_filename("study/mask.nii")
    for key in range(6):
        nibabel.Nifti1Image(100 * regions + rng.random(regions.shape), np.eye(4)).to_filename(
            f"study/{key}.nii"
        )
        lines.append(f"{key},{key}.nii,mask.nii,{rng.integers(20, 80)}")
    save("study/scans.csv", "\n".join(lines))
    assert "--subject id --images scan --masks regions" in run("check study/scans.csv")
    files = "study/scans.csv --subject id --images scan --masks regions"
    assert "choose some with --labels." in run(f"check {files}", 1)
    assert re.search(r"Range 200\.\d+ to 200\.9", run(f"check {files} --labels 2"))
    assert "with 120 values" in run(
        f"fit {files} --labels 2 --covariates study/scans.csv --formula age {QUICK}"
    )
    Path("study/3.nii").unlink()
    assert "Row 5 of scans.csv (column 'scan') names no file" in run(f"check {files}", 1)


def test_a_comparison_is_not_taken_for_a_value_to_keep(run):
    with pytest.raises(SystemExit, match="2"):
        run("check a.csv --where age>=18")
