"""Print every figure of the performance page.

    python benchmarks/performance.py                    about 20 minutes, half of them in R
    python benchmarks/performance.py --part subjects    one part; may be repeated
    python benchmarks/performance.py --quick            small sizes, to see that it all runs

Needs the `large` extra, R with glmnet, the GBM data, and 22 GB free in TMPDIR.
"""

import argparse
import os
import platform

import cohort
import first_minute
import many_values
import pandas as pd
import redraw
import repeated_days
import selection


def with_growth(table):
    times = table[["seconds", "cpu_seconds"]]
    return table.join((times / times.shift()).add_suffix("_growth"))


def against_r(quick):
    figures = selection.run(*(2, 0) if quick else (64, 1))
    recipe = figures["glmnet_seconds"] * 64 / figures["subjects"]
    whole = cohort.in_fresh_process(cohort.gbm_analysis)
    figures |= {f"whole_analysis_{name}": value for name, value in whole.items()}
    figures |= {f"whole_analysis_{call}_times_faster": recipe / whole[call] for call in ("first", "repeated")}
    return pd.Series(figures)


PARTS = {
    "gbm": against_r,
    "subjects": lambda quick: with_growth(cohort.run([100, 1000] if quick else [1000, 10_000, 100_000])),
    "levels": lambda quick: cohort.factor_levels([5, 10] if quick else [10, 25, 50, 100]),
    "groups": lambda quick: repeated_days.run(100 if quick else 10_000),
    "values": lambda quick: with_growth(many_values.run([1e6, 1e7] if quick else [1e8, 1e9])),
    "first-minute": lambda quick: first_minute.run(1 if quick else 5),
    "widgets": lambda quick: redraw.run(),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--part", choices=PARTS, action="append")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for part in arguments.part or PARTS:
        print(f"\n{part}\n{PARTS[part](arguments.quick).to_string(float_format='{:.5g}'.format)}", flush=True)
