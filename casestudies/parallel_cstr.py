"""A CSTR with A + B -> C and 2 B -> D, and limits on its flow and its cooling (Jaschke 2011, 7.8).

Units are litres, moles, hours and joules. k2 is 0.014: with the 0.0014 of Table 7.5 the source's third
region does not occur. H1 and H2 are the heats released, the negatives of the source's enthalpies.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._polynomials import same_polynomial
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.solvers.choice import SolverChoice

if TYPE_CHECKING:
    from sosc_pyomo.results.invariants import InvariantsResult

PARAMETERS = {"k2": 0.014, "H1": 7e4, "H2": 5e4, "cAi": 2.0, "cBi": 1.5, "V": 500.0, "Fm": 22.0, "qm": 1e6}
_EQUATION_7_63 = (
    "-3*cC*FB**2*FA - 3*cC*FA**2*FB - 4*cC*cB*FA**2*k2*V - 4*cC*k2*V**2*k1*cB**2*FA - cC*FA**3 - cC*FB**3"
    " - 4*cC*k2*V**2*k1*cB**2*FB - cC*cB*FA**2*k1*V - 4*cC*cB*FB**2*k2*V - cC*cB*FB**2*k1*V - "
    "cC*FA**2*cA*k1*V - cC*FB**2*cA*k1*V - 8*cC*FA*cB*FB*k2*V - 2*cC*FA*cB*FB*k1*V - 2*cC*FA*FB*cA*k1*V +"
    " 8*FA*k1*V**2*cAi*k2*cB**2 + 2*FA**2*k1*V*cB*cAi + 2*FA*k1*V*FB*cB*cAi - 2*FA**2*k1*V*cBi*cA - "
    "2*FA*k1*V*FB*cBi*cA"
)
_EQUATION_7_65 = (
    "-FA**2*cAi*cBi - FA**2*cBi**2 + 2*FA*Fm*cAi*cB - FA*Fm*cAi*cBi + 6*FA*V*cAi*cB**2*k2 + Fm**2*cB**2 -"
    " 2*Fm**2*cB*cBi + Fm**2*cBi**2 + 4*Fm*V*cB**3*k2 - 4*Fm*V*cB**2*cBi*k2 + 4*V**2*cB**4*k2**2"
)
_EQUATION_7_66 = (
    "2*FA**2*H1**2*H2*V*cAi*cB**2*cBi**2*k2 - 2*FA**2*H1**2*cAi*cB*cBi*qm + FA**2*H1**2*cAi*cBi**2*qm + "
    "8*FA*H1**2*H2*V**2*cAi*cB**5*k2**2 - 4*FA*H1**2*H2*V**2*cAi*cB**4*cBi*k2**2 - "
    "2*FA*H1**2*V*cAi*cB**2*cBi*k2*qm - 8*FA*H1*H2**2*V**2*cAi*cB**5*k2**2 + "
    "4*FA*H1*H2**2*V**2*cAi*cB**4*cBi*k2**2 - 8*FA*H1*H2**2*V**2*cB**5*cBi*k2**2 + "
    "12*FA*H1*H2**2*V**2*cB**4*cBi**2*k2**2 + 8*FA*H1*H2*V*cAi*cB**3*k2*qm - "
    "4*FA*H1*H2*V*cAi*cB**2*cBi*k2*qm - 4*FA*H1*H2*V*cB**2*cBi**2*k2*qm - 2*FA*H1*cAi*cB*qm**2 + "
    "FA*H1*cAi*cBi*qm**2 + 2*FA*H1*cB*cBi*qm**2 - FA*H1*cBi**2*qm**2 + 8*H1*H2**2*V**3*cB**6*cBi*k2**3 - "
    "8*H1*H2*V**2*cB**4*cBi*k2**2*qm + 2*H1*V*cB**2*cBi*k2*qm**2 - 8*H2**3*V**3*cB**6*cBi*k2**3 + "
    "8*H2**2*V**2*cB**5*k2**2*qm + 4*H2**2*V**2*cB**4*cBi*k2**2*qm - 8*H2*V*cB**3*k2*qm**2 + "
    "2*H2*V*cB**2*cBi*k2*qm**2 + 2*cB*qm**3 - cBi*qm**3"
)
_READ_OFF_A_PLOT = Known('The source says "about", and reads the value off a plot.', within=0.07)


@case("parallel-cstr", sp.NonlinearPlant, "Two feeds, limits on flow and cooling: three regions of k1")
def plant() -> sp.NonlinearPlant:
    m = pyo.ConcreteModel("parallel CSTR")
    for name, value in (PARAMETERS | {"k1": 0.9}).items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    for name, value in {"FA": 8.0, "FB": 13.0, "cA": 0.1, "cB": 0.3, "cC": 0.6}.items():
        m.add_component(name, pyo.Var(initialize=value, bounds=(0, None)))
    F, wanted, side = m.FA + m.FB, m.k1 * m.cA * m.cB * m.V, 2 * m.k2 * m.cB**2 * m.V
    m.A = pyo.Constraint(expr=m.FA * m.cAi - F * m.cA - wanted == 0)
    m.B = pyo.Constraint(expr=m.FB * m.cBi - F * m.cB - wanted - side == 0)
    m.C = pyo.Constraint(expr=wanted - F * m.cC == 0)
    m.flow = pyo.Constraint(expr=m.Fm >= F)
    m.heat = pyo.Constraint(expr=m.H1 * wanted + m.H2 * side <= m.qm)
    m.product = pyo.Objective(expr=(F * m.cC) ** 2 / (m.FA * m.cAi), sense=pyo.maximize)
    # One limit is always active, and FB holds it.
    return sp.NonlinearPlant(
        m, inputs=[m.FA], disturbances=[m.k1], measurements=[m.FA, m.cB], Wd=0.6, Wn=0.01
    )


def simulate(
    found: "InvariantsResult", k1: Callable[[float], float], *, hours: float, dwell: float = 50.0
) -> pd.DataFrame:
    """Isothermal operation from the region "flow", with integral control and switching, hour by hour.

    FA holds the region's invariant at zero, or the heat at its limit where both limits are active. FB
    fills the flow up to its limit, or else holds the heat. The source gives no tunings; these are ours.
    """
    k2, H1, H2, cAi, cBi, V, Fm, qm = PARAMETERS.values()
    switching = sp.Switching.from_invariants(found, start="flow", dwell=dwell)
    FA, FB, cA, cB, cC = 8.4, 13.6, 0.18, 0.29, 0.58
    rows = []
    for hour in range(int(hours) + 1):
        rate = k1(hour)
        heat = H1 * rate * cA * cB * V + 2 * H2 * k2 * cB**2 * V
        signals = {"FA": FA, "cB": cB, "flow": FA + FB - Fm, "heat": heat - qm}
        region = switching.step(hour, signals)
        rows.append((rate, region, FA, FB, heat, ((FA + FB) * cC) ** 2 / (FA * cAi)))
        invariants, excess = found.regions[region].invariants, heat / qm - 1
        FA -= 0.02 * invariants[0](signals) if invariants else 0.3 * excess
        FB = min(FB - 0.5 * excess, Fm - FA) if region == "heat" else Fm - FA
        for _ in range(2):
            wanted, side, dilution = rate * cA * cB, 2 * k2 * cB**2, (FA + FB) / V
            cA += 0.5 * (FA * cAi / V - dilution * cA - wanted)
            cB += 0.5 * (FB * cBi / V - dilution * cB - wanted - side)
            cC += 0.5 * (wanted - dilution * cC)
    columns = ["k1", "region", "FA", "FB", "heat", "objective"]
    return pd.DataFrame(rows, pd.Index(np.arange(len(rows)), name="hour"), columns)


@published("parallel-cstr")
def _invariants(solver: SolverChoice) -> Iterator[Figure]:
    found = sp.invariants(plant(), samples=9)
    (flow,), (heat,) = (found.regions[name].invariants or () for name in ("flow", "heat"))
    for number, quantity, printed, derived in (
        ("7.63", "reduced gradient, flow at its limit", _EQUATION_7_63, flow.condition),
        ("7.65", "invariant, flow at its limit", _EQUATION_7_65, flow.expression),
        ("7.66", "invariant, heat at its limit", _EQUATION_7_66, heat.expression),
    ):
        yield same_polynomial(
            Citation("parallel-cstr", f"Jaschke 2011, ({number})"), quantity, printed, derived
        )
    section = Citation("parallel-cstr", "Jaschke 2011, 7.8.1")
    for boundary, printed in zip(found.boundaries, ("0.65", "0.80"), strict=True):
        quantity = f"k1 at which {boundary.constraint} becomes active"
        yield section.number(quantity, printed, boundary.disturbances["k1"], _READ_OFF_A_PLOT)
