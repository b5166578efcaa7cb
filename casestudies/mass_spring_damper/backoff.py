"""The mass-spring-damper's back-off, as posed by Nabil (2014, sections 5.4.1 and 6.5.1)."""

from collections.abc import Iterator
from pathlib import Path

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.solvers.choice import SolverChoice

_TABLE_5_2 = {
    "A": ((0, 15), "0.64", "11.72", ("-6.4319", "-2.1066")),
    "B": ((0, 18), "0.83", "12.30", ("-22.883", "-5.0544")),
    "C": ((9.5, 15), "0.36", "10.90", ("-1.6327", "-0.6952")),
}
_FLAT = Known("The gain's last digits depend on where an iteration is stopped.", within=2e-3)


@case("mass-spring-damper", BackoffPlant, "A mass to be held near a wall: 2 states, published with alpha = 1")
def plant() -> BackoffPlant:
    return sp.read_plant(Path(__file__).with_name("continuous.json"), BackoffPlant)


@case("mass-spring-damper-discrete", BackoffPlant, "The same, sampled; published with alpha = 2")
def discrete_plant() -> BackoffPlant:
    return sp.read_plant(Path(__file__).with_name("discrete.json"), BackoffPlant)


@published("mass-spring-damper")
def _three_boxes(solver: SolverChoice) -> Iterator[Figure]:
    table = Citation("mass-spring-damper", "Nabil 2014, Table 5.2")
    for name, ((f_min, f_max), r, f, gain) in _TABLE_5_2.items():
        result = sp.back_off(plant().replace(z_min=[-1, f_min], z_max=[1, f_max]), alpha=1, solver=solver)
        yield table.number(f"r, case {name}", r, result.point["r"])
        yield table.number(f"f, case {name}", f, result.point["f"])
        for state, printed in zip(result.L, gain, strict=True):
            yield table.number(f"gain on {state}, case {name}", printed, result.L[state]["f"], _FLAT)


@published("mass-spring-damper-discrete")
def _sampled(solver: SolverChoice) -> Iterator[Figure]:
    text, model = Citation("mass-spring-damper-discrete", "Nabil 2014, section 6.5.1"), discrete_plant()
    result = sp.back_off(model, alpha=2, solver=solver)
    yield text.number("loss", "0.333", result.loss)
    yield text.number("r", "0.667", result.point["r"])
    for state, printed in zip(result.L, ("-4.449", "-2.0429"), strict=True):
        yield text.number(f"gain on {state}", printed, result.L[state]["f"], _FLAT)
