"""What a first small command costs, beside importing Pyomo and pandas."""

import os
import subprocess
import sys
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks._timing import header, row, seconds, timed

RUNS = {
    "`import pyomo.environ, pandas`": ["-c", "import pyomo.environ, pandas"],
    "`import sosc_pyomo`": ["-c", "import sosc_pyomo"],
    "`sosc --help`": ["-m", "sosc_pyomo", "--help"],
    "`sosc select column-a -n 4`": ["-m", "sosc_pyomo", "select", "column-a", "-n", "4"],
    "`sosc sensors ammonia -n 4`": ["-m", "sosc_pyomo", "sensors", "ammonia", "-n", "4"],
}


def fresh_process(arguments):
    with TemporaryDirectory() as empty:
        names = os.environ | {"SOSC_CACHE_DIR": empty}
        return timed(
            lambda: subprocess.run([sys.executable, *arguments], capture_output=True, check=True, env=names)
        )[0]


def main():
    # Taking turns spreads any drift of the machine over all of them.
    turns = [{title: fresh_process(arguments) for title, arguments in RUNS.items()} for _ in range(11)]
    times = {title: median(turn[title] for turn in turns) for title in RUNS}
    header("In a fresh process", "Time", "Ratio")
    for title, time in times.items():
        row(title, seconds(time), f"{time / next(iter(times.values())):.2f}")
