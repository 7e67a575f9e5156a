"""The processor time of `screen` against a loop over `fit`. With --sparse, its peak memory on many genes."""

import argparse
import resource
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import sparse

import quantletqfr as qfr

PEOPLE = pd.DataFrame({"arm": np.arange(20) % 2}).rename_axis("id")
FITTED = 10  # measures; the loop's time for the rest is in proportion


def markers(count, rng):
    """Give 20 samples of 100 to 200 cells, whose unequal sizes need the size correction."""
    ids = np.repeat(PEOPLE.index, rng.integers(100, 200, len(PEOPLE)))
    values = rng.gamma(3, size=(len(ids), count)) + rng.normal(0, 0.2, (len(PEOPLE), count))[ids]
    return pd.DataFrame(values).assign(id=ids)


def seconds(work, *arguments):
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def screen(cells):
    qfr.screen("arm", qfr.Measures.from_long(cells, subject="id"), PEOPLE).summary()


def loop(cells, count):
    for name in range(count):
        samples = qfr.Samples.from_long(cells, subject="id", value=name)
        qfr.fit("arm", samples, PEOPLE, random_state=0).summary()


def against_the_loop(rng):
    cells = markers(FITTED, rng)
    loop(cells, 1)  # loads the libraries
    screen(cells)
    each = seconds(loop, cells, FITTED) / FITTED
    print(f"fit: {each:.2f} s a measure", flush=True)
    for count in (1000, 2000, 4000):
        taken = seconds(screen, markers(count, rng))
        print(
            f"screen: {taken:.2f} s for {count:,} measures, {each * count / taken:.0f} times faster",
            flush=True,
        )


def many_genes(genes, rng, cells=100_000, shown=5_000):
    """Screen counts of which 5% are not zero."""
    step = cells // shown
    rows = rng.integers(step, size=(genes, shown), dtype=np.int32)
    rows += np.arange(0, cells, step, dtype=np.int32)
    counts = rng.integers(1, 4, rows.size, dtype=np.int8).astype(np.float32)
    starts = np.arange(0, rows.size + 1, shown, dtype=np.int32)
    matrix = sparse.csc_array((counts, rows.ravel(), starts), shape=(cells, genes)).tocsr()
    del rows, counts
    obs = pd.DataFrame({"id": rng.choice(PEOPLE.index, cells, p=rng.dirichlet(np.full(len(PEOPLE), 20)))})
    adata = SimpleNamespace(X=matrix, obs=obs, var_names=pd.RangeIndex(genes), layers={})
    start = time.process_time()
    result = qfr.screen("arm", qfr.Measures.from_anndata(adata, subject="id"), PEOPLE, random_state=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts in kilobytes
    print(result)
    print(f"{time.process_time() - start:.0f} s, and {peak:.2f} GB at the peak, the data included")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sparse", type=int, nargs="?", const=20_000, metavar="GENES")
    genes = parser.parse_args().sparse
    warnings.simplefilter("ignore", qfr.QuantletWarning)
    if genes:
        many_genes(genes, np.random.default_rng(0))
    else:
        against_the_loop(np.random.default_rng(0))
