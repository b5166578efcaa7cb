"""The default search for structured subsets beside approximation method 1, over all sizes of Column A."""

from functools import partial

import sosc_pyomo as sp
from benchmarks._timing import header, row, seconds, timed
from sosc_pyomo.casestudies.column_a.structured import SECTIONS


def main():
    column = sp.casestudies.load("column-a")
    sp.select(column, 3)
    solver = "gurobi" if sp.solver_table().loc["gurobi", "licensed"] else "scip"
    header(
        "Structure",
        "Default",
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
            seconds(peer_time),
            f"{peer_time / time:.1f}",
            good,
            f"{100 * excess.max():.1f} %",
        )
