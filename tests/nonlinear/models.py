"""Small plants whose answers are known in closed form."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.linalg import null_space

import sosc_pyomo as sp


def quadratic(seed, nu=2, nd=2, ny=5, equations=3, active=1):
    """A random quadratic problem with linear constraints, and its local model by dense elimination."""
    random = np.random.default_rng(seed)
    n = nu + equations + active
    root = random.normal(size=(n + nd, n + nd))
    Q = root @ root.T + np.eye(n + nd)
    A, C = random.normal(size=(equations + active, n + nd)), random.normal(size=(ny, n + nd))
    optimum = random.uniform(1, 2, n + nd)
    slope = -A.T @ np.append(random.normal(size=equations), random.uniform(50, 100, active))

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), initialize=1.0, bounds=(-50, 50))
    m.d = pyo.Param(range(nd), initialize=dict(enumerate(optimum[n:])), mutable=True)
    move = [
        part - value for part, value in zip([*m.x.values(), *m.d.values()], optimum.tolist(), strict=True)
    ]

    def times(row):
        return sum(float(entry) * part for entry, part in zip(row, move, strict=True))

    m.balance = pyo.Constraint(range(equations), rule=lambda m, i: times(A[i]) == 0)
    m.limit = pyo.Constraint(range(active), rule=lambda m, i: times(A[equations + i]) <= 0)
    m.cost = pyo.Objective(expr=100 + times(slope) + sum(times(Q[i]) * move[i] for i in range(n + nd)) / 2)
    weights = {"Wd": random.uniform(0.02, 0.05, nd), "Wn": random.uniform(0.01, 0.05, ny)}
    plant = sp.NonlinearPlant(
        m,
        inputs=[m.x[i] for i in range(nu)],
        disturbances=m.d,
        measurements={f"y{i + 1}": times(C[i]) + 1 for i in range(ny)},
        **weights,
    )
    basis = null_space(A) if len(A) else np.eye(n + nd)
    T = basis @ np.linalg.inv(basis[[*range(nu), *range(n, n + nd)]])
    G, J = C @ T, T.T @ Q @ T
    return plant, sp.SteadyStatePlant(
        Gy=G[:, :nu], Gyd=G[:, nu:], Juu=J[:nu, :nu], Jud=J[:nu, nu:], **weights
    )


def toy(cost=lambda m: (m.u - m.d) ** 2, **changes):
    """The example of Halvorsen et al. (2003): J = (u - d)^2, with four measurements."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=0.3)
    m.d = pyo.Param(initialize=0.0, mutable=True)
    m.cost = pyo.Objective(expr=cost(m))
    y = {"y1": 0.1 * (m.u - m.d), "y2": 20 * m.u, "y3": 10 * m.u - 5 * m.d, "y4": m.u}
    return sp.NonlinearPlant(
        m, **{"inputs": [m.u], "disturbances": [m.d], "measurements": y, "Wd": 1, "Wn": 1} | changes
    )


def tanks():
    """Two tanks in series with square-root outflows. The optimum is q + w = 2, so both levels are 4."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.q = pyo.Var(m.t, initialize=1.0, bounds=(0, 5))
    m.w = pyo.Var(m.t, initialize=0.5)
    m.h = pyo.Var([1, 2], m.t, initialize=3.0, bounds=(0.01, None))
    m.dh = DerivativeVar(m.h, wrt=m.t)

    def balance(m, i, t):
        if t == 0:
            return pyo.Constraint.Skip
        inflow = m.q[t] + m.w[t] if i == 1 else pyo.sqrt(m.h[1, t])
        return 2 * m.dh[i, t] == inflow - pyo.sqrt(m.h[i, t])

    m.balance = pyo.Constraint([1, 2], m.t, rule=balance)
    m.h[1, 0].fix(1.0)
    m.initially = pyo.Constraint(expr=m.h[2, 0] == 1)
    m.cost = pyo.Objective(expr=(m.h[2, 10] - 4) ** 2)
    return sp.NonlinearPlant(m, inputs=[m.q], disturbances=[m.w], measurements=[m.h], Wd=0.1, Wn=0.01)


def distance(ours, theirs):
    return np.linalg.norm(np.asarray(ours) - theirs) / np.linalg.norm(theirs)
