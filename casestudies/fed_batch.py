"""A fed-batch reactor with A + B -> C and 2 B -> D (Jaschke 2011, section 8.5).

Units are litres, moles and minutes. The best feed of B is one singular arc from start to end.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyomo.environ as pyo

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._polynomials import same_polynomial
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.solvers.choice import SolverChoice

if TYPE_CHECKING:
    from sosc_pyomo.results.invariants import Invariant

PARAMETERS = {"k1": 0.053, "k2": 0.128, "cBi": 5.0, "cA0": 0.72, "cB0": 0.0614, "V0": 1.0}
DURATION, LARGEST_FEED = 250.0, 0.001
_EQUATION_8_45 = "-V*cA*cB**2*k1 + 2*V*cA*cB*cBi*k1 + 4*V*cB**2*cBi*k2 + 2*cB*cBi*u - 2*cBi**2*u"
_EQUATION_8_47 = (
    "-4*V*cB**2*cBi*k2 - V*cB**2*cC*k1 + 2*V*cB*cBi*cC*k1 + V0*cA0*cB**2*k1 - 2*V0*cA0*cB*cBi*k1 - "
    "2*cB*cBi*u + 2*cBi**2*u"
)
_EQUATION_8_51 = (
    "4*V**2*cA**2*cBi*k2 + 8*V**2*cA*cBi**2*k2 - 16*V**2*cA*cBi*cD*k2 + V**2*cA*d_cA + 4*V**2*cBi**3*k2 -"
    " 16*V**2*cBi**2*cD*k2 + 16*V**2*cBi*cD**2*k2 - V**2*cBi*d_cA - 2*V**2*cD*d_cA - 8*V*V0*cA*cA0*cBi*k2"
    " + 8*V*V0*cA*cB0*cBi*k2 - 8*V*V0*cA*cBi**2*k2 - 8*V*V0*cA0*cBi**2*k2 + 16*V*V0*cA0*cBi*cD*k2 - "
    "V*V0*cA0*d_cA + 8*V*V0*cB0*cBi**2*k2 - 16*V*V0*cB0*cBi*cD*k2 + V*V0*cB0*d_cA - 8*V*V0*cBi**3*k2 + "
    "16*V*V0*cBi**2*cD*k2 - V*V0*cBi*d_cA + V*cA**2*u + V*cA*cBi*u - 2*V*cA*cD*u - 4*V*cBi*cD*u + "
    "4*V0**2*cA0**2*cBi*k2 - 8*V0**2*cA0*cB0*cBi*k2 + 8*V0**2*cA0*cBi**2*k2 + 4*V0**2*cB0**2*cBi*k2 - "
    "8*V0**2*cB0*cBi**2*k2 + 4*V0**2*cBi**3*k2 - V0*cA*cA0*u + V0*cA*cB0*u - V0*cA*cBi*u - 2*V0*cA0*cBi*u"
    " + 2*V0*cB0*cBi*u - 2*V0*cBi**2*u"
)


def model() -> Any:
    from pyomo.dae import ContinuousSet, DerivativeVar

    m = pyo.ConcreteModel("fed-batch reactor")
    for name, value in PARAMETERS.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.t = ContinuousSet(bounds=(0, DURATION))
    m.u = pyo.Var(m.t, initialize=5e-4, bounds=(0, LARGEST_FEED), doc="feed of B")
    for name, value in {"cA": 0.5, "cB": 0.06, "V": 1.05, "cC": 0.2, "cD": 0.05}.items():
        m.add_component(name, pyo.Var(m.t, initialize=value, bounds=(0, None)))
    m.d_cA, m.d_cB, m.d_V = (DerivativeVar(state, wrt=m.t) for state in (m.cA, m.cB, m.V))

    def balances(m: Any, t: float, species: str) -> Any:
        cA, cB, V, u = m.cA[t], m.cB[t], m.V[t], m.u[t]
        return {
            "A": m.d_cA[t] == -m.k1 * cA * cB - cA * u / V,
            "B": m.d_cB[t] == -m.k1 * cA * cB - 2 * m.k2 * cB**2 - (cB - m.cBi) * u / V,
            "V": m.d_V[t] == u,
            "C": m.cC[t] * V == m.cA0 * m.V0 - cA * V,
            "D": 2 * m.cD[t] * V == (cA + m.cBi - cB) * V - (m.cA0 + m.cBi - m.cB0) * m.V0,
        }[species]

    m.balances = pyo.Constraint(m.t, list("ABVCD"), rule=balances)
    m.start = pyo.ConstraintList()
    for state, value in ((m.cA, m.cA0), (m.cB, m.cB0), (m.V, m.V0)):
        m.start.add(state[0] == value)
    m.profit = pyo.Objective(expr=(m.cC[DURATION] - m.cD[DURATION]) * m.V[DURATION], sense=pyo.maximize)
    return m


@case("fed-batch", sp.NonlinearPlant, "A fed-batch reactor with an unknown k1: a singular arc")
def plant(*, k1_is_known: bool = False) -> sp.NonlinearPlant:
    m = model()
    return sp.NonlinearPlant(
        m,
        inputs=[m.u],
        disturbances=[] if k1_is_known else [m.k1],
        measurements=[m.cA, m.cB, m.cC, m.cD, m.V, m.d_cA],
        Wd=None if k1_is_known else 0.01,
        Wn=0.0,
        time=m.t,
    )


def simulate(invariant: "Invariant", k1: Callable[[float], float] | None = None) -> pd.DataFrame:
    """A batch with the invariant held at zero, minute by minute. `k1` gives the true rate constant.

    The invariant contains the feed, so a controller on it is an algebraic loop. It is affine in the feed,
    so the loop is solved exactly, and the feed is then kept within its limits.
    """
    from scipy.integrate import solve_ivp

    nominal, k2, cBi, cA0, cB0, V0 = PARAMETERS.values()

    def readings(time: float, x: Any, u: float) -> dict[str, float]:
        cA, cB, V = x
        wanted = (k1(time) if k1 else nominal) * cA * cB
        cC, cD = cA0 * V0 / V - cA, (cA + cBi - cB - (cA0 + cBi - cB0) * V0 / V) / 2
        rates = {"d_cA": -wanted - cA * u / V, "d_cB": -wanted - 2 * k2 * cB**2 - (cB - cBi) * u / V}
        return {"u": u, "cA": cA, "cB": cB, "V": V, "cC": cC, "cD": cD, "profit": (cC - cD) * V, **rates}

    def controlled(time: float, x: Any) -> dict[str, float]:
        shut, wide = (invariant(readings(time, x, u)) for u in (0.0, LARGEST_FEED))
        return readings(time, x, LARGEST_FEED * min(max(shut / (shut - wide), 0.0), 1.0))

    def flow(time: float, x: Any) -> list[float]:
        now = controlled(time, x)
        return [now["d_cA"], now["d_cB"], now["u"]]

    minutes = range(int(DURATION) + 1)
    path = solve_ivp(flow, (0, DURATION), [cA0, cB0, V0], t_eval=minutes, rtol=1e-9, atol=1e-12)
    return pd.DataFrame(list(map(controlled, path.t, path.y.T)), pd.Index(minutes, name="minute"))


@published("fed-batch")
def _invariants(solver: SolverChoice) -> Iterator[Figure]:
    (without_cA,) = sp.singular_arc(plant(k1_is_known=True), measurements=["cB", "cC", "V"]).invariants
    (without_k1,) = sp.singular_arc(plant(), measurements=["cA", "d_cA", "cD", "V"]).invariants
    for number, quantity, printed, derived in (
        ("8.45", "invariant", _EQUATION_8_45, without_cA.condition),
        ("8.47", "invariant without cA", _EQUATION_8_47, without_cA.expression),
        ("8.51", "invariant without k1 and cB", _EQUATION_8_51, without_k1.expression),
    ):
        yield same_polynomial(Citation("fed-batch", f"Jaschke 2011, ({number})"), quantity, printed, derived)
    section = Citation("fed-batch", "Jaschke 2011, 8.5.5")
    for quantity, invariant in (("(8.47)", without_cA), ("(8.51)", without_k1)):
        yield section.number(f"profit, holding {quantity}", "0.2717", simulate(invariant)["profit"].iloc[-1])
    step = Known(
        "The source's k1 rises gradually, along a curve that is only drawn. Here it steps at 100 min.", 0.014
    )
    for quantity, invariant, profit in (("(8.47)", without_cA, "0.2873"), ("(8.51)", without_k1, "0.2971")):
        batch = simulate(invariant, lambda time: PARAMETERS["k1"] * (1.2 if time > 100 else 1.0))
        yield section.number(
            f"profit with k1 + 20 %, holding {quantity}", profit, batch["profit"].iloc[-1], step
        )
