"""The command, from files to a folder of results."""

import ast
import os
import re
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr
from quantletqfr.cli import main
from quantletqfr.cli.commands import RESULTS
from quantletqfr.cli.messages import in_flags
from quantletqfr.cli.options import flags_by_setting
from quantletqfr.errors import Message, Setting

FILES = ["fit", "readings.csv", "--covariates", "people.csv", "--subject", "id", "--value", "gl"]
QUICK = ["--formula", "age", "--basis", "gaussian", "--draws", "80", "--burn", "10"]


@pytest.fixture
def no_report(monkeypatch):
    """Skip the drawing, which takes most of a small run's time."""
    monkeypatch.setattr(qfr.Fit, "report", lambda self, path, **options: path.write_text("report"))


@pytest.fixture
def folder(tmp_path, monkeypatch, no_report):
    rng, ids = np.random.default_rng(0), [f"p{i:02d}" for i in range(12)]
    monkeypatch.chdir(tmp_path)
    readings = pd.DataFrame({"id": np.repeat(ids, 40), "gl": rng.gamma(9, 10, 480).round(1)})
    readings.to_csv("readings.csv", index=False)
    people = pd.DataFrame({"person": ids, "age": rng.integers(20, 70, 12), "ward": np.arange(12) // 2})
    people.to_csv("people.csv", index=False)
    return tmp_path


def append(name, line):
    Path(name).write_text(Path(name).read_text() + line + "\n")


def test_options_reach_the_model_and_results_equal_the_librarys(folder, capsys):
    append("readings.csv", "p00,High\np01,-999")
    model = {"prior": "flat", "covariance": "full", "errors": "student", "groups": "ward", "chains": 2}
    flags = [word for name, value in model.items() for word in (f"--{name}", str(value))]
    assert main([*FILES, *QUICK, *flags, "--seed", "3", "--replace", "High=400", "--replace=-999=NA"]) == 0
    printed = capsys.readouterr()
    assert "Using the column 'person' of people.csv" in printed.err and "gbpv" in printed.out
    assert "warning: The chains have not settled" in printed.err and ".py" not in printed.err
    assert sorted(path.name for path in Path("results").iterdir()) == sorted(RESULTS)
    samples = qfr.read_samples("readings.csv", subject="id", value="gl", replace={"High": 400, -999: None})
    people = qfr.read_covariates("people.csv", subject="person")
    with pytest.warns(qfr.QuantletWarning):
        fit = qfr.fit("age", samples, people, basis="gaussian", draws=80, burn=10, random_state=3, **model)
    assert qfr.load("results/fit.qfr").summary().equals(fit.summary())


def test_only_force_replaces_and_other_files_stay(folder, capsys, monkeypatch):
    Path("results").mkdir()
    for name in ("summary.csv", "notes.txt"):
        Path("results", name).write_text("mine")
    with monkeypatch.context() as patch:
        patch.setattr(
            "quantletqfr.cli.commands.samples_of", lambda *arguments, **options: pytest.fail("work began")
        )
        assert main([*FILES, *QUICK]) == 1
    assert "--force" in capsys.readouterr().err and Path("results/summary.csv").read_text() == "mine"
    assert main([*FILES, *QUICK, "--force", "--quiet"]) == 0
    assert capsys.readouterr().out == "" and Path("results/notes.txt").read_text() == "mine"
    assert Path("results/summary.csv").read_bytes() != b"mine"


def test_an_input_is_never_replaced(folder, capsys):
    Path("people.csv").rename("summary.csv")
    assert main([*FILES, *QUICK, "--covariates", "summary.csv", "--out", ".", "--force"]) == 1
    assert "the input 'summary.csv'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "lines", "words"),
    [
        (["--value", "glucose"], {}, "--value 'glucose' is not a column of readings.csv"),
        (["--value", "id"], {}, "--subject and --value name the same column"),
        (["--formula", "aeg"], {}, "Did you mean 'age'?"),
        (["--formula", "age + (1 | ward)", "--groups", "age"], {}, "Leave out --groups"),
        (["--covariates", "absent.csv"], {}, "no file 'absent.csv'"),
        (["--covariate-subject", "key"], {}, "--covariate-subject 'key' is not a column"),
        (["--covariate-sheet", "A"], {}, "Leave out --covariate-sheet."),
        (["--separator", "ab"], {}, "--separator must be one character"),
        (["--draws", "3"], {}, "--draws must be a whole number"),
        (["--draws", str(10**12)], {}, "of memory"),
        (["--alpha", "0.001"], {}, "too few for --alpha 0.001. Fit again with --draws 20000"),
        (["--alpha", "5"], {}, "--alpha must lie between"),
        (["--seed", "-1"], {}, "--seed must be"),
        (["--basis", "splines"], {}, "'splines' is not quantlets"),
        (["--basis", "people.csv"], {}, "not a quantletqfr file"),
        (["--min-count", "3"], {}, "--min-count and --concordance size new quantlets"),
        (["--basis", "pointwise", "--errors", "student"], {}, "--covariance full or --errors student"),
        (["--out", "people.csv"], {}, "is a file"),
        (["--out", "people.csv/results"], {}, "'people.csv/results' cannot be written"),
        (
            [],
            {"readings.csv": "p00,High"},
            "--replace High=NUMBER. Put NA for NUMBER only if nothing was measured",
        ),
        ([], {"readings.csv": "p00,inf"}, "--replace inf=NA --replace=-inf=NA"),
        ([], {"people.csv": "p99,30,1"}, "'p99'. Add them, or pass --missing drop."),
        (
            [],
            {"people.csv": "p99,old,1", "readings.csv": "p99,1\np99,2\np99,4"},
            "--covariate-replace old=NUMBER, or with NA for NUMBER",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gets_one_message_in_flags_and_leaves_nothing(folder, capsys, flags, lines, words):
    for name, line in lines.items():
        append(name, line)
    assert main([*FILES, *QUICK, *flags]) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("error: ") and words in last and "may be a bug" not in last
    assert sorted(path.name for path in folder.iterdir()) == ["people.csv", "readings.csv"]


def test_the_advice_for_a_bad_value_works(folder, capsys):
    append("readings.csv", "p00,inf")
    assert main([*FILES, *QUICK, "--replace", "inf=NA", "--replace=-inf=NA"]) == 0
    assert "Dropped 1 missing value" in capsys.readouterr().out


def test_unmatched_ids_point_to_the_flag(folder, capsys):
    Path("people.csv").write_text("key,age\nx,1\ny,2\n")
    assert main([*FILES, *QUICK]) == 1
    assert "--covariate-subject" in capsys.readouterr().err


def test_rewording_spares_the_users_text():
    text = "The subjects' level groups=2 isn't \"burn=1\" in bs(x, df=3). Leave out "
    assert in_flags(Message(text, Setting("groups"), ".")) == text + "--groups."


def test_no_text_names_an_option_outside_the_parts_of_a_message():
    names = "|".join(set(flags_by_setting()) - {"covariates", "name"})
    found = []
    for path in Path(qfr.__file__).parent.rglob("*.py"):
        if path.parent.name in ("data", "files", "design", "disk", "cli"):
            found += [text for text in plain_texts(path) if re.search(rf"(?<![\w-])({names})=", text)]
    assert found == []


def plain_texts(path):
    """Yield a module's strings, apart from docstrings and Python's side of a `Terms`."""
    nodes = [ast.parse(path.read_text(encoding="utf-8"))]
    while nodes:
        node = nodes.pop()
        is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        if is_docstring or (isinstance(node, ast.Call) and ast.unparse(node.func) == "Terms"):
            continue
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value
        nodes.extend(ast.iter_child_nodes(node))


def test_bad_usage_exits_with_2(capsys):
    for arguments in ([], ["fit", "a.csv"], [*FILES, *QUICK, "--replace", "High"]):
        with pytest.raises(SystemExit, match="2"):
            main(arguments)
    assert "OLD=NEW" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_leaves_no_traceback_and_no_files(folder):
    command = [
        sys.executable,
        "-m",
        "quantletqfr",
        *FILES,
        *QUICK,
        "--burn",
        "1000000",
        "--covariance",
        "diagonal",
    ]
    environment = os.environ | {"PYTHONPATH": str(Path(qfr.__file__).parents[1]), "PYTHONIOENCODING": "ascii"}

    def listen():  # a test run in the background hands down an ignored SIGINT
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, env=environment, preexec_fn=listen
    ) as process:
        try:
            assert any("fitting the model" in line for line in process.stderr)
            process.send_signal(signal.SIGINT)
            assert process.wait(120) == 130 and process.stderr.read() == "Interrupted.\n"
        finally:
            process.kill()
    assert not Path("results").exists()


def test_the_demo_prints_the_table_and_saves_figures(tmp_path, capsys, monkeypatch, no_report):
    monkeypatch.setattr(
        qfr, "fit", partial(qfr.fit, basis="pca", draws=200)
    )  # make test-install runs it whole
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert re.search(r"rain\[rainy vs dry\] +<?0\.00", printed.out) and "along date" in printed.out
    assert "gbpv" not in printed.out and "too small" not in printed.out and "warning" not in printed.err
    assert len(list(tmp_path.glob("*.png"))) == 5 and (tmp_path / "report.html").exists()
    assert main(["demo", "--out", str(tmp_path)]) == 1


@pytest.fixture(scope="module")
def hall():
    data = Path(os.environ.get("QUANTLETQFR_DATA", ""), "hall_cgm")
    if not data.is_dir():
        pytest.skip("QUANTLETQFR_DATA does not name a folder that holds hall_cgm")
    return data


def analyse(out, readings, people, *flags):
    model = ["--formula", "Age + BMI + A1C", "--missing", "drop", "--out", out]
    assert main(list(map(str, ["fit", readings, "--covariates", people, *model, *flags]))) == 0
    return {path.name: path.read_bytes() for path in out.glob("*.csv")}


LONG = "--subject", "id", "--value", "gl"


def test_glucose_data_as_they_are(hall, tmp_path, capsys):
    analyse(tmp_path, hall / "readings.csv", hall / "subjects.csv", *LONG)
    printed, page = capsys.readouterr(), (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "'userID'" in printed.err
    for words in ("55 subjects", "2133-008", "2133-010", "9 missing values"):
        assert words in printed.out and words in page
    assert "A1C: for every unit more" in page and "Average gl is 11 higher" in page
    people = pd.read_csv(hall / "subjects.csv", index_col="userID")[["A1C", "Age", "BMI"]].dropna()
    means = pd.read_csv(hall / "readings.csv").groupby("id")["gl"].mean()[people.index]
    least_squares = np.linalg.lstsq(people.assign(one=1), means)[0][0]
    found = pd.read_csv(tmp_path / "moment_tests.csv", index_col=[0, 1])["difference"]["A1C", "mean"]
    assert found == pytest.approx(least_squares, abs=0.4) and round(found) == 11


def test_resaved_glucose_data_give_identical_tables(hall, tmp_path, no_report):
    pytest.importorskip("openpyxl"), pytest.importorskip("pyarrow")
    quick = "--basis", "pca", "--draws", "80", "--burn", "10"
    expected = analyse(tmp_path / "clean", hall / "readings.csv", hall / "subjects.csv", *LONG, *quick)
    readings, people = (
        pd.read_csv(hall / "readings.csv", usecols=["id", "gl"]),
        pd.read_csv(hall / "subjects.csv"),
    )
    # The people are interleaved. Each one's readings keep their order, which unequal records need.
    interleaved = readings.iloc[readings.groupby("id").cumcount().argsort(kind="stable")]
    shuffled = interleaved.set_axis([" ID", "Gl "], axis="columns")
    european = {"sep": ";", "decimal": ",", "index": False, "na_rep": "n/a"}
    (tmp_path / "titled.csv").write_text("Sensor export\n\n" + shuffled.to_csv(**european), encoding="utf-16")
    people.assign(site="Zürich").iloc[::-1].to_csv(tmp_path / "people.csv", encoding="cp1252", **european)
    readings.to_csv(tmp_path / "piped.txt.gz", sep="|", index=False, encoding="utf-8-sig")
    people.to_excel(tmp_path / "people.xlsx", index=False, startrow=2)
    (tmp_path / "each").mkdir()
    for subject, rows in readings.groupby("id"):
        rows[["gl"]].to_csv(tmp_path / "each" / f"{subject}.csv", index=False, na_rep="NA")
    people.drop(columns="SSPG").to_parquet(tmp_path / "people.parquet")
    copies = [
        ("titled.csv", "people.csv", LONG),
        ("piped.txt.gz", "people.xlsx", LONG),
        ("each", "people.parquet", LONG[2:]),
    ]
    for number, (first, second, layout) in enumerate(copies):
        assert (
            analyse(tmp_path / str(number), tmp_path / first, tmp_path / second, *layout, *quick) == expected
        )
    assert len(expected) == 6


def test_the_manual_names_every_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--help"])
    manual = (Path(__file__).parents[1] / "docs/command-line.md").read_text(encoding="utf-8")
    flags = set(re.findall(r"(?:^  |, )(--[a-z-]+)", capsys.readouterr().out, re.MULTILINE))
    assert flags - set(re.findall(r"--[a-z-]+", manual)) == set()


def test_a_saved_basis_serves_smaller_samples_and_says_so(folder, capsys):
    assert main([*FILES, *QUICK, "--out", "first"]) == 0
    pd.read_csv("readings.csv").iloc[5:].to_csv("readings.csv", index=False)
    assert main([*FILES, *QUICK, "--basis", "first/fit.qfr"]) == 0
    assert capsys.readouterr().out.count("values of 1 subject are too few") == 1
    assert np.array_equal(qfr.load("results/fit.qfr").p, qfr.load("first/fit.qfr").p)
