"""Time and peak memory of a whole analysis of people with 7 days each, with and without their grouping.

Usage: python benchmarks/repeated_days.py [PEOPLE]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from cohort import in_fresh_process
from many_values import peak_bytes
from threadpoolctl import threadpool_limits

import quantletqfr as qfr

FORMULA = "age + sex + weekend"
MODELS = {
    "ungrouped": (FORMULA, None),
    "groups=": (FORMULA, "person"),
    "random slope": (f"{FORMULA} + (1 + weekend | person)", None),
}


def wearable_weeks(people, minutes=1440):
    """A skewed reading for each minute of a week. People differ in level, shape and their weekends."""
    rng, (person, day) = np.random.default_rng(0), np.divmod(np.arange(7 * people), 7)
    table = pd.DataFrame({"age": rng.uniform(40, 80, people), "sex": rng.choice(["female", "male"], people)})
    table = table.iloc[person].reset_index(names="person").assign(weekend=day >= 5).rename_axis("id")
    level = 60 + 0.2 * table["age"] + rng.normal(0, 5, people)[person] + rng.normal(0, 3, len(day))
    level += table["weekend"] * rng.normal(-1, 2, people)[person]
    shape = rng.uniform(1.5, 6, people)[person]
    scale = rng.lognormal(1.5, 0.2, people)[person] * rng.lognormal(0, 0.1, len(day))
    values = np.empty((len(day), minutes))
    for row, own in enumerate(level):
        values[row] = own + rng.gamma(shape[row], scale[row], minutes)
    return values, table


def analyse(people):
    """Build one basis, and time each model on it. The caller's matrix counts towards the peak."""
    values, table = wearable_weeks(people)
    with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning), threadpool_limits(1):
        start, rows = time.process_time(), {}
        samples = qfr.Samples.from_arrays(values)
        basis = qfr.Quantlets(random_state=0, progress=False).fit(samples)
        shared = time.process_time() - start
        for name, (formula, groups) in MODELS.items():
            start = time.process_time()
            fit = qfr.fit(formula, samples, table, basis=basis, groups=groups, random_state=0, progress=False)
            fit.summary(), fit.moment_tests(), [fit.effect(term) for term in fit.terms]
            own = time.process_time() - start
            rows[name] = {"cpu_seconds": shared + own, "after_basis": own, "peak_gb": peak_bytes() / 1e9}
    return pd.DataFrame(rows).T


def run(people=10_000):
    """Give a row for each model. Its peak is that of the process so far."""
    table = in_fresh_process(analyse, people)
    times = table[["cpu_seconds", "after_basis"]]
    return table.join((times / times.loc["ungrouped"]).add_suffix("_ratio"))


if __name__ == "__main__":
    print(run(*map(int, sys.argv[1:])).round(2).to_string())
