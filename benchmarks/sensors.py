"""Sensor network design: the search beside the MISOCP, and networks too large to prove."""

from functools import partial

import numpy as np

import sosc_pyomo as sp
from benchmarks._timing import compile_kernels, header, outside, row, seconds, timed

TIME_LIMIT = 10


def random_network(streams, seed=0):
    """Flows between 0.4 times as many units, on a ring through the environment and at random."""
    random, nodes = np.random.default_rng(seed), 1 + 2 * streams // 5
    ends = [(k, (k + 1) % nodes) for k in range(nodes)]
    ends += [random.choice(nodes, 2, replace=False) for _ in range(streams - nodes)]
    A = np.zeros((nodes, streams))
    for stream, (source, target) in enumerate(ends):
        A[source, stream], A[target, stream] = -1, 1
    return sp.SensorNetwork(
        A=A[1:], sigma=random.uniform(0.2, 2, streams), R=random.standard_normal((streams, 2))
    )


def main():
    compile_kernels()
    sp.design_sensors(sp.casestudies.load("ammonia"), 3)
    solver = "gurobi" if sp.solver_table().loc["gurobi", "licensed"] else "scip"
    if path := outside("steam_metering.json"):
        steam = sp.read_plant(path, sp.SensorNetwork)
        header("Steam metering", "Loss", "sosc_bnb", f"MISOCP, {solver}", "Ratio")
        for n, failures in ((17, 0), (22, 0), (21, 1)):
            time, ours = timed(partial(sp.design_sensors, steam, n, failures=failures), repeats=9)
            peer_time, theirs = timed(partial(sp.design_sensors, steam, n, failures=failures, solver=solver))
            assert ours.status == "optimal"
            assert np.isclose(ours.loss, theirs.loss, rtol=1e-6)
            title = f"n = {n}" + ", one failure" * failures
            row(title, f"{ours.loss:.4f}", seconds(time), seconds(peer_time), f"{peer_time / time:.0f}")
        print()

    header("Random network", "Time", "Status", "Loss", "Bound", "Gap")
    for streams, n in ((60, 48), (60, 40), (100, 80), (500, 400)):
        network = random_network(streams)
        time, result = timed(partial(sp.design_sensors, network, n, time_limit=TIME_LIMIT))
        figures = f"{result.loss:.4f}", f"{result.bound:.4f}", f"{100 * result.gap:.2g} %"
        row(f"{n} of {streams} streams", seconds(time), result.status, *figures)
