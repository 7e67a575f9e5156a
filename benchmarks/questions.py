"""Measure the false positives of `Fit.test` over the random null studies.

Each data set gains a skewed covariate `age` that has no effect, and is fitted twice: with `x * age`, and with
a spline in `age`. Run `python benchmarks/questions.py [DATA_SETS]`.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from error_rates import ALPHA
from null_studies import STUDIES, tests_only
from random_studies import draw_data, draw_study
from scipy import stats

import quantletqfr as qfr
from quantletqfr.errors import InputError

DATA_SETS = 100
DRAWS = 40  # the test reads no draw, and no basis
REPORT_EVERY = 10


def fitted(formula, data, table):
    with tests_only():
        return qfr.fit(formula, data.samples, table, basis="gaussian", draws=DRAWS, **data.options)


def interaction_tests(data, table):
    fit = fitted(f"{data.formula} + age + x:age", data, table)
    ordered = table["x"].sort_values()
    high = {"x": ordered.iloc[-1]}
    low = {"x": ordered.iloc[0]}
    old = {"age": table["age"].quantile(0.9)}
    return {
        "averaged contrast": fit.test(high, low, others="average").omnibus_p,
        "contrast at a high age": fit.test(high | old, low | old, others="average").omnibus_p,
        "terms together": fit.test("x").omnibus_p,
    }


def spline_tests(data, table):
    fit = fitted(f"{data.formula} + cr(age, df=3)", data, table)
    return {"more than linear": fit.test("age", beyond="linear").omnibus_p}


def p_values(study, number):
    """Give one data set's p-values. A model that is too large for a small study gives none."""
    data = draw_data(study, number)
    rng = np.random.default_rng([3, study.seed, number])
    units = np.arange(len(data.covariates)) if study.layout == "series" else data.covariates["person"]
    table = data.covariates.assign(age=20 + rng.gamma(4, 7, units.max() + 1)[units])
    found = {}
    for tests in (interaction_tests, spline_tests):
        try:
            found |= tests(data, table)
        except InputError:
            continue
    return found


def rates(records):
    """Give each test's rate, its range over layouts, and the studies whose rate is beyond chance."""
    long = pd.DataFrame(records).melt(["seed", "layout"], var_name="test").dropna()
    long["rejects"] = long["value"] < ALPHA
    by_layout = long.groupby(["test", "layout"])["rejects"].mean().unstack()
    by_study = long.groupby(["test", "seed"])["rejects"].agg(["sum", "size"])
    too_many = stats.binom.sf(by_study["sum"] - 1, by_study["size"], ALPHA) < 0.01
    overall = long.groupby("test")["rejects"].agg(rate="mean", data_sets="size")
    overall["studies above 5% (p < 0.01)"] = by_study.assign(high=too_many).groupby("test")["high"].sum()
    return overall.join(by_layout)


def main(data_sets):
    studies = [draw_study(seed) for seed in range(STUDIES)]
    records = []
    for number in range(data_sets):
        records += [{"seed": each.seed, "layout": each.layout} | p_values(each, number) for each in studies]
        if (number + 1) % REPORT_EVERY == 0 or number + 1 == data_sets:
            print(f"After {number + 1} data sets a study:\n{rates(records).round(3).to_string()}", flush=True)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning):
        main(int(sys.argv[1]) if len(sys.argv) > 1 else DATA_SETS)
