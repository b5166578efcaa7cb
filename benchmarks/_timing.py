"""Timing, memory and printing for the benchmarks."""

import os
import re
import resource
from pathlib import Path
from statistics import median
from time import perf_counter, process_time

from sosc_pyomo.design.structured.annealing import ANNEALING
from sosc_pyomo.solvers.bnb._program import SEARCH


def timed(function, repeats=1):
    """The median wall time of `repeats` calls, and the last call's value."""
    times, value = _repeated(function, repeats, perf_counter)
    return median(times), value


def cpu_timed(function, repeats=1):
    """The least CPU time of `repeats` calls, which other work disturbs least, and the last call's value."""
    times, value = _repeated(function, repeats, process_time)
    return min(times), value


def _repeated(function, repeats, clock):
    times = []
    for _ in range(repeats):
        started = clock()
        value = function()
        times.append(clock() - started)
    return times, value


def peak_megabytes():
    """Of this process alone. On Linux, `getrusage` starts from the peak of the process that launched it."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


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


def compile_kernels():
    SEARCH.load()
    ANNEALING.load()
