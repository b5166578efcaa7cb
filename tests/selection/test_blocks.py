"""Selection blocks inside a user's own model."""

import logging

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import sosc_pyomo as sp
from sosc_pyomo.formulations import selection
from tests.selection.oracle import enumerate_subsets, random_plant
from tests.support import solvers

PLANT = random_plant(4)
BEST_LOSS, BEST = enumerate_subsets(PLANT, 3)[0]
SCALAR = [selection.big_m, selection.perspective]
PAIRS = [
    pytest.param(formulation, solver.values[0], marks=solver.marks)
    for formulation in SCALAR
    for solver in solvers("scip", "gurobi", "mosek", "sosc_bnb")
] + [(selection.information, "sosc_bnb")]


def model_of(formulation, plant=PLANT, n=3):
    m = pyo.ConcreteModel()
    m.cv = formulation(plant, n=n)
    m.objective = pyo.Objective(expr=m.cv.loss)
    return m


@pytest.mark.parametrize(("formulation", "solver"), PAIRS)
def test_added_constraints_hold(formulation, solver):
    m = model_of(formulation)
    a, b, c = BEST
    m.one_port = pyo.Constraint(expr=m.cv.use[a] + m.cv.use[b] <= 1)
    m.needs = pyo.Constraint(expr=2.5 * m.cv.use[c] - 2.5 * m.cv.use["y1"] <= 0)
    m.cv.use["y8"].fix(0)
    solved = sp.solve(m, solver=solver)
    result = m.cv.result()

    def also(names):
        return not {a, b} <= set(names) and (c not in names or "y1" in names)

    loss, names = enumerate_subsets(PLANT, 3, also=also, excluded=["y8"])[0]
    assert (result.status, result.selected, result.solver) == ("optimal", names, solver)
    assert (result.loss, solved.objective, pyo.value(m.cv.loss)) == pytest.approx((loss,) * 3, rel=1e-5)
    for row in m.component_data_objects(pyo.Constraint, active=True):
        assert min(row.lslack(), row.uslack()) > -1e-5, row.name


@pytest.mark.parametrize(("formulation", "solver"), PAIRS)
@pytest.mark.parametrize("weakness", [0.2, 1e-3])
def test_M_grows_when_constraints_rule_out_the_good_subsets(formulation, solver, weakness):
    if solver == "mosek" and weakness < 0.1:
        pytest.skip("MOSEK has no SOS constraints")
    plant = PLANT.replace(Gy=PLANT.Gy * ([[1]] * 4 + [[weakness]] * 4), F=PLANT.F)
    m = model_of(formulation, plant)
    m.only_weak = pyo.Constraint(expr=sum(m.cv.use[name] for name in plant.measurements[:4]) == 0)
    sp.solve(m, solver=solver)
    loss, names = enumerate_subsets(plant, 3, excluded=plant.measurements[:4])[0]
    assert (m.cv.result().status, m.cv.result().selected) == ("optimal", names)
    assert m.cv.result().loss == pytest.approx(loss)


@pytest.mark.parametrize(("formulation", "solver"), PAIRS)
def test_contradictions_are_named(formulation, solver):
    m = model_of(formulation)
    m.harmless = pyo.Constraint(expr=m.cv.use["y7"] <= m.cv.use["y8"])
    m.both = pyo.Constraint(expr=m.cv.use["y1"] + m.cv.use["y2"] >= 2)
    m.one = pyo.Constraint(expr=m.cv.use["y1"] + m.cv.use["y2"] <= 1)
    with pytest.raises(sp.InfeasibleError, match="contradict each other: both; one.$"):
        sp.solve(m, solver=solver)


@pytest.mark.parametrize(("formulation", "solver"), PAIRS)
def test_no_allowed_subset_sees_every_input(formulation, solver):
    if solver == "mosek":
        pytest.skip("MOSEK has no SOS constraints")
    plant = PLANT.replace(Gy=PLANT.Gy * ([[1, 1]] + [[1, 0]] * 7), F=PLANT.F)
    m = model_of(formulation, plant)
    m.cv.use["y1"].fix(0)
    with pytest.raises(sp.InfeasibleError, match="responds to every input"):
        sp.solve(m, solver=solver)


@pytest.mark.parametrize("formulation", [*SCALAR, selection.information])
def test_a_model_can_be_cloned(formulation):
    original = model_of(formulation)
    m = original.clone()
    assert sp.solve(m).solver == "sosc_bnb"
    assert m.cv.result().selected == BEST
    with pytest.raises(sp.InputError, match="no solution yet"):
        original.cv.result()


@pytest.mark.parametrize("formulation", [*SCALAR, selection.information])
@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_a_solve_that_bypasses_sp_solve_is_only_feasible(formulation, factory):
    m = model_of(formulation)
    sp.solve(m)
    assert m.cv.result().status == "optimal"
    factory("sosc_bnb").solve(m)
    assert (m.cv.result().status, m.cv.result().selected) == ("feasible", BEST)
    assert pyo.value(m.objective) == pytest.approx(BEST_LOSS)


def test_the_plugin_reports_like_any_pyomo_solver():
    m = model_of(selection.information)
    results = pyo.SolverFactory("sosc_bnb").solve(m, load_solutions=False)
    assert pyo.check_optimal_termination(results)
    assert results.problem.lower_bound == pytest.approx(BEST_LOSS)
    assert m.cv.use["y1"].value is None


@pytest.mark.parametrize("formulation", [*SCALAR, selection.information])
def test_a_multiple_of_the_loss_is_still_proved(formulation):
    m = model_of(formulation)
    m.objective.deactivate()
    m.profit = pyo.Objective(expr=100 - 3 * m.cv.loss, sense=pyo.maximize)
    assert sp.solve(m).bound == pytest.approx(100 - 3 * BEST_LOSS)
    assert (m.cv.result().status, m.cv.result().selected) == ("optimal", BEST)


def add_variable(m):
    m.x = pyo.Var(bounds=(0, 1))
    m.tie = pyo.Constraint(expr=m.x >= m.cv.use["y1"])


CHANGES = {
    "cv.gain[0,1] was changed": lambda m: m.cv.gain[0, 1].deactivate(),
    "cv.gain[0,0] was changed": lambda m: m.cv.gain[0, 0].set_value(m.cv.gain[0, 0].body == 0.5),
    "cv.switch[0,y1,1] was changed": lambda m: m.cv.switch.deactivate(),
    "cv.h[0,y2] was changed": lambda m: m.cv.h[0, "y2"].fix(0),
    "cv.h[1,y2] was changed": lambda m: m.cv.h[1, "y2"].setlb(0),
    "cv.loss was changed": lambda m: m.cv.loss.set_value(2 * m.cv.loss.expr),
    "has x, which is not one of the binaries": add_variable,
    "extra is not linear": lambda m: m.add_component("extra", pyo.Constraint(expr=m.cv.loss <= 100)),
}


@pytest.mark.parametrize("reason", CHANGES)
def test_the_search_refuses_what_it_would_ignore(reason, caplog):
    m = model_of(selection.big_m)
    CHANGES[reason](m)
    with pytest.raises(sp.SolverError, match="sosc_bnb cannot solve") as refusal:
        sp.solve(m, solver="sosc_bnb")
    assert reason in str(refusal.value)
    with caplog.at_level(logging.INFO, logger="sosc_pyomo"):
        assert sp.solve(m).solver != "sosc_bnb"
    assert reason in caplog.text


def test_a_deleted_row_and_a_relaxed_binary_are_refused():
    m = model_of(selection.perspective)
    del m.cv.cone
    with pytest.raises(sp.SolverError, match="was changed or deactivated"):
        sp.solve(m, solver="sosc_bnb")
    m = model_of(selection.information)
    m.cv.use["y1"].domain = pyo.UnitInterval
    with pytest.raises(sp.SolverError, match=r"cv.use\[y1\] is not binary"):
        sp.solve(m)


def test_a_limit_on_the_loss():
    m = model_of(selection.information)
    m.enough = pyo.Constraint(expr=m.cv.loss <= 1.01 * BEST_LOSS)
    assert sp.solve(m).objective == pytest.approx(BEST_LOSS)
    m.enough.set_value(m.cv.loss <= 0.99 * BEST_LOSS)
    with pytest.raises(sp.InfeasibleError):
        sp.solve(m)


@pytest.mark.parametrize("interface", ["scip_direct", "highs", "gurobi_direct", "appsi_highs"])
def test_no_solver_interface_ignores_the_criterion(interface):
    solver = pyo.SolverFactory(interface)
    if not solver.available(exception_flag=False):
        pytest.skip(f"{interface} is not installed")
    m = model_of(selection.information)
    with pytest.raises(Exception, match="(?i)nonlinear|degree|unrecognized|unexpected expression"):
        solver.solve(m)
    with pytest.raises(sp.SolverError, match="Use sosc_bnb"):
        sp.solve(m, solver=solver)
