"""Column A's local model, and the subsets of Klemets (2019), chapter 4."""

from collections.abc import Iterator
from pathlib import Path

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.solvers.choice import SolverChoice

ONE_PER_CENT_LOWER = Known(
    "The losses here are about 1 % lower throughout. The source does not print its matrices, and an F from "
    "finite differences does not give its H either.",
    within=0.015,
    cause="unknown",
)
_TABLE_4_1 = {
    "T12 T30": "0.5478",
    "T12 T30 T31": "0.4425",
    "T11 T12 T30 T31": "0.3437",
    "T12 T13 T21 T29 T30": "0.2860",
    "T12 T13 T21 T29 T30 T31": "0.2482",
}
_TABLE_4_1_L1 = {
    "T12 T29": "0.5530",
    "T12 T13 T29": "0.4605",
    "T12 T13 T29 T30": "0.3575",
    "T11 T12 T13 T29 T30": "0.3253",
    "T11 T12 T13 T21 T29 T30": "0.2632",
}
_REFITTED = Known(
    "H is fitted again on the subset that the l1 penalty leaves, and the model differs by 1 %.",
    within=0.07,
)


@case("column-a", SteadyStatePlant, "Binary column: 41 temperatures, 2 inputs, 3 disturbances")
def plant() -> SteadyStatePlant:
    return sp.read_plant(Path(__file__).with_name("steady_state.json"), SteadyStatePlant)


@published("column-a")
def _best_subsets(solver: SolverChoice) -> Iterator[Figure]:
    table = Citation("column-a", "Klemets 2019, Table 4.1")
    for subset, loss in _TABLE_4_1.items():
        n = len(subset.split())
        result = sp.select(plant(), n, solver=solver)
        yield table.subset(f"best subset, n = {n}", subset.split(), result.selected)
        yield table.number(f"loss, n = {n}", loss, result.loss, ONE_PER_CENT_LOWER)
    sparse = sp.sweep(plant(), sizes=range(2, 7), method="l1", solver=solver)
    for subset, loss in _TABLE_4_1_L1.items():
        n = len(subset.split())
        result = sparse.results[n]
        yield table.subset(f"reweighted l1 subset, n = {n}", subset.split(), result.selected)
        yield table.number(
            f"reweighted l1 loss, n = {n}", loss, result.loss, _REFITTED if n > 4 else ONE_PER_CENT_LOWER
        )
    paper = Citation("column-a", "Klemets and Hovd 2019, Table 1")
    yield paper.number("loss, n = 41", "0.0813", sp.combine(plant()).loss, ONE_PER_CENT_LOWER)
