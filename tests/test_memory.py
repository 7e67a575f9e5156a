"""The memory guard, on made-up control groups."""

import math
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest

from quantletqfr import Samples, memory


@pytest.fixture
def machine(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=9_000))
    monkeypatch.setattr(memory, "_room_in_address_space", lambda: math.inf)


def group(folder, limit, used):
    files = {"memory.max": limit, "memory.current": used, "memory.stat": "anon 5\ninactive_file 100"}
    return {f"sys/fs/cgroup/{folder}/{name}": text for name, text in files.items()}


VERSION_1 = {
    "proc/self/cgroup": "5:cpu:/other\n4:memory:/job",
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 3_000,
    "sys/fs/cgroup/memory/job/memory.usage_in_bytes": 1_000,
    "sys/fs/cgroup/memory/job/memory.stat": "total_active_file 50",
}
IN_STEP = {"proc/self/cgroup": "0::/job/step"}


@pytest.mark.parametrize(
    "files, expected",
    [
        ({}, 9_000),
        (IN_STEP | group("job/step", "max", 500), 9_000),
        (IN_STEP | group("job/step", 50_000, 500), 9_000),
        (IN_STEP | group("job/step", 2_000, 500), 1_600),
        (IN_STEP | group("job/step", 2_000, 500) | group("job", 1_000, 800), 300),
        (IN_STEP | group("job/step", 2_000, 2_500), 0),
        (VERSION_1, 2_050),
    ],
    ids=["no groups", "no limit", "loose limit", "limit", "parent's limit", "over", "version 1"],
)
def test_the_tightest_limit_counts(machine, tmp_path, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.available_memory(tmp_path) == expected


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="this system has no address-space limit")
def test_ulimit_counts(monkeypatch, tmp_path):
    process = SimpleNamespace(
        rlimit=lambda kind: (5_000, 5_000), memory_info=lambda: SimpleNamespace(vms=4_000)
    )
    monkeypatch.setattr(psutil, "Process", lambda: process)
    assert memory.available_memory(tmp_path) == 1_000


def test_without_psutil_the_size_of_the_machine_counts(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "psutil", None)
    monkeypatch.setattr("os.sysconf", {"SC_PHYS_PAGES": 3, "SC_PAGE_SIZE": 4096}.get, raising=False)
    assert memory.available_memory(tmp_path) == 3 * 4096
    monkeypatch.delattr("os.sysconf")
    assert memory.available_memory(tmp_path) == sys.maxsize


def test_an_analysis_runs_without_psutil():
    code = """
import sys
sys.modules["psutil"] = None  # importing it fails
import numpy as np, pandas as pd
from quantletqfr import *
x = np.arange(30) % 2
samples = Samples.from_arrays(np.random.default_rng(0).normal(5 * x[:, None], size=(30, 200)))
print(fit("x", samples, pd.DataFrame({"x": x}), random_state=0).effect("x")["mean"].median())
"""
    assert float(subprocess.check_output([sys.executable, "-c", code])) == pytest.approx(5, abs=0.2)


def test_a_refusal_gives_both_sizes_and_the_cure(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 300 * 10**6)
    memory.require_memory(300 * 10**6, what="a table", cure="Use less.")
    with pytest.raises(
        MemoryError, match=r"^A table needs 2\.5 GB of memory, but only 300 MB .* Use less\.$"
    ):
        memory.require_memory(2.5e9, what="a table", cure="Use less.")


def test_samples_ask_before_they_allocate(monkeypatch):
    matrix = np.random.default_rng(0).normal(size=(500, 400))
    samples, table = Samples.from_arrays(matrix), pd.DataFrame({"id": 1, "y": matrix.ravel()})
    monkeypatch.setattr(memory, "available_memory", lambda: 10**6)
    with pytest.raises(MemoryError, match="Keeping 500 subjects"):
        Samples.from_arrays(matrix)
    with pytest.raises(MemoryError, match="500 by 1,024 quantiles"):
        samples.at(samples.p)
    with pytest.raises(MemoryError, match="200,000 rows.*Parquet"):
        Samples.from_long(table, subject="id", value="y")
