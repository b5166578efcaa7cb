"""Controlled variables that keep the evaporator's measurements apart from its condenser's."""

from collections.abc import Iterator

import sosc_pyomo as sp
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.casestudies.evaporator.steady_state import plant
from sosc_pyomo.solvers.choice import SolverChoice

UNITS = [["T2", "F2", "F100", "F3", "F1"], ["P2", "T3", "T201", "F5", "F200"]]
# Each structure, with its loss by ADMM and by approximation method 2.
TABLE_5_1 = {
    "S1": ([["T2"], ["F5", "F200"]], "58.2074", "58.6554"),
    "S2": ([["F2", "F100"], ["F5", "F200"]], "11.9160", "11.9439"),
    "S3": ([["F2", "F3"], ["P2", "F5", "F200"]], "20.3317", "31.7479"),
    "S4": (UNITS, "8.8847", "9.2450"),
}
TABLE_5_2 = {
    2: ("56.0260", "65.3235"),
    3: ("20.4124", "58.6554"),
    4: ("11.9160", "11.9439"),
    5: ("10.8068", "11.9328"),
    10: ("8.8847", "9.2450"),
}
PAPER_S1 = [["F2", "F100"], ["F200", "F1"]]
_SWAPPED_DIGITS = Known(
    "The printed H has the loss 11.9349, so two digits of 11.9439 are swapped.", within=8e-4, cause="misprint"
)
_LOCAL_OPTIMUM = Known("Heldt's method only approximates the structured optimum.", within=0.006)


@published("evaporator")
def _structures(solver: SolverChoice) -> Iterator[Figure]:
    model, table = plant(), Citation("evaporator", "Klemets 2019, Table 5.1")
    for name, (structure, by_admm, approximate) in TABLE_5_1.items():
        yield table.number(
            f"ADMM, {name}", by_admm, sp.combine(model, structure=structure, method="admm").loss
        )
        result = sp.combine(model, structure=structure, method="approximation_2", solver=solver)
        yield table.number(
            f"method 2, {name}", approximate, result.loss, _SWAPPED_DIGITS if name == "S2" else None
        )

    table = Citation("evaporator", "Klemets 2019, Table 5.2")
    for n, (by_admm, approximate) in TABLE_5_2.items():
        yield table.number(
            f"ADMM, n = {n}", by_admm, sp.select(model, n, structure=UNITS, method="admm").loss
        )
        result = sp.select(model, n, structure=UNITS, method="approximation_2", solver=solver)
        yield table.number(
            f"method 2, n = {n}", approximate, result.loss, _SWAPPED_DIGITS if n == 4 else None
        )

    paper = Citation("evaporator", "Klemets and Hovd 2019, Table 2")
    yield paper.number("ADMM, S1", "11.8473", sp.combine(model, structure=PAPER_S1, method="admm").loss)
    yield paper.number("Heldt's, S1", "11.9070", sp.combine(model, structure=PAPER_S1).loss, _LOCAL_OPTIMUM)
