"""Column A as a pyomo.dae model: the example to copy for a plant with dynamics.

The model is that of Skogestad (1997): constant relative volatility, no vapour holdup, linear tray
hydraulics, and both levels under proportional control. The cost and the temperatures are those of
Klemets (2019), (4.28) and (4.29). Stage 1 is the reboiler; time is in minutes and flows in kmol/min.

A copy needs only `model` and `plant`, without the decorator that makes it a built-in case.
So it shares no code with `dynamic.py`, whose balances are an independent check of `linearize_dynamics`.
"""

import math
from typing import Any

import pyomo.environ as pyo

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.errors import require_count

HOLDUP = 0.5
TRAY_TIME_CONSTANT = 0.063
LEVEL_GAIN = 10.0
IMPURITY = 0.01


def model(stages: int = 41) -> Any:
    """The column. With more stages the volatility is lower, so that the separation is as hard."""
    from pyomo.dae import ContinuousSet, DerivativeVar

    top = require_count("stages", stages, 5)
    feed, volatility = (top + 1) // 2, 1.5 ** (40 / (top - 1))
    design_reflux = 2.70629 * 0.5 / (volatility - 1)

    m = pyo.ConcreteModel("column A")
    m.t = ContinuousSet(bounds=(0, 1))
    m.stages = pyo.RangeSet(top)

    # Disturbances: the feed's rate, composition and liquid fraction.
    m.F = pyo.Param(initialize=1.0, mutable=True)
    m.zF = pyo.Param(initialize=0.5, mutable=True)
    m.qF = pyo.Param(initialize=1.0, mutable=True)

    def guess(m: Any, t: float, i: int) -> float:
        return 1 / (1 + math.exp(math.log(1 / IMPURITY - 1) * (top + 1 - 2 * i) / (top - 1)))

    m.L = pyo.Var(m.t, initialize=design_reflux, bounds=(0, None), doc="reflux")
    m.V = pyo.Var(m.t, initialize=design_reflux + 0.5, bounds=(0, None), doc="boilup")
    m.x = pyo.Var(m.t, m.stages, initialize=guess, bounds=(0, 1), doc="light fraction of the liquid")
    m.M = pyo.Var(m.t, m.stages, initialize=HOLDUP, doc="liquid holdup")
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.dM = DerivativeVar(m.M, wrt=m.t)

    def equilibrium(m: Any, t: float, i: int) -> Any:
        return volatility * m.x[t, i] / (1 + (volatility - 1) * m.x[t, i])

    def liquid(m: Any, t: float, i: int) -> Any:
        """The flow down from stage i."""
        if i == top:
            return m.L[t]
        return design_reflux + (1.0 if i <= feed else 0.0) + (m.M[t, i] - HOLDUP) / TRAY_TIME_CONSTANT

    def vapour(m: Any, t: float, i: int) -> Any:
        """The flow up from stage i."""
        return m.V[t] + (1 - m.qF) * m.F if i >= feed else m.V[t]

    def streams(m: Any, t: float, i: int) -> list[tuple[Any, Any]]:
        """The flow and composition of each stream into stage i. A flow out of it is negative."""
        flows = [(m.F, m.zF)] if i == feed else []
        if i < top:
            flows += [(m.liquid[t, i + 1], m.x[t, i + 1]), (-vapour(m, t, i), m.y[t, i])]
        if i > 1:
            flows += [(vapour(m, t, i - 1), m.y[t, i - 1]), (-m.liquid[t, i], m.x[t, i])]
        if i in (1, top):
            flows += [(-0.5 - LEVEL_GAIN * (m.M[t, i] - HOLDUP), m.x[t, i])]
        return flows

    def total(m: Any, t: float, i: int) -> Any:
        return m.dM[t, i] == sum(flow for flow, _ in streams(m, t, i))

    def light(m: Any, t: float, i: int) -> Any:
        accumulation = m.M[t, i] * m.dx[t, i] + m.x[t, i] * m.dM[t, i]
        return accumulation == sum(flow * fraction for flow, fraction in streams(m, t, i))

    m.y = pyo.Expression(m.t, m.stages, rule=equilibrium)
    m.liquid = pyo.Expression(m.t, pyo.RangeSet(2, top), rule=liquid)
    m.total = pyo.Constraint(m.t, m.stages, rule=total)
    m.light = pyo.Constraint(m.t, m.stages, rule=light)

    # The cost may be written at any one time.
    m.cost = pyo.Objective(expr=((1 - m.x[0, top]) / IMPURITY - 1) ** 2 + (m.x[0, 1] / IMPURITY - 1) ** 2)
    return m


@case("column-a", sp.NonlinearPlant, "Column A's balances, as a pyomo.dae model with 82 states")
def plant(stages: int = 41) -> sp.NonlinearPlant:
    m = model(stages)
    return sp.NonlinearPlant(
        m,
        inputs=[m.L, m.V],
        disturbances=[m.F, m.zF, m.qF],
        measurements={f"T{i}": 10 * (1 - m.x[0, i]) for i in m.stages},
        Wd=[0.2, 0.1, 0.1],
        Wn=0.5,
        time=m.t,
        outputs={"xD": m.x[0, stages], "xB": m.x[0, 1]},
        Wz=100,
    )
