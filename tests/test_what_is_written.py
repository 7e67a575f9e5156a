"""What is written is whole, belongs to one analysis, and names nobody else."""

import datetime
import errno
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import quantletqfr as qfr
from quantletqfr.cli import main
from quantletqfr.disk import writing
from quantletqfr.disk.archive import read_archive, write_archive
from quantletqfr.figures.canvas import styled
from quantletqfr.fitted import record_of

N = 12
QUICK = {"basis": "gaussian", "draws": 80, "random_state": 0}
COMMAND = ["fit", "readings.csv", "--subject", "id", "--value", "gl", "--basis", "gaussian", "--draws", "80"]

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(neighbouring|Several samples).*:quantletqfr.QuantletWarning"
)


def study(ids, seed=0):
    rng = np.random.default_rng(seed)
    samples = qfr.Samples.from_arrays(rng.gamma(9, size=(len(ids), 40)), subjects=ids)
    return samples, pd.DataFrame({"age": rng.normal(size=len(ids)), "ward": np.arange(len(ids)) // 3}, ids)


def contents(folder):
    return {file.name: file.read_bytes() if file.is_file() else "a folder" for file in Path(folder).iterdir()}


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def report(self, path, **options):  # drawing takes most of a small run's time
        with writing.new_file(path, overwrite=False) as file:
            file.write(record_of(self).design.formula.encode())

    monkeypatch.setattr(qfr.Fit, "report", report)
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(N), 40)
    table = {"id": ids, "age": rng.normal(size=N)[ids], "ward": ids // 3, "gl": rng.gamma(9, size=len(ids))}
    pd.DataFrame(table).to_csv("readings.csv", index=False)


def days(rng, zone=None):
    starts = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.choice(365, N, replace=False), unit="D")
    return (starts + pd.Timedelta(hours=8)).tz_localize(zone)


def numbers(rng):
    return rng.choice(10**6, N, replace=False)


ID_KINDS = {
    "integers": lambda rng: numbers(rng) - 500,
    "long integers": lambda rng: numbers(rng).astype(np.uint64) + np.uint64(2**63),
    "floats": lambda rng: numbers(rng) / 7,
    "text": lambda rng: [f"Zoë {number}" for number in numbers(rng)],
    "padded digits": lambda rng: [f"{number:08d}" for number in numbers(rng)],
    "text and integers": lambda rng: [f"p{n}" if at % 2 else int(n) for at, n in enumerate(numbers(rng))],
    "categories": lambda rng: pd.Categorical([f"p{number}" for number in numbers(rng)]),
    "nullable integers": lambda rng: pd.array(numbers(rng), dtype="Int64"),
    "decimals": lambda rng: [Decimal(int(number)) / 100 for number in numbers(rng)],
    "bytes": lambda rng: [int(number).to_bytes(4) for number in numbers(rng)],
    "uuids": lambda rng: [UUID(int=int(number)) for number in numbers(rng)],
    "timestamps": days,
    "timestamps in UTC": lambda rng: days(rng, "UTC"),
    "timestamps in a zone": lambda rng: days(rng, "Europe/Paris"),
    "timestamps with an offset": lambda rng: days(rng, datetime.timezone(datetime.timedelta(hours=-3.5))),
    "dateutil's offset": lambda rng: days(rng, tz.tzoffset(None, 3600)),
    "dateutil's zone": lambda rng: days(rng, tz.gettz("America/New_York")),
    "dateutil's UTC": lambda rng: days(rng, tz.tzutc()),
    "pytz's offset": lambda rng: days(rng, pytest.importorskip("pytz").FixedOffset(60)),
    "dates": lambda rng: days(rng).date,
    "times": lambda rng: [datetime.time(*divmod(int(at), 60)) for at in rng.choice(1440, N, replace=False)],
    "durations": lambda rng: pd.to_timedelta(numbers(rng), unit="s"),
    "periods": lambda rng: days(rng).to_period("D"),
    "intervals": lambda rng: pd.IntervalIndex.from_breaks(np.sort(rng.choice(999, N + 1, replace=False))),
}


@pytest.mark.parametrize("n_keys", [1, 2])
@pytest.mark.parametrize("kind", ID_KINDS)
def test_a_fit_with_ids_of_any_kind_loads_as_it_was(kind, n_keys, tmp_path):
    rng = np.random.default_rng([list(ID_KINDS).index(kind), n_keys])
    if kind == "dateutil's zone" and pd.__version__.startswith("2."):
        pytest.skip("pandas 2 cannot use the zones of every dateutil")
    others = [name for name in ID_KINDS if name not in ("pytz's offset", "dateutil's zone")]
    keys = {"id": pd.Series(ID_KINDS[kind](rng)), "visit": pd.Series(ID_KINDS[rng.choice(others)](rng))}
    table = pd.DataFrame({**keys, "age": rng.normal(size=N)}).loc[np.repeat(np.arange(N), 30)]
    table["v"] = rng.gamma(9, size=len(table))
    samples = qfr.Samples.from_long(table, subject=list(keys)[:n_keys], value="v", covariates=["age"])
    fit = qfr.fit("age", samples, **QUICK)
    fit.save(tmp_path / "fit.qfr")
    loaded = qfr.load(tmp_path / "fit.qfr")
    assert list(loaded.influence().index) == list(fit.influence().index)
    assert list(loaded.basis.subject_concordance_.index) == list(fit.basis.subject_concordance_.index)
    assert loaded.effect("age").equals(fit.effect("age"))


@pytest.mark.parametrize(
    ("printed", "hour"),
    [
        ("pytz.FixedOffset(60)", 9),
        ("tzoffset(None, -7200)", 6),
        ("tzfile('/usr/share/zoneinfo/Asia/Tokyo')", 17),
        ("UTC+02:00", 10),
        ("tzutc()", 8),
        ("tzlocal()", 8),
    ],
)
def test_earlier_files_load_however_they_spelt_the_zone(printed, hour, tmp_path):
    ids = days(np.random.default_rng(0), "UTC").sort_values()
    qfr.fit("age", *study(ids), **QUICK).save(tmp_path / "fit.qfr")
    tree = read_archive(tmp_path / "fit.qfr")
    state = tree["basis"]["state"]
    del state["subject_ids"]
    state.update(subjects=ids.tz_convert(None).to_numpy(), subject_name=None, subject_zone=printed)
    write_archive(tmp_path / "old.qfr", tree, overwrite=False)
    loaded = qfr.load(tmp_path / "old.qfr").basis.subject_concordance_.index
    assert list(loaded) == list(ids) and set(loaded.hour) == {hour}


@pytest.mark.parametrize("kind", ["quantlets", "pca"])
def test_a_fit_names_only_its_own_subjects(kind, tmp_path):
    cohort = study(pd.Index([*(f"stranger{at}" for at in range(N)), "own0"]), seed=1)
    basis = qfr.fit("age", *cohort, **QUICK | {"basis": kind}).basis
    samples, people = study(pd.Index([f"own{at}" for at in range(N)]))
    people["carer"] = pd.Categorical(list("abcd") * 3, categories=[*"abcd", "stranger99"])
    people["arm"] = pd.Categorical(list("xy") * 6, categories=["stranger98", *"yx"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("quantletqfr.fitting.projection.warn", lambda message: None)
        fit = qfr.fit("arm + (1 | carer)", samples, people, **QUICK | {"basis": basis})
    fit.save(tmp_path / "fit.qfr")
    fit.to_csv(tmp_path)
    fit.report(tmp_path / "report.html")
    for name, content in contents(tmp_path).items():
        assert b"stranger" not in content and "stranger".encode("utf-32-le") not in content, name
    loaded = qfr.load(tmp_path / "fit.qfr")
    assert "own0" in loaded.basis.subject_concordance_.index
    assert "stranger0" in basis.subject_concordance_.index
    assert loaded.effect("arm").equals(fit.effect("arm"))


def test_force_removes_the_tables_that_only_the_earlier_model_had(files, capsys):
    assert main([*COMMAND, "--formula", "age + (1 | ward)"]) == 0
    Path("results/densities.png").write_text("mine")
    assert main([*COMMAND, "--formula", "age", "--force"]) == 0
    assert not {"group_effects.csv", "variance_components.csv"} & set(contents("results"))
    assert "Removed 'variance_components.csv', 'group_effects.csv'" in capsys.readouterr().err
    assert contents("results")["densities.png"] == b"mine"


def test_the_file_of_the_basis_is_an_input(files, capsys):
    assert main([*COMMAND, "--formula", "age"]) == 0
    before = contents("results")
    assert main([*COMMAND, "--formula", "1", "--basis", "results/fit.qfr", "--force"]) == 1
    assert "written over or into the input" in capsys.readouterr().err and contents("results") == before


class Saboteur:
    """Makes one step of writing fail: the flush of a file, or a rename or link just before or after it."""

    def __init__(self, monkeypatch, error):
        self.error = error
        self.steps_left = -1
        for name in ("fsync", "replace", "link"):
            monkeypatch.setattr(os, name, self.wrapped(getattr(os, name)))

    def wrapped(self, function):
        def step(*arguments, **options):
            self.count()
            function(*arguments, **options)
            if self.error is KeyboardInterrupt:
                self.count()

        return step

    def count(self):
        self.steps_left -= 1
        if self.steps_left == -1:
            raise self.error

    def each_step(self):
        """Arm each step in turn, until a run ends before it reaches the armed one."""
        for step in range(1000):
            self.steps_left = step
            yield
            if self.steps_left >= 0:
                assert step > 20, "the writes were not seen"
                return


FAILURES = [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt]


def restore(folder, old):
    for file in Path(folder).iterdir():
        file.unlink()
    for name, content in old.items():
        Path(folder, name).write_bytes(content)


@pytest.mark.parametrize("error", FAILURES, ids=["full disk", "Ctrl-C"])
def test_whichever_write_of_to_csv_fails_the_tables_are_all_old_or_all_new(error, tmp_path, monkeypatch):
    samples, people = study(pd.RangeIndex(N, name="id"))
    qfr.fit("age + (1 | ward)", samples, people, **QUICK).to_csv(tmp_path / "out")
    fit = qfr.fit("ward", samples, people, **QUICK)
    fit.to_csv(tmp_path / "new")
    old = contents(tmp_path / "out")
    new = contents(tmp_path / "new")
    monkeypatch.setattr("quantletqfr.storage.exports.csv_bytes", lambda table: b"new")
    for _ in Saboteur(monkeypatch, error).each_step():
        try:
            fit.to_csv(tmp_path / "out", overwrite=True)
        except (OSError, KeyboardInterrupt) as raised:
            assert contents(tmp_path / "out") == old
            if error is not KeyboardInterrupt:
                assert any(f"{tmp_path / 'out' / name}' cannot be written" in str(raised) for name in old)
        else:
            assert contents(tmp_path / "out") == dict.fromkeys(new, b"new")
            restore(tmp_path / "out", old)


@pytest.mark.parametrize("error", FAILURES, ids=["full disk", "Ctrl-C"])
def test_whichever_write_of_the_command_fails_the_folder_is_all_old_or_all_new(
    error, files, monkeypatch, capsys
):
    assert main([*COMMAND, "--formula", "age + (1 | ward)"]) == 0
    assert main([*COMMAND, "--formula", "ward", "--out", "new"]) == 0
    old = contents("results")
    fit = qfr.load("new/fit.qfr")
    monkeypatch.setattr(qfr, "fit", lambda *arguments, **options: fit)
    monkeypatch.setattr("quantletqfr.storage.exports.csv_bytes", lambda table: b"new")
    for _ in Saboteur(monkeypatch, error).each_step():
        code = main([*COMMAND, "--formula", "ward", "--force", "--quiet"])
        said = capsys.readouterr().err
        found = contents("results")
        if code == 0:
            assert set(found) == set(contents("new")) and all(found[name] != old[name] for name in found)
            restore("results", old)
        else:
            assert found == old
            assert code == 130 or any(f"{Path('results', name)}' cannot be written" in said for name in old)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_sigterm_leaves_no_draft(files):
    script = (
        "import sys, time, quantletqfr, quantletqfr.cli as cli;"
        "quantletqfr.Fit.report = lambda *a, **k: (print(flush=True), time.sleep(60));"
        "sys.exit(cli.main(sys.argv[1:]))"
    )
    arguments = [sys.executable, "-c", script, *COMMAND, "--formula", "age", "--quiet"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        assert list(Path("results").glob(".quantletqfr-*/fit.qfr"))
        process.terminate()
    assert process.returncode == 128 + signal.SIGTERM and not Path("results").exists()


@pytest.mark.skipif(os.name != "posix", reason="needs permissions and signals")
def test_a_killed_save_leaves_a_private_draft_that_the_next_names(tmp_path):
    target = tmp_path / "fit.qfr"
    target.touch(0o600)
    script = (
        "import os, sys\nfrom quantletqfr.disk.writing import new_file\n"
        "with new_file(sys.argv[1], True):\n    os.kill(os.getpid(), 9)"
    )
    subprocess.run([sys.executable, "-c", script, target], check=False)
    [draft] = tmp_path.glob(".*.part")
    assert draft.stat().st_mode & 0o777 == 0o600
    with pytest.warns(qfr.QuantletWarning, match=draft.name), writing.new_file(target, True) as file:
        file.write(b"whole")


def test_threads_leave_matplotlibs_settings_alone():
    def draw(number):
        time.sleep(0.01 * number)
        with styled():
            time.sleep(0.03)

    before = dict(mpl.rcParams)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(draw, range(3)))
    assert dict(mpl.rcParams) == before


def test_endless_runs_are_refused_at_once():
    samples, people = study(pd.RangeIndex(N, name="id"))
    fit = qfr.fit("age", samples, people, **QUICK)
    calls = [
        lambda: fit.summary(permutations=10**9),
        lambda: fit.predictive_check(replicates=10**9),
        lambda: qfr.fit("age", samples, people, covariance="diagonal", burn=10**9),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="too many to run. Choose at most 1,000,000"):
            call()
