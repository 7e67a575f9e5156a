"""Time of reading wide and long tables, and of refusing a file that is past a limit.

python benchmarks/reading.py
"""

import gzip
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from many_values import peak_bytes

from quantletqfr import read_samples

MEMORY_CAP = 3 * 10**9
LONG = {"subject": "id", "value": "gl"}


def measure(path, options):
    """Read a file with the address space capped."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    start = time.process_time()
    try:
        outcome = f"{read_samples(path, **options).sizes.sum():,} values"
    except (ValueError, MemoryError) as error:
        outcome = str(error).partition(". ")[0]
    return {"cpu_seconds": time.process_time() - start, "peak_gb": peak_bytes() / 1e9, "outcome": outcome}


def cases(path):
    """Write each file in turn, and yield its description and the arguments that read it."""
    rng = np.random.default_rng(0)
    for width in (2_016, 10_080, 20_160):
        table = pd.DataFrame(rng.gamma(2, 100, (200, width)).round(2)).add_prefix("minute ")
        table.rename_axis("id").to_csv(path)
        yield f"200 x {width:,}", {"subject": "id"}
        yield f"200 x {width:,}, columns=", {"subject": "id", "columns": list(table.columns)}
        table.rename_axis("id").to_parquet(path)
        yield f"200 x {width:,}, Parquet, columns=", {"subject": "id", "columns": list(table.columns)}
    times = pd.date_range("2031-01-01", periods=10_000, freq="5min").astype(str)
    with path.open("w") as file:
        file.write("id,time,gl\n")
        for key in range(1_000):
            readings = rng.integers(40, 400, len(times)).tolist()
            file.writelines(f"p{key},{at},{gl}\n" for at, gl in zip(times.tolist(), readings, strict=True))
    yield "10 million rows of id, time and value", LONG
    for name, start, filler in [
        ("a line", b"id,gl\na,", b"1"),
        ("a quote", b'id,gl\na,"', b"1\n"),
        ("JSON", b"[{", b" "),
    ]:
        path.write_bytes(gzip.compress(start) + 256 * gzip.compress(filler * (2**24 // len(filler))))
        yield f"{name} of 4 GB, gzipped", LONG


if __name__ == "__main__":
    rows = {}
    with TemporaryDirectory() as folder:
        for name, options in cases(path := Path(folder) / "data"):
            with ProcessPoolExecutor(1, get_context("spawn")) as child:
                rows[name] = child.submit(measure, path, options).result()
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())
