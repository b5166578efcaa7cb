"""Limits that are not monotonic, are in other units, move with a disturbance, or are crossed briefly."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import sosc_pyomo as sp


def test_an_override_does_not_find_its_limit_on_another_branch():
    # The residual c exp(-k c) takes each value twice: at a high dose, and at next to none.
    m = pyo.ConcreteModel()
    m.F, m.k = pyo.Param(initialize=2e-3, mutable=True), pyo.Param(initialize=0.5, mutable=True)
    m.q = pyo.Var(initialize=2e-6, bounds=(0, 1e-5))
    m.c, m.X, m.res = pyo.Var(initialize=5), pyo.Var(initialize=0.9), pyo.Var(initialize=0.4)
    m.dose = pyo.Constraint(expr=m.c == 5e3 * m.q / m.F)
    m.conversion = pyo.Constraint(expr=1 - pyo.exp(-m.k * m.c) == m.X)
    m.residual = pyo.Constraint(expr=m.res == m.c * (1 - m.X))
    m.limit = pyo.Constraint(expr=(0.1, m.res, 0.27))
    m.P = pyo.Var(initialize=3e6)
    m.drop = pyo.Constraint(expr=2e5 + 4e11 * m.q + 1e9 * m.F == m.P)
    m.cap = pyo.Constraint(expr=m.P <= 1.8e6 + 1e9 * m.F)
    m.profit = pyo.Objective(expr=40 * m.F * m.X - 2e3 * m.q, sense=pyo.maximize)
    plant = sp.NonlinearPlant(
        m, inputs=[m.q], disturbances=[m.F, m.k], measurements=[m.q, m.X, m.P, m.res, m.F], Wd=[2e-4, 0.05],
        Wn=[5e-8, 0.003, 1e4, 0.01, 4e-5],
    )  # fmt: skip
    structure = sp.control_structure(plant, 2)
    # On the other branch nearly all of the profit of 0.07 is lost.
    assert sp.validate(plant, structure, samples=4000).scenarios["loss"].max() < 0.005


def heater(limit):
    m = pyo.ConcreteModel()
    m.d, m.most = pyo.Param(initialize=1.0, mutable=True), pyo.Param(initialize=360.0, mutable=True)
    m.u, m.T = pyo.Var(initialize=1), pyo.Var(initialize=350)
    m.balance = pyo.Constraint(expr=300 + 50 * m.u + 3 * (m.d - 1) == m.T)
    m.hot = pyo.Constraint(expr=limit(m))
    m.far = pyo.Constraint(expr=10 * m.most >= m.T)
    m.cost = pyo.Objective(expr=(m.u - m.d) ** 2 + 1)
    measurements = {"T": m.T, "g": m.u - m.d}
    return sp.NonlinearPlant(
        m, inputs=[m.u], disturbances=[m.d, m.most], measurements=measurements, Wd=[0.15, 5], Wn=[0.5, 0.01]
    )


@pytest.mark.parametrize(
    ("limit", "setpoint"),
    [(lambda m: m.T / 360 <= 1, 358.5 / 360), (lambda m: 360 - m.T >= 0, 1.5), (lambda m: m.T <= 360, 358.5)],
)
def test_a_limit_in_other_units_backs_off_as_far(limit, setpoint):
    (selector,) = sp.control_structure(heater(limit), 1).selectors
    assert selector.setpoint == pytest.approx(setpoint)


def test_a_limit_that_moves_is_said_to():
    notes = sp.control_structure(heater(lambda m: m.most >= m.T), 1).notes
    assert any("hot moves with most" in note for note in notes)


def test_a_violation_between_two_samples_is_found():
    # A step in d sends y up within seconds, and it is back before the first sample, minutes later.
    m = pyo.ConcreteModel()
    m.t, m.d = ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=0.0, mutable=True)
    m.u, m.x, m.fast, m.slow = (pyo.Var(m.t, initialize=0.0) for _ in range(4))
    m.dx, m.dfast, m.dslow = (DerivativeVar(state) for state in (m.x, m.fast, m.slow))
    m.tank = pyo.Constraint(m.t, rule=lambda m, t: 1e4 * m.dx[t] == m.u[t] - m.x[t] + m.d)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dfast[t] == m.d - m.fast[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: 10 * m.dslow[t] == m.d - m.slow[t])
    m.y = pyo.Constraint(expr=m.fast[0] - m.slow[0] <= 0.6)
    m.cost = pyo.Objective(expr=m.x[0] ** 2)
    plant = sp.NonlinearPlant(m, inputs=[m.u], disturbances=[m.d], measurements=[m.x], Wd=1, Wn=0.1, time=m.t)
    loop = sp.PIController(H=[[1]], kp=1, ki=1e-4, measurements=["x"])
    t = np.linspace(0, 20, 2001)
    peak = (np.exp(-t / 10) - np.exp(-t)).max()
    table = sp.simulate_loops(plant, loop, disturbances=[{"d": 0.63 / peak}, {"d": 0.57 / peak}]).table
    assert table["violated"].tolist() == [("y",), ()]
