"""The evaporator's local model, as posed by Kariwala, Cao and Janardhanan (2008)."""

from collections.abc import Iterator
from pathlib import Path

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.solvers.choice import SolverChoice

_FULL_H = {
    "F2 F100 F200 F1": "10.679",
    "T2 F5 F200": "56.788",
    "F2 F100 F5 F200": "9.9538",
    "P2 F2 F3 F5 F200": "9.2494",
    "P2 T2 T3 F2 F100 T201 F3 F5 F200 F1": "7.5499",
}
_UNROUNDED = Known("The published figure comes from matrices rounded to three decimals.", within=0.06)


@case("evaporator", SteadyStatePlant, "Evaporator: 10 measurements, matrices rounded as published")
def plant() -> SteadyStatePlant:
    return sp.read_plant(Path(__file__).with_name("rounded.json"), SteadyStatePlant)


@case("evaporator-exact", SteadyStatePlant, "The same evaporator with exact derivatives")
def exact_plant() -> SteadyStatePlant:
    return sp.read_plant(Path(__file__).with_name("exact.json"), SteadyStatePlant)


@published("evaporator")
def _full_combinations(solver: SolverChoice) -> Iterator[Figure]:
    yield from _best_pair("evaporator", plant(), solver)
    paper = Citation("evaporator", "Klemets and Hovd 2019, Table 2")
    for number, (subset, loss) in enumerate(_FULL_H.items(), start=1):
        yield paper.number(
            f"loss, full H on S{number}", loss, sp.combine(plant(), measurements=subset.split()).loss
        )


@published("evaporator-exact")
def _with_exact_derivatives(solver: SolverChoice) -> Iterator[Figure]:
    yield from _best_pair("evaporator-exact", exact_plant(), solver, _UNROUNDED)


def _best_pair(
    name: str, model: SteadyStatePlant, solver: SolverChoice, known: Known | None = None
) -> Iterator[Figure]:
    table, result = Citation(name, "Klemets 2019, Table 5.2"), sp.select(model, 2, solver=solver)
    yield table.subset("best subset, n = 2", ["F3", "F200"], result.selected)
    yield table.number("loss, n = 2", "56.0260", result.loss, known)
