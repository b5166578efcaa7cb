"""The default search for structured subsets beside approximation method 1, over all sizes of Column A."""

from functools import partial

import sosc_pyomo as sp
from benchmarks._timing import compile_kernels, header, row, seconds, timed
from sosc_pyomo.casestudies.column_a.structured import SECTIONS
from tests.selection.hard import blocks_of
from tests.selection.oracle import random_plant


def main():
    column = sp.casestudies.load("column-a")
    compile_kernels()
    sp.select(column, 3, structure=SECTIONS)
    solver = "gurobi" if sp.solver_table().loc["gurobi", "licensed"] else "scip"
    header(
        "Structure",
        "Default",
        "Proved",
        f"Method 1, {solver}",
        "Ratio",
        "Default at least as good",
        "Method 1 worse by up to",
    )
    for pattern in (sp.block_diagonal, sp.triangular):
        structure = pattern(SECTIONS)
        time, ours = timed(partial(sp.sweep, column, structure=structure))
        peer_time, theirs = timed(
            partial(sp.sweep, column, structure=structure, method="approximation_1", solver=solver)
        )
        excess = (theirs.table["loss"] / ours.table["loss"] - 1).dropna()
        good = f"{(excess >= -1e-9).sum()} of {len(excess)} sizes"
        row(
            pattern.__name__,
            seconds(time),
            f"{sum(each.status == 'optimal' for each in ours.results.values())} of 40",
            seconds(peer_time),
            f"{peer_time / time:.1f}",
            good,
            f"{100 * excess.max():.1f} %",
        )
    print()
    header("Three blocks, a given set", "Proved", "Longest")
    for ny, nd in ((9, 2), (15, 2), (15, 4), (60, 3)):
        plants = [random_plant(seed, ny=ny, nu=3, nd=nd) for seed in range(10)]
        results = [sp.combine(plant, structure=blocks_of(plant)) for plant in plants]
        proved = sum(result.status == "optimal" for result in results)
        longest = seconds(max(result.seconds for result in results))
        row(f"{ny} measurements, {nd} disturbances", f"{proved} of 10", longest)
