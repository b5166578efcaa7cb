"""A reactor, a column and a recycle (Larsson, Govatsmark, Skogestad and Yu 2003). A -> B, and A is recycled.

The data and the published optima are recalled, and are unconfirmed. Wd is made up, and the measurements have
no error. Flows are in kmol/h.
"""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, published
from sosc_pyomo.solvers.choice import SolverChoice

RATE_CONSTANT, VOLATILITY = 0.341, 2.0
# Stage 1 is the reboiler, and the last is the total condenser.
STAGES, FEED_STAGE = 22, 13


def model() -> Any:
    m = pyo.ConcreteModel("reactor, column and recycle")
    m.F0 = pyo.Var(initialize=460, doc="fresh feed")
    m.z0 = pyo.Param(initialize=0.9, mutable=True, doc="its fraction of A")
    m.F0.fix()
    m.Mr = pyo.Var(initialize=2700, bounds=(0, 2800), doc="reactor holdup")
    m.z = pyo.Var(initialize=0.43, doc="fraction of A in the reactor")
    # Without these floors, a column with no flows at all would be a false optimum.
    m.L = pyo.Var(initialize=800, bounds=(10, None), doc="reflux")
    m.D = pyo.Var(initialize=500, bounds=(10, None), doc="recycle")
    m.x = pyo.Var(
        range(1, STAGES + 1), initialize={i: 0.01 + 0.8 * ((i - 1) / 21) ** 1.3 for i in range(1, 23)}
    )
    m.F, m.V = pyo.Expression(expr=m.F0 + m.D), pyo.Expression(expr=m.L + m.D)
    m.x[1].setub(0.0105)

    m.reactor = pyo.Constraint(expr=m.F0 * m.z0 + m.D * m.x[STAGES] - m.F * m.z == RATE_CONSTANT * m.Mr * m.z)
    y = {i: VOLATILITY * x / (1 + (VOLATILITY - 1) * x) for i, x in m.x.items()}
    m.condenser = pyo.Constraint(expr=m.x[STAGES] == y[STAGES - 1])
    # The balances of A over the stages from the bottom up to each one.
    m.stages = pyo.ConstraintList()
    for i in range(1, STAGES):
        liquid, fed = (m.L + m.F, 0) if i < FEED_STAGE else (m.L, m.F * m.z)
        m.stages.add(liquid * m.x[i + 1] + fed == m.V * y[i] + m.F0 * m.x[1])
    m.boilup = pyo.Objective(expr=m.V)
    return m


@case("recycle", sp.NonlinearPlant, "A reactor, a column and a recycle, where a ratio of flows is best held")
def plant() -> sp.NonlinearPlant:
    m = model()
    candidates = {"xD": m.x[STAGES], "L": m.L, "D": m.D, "F": m.F, "F0": m.F0}
    flows = sp.NonlinearPlant(
        m, inputs=[m.L], disturbances=[m.F0, m.z0], measurements=candidates, Wd=[92, 0.1], Wn=0,
        units={"objective": "kmol/h"},
    )  # fmt: skip
    return sp.with_ratios(flows, ["L", "D", "F", "F0"])


@published("recycle")
def _optima(solver: SolverChoice) -> Iterator[Figure]:
    source, given = Citation("recycle", "Larsson et al. 2003, recalled and unconfirmed"), plant()
    point = sp.operating_point(given, solver=solver)
    yield source.number("least boilup", "1276", point.objective)
    yield source.number("reflux at the least boilup", "778", point.values["L"])
    yield source.number("recycle at the least boilup", "497", point.values["D"])

    m = model()
    m.F0.unfix()
    m.boilup.deactivate()
    m.capacity, m.feed = pyo.Constraint(expr=m.V <= 1500), pyo.Objective(expr=m.F0, sense=pyo.maximize)
    point = sp.operating_point(sp.NonlinearPlant(m, measurements=[m.L], Wn=0), solver=solver)
    yield source.number("most feed", "497.8", point.objective)
    yield source.number("reflux at the most feed", "885", point.values["L"])
