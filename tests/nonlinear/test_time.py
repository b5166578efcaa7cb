"""Which ContinuousSet is time, and the names that components get."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import minimize_scalar

import sosc_pyomo as sp
from tests.nonlinear.models import tanks

# The profit of a plug-flow reactor with a first-order reaction.
BEST = minimize_scalar(lambda F: 0.3 * F - F * (1 - np.exp(-1 / F)), bounds=(0.1, 5))


def discretize(m, over, scheme="LAGRANGE-RADAU"):
    pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=over, nfe=6, ncp=3, scheme=scheme)


def tube(name, *, with_time=None, scheme="LAGRANGE-RADAU", **options):
    m = pyo.ConcreteModel()
    m.add_component(name, z := ContinuousSet(bounds=(0, 1)))
    m.add_component(
        with_time or "once", t := ContinuousSet(bounds=(0, 5)) if with_time else pyo.Set(initialize=[5])
    )
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.F, m.c = pyo.Var(t, initialize=1, bounds=(0.1, 5)), pyo.Var(t, z, initialize=0.5)
    m.slope = DerivativeVar(m.c, wrt=z)
    if with_time:
        m.rate = DerivativeVar(m.c, wrt=t)

    @m.Constraint(t, z)
    def balance(m, now, at):
        if at == 0:
            return pyo.Constraint.Skip
        return (m.rate[now, at] if with_time else 0) + m.F[now] * m.slope[now, at] == -m.k * m.c[now, at]

    m.c[:, 0].fix(1)
    discretize(m, z, scheme)
    m.profit = pyo.Objective(expr=m.F[5] * (0.7 - m.c[5, 1]), sense=pyo.maximize)
    return sp.NonlinearPlant(
        m, inputs=m.F, disturbances=m.k, measurements=m.c[:, 1], Wd=0.1, Wn=0.01, **options
    )


@pytest.mark.parametrize(("name", "options"), [("length", {}), ("length_domain", {}), ("z", {"time": None})])
@pytest.mark.parametrize("scheme", ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"])
def test_a_length_is_algebra(name, options, scheme):
    plant = tube(name, scheme=scheme, **options)
    if scheme == "LAGRANGE-LEGENDRE":
        for point in plant.model.component(name).get_finite_elements()[1:]:
            plant.model.balance[5, point].deactivate()
    point = sp.operating_point(plant.replace(Wn=0.02))
    assert (point.objective, point.notes, plant.has_dynamics) == (
        pytest.approx(-BEST.fun, rel=1e-5),
        (),
        False,
    )


def test_a_guess_is_noted_with_what_it_dropped(caplog):
    plant = tanks()
    (note,) = sp.operating_point(plant).notes
    assert all(
        part in note for part in ("t is read as time", "h[1,0], initially", "time=None", "time=model.t")
    )
    assert note in sp.validate(plant, ["h[2]"], samples=2).notes
    assert note in sp.map_regions(plant, points=2).notes
    sp.linearize(plant)
    assert caplog.messages == [note]
    assert sp.operating_point(plant.replace(time=plant.model.t).replace(Wn=1)).notes == ()


@pytest.mark.parametrize(("name", "time_is_discretized"), [("t", False), ("t", True), ("tau", False)])
def test_time_beside_a_discretized_length(name, time_is_discretized):
    plant = tube("z", with_time=name)
    if time_is_discretized:
        discretize(plant.model, plant.time)
        plant.model.c[:, 0].fix(1)
    assert (plant.time.name, sp.operating_point(plant).objective) == (
        name,
        pytest.approx(-BEST.fun, rel=1e-5),
    )
    dynamic = sp.linearize_dynamics(plant)
    # A step in k reaches the outlet as a ramp that lasts one residence time.
    s, tau = 0.5j, 1 / BEST.x
    gain = dynamic.C @ np.linalg.solve(s * np.eye(dynamic.nx) - dynamic.A, dynamic.Bd)
    assert gain.item() == pytest.approx(-np.exp(-tau) * (1 - np.exp(-s * tau)) / s, rel=1e-3)


def test_several_discretized_sets_are_algebra_unless_one_is_named():
    plant = tube("z")
    m = plant.model
    m.r = ContinuousSet(bounds=(0, 1))
    with pytest.raises(sp.InputError, match="several ContinuousSets.* r is not discretized"):
        sp.operating_point(plant.replace(time=None))
    discretize(m, m.r)
    point = sp.operating_point(plant)
    assert (point.objective, "No ContinuousSet" in point.notes[0]) == (
        pytest.approx(-BEST.fun, rel=1e-5),
        True,
    )


@pytest.mark.parametrize("time", ["t", 3, ContinuousSet(bounds=(0, 1))], ids=["name", "number", "other"])
def test_time_must_be_the_models_own(time):
    with pytest.raises(sp.InputError, match="time must be a ContinuousSet of this model.*has: t"):
        tanks().replace(time=time)


def test_names_of_references_and_slices():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.state = pyo.Block(m.t, [1, 2], rule=lambda b, t, i: setattr(b, "frac", pyo.Var(["A", "B"])))
    m.x, m.a = pyo.Reference(m.state[:, 1].frac[:]), pyo.Reference(m.state[:, :].frac["A"])
    given = {
        "x": m.x,
        "a": m.a,
        "s": m.state[:, :].frac["B"],
        "r": pyo.Reference({"p": m.x[0, "A"], "q": m.x[0, "B"]}),
    }
    names = sp.NonlinearPlant(m, measurements=given, Wn=1).measurements
    assert list(names) == ["x[A]", "x[B]", "a[1]", "a[2]", "s[1]", "s[2]", "r[p]", "r[q]"]
    names = sp.NonlinearPlant(m, measurements={"x": m.x}, Wn=1, time=None).measurements
    assert list(names) == ["x[0,A]", "x[0,B]", "x[1,A]", "x[1,B]"]


def full_tank(level):
    """A tank whose level equation pins the holdup, through an algebraic variable. Its index is two."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.d = pyo.Param(initialize=1.0, mutable=True)
    m.F, m.out, m.M, m.h, m.n, m.c = (pyo.Var(m.t, initialize=1.0) for _ in range(6))
    m.dM, m.dn = DerivativeVar(m.M), DerivativeVar(m.n)
    m.mass = pyo.Constraint(m.t, rule=lambda m, t: m.dM[t] == m.F[t] - m.out[t])
    m.solute = pyo.Constraint(m.t, rule=lambda m, t: m.dn[t] == m.F[t] * m.d - m.out[t] * m.c[t] - m.n[t])
    m.mixed = pyo.Constraint(m.t, rule=lambda m, t: m.n[t] == m.M[t] * m.c[t])
    m.shape = pyo.Constraint(m.t, rule=lambda m, t: m.M[t] == m.h[t] ** 3 / 4)
    m.full = pyo.Constraint(m.t, rule=lambda m, t: m.h[t] == level(m, t))
    m.cost = pyo.Objective(expr=(m.F[1] - 1) ** 2)
    return sp.NonlinearPlant(m, inputs=m.F, disturbances=m.d, measurements=[m.c, m.out], Wd=1, Wn=1, time=m.t)


def test_a_model_of_index_two():
    dynamic = sp.linearize_dynamics(full_tank(lambda m, t: 2))
    assert dynamic.states == ("n",)
    assert (dynamic.A.item(), (dynamic.C @ dynamic.Bd)[0, 0], dynamic.D[1, 0]) == pytest.approx(
        (-1.5, 0.5, 1)
    )
    for cause, level in (("a disturbance", lambda m, t: 2 * m.d), ("an input", lambda m, t: 2 * m.F[t])):
        with pytest.raises(sp.InputError, match=f"full.* ties a state to {cause}"):
            sp.linearize_dynamics(full_tank(level))


@pytest.mark.parametrize("is_bound", [False, True])
@pytest.mark.parametrize("when", [0, 5])
def test_a_limit_at_any_time_holds_at_the_steady_state(is_bound, when):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10), initialize=[5])
    m.d = pyo.Param(initialize=1.0, mutable=True)
    m.u, m.x = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=1)
    m.rate = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.u[t] + m.d - m.x[t])
    m.cost = pyo.Objective(expr=(m.x[10] - 3) ** 2 + m.u[10] ** 2)
    if is_bound:
        m.x[when].setub(1.5)
    else:
        m.limit = pyo.Constraint(expr=m.x[when] <= 1.5)
    plant = sp.NonlinearPlant(m, inputs=[m.u], disturbances=[m.d], measurements=[m.x], Wd=0.1, Wn=0.01)
    assert sp.operating_point(plant).objective == pytest.approx(1.5**2 + 0.5**2)
