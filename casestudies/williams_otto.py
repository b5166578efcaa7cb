"""The Williams-Otto reactor (Williams and Otto 1960): A + B -> C, B + C -> P + E, and C + P -> G.

The equations, constants and prices are those of the public code to Krishnamoorthy and Skogestad (2020). The
limits xA <= 0.12 and xE <= 0.3, and the price change dp, are recalled from Bernardino and Skogestad (2024),
and are unconfirmed. Wd and Wn are made up. Flows are in kg/s, the temperature in K, and time in seconds.
"""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, published
from sosc_pyomo.solvers.choice import SolverChoice

HOLDUP = 2105.0
# Each reaction's rate constant is factor * exp(-activation / T).
FACTORS, ACTIVATIONS = (1.6599e6, 7.2117e8, 2.6745e12), (6666.7, 8333.3, 11111.0)
_STARTS = {"A": 0.09, "B": 0.38, "C": 0.02, "P": 0.11, "E": 0.29, "G": 0.11}
_LIMITS = {"A": 0.12, "E": 0.3}


def model() -> Any:
    from pyomo.dae import ContinuousSet, DerivativeVar

    m = pyo.ConcreteModel("Williams-Otto reactor")
    m.t = ContinuousSet(bounds=(0, 1))
    m.FA = pyo.Param(initialize=1.8275, mutable=True, doc="feed of A")
    m.dp = pyo.Param(initialize=0.0, mutable=True, doc="relative change in the price of P")
    m.FB = pyo.Var(m.t, initialize=4.2, bounds=(0, None), doc="feed of B")
    m.TR = pyo.Var(m.t, initialize=360, doc="temperature")
    for name, start in _STARTS.items():
        m.add_component(f"x{name}", fraction := pyo.Var(m.t, initialize=start, bounds=(0, _LIMITS.get(name))))
        m.add_component(f"dx{name}", DerivativeVar(fraction, wrt=m.t))

    def balance(m: Any, t: float, name: str) -> Any:
        k1, k2, k3 = (HOLDUP * k * pyo.exp(-E / m.TR[t]) for k, E in zip(FACTORS, ACTIVATIONS, strict=True))
        r1, r2, r3 = k1 * m.xA[t] * m.xB[t], k2 * m.xB[t] * m.xC[t], k3 * m.xC[t] * m.xP[t]
        gained = {"A": m.FA - r1, "B": m.FB[t] - r1 - r2, "C": 2 * r1 - 2 * r2 - r3}
        gained |= {"P": r2 - r3 / 2, "E": 2 * r2, "G": 1.5 * r3}
        lost = (m.FA + m.FB[t]) * m.component(f"x{name}")[t]
        return HOLDUP * m.component(f"dx{name}")[t] == gained[name] - lost

    m.balance = pyo.Constraint(m.t, list(_STARTS), rule=balance)
    sales = (m.FA + m.FB[1]) * (1043.38 * (1 + m.dp) * m.xP[1] + 20.92 * m.xE[1])
    m.cost = pyo.Objective(expr=79.23 * m.FA + 118.34 * m.FB[1] - sales)
    return m


@case("williams-otto", sp.NonlinearPlant, "A reactor whose two purity limits come and go, with its dynamics")
def plant() -> sp.NonlinearPlant:
    m = model()
    return sp.NonlinearPlant(
        m,
        inputs=[m.FB, m.TR],
        disturbances=[m.FA, m.dp],
        measurements=[m.xA, m.xB, m.xC, m.xP, m.xE, m.xG, m.FB, m.TR, m.dp],
        Wd=[0.4, 0.08],
        Wn=[0.002, 0.004, 0.001, 0.002, 0.003, 0.002, 0.05, 0.5, 0.01],
        outputs=[m.xA, m.xE, m.xP],
        time=m.t,
        units={"objective": "$/s", "FA": "kg/s", "FB": "kg/s", "TR": "K"},
    )


@published("williams-otto")
def _optimum_at_a_low_feed(solver: SolverChoice) -> Iterator[Figure]:
    source, low = (
        Citation("williams-otto", "Bernardino and Skogestad 2024, recalled and unconfirmed"),
        plant(),
    )
    low.model.FA.set_value(0.5)
    values = sp.operating_point(low.replace(inputs=None), solver=solver).values
    yield source.number("FB at FA = 0.5", "1.4587", values["FB"])
    yield source.number("TR at FA = 0.5", "342.537", values["TR"])
