import json
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import fsolve

import sosc_pyomo as sp
from sosc_pyomo.design.nonlinear import optima
from sosc_pyomo.modeling import sparse_lu
from tests.nonlinear.models import quadratic, toy
from tests.support import solvers

THREE = ["F2", "F100", "F200"]


@pytest.fixture(scope="module")
def plant():
    return sp.casestudies.load("evaporator", sp.NonlinearPlant)


@pytest.fixture(scope="module")
def local(plant):
    return sp.linearize(plant)


@pytest.mark.parametrize("seed", range(6))
def test_on_a_quadratic_problem_the_corners_give_the_local_loss(seed):
    plant, expected = quadratic(seed, nu=1 + seed % 3, equations=seed % 4, active=seed % 3)
    H = np.random.default_rng(seed).normal(size=(expected.nu, 5))
    result = sp.validate(plant, {"best": sp.combine(expected), "random": H}, method="corners")
    assert len(result.disturbances) == 2**7
    losses = [sp.combine(expected).loss, sp.loss(expected, H)]
    assert list(result.table["average"]) == pytest.approx(losses, rel=1e-8)
    assert list(result.scenarios["loss"]) == pytest.approx(list(result.scenarios["local"]), abs=1e-9)


@pytest.mark.parametrize(("samples", "corners"), [(1, 32), (100, 64)])
def test_a_fraction_of_the_corners_keeps_the_average_with_correlated_errors(samples, corners):
    plant, expected = quadratic(3, ny=12)
    random = np.random.default_rng(0)
    weights = {"Wd": 0.02 * random.normal(size=(2, 2)), "Wn": 0.01 * random.normal(size=(12, 12))}
    H = random.normal(size=(2, 12))
    result = sp.validate(plant.replace(**weights), H, method="corners", samples=samples)
    assert len(result.disturbances) == corners
    assert result.loss == pytest.approx(sp.loss(expected.replace(**weights), H), rel=1e-8)
    assert "balanced fraction" in result.notes[0]


def test_monte_carlo_is_seeded_and_estimates_the_published_loss():
    result = sp.validate(toy(), ["y3"], samples=2000)
    assert result.loss == pytest.approx(0.26, abs=3 * result.table["standard_error"].iloc[0])
    assert result.table["standard_error"].iloc[0] == pytest.approx(0.26 * np.sqrt(2 / 2000), rel=0.15)
    beside_others = sp.validate(toy(), [["y1"], ["y3"]], samples=50)
    assert list(beside_others.scenarios["loss"]["y3"]) == list(result.scenarios["loss"]["y3"][:50])
    assert sp.validate(toy(), ["y3"], samples=50, seed=1).loss != beside_others.table["average"]["y3"]


def test_on_the_evaporator_the_losses_converge_as_the_disturbances_shrink(plant, local):
    design, errors = sp.combine(local, measurements=THREE), []
    for size in (1, 0.1, 0.01):
        smaller = plant.replace(Wd=size * plant.Wd, Wn=size * plant.Wn)
        errors.append(abs(sp.validate(smaller, design, method="corners").loss / size**2 / design.loss - 1))
    assert errors[0] > 0.1
    assert errors[1] < 0.01
    assert errors[2] == pytest.approx(errors[1] / 100, rel=0.05)


def evaporator(F200, F1, X1, T1, T200):
    """Its steady state with X2 and P100 at their limits, solved by hand."""
    F2 = F1 * X1 / 35.5
    duty = 38.5 * (F1 - F2)
    T3 = T200 + duty * (1 + 6.84 / (0.14 * F200)) / 6.84
    P2 = (T3 - 55) / 0.507
    T2 = 0.5616 * P2 + 0.3126 * 35.5 + 48.43
    F100 = (duty + 0.07 * F1 * (T2 - T1)) / 36.6
    F3 = 36.6 * F100 / (0.16 * (0.1538 * 400 + 90 - T2)) - F1
    cost = 600 * F100 + 0.6 * F200 + 1.009 * (F2 + F3) + 0.2 * F1 - 4800 * F2
    return {"F2": F2, "F3": F3, "F100": F100, "F200": F200, "T201": T200 + duty / (0.07 * F200), "cost": cost}


def test_evaporator_scenarios_agree_with_the_equations_solved_by_scipy(plant):
    result = sp.validate(plant, ["F3", "F200"], samples=12)
    m = plant.model.clone()
    for k, d in result.disturbances.iterrows():
        F3, F200 = [24.721059187522087, 217.73931180851477] - result.noise.loc[k]
        (F1,) = fsolve(lambda F1, d=d, F3=F3, F200=F200: evaporator(F200, F1, *d)["F3"] - F3, 9.0, xtol=1e-12)
        m.X1, m.T1, m.T200 = d
        expected = evaporator(F200, F1, *d)["cost"] - sp.solve(m, solver="ipopt").objective
        assert result.scenarios["loss"].iloc[k] == pytest.approx(expected, abs=1e-5)


def test_the_best_five_measurements_often_have_no_steady_state(plant, local):
    """Their local loss is low, but the plant folds near the optimum when they are held."""
    H = sp.select(sp.casestudies.load("evaporator"), 5).H
    result = sp.validate(plant, H, samples=40)
    nominal = local.nominal[local.positions(H.columns)]

    def error(u, d, noise):
        state = evaporator(*u, *d)
        return H.to_numpy() @ ([state[name] for name in H.columns] + noise - nominal)

    def has_root(d, noise):
        for start in product([20, 150, 220, 1000], [2, 9.5, 20]):
            u, _, converged, _ = fsolve(error, start, (d, noise), full_output=True)
            if converged == 1 and u.min() > 0 and evaporator(*u, *d)["F3"] > 0:
                return True
        return False

    solvable = list(map(has_root, result.disturbances.to_numpy(), result.noise[H.columns].to_numpy()))
    assert list(result.scenarios["outcome"] != "no steady state") == solvable
    assert 10 < solvable.count(False) < 30


@pytest.mark.parametrize("route", ["sparse algebra", "ipopt"])
def test_continuation_agrees_with_its_other_routes(plant, route, monkeypatch):
    fast = sp.validate(plant, ["F3", "F200"], samples=40)
    if route == "ipopt":
        monkeypatch.setattr(
            optima, "_follow", lambda program, start, goal: (start, np.zeros(len(start), bool))
        )
    else:
        monkeypatch.setattr(sparse_lu, "MOST_DENSE", 0)
    slow = sp.validate(plant, ["F3", "F200"], samples=40)
    assert list(fast.scenarios["loss"]) == pytest.approx(list(slow.scenarios["loss"]), abs=1e-5)
    assert "other active constraints" in fast.notes[0]
    assert fast.notes == slow.notes


def test_a_stationary_point_that_is_no_minimum_is_not_taken_for_the_optimum():
    # For d < 0 the branch u = 0 of the nominal optimum becomes a maximum.
    plant = toy(lambda m: m.u**4 + (1 + m.d) * m.u**2 + 1e-3 * m.u, Wd=3, Wn=0)
    result = sp.validate(plant, ["y4"], method="corners")
    assert result.scenarios["loss"].max() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("solver", solvers("scip", "gurobi", "highs", "clarabel"))
def test_a_named_solver_finds_the_optima(solver):
    plant = toy()
    plant.model.u.bounds = (-5, 0.5)
    result = sp.validate(plant, ["y2"], method="corners", solver=solver)
    assert result.solver == solver
    assert result.loss == pytest.approx(1 + 1 / 400 - 0.25 / 2, rel=1e-9)


def test_violations_keep_their_loss_and_are_counted():
    plant = toy(Wn=0)
    plant.model.u.setub(0.25)
    result = sp.validate(plant, ["y3"], method="corners")
    assert list(result.scenarios["outcome"]) == ["violation", "solved"]
    assert list(result.scenarios["loss"]) == pytest.approx([0.5**2 - 0.75**2, 0.25])
    assert result.violations.to_numpy().tolist() == [["y3", "u <= 0.25", 1]]
    assert result.table["violations"]["y3"] == 1


def test_failures_are_counted_and_kept():
    plant = toy()
    m = plant.model
    m.window = pyo.Constraint(expr=m.u**2 <= 1.5 + m.d)
    plant = plant.replace(measurements={"fold": m.u + m.u**2 + m.d}, Wn=0)
    result = sp.validate(plant, ["fold"], samples=60)
    d = result.disturbances["d"]
    expected = np.where(d > 0.25, "no steady state", np.where(d < -1.5, "no optimum", "some loss"))
    outcomes = result.scenarios["outcome"].replace(["solved", "violation"], "some loss")
    assert list(outcomes) == list(expected)
    assert len(set(expected)) == 3
    assert result.table["failed"]["fold"] == (expected != "some loss").sum()
    assert "flatter a design that fails" in str(result)
    assert len(json.loads(json.dumps(result.to_dict(), allow_nan=False))["scenarios"]) == 60
    assert (
        f"({result.table['failed']['fold']} failed)"
        in result.plot().axes[1].get_legend_handles_labels()[1][0]
    )


def test_an_optimum_that_is_only_local_is_pointed_out():
    plant = toy(lambda m: m.u**2 - 0.72 * m.u**3 + 0.12 * m.u**4 + 0 * m.d, Wd=0, Wn=3)
    assert "only a local one" in sp.validate(plant, ["y4"], method="corners").notes[-1]


@pytest.mark.parametrize(
    ("designs", "losses"),
    [
        (["y3"], [0.26]),
        ({"y3": 2.0}, [0.26]),
        ([{"y3": 2.0}], [0.26]),
        ([[0, 0, 1, 0]], [0.26]),
        (np.array([0, 0, 1, 0]), [0.26]),
        ([["y3"], ["y4"], ["y3"]], [0.26, 2, 0.26]),
        ({"a": [{"y3": 1}], "b": np.array([[0, 0, 0, 1]])}, [0.26, 2]),
        (sp.PIController(H=[[1]], kp=1, ki=1, measurements=["y4"]), [2]),
    ],
)
def test_ways_to_give_designs(designs, losses):
    assert list(sp.validate(toy(), designs, method="corners").table["average"]) == pytest.approx(losses)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"designs": []}, "designs is empty"),
        ({"designs": ["y9"]}, "unknown measurement 'y9'"),
        ({"designs": [{"y2": 1, "y4": -20}]}, "H Gy is singular"),
        ({"method": "box"}, "Unknown method"),
        ({"samples": 0}, "samples must be"),
        ({"seed": -1}, "seed must be"),
        ({"executor": 4}, "executor must be"),
        ({"solver": "nope"}, "Unknown solver"),
        ({"plant": sp.casestudies.load("evaporator")}, "Expected a NonlinearPlant"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(sp.InputError, match=message):
        sp.validate(**{"plant": toy(), "designs": ["y3"]} | arguments)


def test_noise_alone_and_no_uncertainty_at_all():
    assert sp.validate(toy(disturbances=[], Wd=None), ["y2"], method="corners").loss == pytest.approx(1 / 400)
    assert sp.validate(toy(Wd=0, Wn=0), ["y2"]).loss == pytest.approx(0, abs=1e-20)


def test_every_optimum_is_feasible_even_where_the_plant_stands_idle():
    plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    plant.model.X2.setub(None)
    plant.model.P100.setlb(None)
    # Ipopt can multiply its slack in F1 >= 0 by a huge pressure, and report a profit of 1e11.
    assert sp.validate(plant, ["F3", "F200"]).table["worst"].iloc[0] < 1e4


@pytest.mark.parametrize("start", [None, 0.5, "near"])
@pytest.mark.parametrize("trace", [1e-6, 1e-8])
def test_a_limit_on_a_trace_is_checked_at_its_own_size(trace, start):
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Var(initialize=1), pyo.Var(initialize=trace if start == "near" else start)
    m.d = pyo.Param(initialize=1.0, mutable=True)
    m.balance = pyo.Constraint(expr=m.x * m.u == trace * m.d)
    m.purity = pyo.Constraint(expr=m.x <= 1.1 * trace)
    m.cost = pyo.Objective(expr=(m.u - 1) ** 2)
    plant = sp.NonlinearPlant(m, inputs=[m.u], disturbances=[m.d], measurements=[m.u], Wd=0.1, Wn=0.01)
    result = sp.validate(plant, ["u"], samples=60)
    expected = (result.disturbances["d"] / (1 - result.noise["u"]) > 1.1).sum()
    assert result.table["violations"].iloc[0] == expected > 3
    assert not any("only a local" in note for note in result.notes)
