"""Selection with correlated noise, and on plants where no proof is in reach."""

from functools import partial

import numpy as np

import sosc_pyomo as sp
from benchmarks._timing import compile_kernels, header, row, seconds, timed
from tests.selection.hard import BEST_KNOWN, CASES, hard_case

STAGES = np.arange(41)
CORRELATIONS = {
    "common to all": (0.5 + 0.5 * np.eye(41), 4),
    "0.5 to the power of the distance": (0.5 ** abs(STAGES[:, None] - STAGES), 4),
    "the same": (0.5 ** abs(STAGES[:, None] - STAGES), 10),
    "shared in groups of eight": (0.5 * (STAGES[:, None] // 8 == STAGES // 8) + 0.5 * np.eye(41), 10),
}


def correlated():
    column = sp.casestudies.load("column-a")
    header("Column A's noise", "n", "Average loss", "Worst case", "Proved", "Big-M on SCIP, 5 s")
    for title, (correlation, n) in CORRELATIONS.items():
        plant = column.replace(Wn=column.Wn[:, None] * np.linalg.cholesky(correlation))
        times, results = zip(
            *(
                timed(partial(sp.select, plant, n, loss=loss, time_limit=30))
                for loss in ("average", "worst_case")
            ),
            strict=True,
        )
        peer = sp.select(plant, n, formulation="big_m", solver="scip", time_limit=5)
        proved = f"{sum(result.status == 'optimal' for result in results)} of 2"
        row(title, n, *map(seconds, times), proved, f"gap {100 * peer.gap:.0f} %")


def hard():
    header("Case", "n of ny", "Inputs", "Disturbances", "After 1 s", "After 10 s")
    for name, (_, ny, nu, nd, n, _) in CASES.items():
        plant, _, structure = hard_case(name)
        losses = (sp.select(plant, n, structure=structure, time_limit=limit).loss for limit in (1, 10))
        row(name, f"{n} of {ny}", nu, nd, *(f"{loss / BEST_KNOWN[name]:.3f}" for loss in losses))


def main():
    compile_kernels()
    correlated()
    print()
    hard()
