"""The flows of a simplified ammonia process (Nabil 2014, sections 2.4.3 and 3.1.3)."""

from collections.abc import Iterator

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, published
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.solvers.choice import SolverChoice

# The streams that are measured, the loss, and the overall error.
TABLE_3_1 = [
    entry.split(":")
    for entry in """
    125:5:12 126:5:11 128:3:12 135:5:12 136:5:11 138:3:12 145:5:12 146:5:11 148:3:12 156:4:14 157:4:14
    158:3:16 167:8:14 178:4:13 257:5:11 258:3:12 267:9:12 268:3:12 278:3:12 357:5:11 358:3:12 367:9:12
    368:3:12 378:3:12 457:5:11 458:3:12 467:9:12 468:3:12 478:3:12 567:8:14 568:4:13 678:7:16
    """.split()  # noqa: SIM905
]


@case("ammonia", SensorNetwork, "Ammonia process: 8 flows, 5 balances")
def network() -> SensorNetwork:
    return SensorNetwork(
        A=[
            [-1, 1, 0, 0, 0, 0, -1, 0],
            [0, -1, 1, 0, 0, 0, 0, 0],
            [0, 0, -1, 1, 0, 0, 0, 0],
            [0, 0, 0, -1, 1, 1, 0, 0],
            [0, 0, 0, 0, -1, 0, 1, 1],
        ],
        sigma=1,
        cost=1,
        variables=[f"F{number}" for number in range(1, 9)],
        Juu=[[4, -2], [-2, 2]],
        Jud=[[2], [0]],
        inputs=["F5", "F7"],
        disturbances=["F1"],
    )


@published("ammonia")
def _networks(solver: SolverChoice) -> Iterator[Figure]:
    table, model = Citation("ammonia", "Nabil 2014, Table 3.1"), network()
    for streams, loss, error in TABLE_3_1:
        sensors = [f"F{digit}" for digit in streams]
        result = sp.design_sensors(model, 3, required=sensors, solver=solver)
        yield table.number(f"loss, {' '.join(sensors)}", f"{loss}.000", result.loss or 0.0)
        yield table.number(f"error, {' '.join(sensors)}", f"{error}.000", result.error)
    least = sp.design_sensors(model, 3, objective="error", solver=solver)
    yield Citation("ammonia", "Nabil 2014, section 2.4.3").number("least error, n = 3", "11.000", least.error)
    section = Citation("ammonia", "Nabil 2014, section 3.2.1")
    both = sp.design_sensors(model, 3, objective="lexicographic", solver=solver)
    yield section.number("least loss, n = 3", "3.000", both.loss or 0.0)
    yield section.number("least error at that loss", "12.000", both.error)
