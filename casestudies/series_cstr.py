"""A CSTR with the reactions A -> B -> C, of which B is wanted (Jaschke 2011, section 7.6).

The source has no numbers. Those here serve only to tell the invariant from other factors.
"""

from collections.abc import Iterator

import pyomo.environ as pyo

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._polynomials import same_polynomial
from sosc_pyomo.casestudies._published import Citation, Figure, published
from sosc_pyomo.solvers.choice import SolverChoice

_EQUATION_6_34 = (
    "a21*a13**2*a32**2 - 2*a21*a13*a33*a12*a32 + a21*a33**2*a12**2 + a23*a11**2*a32**2 + a32*a13*a11*a33*a22"
    "- 2*a32*a23*a31*a11*a12 - a32*a13**2*a31*a22 - a33**2*a11*a12*a22"
    "+ a13*a31*a33*a12*a22 + a23*a31**2*a12**2"
)


@case("series-cstr", sp.NonlinearPlant, "A -> B -> C with unknown rate constants: one polynomial invariant")
def plant() -> sp.NonlinearPlant:
    m = pyo.ConcreteModel("series CSTR")
    for name, value in {"k1": 1.0, "k2": 0.5, "V": 1.0, "cAF": 1.0, "cBF": 0.0, "cCF": 0.05}.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    for name in ("q", "cA", "cB", "cC"):
        m.add_component(name, pyo.Var(initialize=0.5, bounds=(0, None)))
    m.A = pyo.Constraint(expr=m.q * (m.cAF - m.cA) - m.k1 * m.cA * m.V == 0)
    m.B = pyo.Constraint(expr=m.q * (m.cBF - m.cB) + m.k1 * m.cA * m.V - m.k2 * m.cB * m.V == 0)
    m.C = pyo.Constraint(expr=m.q * (m.cCF - m.cC) + m.k2 * m.cB * m.V == 0)
    m.product = pyo.Objective(expr=m.cB, sense=pyo.maximize)
    return sp.NonlinearPlant(
        m, inputs=[m.q], disturbances=[m.k1, m.k2], measurements=[m.q, m.cA, m.cC], Wd=[0.4, 0.2], Wn=0.01
    )


@published("series-cstr")
def _invariant(solver: SolverChoice) -> Iterator[Figure]:
    (derived,) = sp.invariants(plant(), samples=4).invariants or ()
    printed = "cAF*cA + cAF*cCF - cAF*cC - cA**2"
    yield same_polynomial(
        Citation("series-cstr", "Jaschke 2011, (7.57)"), "invariant", printed, derived.expression
    )


@published("series-cstr")
def _sparse_resultant_example(solver: SolverChoice) -> Iterator[Figure]:
    """The example of chapter 6, which has no plant of its own. Its d1 is read as x1."""
    import sympy

    x = sympy.symbols("x1 x2")
    f = sympy.sympify(["a11 + a12*x1 + a13*x2", "a21 + a22*x1 + a23*x2**2", "a31*x1 + a32*x1**2 + a33*x1*x2"])
    source = Citation("series-cstr", "Jaschke 2011, (6.31)-(6.34)")
    for i, k, printed in ((1, 2, "2.0"), (2, 3, "2.0"), (1, 3, "1.0")):
        volume = sp.mixed_volume([f[i - 1], f[k - 1]], variables=x)
        yield source.number(f"example 2: mixed volume of Q{i}, Q{k}", printed, volume)
    yield same_polynomial(
        source, "example 2: sparse resultant", _EQUATION_6_34, sp.sparse_resultant(f, variables=x)
    )
