"""Whole `sp.select` and `sp.sweep` calls beside pySOC and the mixed-integer models."""

import subprocess
import sys

import numpy as np

import sosc_pyomo as sp
from benchmarks._peers import pysoc_worst_case, textbook_big_m
from benchmarks._timing import compile_kernels, header, outside, row, seconds, timed
from sosc_pyomo.casestudies.column_a import nonlinear

SCIP_SIZES = [2, 4, 10]
NOISE = {"from 0.1 to 1": None, "all 0.5": 0.5}


def gaussian(ny, noise=None, seed=0, nu=4, nd=5):
    random = np.random.default_rng(seed)
    root = random.standard_normal((nu, nu))
    return sp.SteadyStatePlant(
        Gy=random.standard_normal((ny, nu)),
        Gyd=random.standard_normal((ny, nd)),
        Juu=root @ root.T + np.eye(nu),
        Jud=random.standard_normal((nu, nd)),
        Wd=random.uniform(0.5, 1.5, nd),
        Wn=noise or random.uniform(0.1, 1, ny),
    )


def main():
    compile_kernels()
    column = sp.casestudies.load("column-a")
    sp.sweep(column)
    header("Problem", "sosc_bnb", "Peer", "Peer's time", "Ratio", "Same answer")
    gurobi_time = column_a_average(column)
    for n in (8, 10):
        beside_pysoc("Column A, worst case", column, n, 1)
    if path := outside("random_40x15_pysoc.json"):
        for n in (15, 20, 25):
            beside_pysoc("40 by 15, worst case, ten best", sp.read_plant(path), n, 10)

    print()
    header("Problem", "Time", "Share of Gurobi's Column A sweep", "Status", "Gap")

    def report(title, plant, n, **keywords):
        time, result = timed(lambda: sp.select(plant, n, time_limit=20, **keywords))
        share = f"{time / gurobi_time:.2g}" if gurobi_time else "-"
        row(f"{title}, n = {n}", seconds(time), share, result.status, f"{100 * result.gap:.2g} %")

    for n in (15, 20, 25) if path else ():
        report("40 by 15, average", sp.read_plant(path), n)
    for title, noise in NOISE.items():
        report(f"1,000 Gaussian, noise {title}", gaussian(1000, noise), 20)
        report(f"10,000 Gaussian, noise {title}", gaussian(10_000, noise), 20, gap=1e-3)
    tall = sp.linearize(nonlinear.plant(400))
    for n in (4, 10, 20):
        report("400-stage column", tall, n)

    script = "from benchmarks.selection import *; sp.select(gaussian(10_000), 20, gap=1e-3)"
    script += "; from benchmarks._timing import peak_megabytes; print(round(peak_megabytes()))"
    peak = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    print(f"\nPeak memory of a process that solves the 10,000 candidates: {peak.strip()} MB")


def column_a_average(column):
    """Returns the time of the textbook model's sweep on Gurobi, or None without Gurobi."""

    def compare(sizes, peer, subsets):
        time, sweep = timed(lambda: sp.sweep(column, sizes=sizes), repeats=9)
        peer_time, theirs = timed(subsets)
        losses = [sp.combine(column, measurements=names).loss for names in theirs]
        same = np.isclose(losses, sweep.table["loss"], rtol=1e-6, atol=0)
        assert (sweep.table["loss"] <= np.multiply(losses, 1 + 1e-8)).all(), f"{peer} found a better subset"
        title = "Column A, average, " + ("all n" if len(sizes) == 40 else f"n = {', '.join(map(str, sizes))}")
        row(
            title,
            seconds(time),
            peer,
            seconds(peer_time),
            f"{peer_time / time:,.0f}",
            f"{same.sum()} of {len(same)}",
        )
        return peer_time

    def ours(sizes, formulation, solver):
        return lambda: sp.sweep(column, sizes=sizes, formulation=formulation, solver=solver).table["selected"]

    every, gurobi_time = range(2, 42), None
    if sp.solver_table().loc["gurobi", "licensed"]:
        gurobi_time = compare(
            every,
            "textbook big-M, Gurobi",
            lambda: [textbook_big_m(column, n, "gurobi_direct", {"MIPGap": 1e-6}) for n in every],
        )
        compare(every, "our big-M, Gurobi", ours(every, "big_m", "gurobi"))
        compare(every, "our perspective, Gurobi", ours(every, "perspective", "gurobi"))
    limits = {"limits/gap": 1e-6, "limits/time": 10, "display/verblevel": 0}
    compare(
        SCIP_SIZES,
        "textbook big-M, SCIP, at most 10 s each",
        lambda: [textbook_big_m(column, n, "scip_direct", limits) for n in SCIP_SIZES],
    )
    compare(SCIP_SIZES, "our perspective, SCIP", ours(SCIP_SIZES, "perspective", "scip"))
    return gurobi_time


def beside_pysoc(title, plant, n, best):
    time, result = timed(lambda: sp.select(plant, n, loss="worst_case", best=best), repeats=9)
    peer_time, (losses, subsets) = timed(lambda: pysoc_worst_case(plant, n, best))
    assert np.allclose(result.ranking["loss"], losses, rtol=1e-8)
    same = sum(ours == theirs for ours, theirs in zip(result.ranking["selected"], subsets, strict=True))
    row(
        f"{title}, n = {n}",
        seconds(time),
        "pySOC",
        seconds(peer_time),
        f"{peer_time / time:,.0f}",
        f"{same} of {best}",
    )
