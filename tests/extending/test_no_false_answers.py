"""Models that a user has changed, whose relaxations or tolerances would give an answer that is none."""

import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo.formulations import backoff, feedback, selection, sensors
from sosc_pyomo.solvers.base import Outcome
from sosc_pyomo.solvers.run import solve_once
from tests.support import solvers


def with_precise_sensors(seed):
    rng = np.random.default_rng(seed)
    return sp.SteadyStatePlant(
        Gy=rng.normal(size=(7, 2)).round(1), F=rng.normal(size=(7, 2)).round(1), Juu=np.eye(2), Wd=1,
        Wn=10 ** rng.uniform(-6, 0, 7), measurements=[f"y{k}" for k in range(7)], cost=np.ones(7),
    )  # fmt: skip


def minimizing(block):
    m = pyo.ConcreteModel()
    m.cv = block
    m.objective = pyo.Objective(expr=block.loss)
    return m


@pytest.mark.parametrize("solver", solvers("gurobi", "scip"))
def test_big_m_with_a_very_precise_sensor_and_a_bound_on_H(solver):
    plant = sp.SteadyStatePlant(
        Gy=[[0.3, 0.2], [-1.7, -0.2], [1.1, -1.3], [0.6, -1], [-1.1, 0.8], [-1.8, -0.7], [1.3, -0.5]],
        F=[[-2, -1.2], [-0.1, 1.1], [-1.6, 0], [0.1, 1.3], [0.5, -0.2], [-0.4, 0.7], [0.1, -0.4]],
        Juu=np.eye(2), Wd=1, Wn=[7e-6, 0.07, 0.03, 0.2, 0.1, 0.005, 0.002], measurements=list("abcdefg"),
    )  # fmt: skip
    m = minimizing(selection.big_m(plant, 3))
    m.bound = pyo.Constraint(expr=m.cv.H[0, "f"] <= -3)
    sp.solve(m, solver=solver)
    assert m.cv.result().loss == pytest.approx(2.0249, rel=1e-4)


@pytest.mark.parametrize("solver", solvers("gurobi"))
def test_big_m_with_very_precise_sensors_agrees_with_the_search(solver):
    for plant in map(with_precise_sensors, range(40)):
        sp.solve(m := minimizing(selection.big_m(plant, 3)), solver=solver)
        assert m.cv.result().loss == pytest.approx(sp.select(plant, 3).loss, rel=1e-4)


@pytest.mark.parametrize("has_loss", [True, False])
def test_a_back_off_point_that_no_controller_can_keep_is_no_answer(has_loss):
    plant = sp.casestudies.load("mass-spring-damper", sp.BackoffPlant)
    m, name = minimizing(backoff.convex_concave(plant)), plant.outputs[0]
    m.beyond = pyo.Constraint(expr=m.cv.z[name] >= sp.back_off(plant).point[name] + 0.1)
    if not has_loss:
        m.objective.expr = (m.cv.u[plant.inputs[0]] + 0.5) ** 2
    with pytest.raises(sp.SolverError, match="first minimize its loss"):
        sp.solve(m)


def test_a_network_that_a_stopped_solve_has_not_checked_against_the_limit_is_no_answer(monkeypatch):
    network = sp.casestudies.load("ammonia", sp.SensorNetwork)
    m = pyo.ConcreteModel()
    m.net = sensors.cone(network, worst_case=True)
    m.cap = pyo.Constraint(expr=m.net.loss <= 1.001 * sp.design_sensors(network, 8, worst_case=True).loss)
    m.objective = pyo.Objective(expr=sum(m.net.use.values()))

    def stopped(problem, *others):
        name, outcome = solve_once(problem, *others)
        return name, Outcome("limit", outcome.values)

    monkeypatch.setitem(sp.solve.__globals__, "solve_once", stopped)
    with pytest.raises(NoAnswerInTime, match="last network"):
        sp.solve(m)


@pytest.mark.parametrize(
    ("entry", "change"),
    [
        ("q", lambda K: K.fix(0.5)),
        ("q", lambda K: K.setlb(0.5)),
        ("q", lambda K: K.unfix()),
        ("p", lambda K: setattr(K, "domain", pyo.Integers)),
    ],
)
def test_what_the_factors_of_a_gain_cannot_keep_is_refused(entry, change):
    plant = sp.GeneralizedPlant(
        A=-np.eye(2), B1=np.eye(2), B=np.eye(2), C1=np.eye(2), D12=np.eye(2), C=np.eye(2),
        inputs=["a", "b"], measurements=["p", "q"],
    )  # fmt: skip
    m = pyo.ConcreteModel()
    m.gain = feedback.static_gain(plant, structure=np.eye(2, dtype=bool))
    change(m.gain.K["a", entry])
    with pytest.raises(sp.InputError, match=rf"K\[a,{entry}\]"):
        sp.solve(m)


def test_select_keeps_a_constraint_on_the_H_of_a_block_inside_a_plain_one():
    def wrapped(plant, n):
        b = pyo.Block(concrete=True)
        b.inner = selection.big_m(plant, n, required=["F100"])
        b.zero = pyo.Constraint(expr=b.inner.H[0, "F100"] == 0)
        b.use, b.loss = pyo.Reference(b.inner.use), pyo.Expression(expr=b.inner.loss)
        return b

    plant = sp.casestudies.load("evaporator")
    result = sp.select(plant, 3, formulation=wrapped)
    assert result.H["F100"].iloc[0] == pytest.approx(0, abs=1e-9)
    assert result.loss == pytest.approx(sp.solve(minimizing(wrapped(plant, 3))).objective, rel=1e-5)


def test_select_says_so_if_a_formulation_states_another_loss():
    def halved(plant, n):
        b = pyo.Block(concrete=True)
        b.inner = selection.big_m(plant, n)
        b.use, b.loss = pyo.Reference(b.inner.use), pyo.Expression(expr=b.inner.loss / 2)
        return b

    result = sp.select(sp.casestudies.load("evaporator"), 3, formulation=halved)
    assert (result.status, result.bound) == ("feasible", None)
    assert "own loss is 5.85" in result.notes[0]


def test_a_formulation_takes_a_numpy_budget_and_modes_in_another_order():
    plant = sp.casestudies.load("evaporator").replace(cost=np.ones(10))
    back = slice(None, None, -1)
    other = sp.SteadyStatePlant(
        Gy=plant.Gy[back], F=plant.F[back], Juu=plant.Juu, Wd=plant.Wd, Wn=plant.Wn[back],
        measurements=plant.measurements[back], cost=np.ones(10),
    )  # fmt: skip
    rules = {"budget": np.float64(3), "required": ["P2"]}
    both = sp.select(
        plant, 3, formulation=lambda p, n, **k: selection.several_modes({"a": other, "b": p}, n, **k), **rules
    )
    assert set(both.selected) == set(sp.select(plant, 3, **rules).selected)
