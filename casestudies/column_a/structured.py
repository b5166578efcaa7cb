"""Controlled variables that keep Column A's top temperatures apart from its bottom ones."""

from collections.abc import Iterator

import sosc_pyomo as sp
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.casestudies.column_a.steady_state import ONE_PER_CENT_LOWER, plant
from sosc_pyomo.plants.structure import block_diagonal, triangular
from sosc_pyomo.solvers.choice import SolverChoice

SECTIONS = [[f"T{stage}" for stage in range(21, 42)], [f"T{stage}" for stage in range(1, 21)]]
# Each structure, with its losses by ADMM for each n, and by approximation method 1 for all 41.
_TABLE_5_3 = {
    "block diagonal": (
        block_diagonal(SECTIONS),
        {2: "0.5478", 3: "0.4427", 4: "0.3441", 41: "0.1039"},
        "0.1046",
    ),
    "triangular": (triangular(SECTIONS), {2: "0.5478", 3: "0.4425", 4: "0.3439", 41: "0.0881"}, "0.0937"),
}
_ALL_MATCHED = Known("Method 1 here matches every entry that the structure has freedom for.", within=0.07)


@published("column-a")
def _structures(solver: SolverChoice) -> Iterator[Figure]:
    model, table = plant(), Citation("column-a", "Klemets 2019, Table 5.3")
    for name, (structure, losses, approximate) in _TABLE_5_3.items():
        for n, loss in losses.items():
            result = sp.select(model, n, structure=structure, method="admm")
            yield table.number(f"ADMM, {name}, n = {n}", loss, result.loss, ONE_PER_CENT_LOWER)
        first = sp.combine(model, structure=structure, method="approximation_1", solver=solver)
        known = _ALL_MATCHED if name == "triangular" else ONE_PER_CENT_LOWER
        yield table.number(f"method 1, {name}, n = 41", approximate, first.loss, known)
