"""The random process of Klemets (2019), section 5.3.1."""

from collections.abc import Iterator
from pathlib import Path

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.solvers.choice import SolverChoice

# The masks (5.101) and (5.102), each with its loss by ADMM and by approximation method 2.
STRUCTURES = {
    "block diagonal": (
        [[0, 1, 0, 0, 1, 0, 1, 0], [0, 0, 1, 0, 0, 1, 0, 0], [1, 0, 0, 1, 0, 0, 0, 1]],
        "7.9982",
        "11.4691",
    ),
    "mixed": (
        [[0, 1, 1, 0, 1, 0, 1, 1], [1, 0, 1, 0, 0, 1, 1, 0], [1, 0, 0, 1, 0, 1, 0, 1]],
        "4.6620",
        "11.2298",
    ),
}
_ROUNDED = Known(
    "The source prints its matrices to four decimals, and computed with all of them.", within=5e-4
)


@case("random-process", SteadyStatePlant, "A random plant: 8 measurements, 3 inputs, 4 disturbances")
def plant() -> SteadyStatePlant:
    return sp.read_plant(Path(__file__).with_name("plant.json"), SteadyStatePlant)


@published("random-process")
def _structures(solver: SolverChoice) -> Iterator[Figure]:
    section = Citation("random-process", "Klemets 2019, section 5.3.1")
    for name, (mask, by_admm, approximate) in STRUCTURES.items():
        yield section.number(
            f"ADMM, {name}", by_admm, sp.combine(plant(), structure=mask, method="admm").loss, _ROUNDED
        )
        result = sp.combine(plant(), structure=mask, method="approximation_2", solver=solver)
        yield section.number(f"method 2, {name}", approximate, result.loss, _ROUNDED)
