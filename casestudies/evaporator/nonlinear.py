"""The evaporator as a steady-state Pyomo model: the example to copy for a new plant.

The equations are those of Newell and Lee (1989). The cost and the limits are those of Kariwala, Cao and
Janardhanan (2008), as given by Nabil (2014), section 3.1.4. Flows are in kg/min, temperatures in degrees
Celsius, pressures in kPa, compositions in per cent, duties in kW and the cost in $/h.

A copy needs only `model` and `plant`, without the decorator that makes it a built-in case.
"""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, published
from sosc_pyomo.solvers.choice import SolverChoice

HEAT_CAPACITY = 0.07
LATENT_HEAT_OF_WATER = 38.5
LATENT_HEAT_OF_STEAM = 36.6
CONDENSER_UA = 6.84


def model() -> Any:
    m = pyo.ConcreteModel("evaporator")

    # Disturbances: feed composition, feed temperature, cooling water temperature.
    m.X1 = pyo.Param(initialize=5.0, mutable=True)
    m.T1 = pyo.Param(initialize=40.0, mutable=True)
    m.T200 = pyo.Param(initialize=25.0, mutable=True)

    # Operating limits are bounds. Starting values need only be of the right size.
    # The bounds X2 <= 100 and P100 >= 0 are not the source's: they keep an idle plant's optimum finite.
    m.F1 = pyo.Var(initialize=10, bounds=(0, 20), doc="feed")
    m.F2 = pyo.Var(initialize=2, doc="product")
    m.F3 = pyo.Var(initialize=50, bounds=(0, 100), doc="circulation")
    m.F4 = pyo.Var(initialize=8, doc="vapour")
    m.F5 = pyo.Var(initialize=8, doc="condensate")
    m.F100 = pyo.Var(initialize=10, doc="steam")
    m.F200 = pyo.Var(initialize=200, bounds=(0, 400), doc="cooling water")
    m.X2 = pyo.Var(initialize=40, bounds=(35.5, 100), doc="product composition")
    m.P2 = pyo.Var(initialize=50, bounds=(40, 80), doc="operating pressure")
    m.P100 = pyo.Var(initialize=200, bounds=(0, 400), doc="steam pressure")

    # What can be written explicitly needs no variable of its own.
    m.T2 = pyo.Expression(expr=0.5616 * m.P2 + 0.3126 * m.X2 + 48.43)
    m.T3 = pyo.Expression(expr=0.507 * m.P2 + 55)
    m.T100 = pyo.Expression(expr=0.1538 * m.P100 + 90)
    m.Q100 = pyo.Expression(expr=0.16 * (m.F1 + m.F3) * (m.T100 - m.T2))
    cooling = HEAT_CAPACITY * m.F200
    m.Q200 = pyo.Expression(expr=CONDENSER_UA * (m.T3 - m.T200) * cooling / (cooling + CONDENSER_UA / 2))
    m.T201 = pyo.Expression(expr=m.T200 + m.Q200 / cooling)

    m.mass = pyo.Constraint(expr=m.F1 == m.F2 + m.F4)
    m.solute = pyo.Constraint(expr=m.F1 * m.X1 == m.F2 * m.X2)
    m.vapour = pyo.Constraint(expr=m.F4 == m.F5)
    m.heater = pyo.Constraint(expr=LATENT_HEAT_OF_STEAM * m.F100 == m.Q100)
    m.boiling = pyo.Constraint(
        expr=LATENT_HEAT_OF_WATER * m.F4 == m.Q100 - HEAT_CAPACITY * m.F1 * (m.T2 - m.T1)
    )
    m.condenser = pyo.Constraint(expr=LATENT_HEAT_OF_WATER * m.F5 == m.Q200)

    m.cost = pyo.Objective(
        expr=600 * m.F100 + 0.6 * m.F200 + 1.009 * (m.F2 + m.F3) + 0.2 * m.F1 - 4800 * m.F2
    )
    return m


@case("evaporator", sp.NonlinearPlant, "The evaporator's equations, limits and cost")
def plant() -> sp.NonlinearPlant:
    m = model()
    return sp.NonlinearPlant(
        m,
        inputs=[m.F200, m.F1],
        disturbances=[m.X1, m.T1, m.T200],
        measurements=[m.P2, m.T2, m.T3, m.F2, m.F100, m.T201, m.F3, m.F5, m.F200, m.F1],
        Wd=[0.25, 8, 5],
        Wn=[1.285, 1, 1, 0.027, 0.189, 1, 0.494, 0.163, 4.355, 0.189],
    )


@published("evaporator")
def _nominal_optimum(solver: SolverChoice) -> Iterator[Figure]:
    section = Citation("evaporator", "Nabil 2014, section 3.1.4")
    point = sp.operating_point(plant(), solver=solver)
    yield section.number("nominal cost", "-582.23", point.objective)
    yield section.subset("active constraints", ["X2 >= 35.5", "P100 <= 400"], point.active.index)
