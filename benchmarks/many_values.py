"""Time and peak memory of reducing a long Parquet table, with its rows in random order.

    python benchmarks/many_values.py 1e7 1e8 1e9

Each table is generated in a temporary folder (TMPDIR), which needs about 22 bytes a value. It is reduced in a
fresh process, so that the peak memory is that of the reduction alone.
"""

import argparse
import os
import resource
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet

from quantletqfr import read_samples

ROW_GROUP = 10**6


def write_table(path: Path, n_values: int, n_subjects: int) -> None:
    """Write skewed readings, each for a subject drawn at random."""
    rng = np.random.default_rng(0)
    levels = rng.normal(100, 10, n_subjects)
    schema = pyarrow.schema({"id": pyarrow.int32(), "reading": pyarrow.float64()})
    with pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for start in range(0, n_values, ROW_GROUP):
            ids = rng.integers(n_subjects, size=min(ROW_GROUP, n_values - start), dtype=np.int32)
            writer.write_table(
                pyarrow.table([ids, levels[ids] + rng.exponential(20, len(ids))], schema=schema)
            )


def peak_bytes() -> int:
    """Give the most memory this process has held."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, ru_maxrss would start from the parent's peak.
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def measure(path: Path) -> dict[str, float]:
    """Reduce one file to quantile functions on the working grid."""
    wall, cpu, kernel = time.perf_counter(), time.process_time(), os.times().system
    samples = read_samples(path, subject="id", value="reading", out_of_core=True, progress=False)
    return {
        "values": int(samples.sizes.sum()),
        "subjects": len(samples.quantiles),
        "seconds": time.perf_counter() - wall,
        "cpu_seconds": time.process_time() - cpu,
        "of_which_kernel": os.times().system - kernel,
        "peak_gb": peak_bytes() / 1e9,
    }


def run(sizes: Iterable[float], values_per_subject: int = 10_000) -> pd.DataFrame:
    """Give a row for each number of values: subjects, seconds, cpu_seconds and peak_gb."""
    rows = []
    for size in map(int, sizes):
        with TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as child:
            path = Path(folder) / "readings.parquet"
            write_table(path, size, max(2, size // values_per_subject))
            rows.append(child.submit(measure, path).result())
    return pd.DataFrame(rows).set_index("values")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("sizes", nargs="*", type=float, default=[1e7, 1e8], help="numbers of values")
    print(run(parser.parse_args().sizes).round(2).to_string())
