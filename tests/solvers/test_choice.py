"""Which solver is used, and what is made of its answer."""

import logging
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import sosc_pyomo as sp
from sosc_pyomo.formulations import selection
from sosc_pyomo.solvers import (
    Availability,
    ConicSolution,
    ConicSolver,
    Outcome,
    Solver,
    choice,
    register_solver,
)
from tests.selection.oracle import enumerate_subsets, random_plant
from tests.support import solvers


def knapsack(quadratic=False):
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(3), domain=pyo.Binary)
    m.weight = pyo.Constraint(expr=3 * m.take[0] + 2 * m.take[1] + 2 * m.take[2] <= 4)
    worth = 5 * m.take[0] + 3 * m.take[1] + 3 * m.take[2] - quadratic * 2 * m.take[1] ** 2
    m.worth = pyo.Objective(expr=1e-7 * worth, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("solver", [*solvers("gurobi", "scip", "highs", "mosek"), "scip_direct", "auto"])
def test_a_milp_with_a_tiny_objective(solver):
    m = knapsack()
    before = m.worth.expr
    result = sp.solve(m, solver=solver, threads=None, time_limit=30, gap=1e-7)
    assert (result.status, result.objective, result.bound) == (
        "optimal",
        pytest.approx(6e-7),
        pytest.approx(6e-7),
    )
    assert [take.value for take in m.take.values()] == [0, 1, 1]
    assert m.worth.expr is before


def test_a_pyomo_solver_object_and_a_mapping():
    assert sp.solve(knapsack(), solver=pyo.SolverFactory("scip_direct")).objective == pytest.approx(6e-7)
    assert sp.solve(knapsack(True), solver={"MIQP": "scip", "LP": "highs"}).solver == "scip"


@pytest.mark.parametrize("solver", ["highs", "appsi_highs"])
def test_highs_is_refused_an_miqp_and_not_replaced(solver):
    m = knapsack(quadratic=True)
    with pytest.raises(sp.SolverError, match="does not solve MIQP problems.*Use .*scip"):
        sp.solve(m, solver=solver)
    assert m.take[0].value is None


def test_auto_passes_over_a_size_limited_gurobi(caplog):
    if "size-limited" not in sp.solver_table().loc["gurobi", "detail"]:
        pytest.skip("Gurobi has no size-limited licence here")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(201), domain=pyo.Binary)
    m.objective = pyo.Objective(expr=sum((x - 0.2) ** 2 for x in m.x.values()))
    with caplog.at_level(logging.INFO, logger="sosc_pyomo"):
        assert sp.solve(m).solver != "gurobi"
    assert "200 variables, and this has 201" in caplog.text
    with pytest.raises(sp.SolverError, match="size-limited"):
        sp.solve(m, solver="gurobi")


class Broken(Solver):
    name, accepts, priority = "broken", frozenset({"MILP", "MIQP"}), 1000

    def solve(self, problem, options):
        raise sp.SolverError("broken failed: out of order")


def test_auto_survives_a_failure_but_a_named_solver_does_not(monkeypatch, caplog):
    monkeypatch.setitem(choice._registry, "broken", Broken())
    assert sp.solve(knapsack()).status == "optimal"
    assert "out of order" in caplog.text
    with pytest.raises(sp.SolverError, match="out of order"):
        sp.solve(knapsack(), solver="broken")


@pytest.mark.parametrize(
    ("found", "message"), [((False, False), "not installed"), ((True, False), "not licensed")]
)
def test_a_missing_solver_says_what_to_do(found, message, monkeypatch):
    monkeypatch.setattr(Broken, "availability", lambda self: Availability(*found, "pip install broken"))
    with pytest.raises(sp.SolverError, match=f"{message} \\(pip install broken\\)"):
        sp.solve(knapsack(), solver=Broken())


def test_a_wrong_verdict_is_not_passed_on(monkeypatch):
    plant = random_plant(0)
    monkeypatch.setattr(Broken, "accepts_sos", True)
    monkeypatch.setattr(Broken, "solve", lambda self, problem, options: Outcome("infeasible"))
    with pytest.raises(sp.SolverError, match="a feasible subset is known"):
        sp.select(plant, 3, solver=Broken())

    def boast(self, problem, options):
        honest = choice.resolve("scip").solve(problem, options)
        return Outcome("solved", honest.values, 2 * honest.bound)

    monkeypatch.setattr(Broken, "solve", boast)
    m = pyo.ConcreteModel()
    m.cv = selection.big_m(plant, 3)
    m.objective = pyo.Objective(expr=m.cv.loss)
    sp.solve(m, solver=Broken())
    result = m.cv.result()
    assert (result.status, result.bound, result.loss) == (
        "feasible",
        None,
        pytest.approx(enumerate_subsets(plant, 3)[0][0]),
    )


@pytest.mark.parametrize("solver", solvers("gurobi", "scip", "highs", "clarabel"))
def test_unbounded_is_not_infeasible(solver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.below = pyo.Constraint(expr=m.x <= m.y)
    m.objective = pyo.Objective(expr=m.x)
    with pytest.raises(sp.SolverError, match="unbounded"):
        sp.solve(m, solver=solver)
    m.above, m.floor = pyo.Constraint(expr=m.x >= m.y + 1), pyo.Constraint(expr=m.y >= 0)
    with pytest.raises(sp.InfeasibleError):
        sp.solve(m, solver=solver)


def test_what_a_solver_would_skip_is_refused():
    m = knapsack()
    m.either = Disjunction(expr=[[m.take[1] == 0], [m.take[2] == 0]])
    with pytest.raises(sp.SolverError, match="No solver takes either"):
        sp.solve(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert sp.solve(m, solver="scip").objective == pytest.approx(5e-7)


def test_a_conic_solver_of_the_users_is_found_by_its_name_and_given_a_scaled_form(monkeypatch):
    monkeypatch.setattr(choice, "_registry", dict(choice._registry))

    @register_solver
    class Enumeration(ConicSolver):
        name, accepts = "TryAll", frozenset({"MILP"})

        def optimize(self, form, options):
            assert abs(form.q).max() == 1
            points = [x for x in np.array(list(product([0.0, 1.0], repeat=3))) if form.violation(x) == 0]
            best = min(points, key=form.objective)
            return ConicSolution("solved", best, bound=form.objective(best))

    result = sp.solve(knapsack(), solver="TryAll")
    assert (result.status, result.solver) == ("optimal", "TryAll")
    assert (result.objective, result.bound) == pytest.approx((6e-7, 6e-7))
