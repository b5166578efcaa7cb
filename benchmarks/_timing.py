"""Timing and printing for the benchmarks."""

import os
from pathlib import Path
from statistics import median
from time import perf_counter


def timed(function, repeats=1):
    """The median wall time of `repeats` calls, and the last call's value."""
    times = []
    for _ in range(repeats):
        started = perf_counter()
        value = function()
        times.append(perf_counter() - started)
    return median(times), value


def seconds(time):
    return f"{time * 1e3:.3g} ms" if time < 1 else f"{time:.3g} s"


def header(*columns):
    """Start a Markdown table."""
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def outside(name):
    """The path of another project's data file, or None where SOSC_OUTSIDE_DATA is not set."""
    folder = os.environ.get("SOSC_OUTSIDE_DATA")
    return Path(folder) / name if folder else None
