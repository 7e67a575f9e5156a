"""How long a new user waits for the command, against the imports that any analysis in Python pays for.

    python benchmarks/first_minute.py

Each command runs in a new process. The commands take turns, so that a slow spell falls on them all.
On a busy machine, read the ratios of CPU time.
"""

import os
import subprocess
import sys
import tempfile
import time

import pandas as pd

YARDSTICK = "import pandas, sklearn, matplotlib.pyplot"
# The arguments, the exit code expected, and the largest ratio aimed for.
COMMANDS = {
    YARDSTICK: (["-c", YARDSTICK], 0, None),
    "--help": (["-m", "quantletqfr", "--help"], 0, 0.2),
    "--version": (["-m", "quantletqfr", "--version"], 0, 0.2),
    "usage error": (["-m", "quantletqfr", "fit"], 2, 0.2),
    "demo": (["-m", "quantletqfr", "demo"], 0, 4),
}


def seconds(arguments: list[str], exit_code: int) -> tuple[float, float]:
    """Give the elapsed and the CPU time of one run of Python, in an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        start, used = time.perf_counter(), sum(os.times()[2:4])
        done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
        elapsed = time.perf_counter() - start
    if done.returncode != exit_code:
        raise RuntimeError(f"python {' '.join(arguments)} ended with {done.returncode}:\n{done.stderr}")
    return elapsed, sum(os.times()[2:4]) - used


def run(repeats: int = 5) -> pd.DataFrame:
    """Give each command's median time, and its ratio to the imports'."""
    # One more round comes first, to fill the caches of files, bytecode and fonts.
    rounds = [{name: seconds(*how[:2]) for name, how in COMMANDS.items()} for _ in range(repeats + 1)]
    wall, cpu = (
        pd.DataFrame([{name: pair[at] for name, pair in each.items()} for each in rounds[1:]]).median()
        for at in (0, 1)
    )
    targets = [target for *_, target in COMMANDS.values()]
    return pd.DataFrame(
        {
            "seconds": wall,
            "ratio": wall / wall[YARDSTICK],
            "CPU seconds": cpu,
            "CPU ratio": cpu / cpu[YARDSTICK],
            "target": targets,
        }
    )


if __name__ == "__main__":
    print(run().round(2).to_string(na_rep=""))
