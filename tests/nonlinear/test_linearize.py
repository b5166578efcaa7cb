import io

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import sosc_pyomo as sp
from sosc_pyomo.casestudies.column_a import nonlinear as column
from tests.nonlinear.models import distance, quadratic, tanks, toy
from tests.support import solvers

MATRICES = ("Gy", "Gyd", "Juu", "Jud")


@pytest.fixture
def plant():
    return sp.casestudies.load("evaporator", sp.NonlinearPlant)


def assert_same(ours, theirs, tolerance=1e-9):
    assert max(distance(getattr(ours, name), getattr(theirs, name)) for name in MATRICES) < tolerance


@pytest.mark.parametrize(("case", "stored"), [("evaporator", "evaporator-exact"), ("column-a", "column-a")])
def test_case_studies_give_the_stored_matrices(case, stored):
    ours, theirs = sp.linearize(sp.casestudies.load(case, sp.NonlinearPlant)), sp.casestudies.load(stored)
    assert_same(ours, theirs)
    for name in ("measurements", "inputs", "disturbances", "Wd", "Wn"):
        assert list(getattr(ours, name)) == list(getattr(theirs, name))


def test_evaporator_optimum_prices_and_setpoints(plant):
    point = sp.operating_point(plant)
    assert point.objective == pytest.approx(-582.2330795577536, rel=1e-12)
    assert list(point.active.index) == ["X2 >= 35.5", "P100 <= 400"]
    assert point.status == "feasible"
    setpoints = sp.evaluate(point.plant, ["F3", "F200"]).setpoints
    assert list(setpoints) == pytest.approx([24.721059187522087, 217.73931180851477], rel=1e-10)
    plant.model.P100.setub(400.01)
    gain = point.objective - sp.operating_point(plant).objective
    assert gain / 0.01 == pytest.approx(point.active["P100 <= 400"], rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_random_quadratic_problems_agree_with_dense_elimination(seed):
    plant, expected = quadratic(seed, nu=1 + seed % 3, nd=1 + seed % 2, equations=seed % 4, active=seed % 3)
    assert_same(sp.linearize(plant), expected, 1e-8)


@pytest.mark.parametrize("solver", solvers("ipopt", "scip", "gurobi", "highs"))
def test_any_solver_gives_full_precision(solver):
    plant, expected = quadratic(1)
    point = sp.operating_point(plant, solver=solver, time_limit=10)
    assert point.solver == solver
    assert_same(point.plant, expected)
    assert point.plant.nominal == pytest.approx(np.ones(5), abs=1e-10)


def test_a_global_solver_proves_a_maximum():
    plant = toy(lambda m: pyo.exp(-((m.u - m.d - 1) ** 2)))
    plant.model.u.bounds, plant.model.cost.sense = (-3, 3), pyo.maximize
    point = sp.operating_point(plant, solver="scip")
    assert (point.status, point.objective, point.bound) == ("optimal", pytest.approx(1), pytest.approx(1))
    assert (point.plant.Juu[0, 0], point.plant.Jud[0, 0]) == pytest.approx((2, -2), rel=1e-10)


def test_proposed_inputs_give_the_same_losses(plant):
    proposed = sp.linearize(plant.replace(inputs=None))
    assert proposed.nu == 2
    assert sp.loss(proposed, ["F3", "F200"]) == pytest.approx(57.11903236499463, rel=1e-9)
    assert set(sp.linearize(column.plant(11).replace(inputs=None)).inputs) == {"L", "V"}


def test_the_model_is_left_as_it_was(plant):
    def state():
        plant.model.pprint(text := io.StringIO())
        return text.getvalue()

    plant.model.F200.fix(150)
    before = state()
    assert sp.linearize(plant).nominal[-2] == pytest.approx(217.7393118)
    assert state() == before


@pytest.mark.parametrize("scale", [1e-9, -1, 1e7])
def test_the_costs_unit_and_sense_do_not_matter(plant, scale):
    reference = sp.linearize(plant)
    plant.model.cost.expr *= scale
    plant.model.cost.sense = pyo.minimize if scale > 0 else pyo.maximize
    assert_same(
        sp.linearize(plant), reference.replace(Juu=abs(scale) * reference.Juu, Jud=abs(scale) * reference.Jud)
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_variables_unit_does_not_matter(unit):
    plant = toy(lambda m: pyo.cosh(m.u / unit - 2 - m.d))
    plant.model.u.value, plant.model.u.bounds = unit, (0, 3 * unit)
    local = sp.linearize(plant)
    assert (local.nominal[3] / unit, local.Juu[0, 0] * unit**2) == pytest.approx((2, 1))


@pytest.mark.parametrize("form", ["bound", "constraint", "ranged", "variable", "equal bounds"])
def test_a_limit_that_moves_with_a_disturbance(form):
    m = pyo.ConcreteModel()
    m.d = pyo.Var(initialize=1.0) if form == "variable" else pyo.Param(initialize=1.0, mutable=True)
    m.u, m.v = pyo.Var(), pyo.Var()
    if form == "bound":
        m.v.setub(2 * m.d)
    elif form == "equal bounds":
        m.v.bounds = (2 * m.d,) * 2
    else:
        m.capacity = pyo.Constraint(expr=(-m.d, m.v, 2 * m.d) if form == "ranged" else m.v <= 2 * m.d)
    m.cost = pyo.Objective(expr=(m.u - m.v) ** 2 - m.v)
    local = sp.linearize(
        sp.NonlinearPlant(m, inputs=m.u, disturbances=m.d, measurements=[m.u, m.v], Wd=1, Wn=1)
    )
    assert local.F.ravel() == pytest.approx([2, 2])
    assert local.Gy[1, 0] == 0


def test_a_trace_component_is_not_on_its_bound():
    plant = toy()
    m = plant.model
    m.trace, m.closed = pyo.Var(initialize=0.5, bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.leak = pyo.Constraint(expr=m.trace == 1e-8 * pyo.exp(m.u))
    m.valve = pyo.Constraint(expr=m.closed == 0)
    point = sp.operating_point(plant)
    assert point.active.empty
    assert point.values["trace"] == pytest.approx(1e-8)


def test_no_disturbance():
    local = sp.linearize(toy(disturbances=[], Wd=None))
    assert sp.loss(local, ["y2"]) == pytest.approx(1 / 400)


def test_a_vertex_has_an_operating_point_but_no_local_model():
    plant = toy(lambda m: m.d - m.u, inputs=None)
    plant.model.u.bounds = (0, 2)
    point = sp.operating_point(plant)
    assert (point.plant, point.active.to_dict()) == (None, {"u <= 2": pytest.approx(1)})
    assert "degrees of freedom: 0" in str(point)
    with pytest.raises(sp.InputError, match="No degree of freedom remains.*u <= 2"):
        sp.linearize(plant)


@pytest.mark.parametrize("discretized", [False, True])
def test_a_dynamic_model_is_read_at_steady_state(discretized):
    plant = tanks()
    if discretized:
        pyo.TransformationFactory("dae.collocation").apply_to(plant.model, nfe=3, ncp=2)
    local = sp.linearize(plant)
    assert (local.measurements, local.inputs, local.disturbances) == (("h[1]", "h[2]"), ("q",), ("w",))
    assert [*local.nominal, *local.Gy.ravel(), local.Juu[0, 0]] == pytest.approx([4, 4, 4, 4, 32])


@pytest.mark.parametrize("times", [[0], [10], [0, 10]])
def test_a_limit_holds_at_whatever_time_it_is_written(times):
    plant = tanks().replace(inputs=None)
    m = plant.model
    m.rim = pyo.ConstraintList()
    for t in times:
        m.rim.add(m.h[1, t] <= 3)
    assert sp.operating_point(plant).active.to_dict() == {"rim[1]": pytest.approx(2)}


def test_blocks_in_time_and_an_integral_cost():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.d = pyo.Param(m.t, initialize=1.0, mutable=True)
    m.x = pyo.Var(m.t, initialize=1)
    m.dx = DerivativeVar(m.x)

    @m.Block(m.t)
    def unit(b, t):
        b.u = pyo.Var(initialize=1)
        b.balance = pyo.Constraint(expr=m.dx[t] == b.u + m.d[t] - m.x[t])

    m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.x[t] - 5) ** 2)
    m.cost = pyo.Objective(expr=m.total)
    local = sp.linearize(
        sp.NonlinearPlant(m, inputs=m.unit[:].u, disturbances=m.d, measurements=m.x, Wd=1, Wn=1)
    )
    assert local.inputs == ("unit.u",)
    assert (local.nominal[0], local.Juu[0, 0], local.Jud[0, 0]) == pytest.approx((5, 6, 6))


def test_wrong_inputs_are_explained(plant):
    m = plant.model
    with pytest.raises(
        sp.InputError, match=r"3 input.*2 degree.*X2 >= 35.5, P100 <= 400.*would do: F1, F200"
    ):
        sp.linearize(plant.replace(inputs=[m.F200, m.F1, m.P100]))
    with pytest.raises(sp.InputError, match="1 input.*2 degree"):
        sp.linearize(plant.replace(inputs=[m.F200]))
    with pytest.raises(sp.InputError, match="singular for these inputs.*not let (F1, F2|F2, F1) move"):
        sp.linearize(plant.replace(inputs=[m.F1, m.F2]))
    with pytest.raises(sp.InputError, match="not let P100 move"):
        sp.linearize(plant.replace(inputs=[m.F1, m.P100]))


@pytest.mark.parametrize("solver", solvers("ipopt", "scip"))
@pytest.mark.parametrize("as_bound", [True, False])
def test_a_weakly_active_constraint_is_named(as_bound, solver):
    plant = toy()
    if as_bound:
        plant.model.u.setlb(0)
    else:
        plant.model.floor = pyo.Constraint(expr=3 * plant.model.u >= 0)
    with pytest.raises(sp.InputError, match=f"{'u >= 0' if as_bound else 'floor'} is weakly active"):
        sp.linearize(plant, solver=solver)


@pytest.mark.parametrize(("bound", "active"), [(-1e-6, []), (1e-6, ["u >= 1e-06"]), (-1e-4, [])])
def test_a_bound_close_to_the_optimum_is_judged_rightly(bound, active):
    plant = toy(inputs=None)
    plant.model.u.setlb(bound)
    assert list(sp.operating_point(plant).active.index) == active


def test_dependent_constraints_are_named(plant):
    m = plant.model
    m.overall = pyo.Constraint(expr=m.F1 == m.F2 + m.F5)
    with pytest.raises(sp.InputError, match="equations are not independent: mass, overall, vapour\\."):
        sp.linearize(plant)
    m.overall.set_value(2 * m.P100 <= 800)
    assert sp.operating_point(plant).limits["also"].to_dict() == {
        "overall": ("P100 <= 400",),
        "X2 >= 35.5": (),
    }


def test_an_optimum_that_is_not_strict_is_explained():
    plant = toy(inputs=None)
    m = plant.model
    m.v = pyo.Var(initialize=0, bounds=(-1, 1))
    m.cost.expr = (m.u - m.d) ** 2 - m.v**2
    with pytest.raises(sp.InputError, match="indefinite.*falls along v\\."):
        sp.linearize(plant)
    m.cost.expr = (m.u + m.v - m.d) ** 2
    with pytest.raises(sp.InputError, match="singular: the cost does not change along u, v"):
        sp.linearize(plant)
    m.cost.expr = (m.u - m.d) ** 4
    with pytest.raises(sp.SolverError, match="flattest along u"):
        sp.linearize(plant)


def add(m, **components):
    for name, component in components.items():
        m.add_component(name, component)
    return component


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: {"model": "model.py"}, "must be a Pyomo ConcreteModel"),
        (lambda m: {"inputs": ["u"]}, "must be a part of the Pyomo model, not 'u'"),
        (lambda m: {"inputs": [m.d]}, "input d must be a Var"),
        (lambda m: {"disturbances": [m.u]}, "u is given as an input and again as a disturbance"),
        (lambda m: {"disturbances": [add(m, k=pyo.Param(initialize=1))]}, "mutable=True"),
        (lambda m: {"disturbances": [add(m, k=pyo.Param([1], initialize=1))]}, "mutable=True"),
        (lambda m: {"disturbances": [add(m, k=pyo.Var(initialize=1))]}, "disturbance k occurs nowhere"),
        (lambda m: {"disturbances": [add(m, k=pyo.Var())]}, "k has no value"),
        (lambda m: {"inputs": [m.clone().u]}, "another model"),
        (lambda m: {"inputs": [add(m, v=pyo.Var())]}, "input v occurs in no active constraint"),
        (lambda m: {"measurements": [add(m, v=pyo.Var())]}, "v is measured, but"),
        (lambda m: {"measurements": [2 * m.u]}, "needs a name"),
        (lambda m: {"measurements": {"y": m.u <= 1}}, "numeric expression"),
        (lambda m: {"measurements": [m.cost, add(m, c=pyo.Constraint(expr=m.u <= 1))]}, "c must be a"),
        (lambda m: {"measurements": []}, "measurements is empty"),
        (lambda m: {"Wn": [1, 2]}, "Wn has shape"),
        (lambda m: {"Wd": None}, "Wd is missing"),
        (lambda m: m.cost.deactivate(), "no active objective"),
        (lambda m: setattr(m.u, "domain", pyo.Integers), "u is an integer variable"),
        (lambda m: setattr(m.u, "bounds", (2, 1)), "bounds of u cross"),
        (lambda m: add(m, pin=pyo.Constraint(expr=m.d == 0)), "pin has no free variable"),
        (lambda m: add(m, pin=pyo.Constraint(expr=m.d >= 1)), "pin does not hold"),
        (lambda m: add(m, c=pyo.Constraint([1, 2], rule=lambda m, i: m.u == i)), "2 equations for 1 free"),
        (lambda m: add(m, s=ContinuousSet(bounds=(0, 1)), t=ContinuousSet(bounds=(0, 1))), "several Contin"),
        (
            lambda m: {"measurements": {"y": add(m, f=pyo.ExternalFunction(abs))(m.u)}},
            "In y: f is an external",
        ),
    ],
)
def test_bad_input_is_named(change, message):
    plant = toy()
    changes = change(plant.model)
    with pytest.raises(sp.InputError, match=message):
        sp.linearize(plant.replace(**changes) if isinstance(changes, dict) else plant)


def test_a_long_column_agrees_with_solving_it_again():
    plant = column.plant(400)
    local = sp.linearize(plant)
    assert (local.nominal[0], local.nominal[-1]) == pytest.approx((9.9, 0.1))
    ends = []
    for value in (0.4999, 0.5001):
        plant.model.zF = value
        ends.append(sp.linearize(plant).nominal)
    assert distance(local.F[:, 1], (ends[1] - ends[0]) / 0.0002) < 1e-6


def test_a_function_that_needs_a_linear_plant_says_how_to_get_it():
    with pytest.raises(sp.InputError, match=r"sp.linearize\(plant\) gives one"):
        sp.select(sp.casestudies.load("evaporator", sp.NonlinearPlant), 2)
