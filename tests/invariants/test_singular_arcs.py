import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import sympy
from pyomo.dae import ContinuousSet, DerivativeVar

import sosc_pyomo as sp
from sosc_pyomo.casestudies import fed_batch


def batch(rates, count, measurements=None, cost=lambda m: m.x[1, 0]):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u, m.x = pyo.Var(m.t, bounds=(-2, 2)), pyo.Var(m.t, range(count))
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.flow = pyo.Constraint(
        m.t, range(count), rule=lambda m, t, i: m.dx[t, i] == rates(*m.x[t, :], m.u[t])[i]
    )
    m.cost = pyo.Objective(expr=cost(m))
    states = {name: m.x[1, i] for i, name in enumerate("abcd"[:count])}
    return sp.NonlinearPlant(
        m, inputs=[m.u], measurements=measurements(*states.values()) if measurements else states, Wn=0
    )


@pytest.fixture(scope="module")
def without_k1():
    return sp.singular_arc(fed_batch.plant(), measurements=["cA", "d_cA", "cD", "V"])


def test_the_invariant_follows_the_optimum_of_direct_collocation(without_k1):
    plant = fed_batch.plant()
    m = plant.model
    collocation = pyo.TransformationFactory("dae.collocation")
    collocation.apply_to(m, nfe=25, ncp=3)
    collocation.reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    best = sp.solve(m, solver="ipopt").objective
    run = fed_batch.simulate(without_k1.invariants[0])
    assert run["profit"].iloc[-1] == pytest.approx(0.27169, abs=5e-6)
    assert run["profit"].iloc[-1] == pytest.approx(best, abs=2e-6)
    middles = range(25, 230, 10)
    assert list(run.loc[middles, "u"]) == pytest.approx([m.u[t + 5].value for t in middles], rel=5e-3)
    again = sp.singular_arc(plant, measurements=["cA", "d_cA", "cD", "V"])
    assert again.invariants[0].expression == without_k1.invariants[0].expression


def test_eliminating_k1_pays_when_it_changes(without_k1):
    def k1(minute):
        return 0.053 * (1 + 0.2 * (1 - np.exp(-max(minute - 100, 0) / 20)))

    (nominal,) = sp.singular_arc(fed_batch.plant(k1_is_known=True), measurements=["cA", "cB", "V"]).invariants
    profits = [fed_batch.simulate(c, k1)["profit"].iloc[-1] for c in (without_k1.invariants[0], nominal)]
    assert profits == pytest.approx([0.2971, 0.2873], abs=1e-4)


def test_the_pyomo_form_and_the_sparse_resultant(without_k1):
    plant = fed_batch.plant()
    (c,) = sp.singular_arc(
        plant, measurements=["cA", "d_cA", "cD", "V"], method="sparse_resultant"
    ).invariants
    assert c.expression == without_k1.invariants[0].expression
    plant.model.d_cA[250].set_value(-0.002)
    assert pyo.value(c.pyomo) == pytest.approx(
        c({"cA": 0.5, "d_cA": -0.002, "cD": 0.05, "V": 1.05, "u": 5e-4})
    )


def test_the_brackets_are_the_printed_ones(without_k1):
    printed = sympy.sympify("-k1*cA*(cB - cBi)/V")
    assert sympy.cancel(without_k1.brackets["u"][0, 1] / printed) in (1, -1)


def test_the_linear_quadratic_singular_arc():
    """Minimize the integral of b^2 + c^2 with b' = c and c' = u. The singular control is u = b."""
    (c,) = sp.singular_arc(batch(lambda a, b, c, u: [b**2 + c**2, c, u], 3)).invariants
    assert str(c) == "-b + u"


def test_with_four_states_the_rate_of_the_input_appears():
    """For the integral of b^2 + d^2 along a triple integrator, the optimum has b'''' + b = 0."""
    (c,) = sp.singular_arc(batch(lambda a, b, c, d, u: [b**2 + d**2, c, d, u], 4)).invariants
    assert sympy.cancel(c.expression / sympy.sympify("d_u + b")).is_number
    with pytest.raises(sp.InputError, match="d_u"):
        _ = c.pyomo


def test_a_false_zero_of_an_arc_is_reported():
    result = sp.singular_arc(batch(lambda a, b, c, u: [b**2 + c**2, c, u], 3, lambda a, b, c: {"y": b**2}))
    zeros = pd.DataFrame(result.to_dict()["false_zeros"])
    assert len(zeros)
    assert list(zeros["u"]) == pytest.approx(list(-zeros["x[1]"]))


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (lambda: batch(lambda a, b, u: [b * a + u**2, u], 2), "not affine in u"),
        (lambda: batch(lambda a, b, u: [u + a + b, -u - a - b], 2), "dependent everywhere"),
        (lambda: batch(lambda a, b, u: [b, u], 2), "No singular arc"),
        (lambda: batch(lambda a, b, u: [pyo.sin(b), u], 2), r"flow\[0\] has the term sin\(b\)"),
        (
            lambda: batch(lambda a, b, u: [b**2, u], 2, cost=lambda m: m.x[0, 0] + m.x[1, 0]),
            "final state alone",
        ),
        (lambda: sp.casestudies.load("series-cstr"), "no DerivativeVar"),
    ],
)
def test_unsuitable_models_are_named(plant, message):
    with pytest.raises(sp.InputError, match=message):
        sp.singular_arc(plant())


def test_an_input_that_cannot_steer_every_state_has_a_note():
    plant = batch(lambda a, b, c, u: [b**2 + c**2, c, u], 3)
    m = plant.model
    m.v = pyo.Var(m.t, bounds=(-2, 2))
    for t in m.t:
        m.flow[t, 1].set_value(m.dx[t, 1] == m.x[t, 2] + m.v[t])
    result = sp.singular_arc(plant.replace(inputs=[m.u, m.v]))
    assert [(c.input, str(c)) for c in result.invariants] == [("u", "-b + u")]
    assert "brackets of v are dependent" in result.notes[0]


def test_each_input_has_its_own_invariant():
    """With a' = (b - 1)^2 and both inputs driving b, each is singular where b = 1."""
    plant = batch(lambda a, b, u: [(b - 1) ** 2, u], 2)
    m = plant.model
    m.v = pyo.Var(m.t, bounds=(-2, 2))
    for t in m.t:
        m.flow[t, 1].set_value(m.dx[t, 1] == m.u[t] + 2 * m.v[t])
    result = sp.singular_arc(plant.replace(inputs=[m.u, m.v]))
    assert [(c.input, str(c)) for c in result.invariants] == [("u", "b - 1"), ("v", "b - 1")]
