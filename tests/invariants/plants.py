"""Plants that are in no source."""

import numpy as np
import pyomo.environ as pyo

import sosc_pyomo as sp


def random_plant(seed, ny=5, **changes):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(2, 2))
    data = {"Gy": rng.normal(size=(ny, 2)), "Gyd": rng.normal(size=(ny, 3)), "Jud": rng.normal(size=(2, 3))}
    return sp.SteadyStatePlant(**data | {"Juu": root @ root.T + np.eye(2), "Wd": 1.0, "Wn": 0.3} | changes)


def bilinear(seed, inputs=1):
    """Two states, bilinear in two disturbances, with random coefficients. x2 and d are not measured."""
    rng = np.random.default_rng(seed)
    a = (rng.integers(5, 15, 12) / 10).tolist()
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(inputs), initialize=1.0, bounds=(0, 6))
    m.x = pyo.Var([1, 2], initialize=1.0, bounds=(0, None))
    m.d = pyo.Param([1, 2], initialize=1.0, mutable=True)
    u, v, x1, x2 = m.u[0], m.u[inputs - 1], m.x[1], m.x[2]
    m.first = pyo.Constraint(expr=x1 * (a[0] + a[1] * u) + a[2] * x1**2 / 4 == m.d[1] * (1 + 3 * a[3] * u))
    m.second = pyo.Constraint(expr=x2 * (a[4] + m.d[2]) == a[5] * x1 * (1 + v) + a[6] * v)
    effort = sum((a[7 + k] + 1) * (m.u[k] - 0.5) ** 2 for k in range(inputs))
    m.cost = pyo.Objective(expr=effort + a[9] * x1 - 2 * a[10] * x2)
    measurements = {f"u{k}": m.u[k] for k in range(inputs)} | {"x1": x1, "mix": x2 + a[11] * x1 * u}
    return sp.NonlinearPlant(m, inputs=m.u, disturbances=m.d, measurements=measurements, Wd=0.5, Wn=0)


def quadratic(local, measurements=None):
    """The Pyomo model whose local model is exact."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(local.nu), initialize=0.0)
    m.d = pyo.Param(range(local.nd), initialize=0.0, mutable=True)
    u, d = np.array(list(m.u.values())), np.array(list(m.d.values()))
    m.cost = pyo.Objective(expr=u @ local.Juu @ u / 2 + u @ local.Jud @ d)
    y = dict(zip(local.measurements, local.Gy @ u + local.Gyd @ d, strict=True))
    return sp.NonlinearPlant(m, inputs=m.u, disturbances=m.d, measurements=y, Wd=1, Wn=0)


def scalar(cost, measurements, bounds=(None, None), Wd=0.5):
    """One input u and one disturbance d, nominally 1."""
    m = pyo.ConcreteModel()
    m.u, m.d = pyo.Var(initialize=1.0, bounds=bounds), pyo.Param(initialize=1.0, mutable=True)
    m.cost = pyo.Objective(expr=cost(m.u, m.d))
    return sp.NonlinearPlant(
        m, inputs=[m.u], disturbances=[m.d], measurements=measurements(m.u, m.d), Wd=Wd, Wn=0
    )
