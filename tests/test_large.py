"""Long tables reduced on disk and by Dask give exactly what one process gives in memory."""

import gzip
import os
import signal
import subprocess
import sys
import tempfile
from decimal import Decimal
from functools import partial
from types import SimpleNamespace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from distributed.diagnostics.plugin import WorkerPlugin
from numpy.testing import assert_allclose, assert_array_equal

from quantletqfr import Samples, read_samples
from quantletqfr.data import store
from quantletqfr.files import large

COLUMNS = {"subject": "id", "value": "y"}
on_disk = partial(read_samples, out_of_core=True)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    ids = np.repeat([f"{number:03}" for number in range(8)], [1100, 9000, 1500, 1100, 5000, 2000, 1200, 1440])
    values = np.where(rng.random(len(ids)) < 0.01, np.nan, rng.gamma(2, 10, len(ids)).round(1))
    return pd.DataFrame({"note": "a, b", "id": rng.permutation(ids), "y": values})


@pytest.fixture(params=[10**7, 100], ids=["whole", "thinned"])
def budget(request, monkeypatch):
    monkeypatch.setattr(store, "VALUE_BUDGET", request.param)
    monkeypatch.setattr(large, "_N_PARTS", 3)
    monkeypatch.setattr(large, "_DEALT_ROWS", 1)
    monkeypatch.setattr(large, "_LARGEST_IN_MEMORY", 6_000)  # some parts are sorted on disk


@pytest.fixture
def read_text(tmp_path):
    def read(content, **options):
        path = tmp_path / "readings.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return on_disk(path, **COLUMNS | options)

    return read


def assert_same(samples, table, **options):
    expected = Samples.from_long(table, **COLUMNS, **options)
    pd.testing.assert_series_equal(samples.sizes, expected.sizes)
    pd.testing.assert_series_equal(samples.n_missing, expected.n_missing)
    for key in expected.subjects:
        assert_array_equal(samples.values(key), expected.values(key))


@pytest.mark.parametrize("name", ["a.parquet", "a.csv", "a.csv.gz"])
def test_a_file_is_reduced_exactly(table, budget, tmp_path, name, capfd):
    (table.to_parquet if name == "a.parquet" else table.to_csv)(tmp_path / name, index=False)
    samples = on_disk(tmp_path / name, **COLUMNS)
    assert_same(samples, table)
    by_numpy = [np.nanquantile(rows, samples.p, method="weibull") for _, rows in table.groupby("id")["y"]]
    assert_allclose(samples.quantiles, by_numpy)
    assert (samples.name, samples.source, *capfd.readouterr()) == ("y", name, "", "")


def test_progress_is_shown_when_asked_for(read_text, capsys):
    read_text("id,y\na,1\na,2\n", progress=True)
    assert "Reading readings.csv" in capsys.readouterr().err


def test_a_file_as_really_saved(read_text):
    lines = [
        "\ufeffExport",
        "",
        " ID ;Y",
        "007;1,5",
        "7; 2 ",
        "",
        ";",
        "007;HIGH",
        '7.0;"3"',
        "7;err",
        "007;-999",
    ]
    samples = read_text(
        "\r\n".join([*lines, "007;N/A", "7;"]),
        separator=";",
        decimal=",",
        skip_rows=2,
        replace={"High": 400, -999: None, "ERR": None},
        name="glucose",
    )
    assert {key: samples.values(key).tolist() for key in samples.subjects} == {"007": [1.5, 400], "7": [2, 3]}
    assert (samples.n_missing.tolist(), samples.name) == ([2, 2], "glucose")


def test_gzip_is_known_by_its_content_and_must_be_whole(table, read_text):
    packed = gzip.compress(table.to_csv(index=False).encode() + b"a,000,1\n" * 100_000)
    assert read_text(packed).sizes.sum() == table["y"].count() + 100_000
    with pytest.raises((ValueError, OSError), match="readings.csv"):
        read_text(packed[:-200])


def test_quotes_and_wildcards_in_names_are_text(tmp_path):
    folder = tmp_path / "id=9"
    folder.mkdir()
    table = pd.DataFrame({"patient's id": [1, 1], 'the "y"': ["2", "n'existe pas"]})
    table.to_parquet(folder / "o'neill [1].parquet")
    table[:0].to_parquet(folder / "o'neill 1.parquet")
    samples = on_disk(
        folder / "o'neill [1].parquet", subject="patient's id", value='the "y"', replace={"n'existe pas": 3}
    )
    assert samples.values(1).tolist() == [2, 3]


@pytest.mark.parametrize(
    "values",
    [
        np.float32([0.1, 0.7, 0.2]),
        pd.array([3, None, 1], dtype="UInt8"),
        [Decimal("1.25"), None, Decimal("2.50")],
        [True, False, True],
        pd.Categorical(["1", "NA", "2e3"]),
        [1, np.inf, 2],
    ],
)
def test_parquet_types(values, tmp_path):
    table, replace = pd.DataFrame({"id": 7, "y": values}), {np.inf: None}
    table.to_parquet(tmp_path / "a.parquet")
    assert_same(on_disk(tmp_path / "a.parquet", **COLUMNS, replace=replace), table, replace=replace)


@pytest.mark.parametrize(
    "content, options, message",
    [
        ("id,y\na,1\nb,High\nb,Low\n", {}, r"Row 3 of readings.csv \(column 'y'\) holds 'High'"),
        ("title\nid,y\na,1\na,-inf\n", {"skip_rows": 1}, "Row 4 .* infinite"),
        ("id,y\na,1e999\n", {}, "Row 2 .* infinite"),
        ("id,y\na,1_000\n", {}, "'1_000', which is not a number"),
        ("id;y\na;1;234\n", {"separator": ";", "decimal": ","}, "more than the 2 cells"),
        ("id,y\na,1\n ,2\n", {}, "Row 3 .* has no id"),
        ("id,y\na,1\na,2\nb,NA\n", {}, "no values: 'b'"),
        ("id,y\n", {}, "no rows of data"),
        ("", {}, "is empty"),
        ("id,yy\na,1\n", {}, "Did you mean 'yy'"),
        ("id,y,y\na,1,2\n", {}, "2 columns named 'y'"),
        ("id,y\na,1\na,2,5\n", {}, "Row 3 .* more than the 2 cells"),
        ("id,y\nИван,1\n".encode("cp1251"), {}, "UTF-8"),
        (b"PAR1\x15 and no more", {}, "cut short"),
        ("id,y\n", {"decimal": ";"}, "decimal=';' is not known"),
        ("id,y\n", {"separator": ""}, "one character"),
        ("id,y\n", {"skip_rows": -1}, "skip_rows must be"),
    ],
)
def test_bad_files(read_text, content, options, message):
    with pytest.raises(ValueError, match=message):
        read_text(content, **options)


def test_a_nan_id_in_parquet_is_no_id(tmp_path):
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.table({"id": [1.0, np.nan], "y": [1, 2]}), tmp_path / "a.parquet")
    with pytest.raises(ValueError, match="Row 2 .* has no id"):
        on_disk(tmp_path / "a.parquet", **COLUMNS)


def test_a_full_disk_is_refused_and_nothing_is_left_behind(read_text, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    read_text("id,y\na,1\na,2\n")
    monkeypatch.setattr(large.shutil, "disk_usage", lambda folder: SimpleNamespace(free=0))
    with pytest.raises(OSError, match="TMPDIR"):
        read_text("id,y\na,1\na,2\n")
    assert [path.name for path in tmp_path.iterdir()] == ["readings.csv"]


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_a_terminated_read_leaves_no_measurements_behind(tmp_path):
    (tmp_path / "a.csv").write_text("id,y\na,1\na,2\n")
    (tmp_path / "scratch").mkdir()
    code = f"""
import os, signal, quantletqfr.files.large as large, quantletqfr as qfr
large.empty_store = lambda *_: os.kill(os.getpid(), signal.SIGTERM)  # once the values are on disk
qfr.read_samples({str(tmp_path / "a.csv")!r}, subject="id", value="y", out_of_core=True)
"""
    ended = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"TMPDIR": str(tmp_path / "scratch")}
    )
    assert ended.returncode == -signal.SIGTERM and not list((tmp_path / "scratch").iterdir())


def test_dask_needs_no_cluster(table, budget):
    assert_same(Samples.from_long(dd.from_pandas(table, npartitions=18), **COLUMNS), table)


@pytest.mark.parametrize(
    "change",
    [
        lambda lazy: lazy.set_index("id"),
        lambda lazy: lazy.astype({"id": "category"}),
        lambda lazy: lazy.astype({"id": "int64"}).query("index > 15_000"),
    ],
    ids=["index", "categories", "empty partitions"],
)
def test_dask_ids(table, change):
    lazy = change(dd.from_pandas(table, npartitions=3))
    assert_same(Samples.from_long(lazy, **COLUMNS), lazy.compute())


def test_dask_errors_say_where():
    lazy = dd.from_pandas(pd.DataFrame({"id": list("abab"), "y": ["1", "2", "3", "High"]}), npartitions=2)
    with pytest.raises(ValueError, match=r"Row 3 of partition 1 .*subject 'b'.*'High'"):
        Samples.from_long(lazy, **COLUMNS)
    assert Samples.from_long(lazy, **COLUMNS, replace={"High": 9}).values("b").tolist() == [2, 9]
    with pytest.raises(ValueError, match="no subjects"):
        Samples.from_long(lazy[lazy["id"] == "c"], **COLUMNS)


def test_a_dask_table_that_changes_is_refused(table):
    lengths = iter([5_000, 4_000])
    lazy = dd.from_map(lambda _: table[: next(lengths)], [0], meta=table[:0])
    with pytest.raises(ValueError, match="other rows when read again"):
        Samples.from_long(lazy, **COLUMNS)


def test_a_cluster_gives_the_same_result_even_if_a_worker_is_lost(table, tmp_path):
    marker = tmp_path / "lost"

    class DieOnce(WorkerPlugin):
        """End one of this cluster's workers, once it holds shuffled rows that are not yet reduced."""

        def transition(self, key, start, finish, **details):
            if finish == "executing" and str(key).startswith("_reduce"):
                try:
                    marker.touch(exist_ok=False)
                except FileExistsError:
                    return
                os._exit(1)

    lazy = dd.from_pandas(table, npartitions=6)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        assert_same(Samples.from_long(lazy, **COLUMNS), table)
        workers = set(client.nthreads())
        client.register_plugin(DieOnce())
        assert_same(Samples.from_long(lazy, **COLUMNS), table)
        assert len(workers - set(client.nthreads())) == 1
