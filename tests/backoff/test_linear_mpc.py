import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.linalg import solve_discrete_are

import sosc_pyomo as sp
from sosc_pyomo.formulations import mpc as formulation
from sosc_pyomo.operation import mpc as module
from tests.support import solvers


def random_problem(seed, **changes):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(5, 5))
    W = root @ root.T + 0.1 * np.eye(5)
    data = {"A": 0.5 * rng.normal(size=(3, 3)), "B": rng.normal(size=(3, 2)), "horizon": 6}
    data |= {"Q": W[:3, :3], "M": W[:3, 3:], "R": W[3:, 3:]}
    data |= {"Zx": rng.normal(size=(2, 3)), "Zu": [[0, 0], [0.5, 1]]}
    return sp.MPCProblem(**data | changes)


def by_cvxpy(p, x0, x_ref, u_ref):
    """The plan with every bound hard, or None if there is none."""
    x, u = cp.Variable((p.horizon + 1, len(x0))), cp.Variable((p.horizon, len(u_ref)))
    rows, cost = [x[0] == x0], cp.quad_form(x[-1] - x_ref, p.terminal)
    for k in range(p.horizon):
        rows += [x[k + 1] == p.A @ x[k] + p.B @ u[k]]
        if k < p.control_horizon:
            rows += [u[k] >= p.u_min, u[k] <= p.u_max]
        else:
            rows += [u[k] == (u[k - 1] if p.tail == "hold" else u_ref)]
        z = cp.hstack([p.Zx[0] @ x[k + 1], p.Zx[1] @ x[k] + p.Zu[1] @ u[k]])
        rows += [z >= p.z_min, z <= p.z_max]
        cost += cp.quad_form(cp.hstack([x[k] - x_ref, u[k] - u_ref]), p.stage_weight)
        cost += p.Jx @ x[k] + p.Ju @ u[k]
    cp.Problem(cp.Minimize(cost), rows).solve("CLARABEL")
    return u.value


BOUNDED = {"u_min": -0.4, "u_max": 0.5, "z_min": -1.0, "z_max": 0.8, "terminal": [1, 2, 3], "Ju": [0.3, -1]}
X0, X_REF, U_REF = np.array([0.4, -0.3, 0.2]), np.array([1.5, -1.0, 1.0]), np.array([0.1, 0.0])


@pytest.mark.parametrize("seed", range(5))
def test_without_bounds_it_is_the_regulator_of_the_riccati_equation(seed):
    p = random_problem(seed)
    P = solve_discrete_are(p.A, p.B, p.Q, p.R, s=p.M)
    L = -np.linalg.solve(p.R + p.B.T @ P @ p.B, p.B.T @ P @ p.A + p.M.T)
    mpc = sp.LinearMPC(p.replace(terminal=P))
    assert np.allclose(np.transpose([mpc.move(x) for x in np.eye(3)]), L, atol=1e-7)


@pytest.mark.parametrize("tail", ["hold", "reference"])
@pytest.mark.parametrize("seed", range(6))
def test_the_plan_is_that_of_cvxpy_and_soft_bounds_hold_where_they_can(seed, tail):
    p = random_problem(seed, control_horizon=3, tail=tail, Jx=[0.1, 0, -0.2], **BOUNDED)
    expected = by_cvxpy(p, X0, X_REF, U_REF)
    for problem in (p, p.replace(hard=p.outputs)):
        plan = sp.LinearMPC(problem).plan(X0, x_ref=X_REF, u_ref=U_REF)
        assert np.allclose(plan.u, expected, atol=1e-4)


@pytest.mark.parametrize("solver", solvers("clarabel", "scs", "mosek", "gurobi", "highs", "scip"))
def test_every_solver_gives_the_same_moves(solver):
    p = random_problem(1, horizon=3, **BOUNDED)
    mpc = sp.LinearMPC(p, solver=solver)
    assert mpc.solver == solver
    for x in (X0, -X0):
        assert np.allclose(mpc.move(x, x_ref=X_REF), by_cvxpy(p, x, X_REF, 0 * U_REF)[0], atol=3e-3)


def test_steps_compile_nothing_and_bounds_last_one_step(monkeypatch):
    p = random_problem(2, **BOUNDED)
    mpc = sp.LinearMPC(p)
    monkeypatch.setattr(module, "conic_form", None)
    before = mpc.move(X0, x_ref=X_REF)
    pinned = mpc.plan(X0, x_ref=X_REF, u_min={"u1": 0.05}, u_max={"u1": 0.05}).u
    expected = by_cvxpy(p.replace(u_min=[0.05, -0.4], u_max=[0.05, 0.5]), X0, X_REF, 0 * U_REF)
    assert (pinned[:, 0] == 0.05).all()
    assert np.allclose(pinned, expected, atol=1e-4)
    assert np.allclose(mpc.move(X0, x_ref=X_REF), before, atol=1e-7)


def test_an_input_without_bounds_can_be_pinned():
    p = random_problem(3)
    u = sp.LinearMPC(p).move(X0, u_min=[0, None], u_max=[0, np.inf])
    alone = sp.MPCProblem(A=p.A, B=p.B[:, 1:], Q=p.Q, M=p.M[:, 1:], R=p.R[1:, 1:], horizon=6)
    assert np.allclose(u, [0, *sp.LinearMPC(alone).move(X0)], atol=1e-6)


def test_soft_bounds_always_leave_a_move_and_hard_ones_may_not():
    p = sp.MPCProblem(A=1, B=1, Q=1, R=100, horizon=4, u_min=-1, u_max=1, z_max=2)
    for x in (10, 1e3, 1e4, 1e6):
        assert sp.LinearMPC(p).move(x) == pytest.approx(-1, abs=1e-3)
    with pytest.raises(sp.InfeasibleError, match="hard outputs"):
        sp.LinearMPC(p.replace(hard=["x1"])).move(10)


def test_the_velocity_form_reaches_its_reference_within_the_limits_of_its_valve():
    # The states are y and the last input, and the input is the move.
    p = sp.MPCProblem(
        A=[[0.8, 0.2], [0, 1]], B=[[0.2], [1]], Zx=[[0, 1]], Zu=[[1]], Q=[1, 0], R=0.01,
        horizon=12, control_horizon=3, tail="reference", u_min=-0.5, u_max=0.5, z_max=1.2, hard=["z1"],
    )  # fmt: skip
    mpc, x, valve = sp.LinearMPC(p), np.zeros(2), []
    for _ in range(40):
        x = p.A @ x + p.B @ mpc.move(x, x_ref=[1, 0])
        valve.append(x[1])
    assert np.allclose(x, 1, atol=1e-4)
    assert (valve[0], max(valve)) == pytest.approx((0.5, 1.2), abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_matter(seed):
    p = random_problem(seed, **BOUNDED)
    x, u, z = np.array([1e5, 1, 1e-4]), np.array([1e-5, 1e3]), np.array([1e4, 1e-3])
    other = sp.MPCProblem(
        A=p.A * x[:, None] / x, B=p.B * x[:, None] / u, Zx=p.Zx * z[:, None] / x, Zu=p.Zu * z[:, None] / u,
        Q=1e6 * p.Q / np.outer(x, x), M=1e6 * p.M / np.outer(x, u), R=1e6 * p.R / np.outer(u, u),
        terminal=1e6 * p.terminal / np.outer(x, x), Ju=1e6 * p.Ju / u, horizon=6,
        u_min=p.u_min * u, u_max=p.u_max * u, z_min=p.z_min * z, z_max=p.z_max * z,
    )  # fmt: skip
    assert np.allclose(sp.LinearMPC(other).move(9 * X0 * x) / u, sp.LinearMPC(p).move(9 * X0), atol=1e-5)


def test_the_block_takes_a_constraint_of_the_user():
    m = pyo.ConcreteModel()
    m.mpc = formulation.linear(sp.MPCProblem(A=1, B=[[1, 1]], terminal=1, R=1, horizon=1))
    m.mpc.x0["x1"] = 3
    m.ratio = pyo.Constraint(expr=m.mpc.u[0, "u1"] == 2 * m.mpc.u[0, "u2"])
    m.objective = pyo.Objective(expr=m.mpc.cost)
    sp.solve(m)
    assert pyo.value(m.mpc.u[0, "u2"]) == pytest.approx(-9 / 14)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"control_horizon": 7}, "cannot exceed"),
        ({"horizon": 0}, "horizon"),
        ({"M": np.full((3, 2), 50.0)}, "negative eigenvalue"),
        ({"R": [[1, 1], [0, 1]]}, "symmetric"),
        ({"u_min": 1, "u_max": [2, 0]}, "for u2"),
        ({"z_max": [1, np.nan]}, "NaN"),
        ({"z_max": [1, 2, 3]}, "needs 2"),
        ({"hard": ["z3"]}, "unknown output"),
        ({"tail": "zero"}, "Unknown tail"),
    ],
)
def test_bad_problems_are_refused(changes, message):
    with pytest.raises(sp.InputError, match=message):
        random_problem(0, **changes)


def test_a_bad_state_is_refused():
    with pytest.raises(sp.InputError, match=r"x\[x2\] is NaN"):
        sp.LinearMPC(random_problem(0)).move(np.array([0, np.nan, 0]))


@pytest.mark.parametrize("solver", solvers("clarabel", "highs", "gurobi"))
@pytest.mark.parametrize("limit", [1.0, 1e6, 1e9])
def test_the_move_is_the_regulator_s_however_near_rest(solver, limit):
    mpc = sp.LinearMPC(
        sp.MPCProblem(A=1, B=1, Q=1, R=1, horizon=20, u_min=-limit, u_max=limit), solver=solver
    )
    for x in (1.0, 1e-3, 1e-5):
        assert mpc.move([x])[0] / x == pytest.approx((1 - 5**0.5) / 2, rel=1e-4)
    assert mpc.move([1e-3], u_min=0.5)[0] == pytest.approx(0.5)
