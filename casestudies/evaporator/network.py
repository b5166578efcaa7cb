"""The evaporator's sensor network (Nabil 2014, chapters 3 and 4)."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.solvers.choice import SolverChoice

# Each network's loss (Table 3.3), and the best sensor to add with the loss then (Table 3.4).
RETROFITS = {
    "F2 F3 F100 F200 T201": ("10.28", "F5", "9.57"),
    "F2 F3 F5 F200 P2": ("11.81", "F100", "9.49"),
    "F1 F3 F5 F100 F200": ("601.1", "F2", "12.18"),
    "F2 F3 F100 F200 P2": ("27.90", "F100", "9.49"),
    "F3 F5 F100 F200 P2": ("8041", "F2", "9.49"),
    "F2 F3 F5 F200 T2": ("13.40", "F100", "9.85"),
    "F2 F5 F100 F200 T2": ("12.38", "F3", "9.85"),
    "F1 F5 F100 F200 T3": ("601.6", "F2", "12.36"),
}
# For each table, its arguments, and each budget's network and loss.
BUDGETS: dict[str, tuple[dict[str, Any], dict[int, tuple[str, str]]]] = {
    "4.1": (
        {},
        {
            500: ("F2 F3 F5 F100 F200", "12.2"),
            550: ("F2 F3 F100 F200 T201", "10.28"),
            650: ("F2 F3 F5 F100 F200 T201", "9.57"),
            750: ("F2 F3 F5 F100 F200 P2", "9.48"),
            800: ("F2 F3 F5 F100 F200 T2 T201", "9.10"),
        },
    ),
    "4.2": (
        {"failures": 1},
        {
            650: ("F2 F3 F5 F100 F200 T201", "9.57"),
            700: ("F2 F3 F5 F100 F200 T201", "9.57"),
            750: ("F1 F2 F3 F5 F100 F200 T201", "9.48"),
            800: ("F2 F3 F5 F100 F200 T2 T201", "9.10"),
        },
    ),
    "4.3": (
        {"failures": 1, "worst_case": True},
        {
            650: ("F1 F2 F3 F100 F200 T201", "1571.94"),
            750: ("F1 F2 F3 F5 F100 F200 T201", "492.30"),
            900: ("F1 F2 F3 F5 F100 F200 T2 T201", "486.98"),
            950: ("F1 F2 F3 F5 F100 F200 P2 T201", "485.39"),
            1250: ("F1 F2 F3 F5 F100 F200 P2 T2 T3 T201", "484.10"),
        },
    ),
}
_ALREADY_THERE = "The table adds F100, which this network has already; its loss is that of adding F5."
_EXACT_HESSIANS = Known(
    "The published figure has 16.373 in Juu for 16.737, and rounded Hessians.", within=0.03, cause="misprint"
)


@case("evaporator-exact", SensorNetwork, "Its sensor network with exact Hessians")
def exact_network() -> SensorNetwork:
    return sp.read_plant(Path(__file__).with_name("network.json"), SensorNetwork)


@case("evaporator", SensorNetwork, "Its sensor network: 16 variables, with the Hessian behind Nabil's tables")
def network() -> SensorNetwork:
    """The tables were computed with 16.373 as the last entry of Juu, a swap of two digits of 16.737."""
    model = exact_network().to_dict()
    del model["R"]
    return SensorNetwork(
        **model,
        Juu=[[0.006, -0.133], [-0.133, 16.373]],
        Jud=[[0.023, 0.0, -0.001], [-158.373, -1.161, 1.484]],
        inputs=["F200", "F1"],
        disturbances=["X1", "T1", "T200"],
    )


@published("evaporator")
def _tables(solver: SolverChoice) -> Iterator[Figure]:
    model = network()
    given, added = (Citation("evaporator", f"Nabil 2014, Table {number}") for number in ("3.3", "3.4"))
    for names, (loss, sensor, new_loss) in RETROFITS.items():
        before, after = (sp.design_sensors(model, n, installed=names.split(), solver=solver) for n in (5, 6))
        yield given.number(f"loss, {names}", loss, before.loss or 0.0)
        new = set(after.selected) - set(before.selected)
        yield added.subset(
            f"add to {names}", [sensor], new, _ALREADY_THERE if sensor in names.split() else ""
        )
        yield added.number("loss with it", new_loss, after.loss or 0.0)
    for number, (arguments, rows) in BUDGETS.items():
        table = Citation("evaporator", f"Nabil 2014, Table {number}")
        for budget, (names, loss) in rows.items():
            result = sp.design_sensors(model, budget=budget, solver=solver, **arguments)
            yield table.subset(f"sensors for ${budget}", names.split(), result.selected)
            yield table.number(f"loss for ${budget}", loss, result.loss or 0.0)


@published("evaporator-exact")
def _with_exact_hessians(solver: SolverChoice) -> Iterator[Figure]:
    table, (names, loss) = Citation("evaporator-exact", "Nabil 2014, Table 4.1"), BUDGETS["4.1"][1][550]
    result = sp.design_sensors(exact_network(), budget=550, solver=solver)
    yield table.subset("sensors for $550", names.split(), result.selected)
    yield table.number("loss for $550", loss, result.loss or 0.0, _EXACT_HESSIANS)
