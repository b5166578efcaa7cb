"""A stream that splits in two (Nabil 2014, Examples 3.1 and 3.2)."""

from collections.abc import Iterator

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, published
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.solvers.choice import SolverChoice


@case("splitter", SensorNetwork, "Splitter: 3 flows, 1 balance")
def network() -> SensorNetwork:
    return SensorNetwork(
        A=[[1, -1, -1]],
        sigma=1,
        cost=1,
        variables=["F1", "F2", "F3"],
        Juu=2,
        Jud=-2,
        inputs=["F3"],
        disturbances=["F1"],
    )


@published("splitter")
def _pairs(solver: SolverChoice) -> Iterator[Figure]:
    for sensors, loss in {"F1 F2": "1.000", "F1 F3": "2.000", "F2 F3": "1.000"}.items():
        result = sp.design_sensors(network(), 2, required=sensors.split(), solver=solver)
        yield Citation("splitter", "Nabil 2014, Example 3.1").number(
            f"error, {sensors}", "4.000", result.error
        )
        yield Citation("splitter", "Nabil 2014, Example 3.2").number(
            f"loss, {sensors}", loss, result.loss or 0.0
        )
