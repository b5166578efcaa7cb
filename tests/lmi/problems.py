"""A bank of convex models, each with its optimum from a closed form."""

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import solve_continuous_lyapunov

import sosc_pyomo as sp

A = np.array([[-1.0, 2.0, 0.5], [0.0, -2.0, 1.0], [0.3, 0.0, -3.0]])
HERMITIAN = np.array([[1, 2 - 1j, 0.5j], [2 + 1j, -1, 1], [-0.5j, 1, 0]])


def _model():
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def lyapunov():
    m = _model()
    m.P = sp.MatrixVar(3, symmetric=True)
    m.decay = sp.LMI(A.T @ m.P + m.P @ A << -np.eye(3), margin=0.5)
    m.objective = pyo.Objective(expr=sp.trace(m.P))
    dual = solve_continuous_lyapunov(A, -np.eye(3))
    return m, np.trace(solve_continuous_lyapunov(A.T, -1.5 * np.eye(3))), [(m.decay, dual)]


def hermitian():
    m = _model()
    m.t = pyo.Var()
    m.below = pyo.Constraint(expr=sp.as_matrix(HERMITIAN) >> m.t * np.eye(3))
    m.objective = pyo.Objective(expr=m.t + 1, sense=pyo.maximize)
    values, vectors = np.linalg.eigh(HERMITIAN)
    return m, values[0] + 1, [(m.below, -np.outer(vectors[:, 0], vectors[:, 0].conj()))]


def nearest_semidefinite():
    m, S = _model(), A + A.T + 3 * np.eye(3)
    m.X = sp.MatrixVar(3, symmetric=True)
    m.cone = sp.LMI(m.X >> 0)
    m.objective = pyo.Objective(expr=sp.sum_squares(m.X - S))
    return m, (np.minimum(np.linalg.eigvalsh(S), 0) ** 2).sum(), []


def linear():
    m = _model()
    m.x, m.y, m.z = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(None, 3)), pyo.Var(bounds=(2, 2))
    m.range = pyo.Constraint(expr=(1, m.x + m.y, 4))
    m.objective = pyo.Objective(expr=m.x + 2 * m.y + m.z, sense=pyo.maximize)
    return m, 9.0, [(m.range, 1.0)]


def quadratic():
    m = _model()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.total = pyo.Constraint(expr=m.x + m.y == 2)
    m.objective = pyo.Objective(expr=1e-5 * (m.x**2 + m.x * m.y + m.y**2))
    return m, 3e-5, [(m.total, 3e-5)]


def far_ball():
    m = _model()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.ball = pyo.Constraint(expr=(m.x - 1000) ** 2 + (m.x + m.y) ** 2 <= 4)
    m.objective = pyo.Objective(expr=m.x + m.y)
    return m, -2.0, [(m.ball, -0.25)]


def mixed():
    """t >= 4 / z by a rotated cone, r >= |(3, 4)| by a plain one, s >= (z - 5)^2, and z <= 2 by an LMI."""
    m = _model()
    m.t, m.z, m.r = (pyo.Var(bounds=(0, None)) for _ in range(3))
    m.s, m.h, m.fixed = pyo.Var(), sp.MatrixVar(3, 1), pyo.Var(initialize=2)
    m.fixed.fix()
    m.given = sp.entrywise(m.h, equals=[2, 3, 4])
    m.rotated = pyo.Constraint(expr=m.h[0, 0] ** 2 <= m.t * m.z)
    m.plain = pyo.Constraint(expr=4 * m.r**2 >= 4 * m.h[1, 0] ** 2 + 4 * m.h[2, 0] ** 2)
    m.parabola = pyo.Constraint(expr=m.s - (m.z - 5) ** 2 >= 0)
    m.lmi = sp.LMI(sp.block_matrix([[m.fixed, m.z], [..., 2]]) >> 0)
    m.objective = pyo.Objective(expr=m.t + m.r + m.s)
    return m, 16.0, [(m.parabola, 1.0), (m.given[0, 0], 2.0)]


def unconstrained():
    m = _model()
    m.x = pyo.Var()
    m.objective = pyo.Objective(expr=(m.x - 2) ** 2 + 1)
    return m, 1.0, []


PROBLEMS = [lyapunov, hermitian, nearest_semidefinite, linear, quadratic, far_ball, mixed, unconstrained]
