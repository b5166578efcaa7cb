"""A user's constraints on H, on gains and on operating points hold in the result."""

import pickle
from functools import partial
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg, optimize

import sosc_pyomo as sp
from sosc_pyomo.formulations import (
    backoff,
    combination,
    feedback,
    fusion,
    mpc,
    robust,
    selection,
    sensors,
    structured,
)
from tests.backoff import plants as backoff_plants
from tests.extending.forms import assigned, in_any_units, indexed, seeds
from tests.selection.oracle import errors, loss_of, random_plant
from tests.support import solvers

EVAPORATOR = sp.casestudies.load("evaporator")


def solved(m, b, solver="auto", **options):
    m.objective = pyo.Objective(expr=b.loss)
    sp.solve(m, solver=solver, **options)
    return b.result()


def row_of_least_loss(plant, rows, i, a, limit, is_equation):
    """The least loss of row i with H Gy = Juu^(1/2) and a . H[i] <= limit, by the optimality conditions."""
    unit = plant.Wn[list(rows)]
    Y, G, root = (
        errors(plant, rows) / unit[:, None],
        plant.Gy[list(rows)] / unit[:, None],
        linalg.sqrtm(plant.Juu),
    )
    a = a[list(rows)] / unit
    for A, side in ((G.T, root[i]), (np.vstack([G.T, a]), np.append(root[i], limit))):
        if np.linalg.matrix_rank(A / (np.abs(A).max(axis=1, keepdims=True) + 1e-300)) < len(A):
            break
        spread = np.linalg.solve(Y @ Y.T, A.T)
        h = spread @ np.linalg.solve(A @ spread, side)
        miss, rounding = a @ h - limit, 1e-9 * (np.abs(a) @ np.abs(h) + abs(limit))
        if len(A) > plant.nu or (abs(miss) if is_equation else miss) <= rounding:
            return np.sum((h @ Y) ** 2) / 2
    return np.inf


@pytest.mark.parametrize("solver", solvers("scip", "gurobi"))
@pytest.mark.parametrize("formulation", [selection.big_m, selection.perspective])
@pytest.mark.parametrize("kind", ["zero", "sign", "bound", "ratio"])
@pytest.mark.parametrize("seed", seeds(1, 5))
def test_a_constraint_on_H_against_enumeration(seed, kind, formulation, solver):
    plant = in_any_units(seed, ny=7)
    free = sp.select(plant, 3)
    first, second = plant.positions(free.selected)[:2]
    H = linalg.sqrtm(plant.Juu) @ np.linalg.solve(free.H @ plant.Gy[plant.positions(free.selected)], free.H)
    a, limit, is_equation = np.zeros(plant.ny), 0.0, kind in ("zero", "ratio")
    a[first] = np.sign(H[0, 0])
    a[second] = -2 * abs(H[0, 0]) / H[0, 1] if kind == "ratio" else 0
    limit = abs(H[0, 0]) / 2 if kind == "bound" else 0.0

    m, b = indexed(partial(formulation, plant, 3))
    total = sum(float(c) * b.H[0, name] for c, name in zip(a, plant.measurements, strict=True) if c)
    m.mine = pyo.Constraint(expr=total == limit if is_equation else total <= limit)
    r = solved(m, b, solver)

    expected = min(
        row_of_least_loss(plant, rows, 0, a, limit, is_equation)
        + row_of_least_loss(plant, rows, 1, 0 * a, 0, False)
        for rows in combinations(range(plant.ny), 3)
    )
    assert (r.status, r.loss, loss_of(plant, r.H)) == ("optimal", *[pytest.approx(expected, rel=1e-5)] * 2)
    miss = r.H.reindex(columns=list(plant.measurements), fill_value=0).iloc[0] @ a - limit
    assert (abs(miss) if is_equation else miss) <= 1e-6 * abs(H[0, 0])
    gain = r.H.to_numpy() @ plant.Gy[plant.positions(r.selected)]
    assert gain @ np.linalg.inv(linalg.sqrtm(plant.Juu)) == pytest.approx(np.eye(2), abs=1e-5)


@pytest.mark.parametrize("solver", solvers("scip", "gurobi"))
@pytest.mark.parametrize("formulation", [selection.big_m, selection.perspective])
def test_a_zero_column_gives_the_loss_of_what_is_left(formulation, solver):
    m, b = assigned(partial(formulation, EVAPORATOR, 3, required=["F2", "F100", "F200"]))
    m.unused = pyo.Constraint(range(2), rule=lambda m, i: b.H[i, "F100"] == 0)
    r = solved(m, b, solver)
    assert r.loss == pytest.approx(sp.combine(EVAPORATOR, measurements=["F2", "F200"]).loss)
    assert (round(r.loss, 2), r.status, r.H["F100"].any()) == (82.53, "optimal", False)


@pytest.mark.parametrize("solver", solvers("scip", "gurobi", "clarabel"))
def test_a_ridge_on_H_in_the_objective(solver):
    plant = random_plant(2, ny=4)
    m, b = assigned(partial(combination.exact_local, plant))
    m.objective = pyo.Objective(expr=b.loss + sum(entry**2 for entry in b.H.values()) / 2)
    sp.solve(m, solver=solver)
    spread = np.linalg.solve(errors(plant, range(4)) @ errors(plant, range(4)).T + np.eye(4), plant.Gy)
    expected = linalg.sqrtm(plant.Juu) @ np.linalg.solve(plant.Gy.T @ spread, spread.T)
    assert b.result().H.to_numpy() == pytest.approx(expected, abs=1e-4)
    assert b.result().status == "optimal"


@pytest.mark.parametrize(
    "build",
    [
        selection.big_m,
        selection.perspective,
        combination.exact_local,
        combination.null_space,
        selection.weighted_l1,
    ],
)
def test_H_is_in_the_units_of_the_plant(build):
    m, b = assigned(partial(build, EVAPORATOR))
    m.objective = pyo.Objective(expr=b.loss)
    sp.solve(m)
    H = sp.as_matrix(b.H).value
    assert H @ EVAPORATOR.Gy == pytest.approx(linalg.sqrtm(EVAPORATOR.Juu), rel=1e-5)
    assert sp.loss(EVAPORATOR, H) == pytest.approx(pyo.value(b.loss), rel=1e-5)


MASKS = {
    "triangular": [[1, 1, 1, 0, 0], [1, 1, 1, 1, 1]],
    "diagonal": [[1, 1, 0, 0, 0], [0, 0, 1, 1, 1]],
    "twins": [[1, 1, 1, 1, 0], [1, 1, 1, 1, 0]],
}


@pytest.mark.parametrize("solver", solvers("scip", "gurobi"))
@pytest.mark.parametrize("from_start", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MASKS)
def test_a_zero_in_a_structured_H_is_a_smaller_structure(name, from_start, solver):
    plant, mask = random_plant(3, ny=5), np.array(MASKS[name], dtype=bool)
    start = sp.combine(plant, structure=mask).H if from_start else None
    m, b = assigned(partial(structured.nonconvex, plant, structure=mask, start=start))
    m.zero = pyo.Constraint(expr=b.H[1, "y4"] == 0)
    r, mask[1, 3] = solved(m, b, solver, gap=1e-4, time_limit=4), False
    assert not r.H.to_numpy()[~mask].any()
    assert r.H.to_numpy() == pytest.approx(np.reshape([pyo.value(h) for h in b.H.values()], (2, 5)), abs=1e-5)
    expected = sp.combine(plant, structure=mask).loss
    assert r.bound <= expected * (1 + 1e-6)
    assert (r.loss, loss_of(plant, r.H)) == pytest.approx((expected,) * 2, rel=1e-3)


@pytest.mark.parametrize(
    "method", [structured.approximation_1, structured.approximation_2, structured.nonconvex]
)
@pytest.mark.parametrize("n", [None, 4])
def test_a_ratio_in_a_structured_H_holds(method, n):
    plant = random_plant(3, ny=5)
    rules = {"required": ["y3", "y4"]} if n else {}
    m, b = assigned(partial(method, plant, n, structure=np.array(MASKS["diagonal"], dtype=bool), **rules))
    m.ratio = pyo.Constraint(expr=b.H[1, "y3"] == -2 * b.H[1, "y4"])
    r = solved(m, b, "scip", gap=1e-4, time_limit=20)
    assert r.H.loc["c2", "y3"] == pytest.approx(-2 * r.H.loc["c2", "y4"], abs=1e-6)
    assert r.loss == pytest.approx(loss_of(plant, r.H))


@pytest.mark.parametrize("kind", ["zero", "bound", "ratio"])
@pytest.mark.parametrize("seed", seeds(2, 6))
def test_a_constraint_on_the_back_off_gain(seed, kind):
    p = backoff_plants.random_plant(seed, nx=2, nu=2)
    free = sp.back_off(p)
    (u, _), (x1, x2), most = p.inputs, p.states, abs(free.L.iloc[0, 0]) / 2
    m, b = indexed(partial(backoff.convex_concave, p))
    rows = {
        "zero": b.L[u, x1] == 0,
        "bound": (-most, b.L[u, x1], most),
        "ratio": b.L[u, x1] == 2 * b.L[u, x2],
    }
    m.mine = pyo.Constraint(expr=rows[kind])
    r = solved(m, b)

    def kept(L):
        L = np.reshape(L, (2, 2)).copy()
        L[0, 0] = {"zero": 0, "bound": np.clip(L[0, 0], -most, most), "ratio": 2 * L[0, 1]}[kind]
        return L

    def loss(L):
        closed = p.A + p.B @ kept(L)
        poles, W = np.linalg.eigvals(closed), p.G @ p.Sigma_d @ p.G.T
        if (abs(poles).max() >= 1) if p.dt else (poles.real.max() >= 0):
            return np.inf
        X = (
            linalg.solve_discrete_lyapunov(closed, W)
            if p.dt
            else linalg.solve_continuous_lyapunov(closed, -W)
        )
        Z = p.Zx + p.Zu @ kept(L)
        std, moves = (
            np.sqrt(np.diag(Z @ X @ Z.T)),
            linalg.null_space(np.hstack([p.A - bool(p.dt) * np.eye(2), p.B])),
        )
        z = optimize.LinearConstraint(np.hstack([p.Zx, p.Zu]) @ moves, p.z_min + std, p.z_max - std)
        if (z.lb > z.ub).any():
            return np.inf
        found = optimize.minimize(
            lambda q: p.Jx @ moves[:2] @ q + moves[2:] @ q @ p.Juu @ moves[2:] @ q,
            [0, 0],
            constraints=z,
            tol=1e-12,
        )
        return found.fun if found.success else np.inf

    assert r.L.to_numpy() == pytest.approx(kept(r.L), abs=1e-6)
    assert r.loss == pytest.approx(loss(r.L), rel=1e-3)
    polished = optimize.minimize(
        loss, r.L.to_numpy().ravel(), method="Nelder-Mead", options={"maxfev": 150}
    ).fun
    assert free.bound <= r.loss <= 1.001 * polished
    assert r.status == "feasible"


def test_the_operating_point_and_gain_are_in_the_units_of_the_plant():
    m, b = assigned(partial(backoff.convex_concave, backoff_plants.case("evaporator"), alpha=2))
    m.water = pyo.Constraint(expr=b.u["F200"] <= -20)
    r = solved(m, b)
    assert r.u["F200"] <= -20 + 1e-5
    assert [pyo.value(x) for x in b.x.values()] == pytest.approx(r.x.tolist())
    assert sp.as_matrix(b.L).value == pytest.approx(r.L.to_numpy())


def test_a_gain_that_cannot_stabilize_is_no_design():
    p = backoff_plants.random_plant(0, nx=2, nu=2)
    m, b = assigned(partial(backoff.convex_concave, p.replace(A=p.A + 1.5 * np.eye(2))))
    m.open_loop = sp.entrywise(sp.as_matrix(b.L), equals=0)
    with pytest.raises(sp.SolverError):
        solved(m, b)


@pytest.mark.parametrize("kind", ["zero", "fixed", "bound", "ratio"])
def test_a_constraint_on_a_static_gain(kind):
    random = np.random.default_rng(1)
    plant = sp.GeneralizedPlant(
        A=random.normal(size=(3, 3)) - 2 * np.eye(3), B1=np.eye(3), B=random.normal(size=(3, 2)),
        C1=np.eye(5, 3), D12=np.eye(5, 2, -3), C=np.eye(2, 3),
    )  # fmt: skip
    m, b = indexed(partial(feedback.static_gain, plant))
    m.loop = feedback.norm_bound(plant, Phi1=b.Phi1, Phi2=b.Phi2, auxiliary=0)
    first, other = b.K[plant.inputs[0], plant.measurements[0]], b.K[plant.inputs[1], plant.measurements[1]]
    if kind == "fixed":
        first.fix(0.1)
    else:
        m.mine = pyo.Constraint(
            expr={"zero": first == 0, "bound": first >= 0.2, "ratio": first == 3 * other}[kind]
        )
    m.objective = pyo.Objective(expr=m.loop.squared_norm)
    bound, K = sp.solve(m).objective, b.gain()
    assert K[0, 0] == pytest.approx(
        {"zero": 0, "fixed": 0.1, "bound": max(K[0, 0], 0.2), "ratio": 3 * K[1, 1]}[kind], abs=1e-6
    )
    assert first.value == pytest.approx(K[0, 0], abs=1e-6)
    X, Z = (
        linalg.solve_continuous_lyapunov(plant.A + plant.B @ K @ plant.C, -np.eye(3)),
        plant.C1 + plant.D12 @ K @ plant.C,
    )
    assert 0 < np.trace(Z @ X @ Z.T) <= bound * (1 + 1e-6)
    m.objective.expr += other**2
    with pytest.raises(sp.InputError, match="linear constraints of its own, not in objective"):
        sp.solve(m)


def test_a_constraint_on_an_estimator():
    plant = sp.casestudies.load("shell-fractionator", sp.UncertainPlant)
    m, b = assigned(partial(robust.estimator, plant, measurements=plant.plant.measurements[:3]))
    key = next(iter(b.K))
    m.mine = pyo.Constraint(expr=b.K[key] == 0.25)
    m.objective = pyo.Objective(expr=b.error)
    sp.solve(m)
    assert b.gain()[0, 0] == pytest.approx(0.25)


def every_block():
    ammonia, point = sp.casestudies.load("ammonia"), backoff_plants.case("evaporator")
    units = [["T2", "F2", "F100", "F3", "F1"], ["P2", "T3", "T201", "F5", "F200"]]
    estimates = [sp.Estimate([0, 1], np.diag([1.0, 2.0 + k])) for k in range(2)]
    uncertain = sp.casestudies.load("shell-fractionator", sp.UncertainPlant)
    yield from (
        partial(build, EVAPORATOR, 3) for build in (selection.information, selection.lmi, selection.big_m)
    )
    yield partial(selection.perspective, EVAPORATOR.replace(Wn=EVAPORATOR.Wn * (np.arange(10) > 0)), 3)
    yield partial(selection.several_modes, {"a": EVAPORATOR, "b": EVAPORATOR}, 3, objective="worst")
    yield from (partial(build, EVAPORATOR) for build in (selection.weighted_l1, combination.null_space))
    for build in (structured.approximation_1, structured.approximation_2, structured.nonconvex):
        yield from (partial(build, EVAPORATOR, n, structure=units) for n in (None, 3))
    yield partial(
        structured.admm_step, EVAPORATOR, structure=units, rho=1, multiplier=np.zeros((2, 10)), Q=np.eye(2)
    )
    yield from (
        partial(build, ammonia, 4)
        for build in (sensors.information, sensors.cone, sensors.lmi, sensors.cheapest)
    )
    yield partial(sensors.reconciliation, ammonia, dict.fromkeys(ammonia.variables, 1.0))
    yield from (partial(build, point) for build in (backoff.convex_concave, backoff.sensor_choice))
    yield from (
        partial(build, estimates) for build in (fusion.inner_ellipsoid, fusion.covariance_intersection)
    )
    yield partial(mpc.linear, sp.MPCProblem(A=[[0.5]], B=[[1]], horizon=3, u_max=1))
    yield partial(robust.estimator, uncertain)
    yield partial(robust.mu_margin, np.eye(2), [(1, 1)] * 2)
    yield partial(feedback.ideal_pi, [np.eye(2)] * 2)


def test_every_block_survives_a_rule_a_clone_and_pickle():
    for build in every_block():
        plain = assigned(build)[1]
        copy = pickle.loads(pickle.dumps(indexed(build)[0].clone())).cv["summer"]
        assert isinstance(copy, type(plain).__bases__[0])
        for kind in (pyo.Var, pyo.Constraint):
            names = (
                [part.getname(True, relative_to=b) for part in b.component_data_objects(kind)]
                for b in (plain, copy)
            )
            assert next(names) == next(names)
