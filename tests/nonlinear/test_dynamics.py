import json

import control
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import sosc_pyomo as sp
from sosc_pyomo.casestudies.column_a import nonlinear as column
from tests.nonlinear.models import distance, tanks, toy

LOOP = {"H": [[1.0]], "kp": 0.2, "ki": 0.02, "measurements": ["h[2]"]}


def gains(plant, frequency=0.0):
    states = np.linalg.solve(1j * frequency * np.eye(plant.nx) - plant.A, np.hstack([plant.B, plant.Bd]))
    return np.vstack([plant.C, plant.Cz]) @ states + np.block([[plant.D, plant.Dd], [plant.Dz, plant.Dzd]])


def assert_steady_gains_match(plant):
    dynamic, local = sp.linearize_dynamics(plant), sp.linearize(plant)
    assert distance(gains(dynamic)[: local.ny], np.hstack([local.Gy, local.Gyd])) < 1e-9
    return dynamic


def test_tanks_against_their_derivatives():
    dynamic = assert_steady_gains_match(tanks())
    assert dynamic.states == ("h[1]", "h[2]")
    assert np.hstack([dynamic.A, dynamic.B, dynamic.Bd]) == pytest.approx(
        np.array([[-1, 0, 4, 4], [1, -1, 0, 0]]) / 8
    )


def test_column_a_agrees_with_the_linear_case_study():
    ours, theirs = assert_steady_gains_match(column.plant()), sp.casestudies.load("column-a", sp.DynamicPlant)
    assert (ours.nx, ours.outputs, list(ours.Wz)) == (82, theirs.outputs, list(theirs.Wz))
    for frequency in (0, 0.01, 1):
        assert distance(gains(ours, frequency), gains(theirs, frequency)) < 1e-4


def heated_tanks(limit):
    """Two tanks in series, each with a heater. The cost presses the temperatures against `limit`."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.d = pyo.Param(initialize=1.0, mutable=True)
    m.T1, m.T2, m.q1, m.q2 = (pyo.Var(m.t, initialize=1.0) for _ in range(4))
    m.dT1, m.dT2 = DerivativeVar(m.T1), DerivativeVar(m.T2)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dT1[t] == m.d - m.T1[t] + m.q1[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.dT2[t] == m.T1[t] - m.T2[t] + m.q2[t])
    m.limit = pyo.Constraint(m.t, rule=limit)
    m.cost = pyo.Objective(expr=m.q1[0] ** 2 + m.q2[0] ** 2 - 20 * m.T2[0])
    return sp.NonlinearPlant(m, inputs=m.q1, disturbances=m.d, measurements=[m.T1, m.T2, m.q2], Wd=1, Wn=1)


@pytest.mark.parametrize(
    ("limit", "states"),
    [
        (lambda m, t: m.q2[t] <= 1, 2),
        (lambda m, t: m.T2[t] <= 4, 1),
        (lambda m, t: m.T1[t] ** 2 + m.T2[t] ** 2 <= 30, 1),
    ],
)
def test_an_active_constraint_is_held_at_every_instant(limit, states):
    plant = heated_tanks(limit)
    plant = plant.replace(outputs={"limit": plant.model.limit[1].body, "T1": plant.model.T1})
    dynamic = assert_steady_gains_match(plant)
    assert dynamic.nx == states
    assert gains(dynamic, 0.7)[-2:] == pytest.approx(np.array([[0, 0], [1, 1]]) / (1 + 0.7j))
    run = sp.simulate_loops(plant, sp.PIController(H=[[1]], kp=1, ki=1, measurements=["T1"]), points=20)
    assert np.ptp(run.outputs["limit"]) < 1e-6 < np.ptp(run.outputs["T1"])


def test_what_cannot_be_held_is_named():
    with pytest.raises(sp.InputError, match="no dynamics"):
        sp.linearize_dynamics(toy())
    with pytest.raises(sp.InputError, match="limit ties a state to a disturbance"):
        sp.linearize_dynamics(heated_tanks(lambda m, t: m.T2[t] <= 4 * m.d))
    plant = heated_tanks(lambda m, t: m.T2[t] <= 4)
    with pytest.raises(sp.InputError, match="input T1 is a state"):
        sp.linearize_dynamics(plant.replace(inputs=plant.model.T1))
    with pytest.raises(sp.InputError, match=r"inputs \(q2\) do not determine .*q1.*derivative of limit"):
        sp.linearize_dynamics(plant.replace(inputs=plant.model.q2))


def test_a_large_step_agrees_with_scipys_integrator():
    def rates(t, s):
        error = 4 - s[1]
        inflow = 1.5 + 0.2 * error + s[2] + 0.5 + 0.8
        return [(inflow - s[0] ** 0.5) / 2, (s[0] ** 0.5 - s[1] ** 0.5) / 2, 0.02 * error]

    run = sp.simulate_loops(
        tanks(), sp.PIController(**LOOP), disturbances={"w": 0.8}, duration=200, points=51
    )
    expected = solve_ivp(rates, (0, 200), [4, 4, 0], t_eval=np.linspace(0, 200, 51), rtol=1e-10, atol=1e-12)
    assert run.outputs.to_numpy() == pytest.approx(expected.y[:2].T, abs=1e-5)
    assert run.inputs["q"].iloc[-1] == pytest.approx(0.7, abs=1e-3)
    assert run.table.loc["w +0.8", "outcome"] == "settled"
    assert len(json.loads(json.dumps(run.to_dict()))["responses"]["w +0.8"]["errors"]["c1"]) == 51
    assert len(run.plot().axes) == 3


@pytest.mark.parametrize(("dt", "lag"), [(None, 0), (None, 3.0), (2.0, 0), (2.0, 3.0)])
def test_a_small_step_agrees_with_the_linear_loop_that_was_tuned(dt, lag):
    plant = tanks()
    design = sp.combine(sp.linearize(plant), measurements=["h[2]"])
    tuned = sp.tune(sp.linearize_dynamics(plant), design, dt=dt, sensor_lag=lag, starts=1)
    run = sp.simulate_loops(plant, tuned, disturbances={"w": 1e-3}, duration=80, points=41)
    linear = control.step_response(tuned.closed_loop.to_control(), np.linspace(0, 80, 41)).outputs
    assert distance((run.outputs.to_numpy() - 4) / 1e-3, linear[:2, 0].T / 0.1) < 2e-3


def test_the_column_settles_at_the_validated_loss():
    plant = column.plant(11)
    plant = plant.replace(Wd=[0, 0.05, 0], Wn=0)
    tuned = sp.tune(sp.linearize_dynamics(plant), ["T8", "T4"], starts=1)
    run = sp.simulate_loops(plant, tuned, points=30)
    steady = sp.validate(plant, tuned, method="corners")
    assert list(run.table.index) == ["zF +0.05"]
    assert run.table["loss"].iloc[0] == pytest.approx(steady.scenarios["loss"].iloc[0], rel=1e-2)


def test_an_unstable_loop_and_a_violation_are_reported():
    run = sp.simulate_loops(
        tanks(), sp.PIController(**LOOP | {"kp": -1, "ki": -0.1}), disturbances={"w": -0.3}
    )
    assert "unstable" in run.notes[0]
    assert (run.table["outcome"].iloc[0], np.isnan(run.table["loss"].iloc[0])) == ("failed", True)
    run = sp.simulate_loops(
        tanks(), sp.PIController(**LOOP), disturbances=[{"w": 2}, {"w": 0.1}], duration=20
    )
    assert list(run.table["violated"]) == [("q >= 0",), ()]
    assert set(run.table["outcome"]) == {"not settled"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"controller": ["h[2]"]}, "result of tune or a PIController"),
        ({"controller": sp.PIController(**LOOP | {"measurements": ["h3"]})}, "unknown measurement 'h3'"),
        ({"disturbances": {"v": 1}}, "unknown disturbance 'v'"),
        ({"disturbances": []}, "at least one step"),
        ({"disturbances": {"w": float("nan")}}, "NaN"),
        ({"duration": 0}, "duration must be"),
        ({"controller": sp.PIController(**LOOP, dt=1e-6)}, "Give a shorter one"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(sp.InputError, match=message):
        sp.simulate_loops(tanks(), **{"controller": sp.PIController(**LOOP)} | arguments)
