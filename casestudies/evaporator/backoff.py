"""The evaporator's back-off and its sensors, as posed by Nabil (2014, sections 5.4.3, 6.5.2 and 7.4)."""

from collections.abc import Iterator
from pathlib import Path

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.solvers.choice import SolverChoice

# Section 7.4 has the two entries for T2 swapped, and its tables were computed so.
PRINTED_C = [[1, 0], [0, 1], [0.5616, 0.3126], [0, 0.507]]
# The sensors, their standard deviations, and the loss.
_TABLE_7_2 = [
    ("X2 P2", (0.01, 0.01), "103.62"),
    ("X2 T3", (0.01, 0.01), "103.63"),
    ("P2 T2", (0.01, 0.01), "139.06"),
    ("T3 T2", (0.01, 0.01), "140.08"),
    ("T3 P2", (0.01, 0.01), "1556.2"),
    ("X2 T2", (0.1, 0.1), "304.29"),
    ("X2 P2", (0.1, 0.1), "324.17"),
    ("T2 P2", (0.1, 0.1), "436.21"),
    ("X2 T2", (0.1, 0.01), "161.29"),
    ("X2 P2", (0.1, 0.01), "321.68"),
    ("X2 T3", (0.1, 0.01), "323.33"),
]
_STALLED = "The source's two-stage iteration stops short of the optimum."
_OVERSTATED = Known(
    "The source's LMI (7.6e) lacks a block, and overstates the variances.", 0.75, cause="misprint"
)
_ROUNDED = Known("The published figure comes from matrices with more digits than are printed.", within=1e-3)


@case("evaporator", BackoffPlant, "Evaporator: 2 states, 4 candidate sensors, published with alpha = 2")
def plant() -> BackoffPlant:
    return sp.read_plant(Path(__file__).with_name("backoff.json"), BackoffPlant)


@case("evaporator-discrete", BackoffPlant, "The evaporator sampled every 5 minutes, with X2 <= 60; alpha = 2")
def discrete_plant() -> BackoffPlant:
    return sp.read_plant(Path(__file__).with_name("backoff_discrete.json"), BackoffPlant)


@published("evaporator")
def _full_information(solver: SolverChoice) -> Iterator[Figure]:
    table, model = Citation("evaporator", "Nabil 2014, Table 5.5"), plant()
    quadratic, linear = (sp.back_off(p, alpha=2, solver=solver) for p in (model, model.replace(Juu=0)))
    yield table.number("back-off loss", "58.65", quadratic.loss, Known(_STALLED, 0.005, better=True))
    yield table.number("back-off loss, linear cost", "93.29", linear.loss, Known(_STALLED, 0.58, better=True))
    # The published open loop crosses X2 <= 40.
    open_loop = sp.back_off(model.replace(z_max=[None, *model.z_max[1:]]), alpha=2, gain=0, solver=solver)
    yield table.number("open loop without X2 <= 40: X2", "39.75", open_loop.point["X2"])
    yield table.number("open loop without X2 <= 40: profit", "-414.92", open_loop.profit, _ROUNDED)


@published("evaporator")
def _partial_information(solver: SolverChoice) -> Iterator[Figure]:
    table, printed = Citation("evaporator", "Nabil 2014, Table 7.2"), plant().replace(C=PRINTED_C)
    for model, text in ((printed, "printed C"), (plant(), "C of the model")):
        best = sp.back_off_sensors(model, 2, alpha=2, solver=solver)
        yield table.subset(f"back-off sensors, {text}", ["X2", "T2"], best.selected)
        yield table.number(f"back-off loss with them, {text}", "98.226", best.loss, _OVERSTATED)
    for names, sizes, loss in _TABLE_7_2:
        noise = dict.fromkeys(printed.measurements, 0.01) | dict(zip(names.split(), sizes, strict=True))
        # The source's point for the worst pair crosses X2 <= 40.
        z_max = [None, *printed.z_max[1:]] if names == "T3 P2" else printed.z_max
        model = printed.replace(Wn=noise, z_max=z_max)
        result = sp.back_off(model, alpha=2, measurements=names.split(), solver=solver)
        yield table.number(
            f"back-off loss with {names} at {sizes}, printed C", loss, result.loss, _OVERSTATED
        )


@published("evaporator-discrete")
def _sampled(solver: SolverChoice) -> Iterator[Figure]:
    result = sp.back_off(discrete_plant(), alpha=2, solver=solver)
    table = Citation("evaporator-discrete", "Nabil 2014, Table 6.2", fitted="the limit X2 <= 60")
    yield table.number("X2", "43.69", result.point["X2"])
    misprint = Known(
        "By the source's own cost, the published point has a profit below -1400.",
        within=11.5,
        cause="misprint",
    )
    yield table.number("profit", "130.09", result.profit, misprint)
