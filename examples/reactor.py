import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import sosc_pyomo as sp


def plant(most_A=None):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))

    # Disturbances are mutable Params (or Vars), at their nominal values.
    m.cA0 = pyo.Param(initialize=5.0, mutable=True)        # feed concentration, kmol/m3
    m.T0 = pyo.Param(initialize=330.0, mutable=True)       # feed temperature, K
    m.activity = pyo.Param(initialize=1.0, mutable=True)   # of the catalyst

    # Operating limits are bounds or constraints. Starting values need only be of the right size.
    m.F = pyo.Var(m.t, initialize=1, bounds=(0.1, 3))      # feed, m3/min
    m.Q = pyo.Var(m.t, initialize=20)                      # heating, K/min
    m.T = pyo.Var(m.t, initialize=350, bounds=(300, 360))
    m.cA = pyo.Var(m.t, initialize=2, bounds=(None, most_A))   # step 8 sets this limit
    m.cB = pyo.Var(m.t, initialize=2)
    m.dT, m.dcA, m.dcB = DerivativeVar(m.T), DerivativeVar(m.cA), DerivativeVar(m.cB)

    @m.Expression(m.t)
    def r1(m, t):
        return m.activity * pyo.exp(6000 * (1 / 350 - 1 / m.T[t])) * m.cA[t]

    @m.Expression(m.t)
    def r2(m, t):
        return 0.1 * pyo.exp(7000 * (1 / 350 - 1 / m.T[t])) * m.cB[t]

    @m.Constraint(m.t)
    def balance_A(m, t):
        return m.dcA[t] == m.F[t] * (m.cA0 - m.cA[t]) - m.r1[t]

    @m.Constraint(m.t)
    def balance_B(m, t):
        return m.dcB[t] == -m.F[t] * m.cB[t] + m.r1[t] - m.r2[t]

    @m.Constraint(m.t)
    def energy(m, t):
        return m.dT[t] == m.F[t] * (m.T0 - m.T[t]) + 2 * m.r1[t] + m.Q[t]

    # The profit in $/min, written at any one time.
    m.profit = pyo.Objective(expr=m.F[0] * (30 * m.cB[0] - 10 * m.cA0) - 0.05 * m.Q[0], sense=pyo.maximize)

    return sp.NonlinearPlant(
        m,
        inputs=[m.F],
        disturbances=[m.cA0, m.T0, m.activity],
        measurements=[m.cA, m.cB, m.F, m.Q],
        outputs=[m.cB],
        Wd={"cA0": 0.3, "T0": 3, "activity": 0.15},
        Wn={"cA": 0.02, "cB": 0.02, "F": 0.02, "Q": 1},
        time=m.t,
    )
