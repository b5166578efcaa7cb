import pyomo.environ as pyo
import sosc_pyomo as sp


def plant():                                     # A -> B -> C, of which B is wanted
    m = pyo.ConcreteModel()
    m.k1 = pyo.Param(initialize=1.0, mutable=True)
    m.k2 = pyo.Param(initialize=0.5, mutable=True)
    m.feed = pyo.Param(initialize=1.0, mutable=True)
    for name in ("q", "cA", "cB", "cC"):
        m.add_component(name, pyo.Var(initialize=0.5, bounds=(0, None)))
    m.A = pyo.Constraint(expr=m.q * (m.feed - m.cA) == m.k1 * m.cA)
    m.B = pyo.Constraint(expr=m.q * m.cB == m.k1 * m.cA - m.k2 * m.cB)
    m.C = pyo.Constraint(expr=m.q * m.cC == m.k2 * m.cB)
    m.product = pyo.Objective(expr=m.cB, sense=pyo.maximize)
    return sp.NonlinearPlant(m, inputs=[m.q], disturbances=[m.k1, m.k2], measurements=[m.cA, m.cC],
                             Wd=[0.4, 0.2], Wn=0.01)
