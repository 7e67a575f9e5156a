"""False discoveries and power of `screen`, on shuffled real samples with planted changes.

QUANTLETQFR_DATA must hold cytometry/covid_cd8.parquet and microglia/counts.h5ad. A fifth of the measures
change. The method was developed on seeds 0 and 1, and the default seed is another.
"""

import argparse
import os
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from screen_prototype import prototype

import quantletqfr as qfr
from quantletqfr.errors import InputError

STRENGTH = {"markers": 1.0, "genes": 1.0}
RUNS = {"markers": 300, "genes": 30}
GENES = 500
RATE = 0.05
DESIGNS = ["3 against 3", "4 pairs", "10 against 10", "20 cells against 100", "unequal depth"]


def real_samples(data):
    """Give each donor's values (cells, measures)."""
    folder = Path(os.environ["QUANTLETQFR_DATA"])
    if data == "markers":
        cells = pd.read_parquet(folder / "cytometry/covid_cd8.parquet")
        return [own.iloc[:, 3:].to_numpy(float) for _, own in cells.groupby("sample", observed=True)]
    import anndata

    adata = anndata.read_h5ad(folder / "microglia/counts.h5ad")
    counts = adata.X.toarray()
    return [counts[rows] for rows in adata.obs.groupby("sample", observed=True).indices.values()]


def shuffled(donors, data, design, rng):
    """Deal donors into two arms, which alternate. A pair is two halves of one donor's cells."""
    fewest = {"4 pairs": 40, "20 cells against 100": 100}.get(design, 0)
    donors = [rng.permutation(donors[at]) for at in rng.permutation(len(donors)) if len(donors[at]) >= fewest]
    if design == "4 pairs":
        return [donor[half::2] for donor in donors[:4] for half in (0, 1)]
    if design == "20 cells against 100":
        return [
            donor[: 100 if at % 2 else 20] for at, donor in enumerate(donors[: min(len(donors) // 2, 10) * 2])
        ]
    most = 115 if data == "markers" else None
    return [donor[:most] for donor in donors[: 6 if design == "3 against 3" else 20]]


def changed_marker(values, kind, strength, sd, rng):
    """Shift a marker, or change its spread, its tail, its floor or its modes without moving its mean."""
    if kind == 0:
        return values + strength * sd
    chosen = rng.random(len(values)) < 0.25
    if kind == 1:
        new = values * (1 + strength)
    elif kind == 2:
        new = values + 3 * strength * sd * rng.exponential(size=len(values)) * (
            values > np.quantile(values, 0.9)
        )
    elif kind == 3:
        return np.where(rng.random(len(values)) < 0.3 * strength, 0, values)
    else:
        new = values + 3 * strength * sd * chosen
    return new - new.mean() + values.mean()


def changed_gene(counts, kind, strength, rng):
    """Multiply each cell's count by a factor: one for all, or one of mean 1 that is spread, rare or zero."""
    size = len(counts)
    if kind == 0:
        factors = np.full(size, 2**strength)
    elif kind == 1:
        factors = rng.gamma(1 / strength, strength, size)
    elif kind == 2:
        factors = np.where(rng.random(size) < 0.1, 1 + 8 * strength, 1) / (1 + 0.8 * strength)
    else:
        factors = (rng.random(size) < 2**-strength) * 2**strength
    return counts * np.floor(factors).astype(int) + rng.binomial(counts, factors % 1)


def planted(donors, data, design, strength, rng):
    """Give the samples of one study, and which measures were changed."""
    measures = rng.permutation(donors[0].shape[1])[:GENES]
    samples = shuffled([donor[:, measures] for donor in donors], data, design, rng)
    sds = np.mean([sample.std(axis=0) for sample in samples], axis=0)
    is_changed = (np.arange(len(measures)) < len(measures) // 5) & (strength > 0)
    for measure in np.flatnonzero(is_changed):
        kind = rng.integers(5 if data == "markers" else 4)
        for sample in samples[rng.integers(2) :: 2]:
            if data == "markers":
                sample[:, measure] = changed_marker(sample[:, measure], kind, strength, sds[measure], rng)
            else:
                sample[:, measure] = changed_gene(sample[:, measure], kind, strength, rng)
    if design == "unequal depth":
        samples[1::2] = [rng.binomial(sample, 0.6) for sample in samples[1::2]]
    return samples, is_changed


def screened(samples, design, rng):
    ids = np.arange(len(samples))
    people = pd.DataFrame({"arm": ids % 2, "pair": ids // 2}).rename_axis("id")
    cells = pd.DataFrame(np.vstack(samples)).assign(id=np.repeat(ids, [len(each) for each in samples]))
    measures = qfr.Measures.from_long(cells, subject="id")
    return qfr.screen(
        "arm", measures, people, groups="pair" if design == "4 pairs" else None, random_state=rng
    )


def q_values_of(samples, data, design, rng):
    """Give the q-values of `screen`, and of two yardsticks. These get logs of counts, scaled or thinned."""
    ids = np.arange(len(samples))
    result = screened(samples, design, rng)
    if data == "genes" and design != "unequal depth":
        typical = np.median(np.vstack(samples).sum(axis=1))
        samples = [np.log1p(typical * each / np.maximum(each.sum(axis=1), 1)[:, None]) for each in samples]
    elif data == "genes":
        records = result._record.strata[0].records(np.arange(samples[0].shape[1]))
        samples = [np.log1p(record.T) for record in records]
    nuisance = np.eye(len(ids) // 2)[ids // 2] if design == "4 pairs" else np.ones(len(ids))
    both, mean = prototype(samples, np.c_[nuisance, ids % 2])
    return {"screen": result.summary()["q_value"].sort_index().to_numpy(), "prototype": both, "mean": mean}


def depth_verdict(samples, design):
    """Scale and log the counts, and say what `screen` makes of them."""
    logs = [np.log1p(1e4 * each / np.maximum(each.sum(axis=1), 1)[:, None]) for each in samples]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = screened(logs, design, 0)
        except InputError:
            return "refused"
    if any("depth" in str(each.message) for each in caught):
        return "warned"
    return "some found" if (result.summary()["q_value"] <= RATE).any() else "none found"


def normalised(donors, number, runs, rng):
    """Count the verdicts on studies with no change, and on those with one arm at 60% of the depth."""
    for depth in (1, 0.6):
        verdicts = Counter()
        for _ in range(runs):
            samples, _ = planted(donors, "genes", DESIGNS[number], 0, rng)
            samples[1::2] = [rng.binomial(sample, depth) for sample in samples[1::2]]
            verdicts[depth_verdict(samples, DESIGNS[number])] += 1
        print(f"{DESIGNS[number]:21} depth {depth:.0%}:", dict(verdicts), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=list(RUNS))
    parser.add_argument("--runs", type=int)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--strength", type=float, help="0 plants nothing")
    parser.add_argument("--designs", type=int, nargs="+", help="their positions, from 0")
    parser.add_argument("--normalised", action="store_true", help="count the refusals of normalised genes")
    options = parser.parse_args()
    data = options.data
    strength = STRENGTH[data] if options.strength is None else options.strength
    donors = real_samples(data)
    warnings.simplefilter("ignore", qfr.QuantletWarning)
    if not options.normalised:
        print("False discovery rate (its standard error) / power, in percent")
    for number in options.designs or range(5 if data == "genes" else 4):
        rng = np.random.default_rng([options.seed, number])
        if options.normalised:
            normalised(donors, number, options.runs or RUNS[data], rng)
            continue
        rows = []
        for _ in range(options.runs or RUNS[data]):
            samples, is_changed = planted(donors, data, DESIGNS[number], strength, rng)
            for method, q in q_values_of(samples, data, DESIGNS[number], rng).items():
                found = q <= RATE
                false = np.sum(found & ~is_changed) / max(found.sum(), 1)
                rows.append(
                    (method, 100 * false, 100 * np.sum(found & is_changed) / max(is_changed.sum(), 1))
                )
        methods = pd.DataFrame(rows, columns=["method", "false", "power"]).groupby("method", sort=False)
        cells = [
            f"{method} {own['false'].mean():.1f} ({own['false'].sem():.1f}) / {own['power'].mean():.0f}"
            for method, own in methods
        ]
        print(f"{DESIGNS[number]:21}", " | ".join(cells), flush=True)


if __name__ == "__main__":
    main()
