"""The furnace's back-off, as posed by Nabil (2014, section 5.4.2). Its data span ten orders of magnitude."""

from collections.abc import Iterator
from pathlib import Path

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.solvers.choice import SolverChoice

_STALLED = Known("The source's two-stage iteration stops short of the optimum.", within=0.43, better=True)


@case("furnace", BackoffPlant, "Preheating furnace and reactor: 4 states, published with alpha = 1")
def plant() -> BackoffPlant:
    return sp.read_plant(Path(__file__).with_name("backoff.json"), BackoffPlant)


@published("furnace")
def _back_off(solver: SolverChoice) -> Iterator[Figure]:
    table, result = Citation("furnace", "Nabil 2014, Table 5.3"), sp.back_off(plant(), alpha=1, solver=solver)
    yield table.number("loss", "3.93", result.loss, _STALLED)
    yield table.number("FR", "10100", result.point["FR"])
