"""An MPC step beside the bare solver and CVXPY, the back-off methods side by side, and violation rates."""

from functools import partial
from statistics import median

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

import sosc_pyomo as sp
from benchmarks._timing import cpu_timed, header, row, seconds
from sosc_pyomo.solvers.conic import objective_scale

STEPS = 150


def case(name):
    return sp.casestudies.load(name, sp.BackoffPlant)


def random_plant(nx, nu, dt):
    rng = np.random.default_rng(nx)
    A, Zx = rng.normal(size=(nx, nx)) / np.sqrt(nx), np.eye(2 * nu, nx) * (np.arange(2 * nu) < nu)[:, None]
    return sp.BackoffPlant(
        A=0.7 * A if dt else A - 1.3 * np.eye(nx), B=rng.normal(size=(nx, nu)), G=np.eye(nx), Sigma_d=0.1,
        Zx=Zx, Zu=np.eye(2 * nu, nu, -nu), z_nominal=0, z_min=-3, z_max=3 * (np.arange(2 * nu) >= nu // 2),
        Jx=-Zx[: nu // 2].sum(axis=0), Juu=0.1, dt=dt,
    )  # fmt: skip


def bare_clarabel(mpc, states):
    """Clarabel on the MPC's own QP, set up once, and the right-hand side for each state."""
    qp, p = mpc._default, mpc.problem
    form, scale = qp.form.with_bounds_as_rows(), objective_scale(qp.form)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.presolve_enable = False, False
    settings.iterative_refinement_enable = False
    settings.tol_gap_abs, settings.tol_gap_rel = 1e-10, 1e-9
    kinds = {"zero": clarabel.ZeroConeT, "nonnegative": clarabel.NonnegativeConeT}
    cones = [kinds[cone.kind](cone.size) for cone in form.cones]
    P = sparse.triu(form.P / scale, format="csc")
    solver = clarabel.DefaultSolver(P, form.q / scale, form.A, form.b, cones, settings)
    sides = [form.at([*x, *form.dependence.values[len(x) :]]).b.tolist() for x in states]
    return solver, sides, lambda answer: np.array(answer.x)[qp.columns[: len(p.inputs)]] * qp.block.units.u


def cvxpy_mpc(mpc):
    """The same QP with a cvxpy Parameter, which also compiles once."""
    p, units = mpc.problem, mpc._default.block.units
    x0, N, soft = cp.Parameter(len(p.A)), p.horizon, np.isfinite(p.z_max)
    x, u = cp.Variable((N + 1, len(p.A))), cp.Variable((N, len(p.inputs)))
    s, z = cp.Variable((N, soft.sum()), nonneg=True), x[1:] @ (p.Zx / units.z[:, None])[soft].T
    low, high = (np.tile((side / units.z)[soft], (N, 1)) for side in (p.z_min, p.z_max))
    rows = [x[0] == x0, x[1:] == x[:-1] @ p.A.T + u @ p.B.T, z <= high + s, z >= low - s]
    rows += [u <= np.tile(p.u_max, (N, 1)), u >= np.tile(p.u_min, (N, 1))]
    cost = cp.sum_squares(cp.hstack([x[:-1], u]) @ np.linalg.cholesky(p.stage_weight))
    cost = (cost + cp.quad_form(x[N], p.terminal)) / units.cost + p.penalty * (cp.sum(s) + cp.sum_squares(s))
    problem = cp.Problem(cp.Minimize(cost), rows)

    def move(state):
        x0.value = state
        problem.solve("CLARABEL", canon_backend="SCIPY")
        return u.value[0]

    return move


def mpc_steps():
    header("Plant", "Horizon", "Bare `solve()`", "`mpc.move`", "Ratio", "CVXPY", "Ratio")
    mass = case("mass-spring-damper-discrete")
    plants = [("mass-spring-damper", mass, 3), ("mass-spring-damper", mass, 10)]
    plants += [
        ("evaporator", case("evaporator-discrete"), 10),
        ("random, 12 states", random_plant(12, 4, 1), 20),
    ]
    for name, plant, horizon in plants:
        mpc = sp.LinearMPC(sp.back_off_mpc(sp.back_off(plant, alpha=2, gap=1e-3), horizon=horizon))
        states = np.random.default_rng(0).normal(size=(STEPS, plant.nx)) * 0.3
        (solver, sides, first_move), peer = bare_clarabel(mpc, states), cvxpy_mpc(mpc)
        bare, ours, theirs, width = [], [], [], mpc.problem.u_max - mpc.problem.u_min
        for x, b in zip(states, sides, strict=True):
            solver.update(b=b)
            (bare_time, answer), (our_time, u) = cpu_timed(solver.solve), cpu_timed(partial(mpc.move, x))
            assert (abs(u - first_move(answer)) <= 1e-6 * width).all()
            bare.append(bare_time)
            ours.append(our_time)
        # CVXPY runs apart, since it would push the others out of the processor's caches.
        for x in states:
            expected, (time, u) = mpc.move(x), cpu_timed(partial(peer, x))
            assert (abs(u - expected) <= 1e-3 * width).all()
            theirs.append(time)
        bare, ours, theirs = map(median, (bare, ours, theirs))
        row(
            name,
            horizon,
            seconds(bare),
            seconds(ours),
            f"{ours / bare:.2f}",
            seconds(theirs),
            f"{theirs / bare:.1f}",
        )


def methods():
    header("Plant", "Gap", "SDPs", "CPU time", "Two-stage: loss over the default's", "SDPs", "CPU time")
    plants = [
        ("mass-spring-damper", case("mass-spring-damper"), 1),
        ("mass-spring-damper, discrete", case("mass-spring-damper-discrete"), 2),
        ("furnace", case("furnace"), 1),
        ("evaporator", case("evaporator"), 2),
        ("evaporator, linear cost", case("evaporator").replace(Juu=0), 2),
        ("random, 10 states, 4 inputs", random_plant(10, 4, None), 2),
        ("random, 30 states, 6 inputs", random_plant(30, 6, None), 2),
    ]
    for name, plant, alpha in plants:
        time, r = cpu_timed(partial(sp.back_off, plant, alpha=alpha))
        cells = [f"{r.gap:.0e}", r.rounds, seconds(time)]
        if plant.nx > 10:
            row(name, *cells, "not run", "", "")
            continue
        time, other = cpu_timed(partial(sp.back_off, plant, alpha=alpha, method="two_stage"))
        assert other.loss >= r.bound * (1 - 1e-6)
        row(name, *cells, f"{other.loss / r.loss:.2f}", other.rounds, seconds(time))


def violations():
    header("Controller", "r > 1", "f > 15", "Loss", "X2 < 35", "Loss")
    mass, evaporator = (
        sp.back_off(case(f"{name}-discrete"), alpha=2) for name in ("mass-spring-damper", "evaporator")
    )
    for controller in ("gain", "back_off", "tracking", "economic"):
        a, b = (sp.simulate_back_off(r, controller=controller, steps=10_000) for r in (mass, evaporator))
        rates = [f"{100 * rate:.2f} %" for rate in (*a.violations["above"], b.violations["below"]["X2"])]
        row(controller, *rates[:2], f"{a.loss:.3f}", rates[2], f"{b.loss:.0f}")


def main():
    for table in (mpc_steps, methods, violations):
        table()
        print()
