"""No false status, bound or verdict, on badly scaled models, against enumeration and closed forms."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from tests.support import solvers

LINEAR = ("clarabel", "scs", "gurobi", "mosek", "highs", "scip", "cplex", "xpress", "cbc", "glpk")
INTEGER = ("gurobi", "mosek", "highs", "scip", "cplex", "xpress", "cbc", "glpk")
QUADRATIC = ("clarabel", "scs", "gurobi", "mosek", "highs", "scip", "cplex", "xpress")
CONIC = ("clarabel", "scs", "mosek")
SEEDS = pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 30), marks=pytest.mark.slow)])


def assert_true(model, solver, right, *, must_solve=True):
    """Whatever is claimed holds. Where the solver `must_solve`, it also finds the optimum."""
    try:
        result = sp.solve(model, solver=solver, time_limit=None if must_solve else 1)
    except sp.SolverError:
        if must_solve:
            raise
        return
    tolerance = 2e-5 * abs(right)
    assert result.objective >= right - tolerance
    assert result.bound is None or result.bound <= right + tolerance
    if must_solve or result.status == "optimal":
        assert result.objective <= right + tolerance


def cover(seed, *, binary):
    """Meet a demand from ten lots, or pay a penalty for what is short."""
    rng = np.random.default_rng(seed)
    unit, penalty = 10.0 ** -rng.integers(0, 10), 10.0 ** rng.integers(0, 11)
    size, price = rng.integers(10, 60, 10), rng.uniform(0.2, 1.2, 10)
    demand = float(rng.choice([0.4, 0.4, 1.1]) * size.sum() // 1)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), domain=pyo.Binary if binary else pyo.UnitInterval)
    m.short = pyo.Var(domain=pyo.NonNegativeReals)
    m.demand = pyo.Constraint(expr=sum(int(size[i]) * m.x[i] for i in m.x) + m.short >= demand)
    m.cost = pyo.Objective(expr=unit * (sum(price[i] * m.x[i] for i in m.x) + penalty * m.short))
    if binary:
        x = np.array(list(product((0, 1), repeat=10)))
    else:
        order, x = np.argsort(price / size), np.zeros((1, 10))
        x[0, order] = np.clip((demand - np.cumsum(size[order])) / size[order] + 1, 0, 1)
    return m, unit * (x @ price + penalty * np.maximum(demand - x @ size, 0).round(9)).min()


@SEEDS
@pytest.mark.parametrize("solver", solvers(*LINEAR))
def test_an_lp_with_a_penalty(solver, seeds):
    for seed in seeds:
        m, right = cover(seed, binary=False)
        assert_true(m, solver, right)


@SEEDS
@pytest.mark.parametrize("solver", solvers(*INTEGER))
def test_a_milp_with_a_penalty(solver, seeds):
    for seed in seeds:
        m, right = cover(seed, binary=True)
        assert_true(m, solver, right)


def projection(seed):
    """The point of a half-space that is nearest to a target, with a penalty that is never paid."""
    rng = np.random.default_rng(seed)
    unit, penalty = 10.0 ** -rng.integers(0, 10), 10.0 ** rng.integers(2, 11)
    size, a, target = 10.0 ** rng.integers(-3, 7, 4), rng.uniform(0.5, 2, 4), rng.uniform(1, 2, 4)
    m = pyo.ConcreteModel()
    m.x, m.over = pyo.Var(range(4)), pyo.Var(bounds=(0, None))
    m.limit = pyo.Constraint(expr=sum(a[i] / size[i] * m.x[i] for i in m.x) <= 1 + m.over)
    distance = sum((m.x[i] / size[i] - target[i]) ** 2 for i in m.x)
    m.cost = pyo.Objective(expr=unit * (distance + penalty * m.over))
    return m, unit * (a @ target - 1) ** 2 / (a @ a)


@SEEDS
@pytest.mark.parametrize("solver", solvers(*QUADRATIC))
def test_a_qp_in_mixed_units(solver, seeds):
    for seed in seeds:
        m, right = projection(seed)
        # SCIP treats a QP as it would a nonconvex model, and may not end where nothing is bounded.
        assert_true(m, solver, right, must_solve=solver != "scip")


def tanks(seed):
    """Three lags in series, with states in any unit. The peak gain is that at rest."""
    rng = np.random.default_rng(seed)
    rates, size = 10.0 ** rng.uniform(-3, 0, 3), 10.0 ** rng.integers(-3, 7, 3)
    A = (np.diag(-rates) + np.eye(3, k=-1)) * size[:, None] / size
    return A, np.eye(3, 1) * size[0], np.eye(1, 3, 2) / size[2], 1 / rates.prod()


@SEEDS
@pytest.mark.parametrize("solver", solvers(*CONIC))
def test_the_bounded_real_lemma_in_mixed_units(solver, seeds):
    for seed in seeds:
        A, B, C, peak = tanks(seed)
        m = pyo.ConcreteModel()
        m.P, m.g = sp.MatrixVar(3, symmetric=True), sp.MatrixVar(1)
        m.positive = sp.LMI(m.P >> 0)
        rows = [[A.T @ m.P + m.P @ A, m.P @ B, C.T], [..., -m.g, 0], [..., 0, -m.g]]
        m.gain = sp.LMI(sp.block_matrix(rows) << 0)
        m.cost = pyo.Objective(expr=m.g[0, 0])
        assert_true(m, solver, peak, must_solve=False)


@SEEDS
@pytest.mark.parametrize("solver", solvers(*CONIC))
def test_only_a_stable_matrix_has_a_lyapunov_function(solver, seeds):
    for seed in seeds:
        A, is_stable = tanks(seed)[0], seed % 2
        A[0, 0] *= 1 if is_stable else -1
        margin = 10.0 ** -np.random.default_rng(seed).integers(0, 10)
        m = pyo.ConcreteModel()
        m.P = sp.MatrixVar(3, symmetric=True)
        m.positive, m.falls = sp.LMI(m.P >> 0, margin=margin), sp.LMI(A.T @ m.P + m.P @ A << 0, margin=margin)
        try:
            sp.solve(m, solver=solver, time_limit=1)
        except sp.SolverError:
            continue
        except sp.InfeasibleError:
            assert not is_stable, seed
        else:
            assert is_stable, seed


@pytest.mark.parametrize("solver", solvers("clarabel", "scs", "gurobi", "highs", "cplex"))
@pytest.mark.parametrize("penalty", [1e6, 1e10])
def test_a_penalty_that_is_not_paid_leaves_the_move_alone(solver, penalty):
    data = {"A": [[1, 0.1], [0, 1]], "B": [[0], [0.1]], "Q": [1, 0], "R": 0.01, "horizon": 10}
    soft = sp.MPCProblem(**data, u_min=-1, u_max=1, z_max=[np.inf, 0.5], penalty=penalty)
    free = sp.LinearMPC(sp.MPCProblem(**data)).move([0, 0], x_ref=[0.05, 0])
    assert sp.LinearMPC(soft, solver=solver).move([0, 0], x_ref=[0.05, 0]) == pytest.approx(free, rel=1e-4)
