"""Files written by earlier releases open, and give the numbers that they gave when they were written."""

import json
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest

import quantletqfr as qfr

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
SAVED = sorted(path.stem for path in FIXTURES.glob("*.qfr") if path.with_suffix(".json").exists())
script = runpy.run_path(str(ROOT / "scripts/build_fixtures.py"))


def assert_same_answers(fit, expected_file):
    """Compare the rows and columns that were recorded. A later release may add others."""
    found = script["answers"](fit)
    for name, recorded in json.loads(expected_file.read_text(encoding="utf-8")).items():
        expected = pd.DataFrame(**recorded)
        if name == "average quantity" and expected_file.stem.endswith("-v2"):
            expected = expected[["mean"]]  # no file holds its error, which is worked out by today's sandwich
        actual = pd.DataFrame(**found[name].loc[expected.index, expected.columns].to_dict("split"))
        for column in expected:
            # R-hat ranks distances from the median, and rounding decides between the two middle draws.
            rtol = 0.05 if column == "r_hat" else 1e-7
            pd.testing.assert_series_equal(
                actual[column],
                expected[column],
                check_dtype=False,
                rtol=rtol,
                atol=1e-9,
                obj=f"{name}: {column}",
            )


def test_version_1_has_a_file_for_each_kind_of_content():
    kinds = ["groups", "student", "full", "spline", "pca-ties", "gaussian", "pointwise"]
    assert {f"{kind}-v1" for kind in kinds} <= set(SAVED)


@pytest.mark.parametrize("name", SAVED)
def test_an_old_file_gives_its_numbers_before_and_after_it_is_saved_again(name, tmp_path):
    fit = qfr.load(FIXTURES / f"{name}.qfr")
    assert_same_answers(fit, FIXTURES / f"{name}.json")
    fit.save(tmp_path / "again.qfr")
    assert_same_answers(qfr.load(tmp_path / "again.qfr"), FIXTURES / f"{name}.json")


def test_the_script_writes_a_whole_set_and_replaces_nothing(tmp_path):
    script["build"](tmp_path / "new")
    (saved,) = (tmp_path / "new").glob("groups-v*.qfr")
    assert_same_answers(qfr.load(saved), saved.with_suffix(".json"))

    (tmp_path / "used").mkdir()
    taken = Path(shutil.copy(saved, tmp_path / "used"))
    taken.write_text("kept")
    with pytest.raises(SystemExit, match=f"already holds {taken.name}"):
        script["build"](tmp_path / "used")
    assert list((tmp_path / "used").iterdir()) == [taken]
    assert taken.read_text() == "kept"
