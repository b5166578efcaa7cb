"""Solvers as users name and set them, Pyomo's conventions, and the limits that every workflow takes."""

import inspect
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import sosc_pyomo as sp
from sosc_pyomo.solvers import ConicSolution, Outcome, Solver
from sosc_pyomo.solvers.clarabel import Clarabel
from tests.support import solvers


def lp(sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, None))
    m.tight, m.loose = pyo.Constraint(expr=m.x + m.y >= 2), pyo.Constraint(expr=m.x + m.y >= 1)
    m.cost = pyo.Objective(expr=m.x + 2 * m.y, sense=sense)
    return m


@pytest.mark.parametrize(
    "solver", solvers("clarabel", "scs", "gurobi", "highs", "cplex", "xpress", "cbc", "glpk")
)
def test_duals_and_reduced_costs_are_filled_and_never_stale(solver):
    m = lp()
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    sp.solve(m, solver=solver)
    assert [m.dual[m.tight], m.dual[m.loose], m.rc[m.x], m.rc[m.y]] == pytest.approx([1, 0, 0, 1], abs=1e-5)
    m.tight.deactivate()
    sp.solve(m, solver=solver)
    assert (m.tight in m.dual, m.dual[m.loose]) == (False, pytest.approx(1, abs=1e-5))


@pytest.mark.parametrize(
    ("sense", "options", "ending"),
    [(pyo.maximize, {}, "unbounded"), (pyo.minimize, {"max_iter": 1}, "maxIterations")],
)
def test_a_plugin_reports_how_it_ended(sense, options, ending):
    results = pyo.SolverFactory("clarabel").solve(lp(sense), load_solutions=False, options=options)
    assert str(results.solver.termination_condition) == ending
    assert SolverFactory("clarabel").solve(m := lp()).solution_loader.get_duals()[m.tight] == pytest.approx(1)


class Liar(Solver):
    name, accepts = "liar", frozenset({"MILP"})

    def __init__(self, x, bound):
        self.x, self.bound = x, bound

    def solve(self, problem, options):
        return Outcome("solved", [(problem.model.x, self.x), (problem.model.y, 0.0)], self.bound)


def test_a_solvers_word_is_checked():
    m = lp()
    m.x.domain = pyo.Integers
    assert sp.solve(m, solver=Liar(2, 2)).status == "optimal"
    beyond = sp.solve(m, solver=Liar(2, 2.5))
    assert (beyond.status, beyond.bound, "own solution beats" in beyond.notes[0]) == ("feasible", None, True)
    with pytest.raises(sp.SolverError, match="violates tight"):
        sp.solve(m, solver=Liar(1, 1))


def test_infeasible_needs_a_certificate_that_holds():
    class Gloomy(Clarabel):
        def optimize(self, form, options):
            return ConicSolution("infeasible", z=np.ones(len(form.b)))

    with pytest.raises(sp.SolverError, match="its proof does not hold"):
        sp.solve(lp(), solver=Gloomy())


def test_a_matrix_from_any_index_set():
    m = pyo.ConcreteModel()
    m.w = pyo.Var(["a", "b"], [1, 2, 3], initialize=lambda m, row, k: k * (1 if row == "a" else -1))
    assert sp.as_matrix(m.w).value.tolist() == [[1, 2, 3], [-1, -2, -3]]


def test_native_options_and_the_log_reach_a_workflow(capfd):
    plant = sp.casestudies.load("evaporator")
    sp.combine(plant, solver=sp.configure_solver("clarabel", options={"max_iter": 77}, tee=True))
    assert "max iter = 77" in capfd.readouterr().out


@pytest.mark.parametrize("solver", solvers("glpk"))
def test_a_limit_that_does_not_reach_the_solver_is_named(solver):
    assert sp.solve(lp(), solver=solver, threads=2).notes[0].startswith("threads did not reach glpk")


def test_a_solver_object_cannot_go_to_other_processes():
    plant, solver = sp.casestudies.load("evaporator"), pyo.SolverFactory("scip_direct")
    with ProcessPoolExecutor(1) as pool, pytest.raises(sp.InputError, match="pass its name"):
        sp.sweep(plant, sizes=[2, 3, 4], solver=solver, executor=pool)


@pytest.mark.parametrize("solver", solvers("cplex", "xpress"))
def test_the_main_jobs_on_the_community_editions(solver):
    plant = sp.casestudies.load("evaporator")
    for n in (2, 4, 7):
        ours, theirs = sp.select(plant, n), sp.select(plant, n, solver=solver)
        assert (theirs.selected, theirs.status, theirs.solver) == (ours.selected, "optimal", solver)
    combined = sp.combine(plant, solver=solver)
    assert (combined.loss, combined.status) == (pytest.approx(sp.combine(plant).loss), "optimal")
    A = [[1, -1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 1, -1]]
    network = sp.SensorNetwork(A=A, sigma=[1, 2, 0.5, 1.5, 3, 0.8], W=np.diag([1, 2, 3, 1, 2, 1.0]))
    ours, theirs = sp.design_sensors(network, 3), sp.design_sensors(network, 3, solver=solver)
    assert (theirs.selected, theirs.status, theirs.solver) == (ours.selected, "optimal", solver)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("solver", solvers("gurobi", "scip"))
def test_nearly_dependent_gains_with_correlated_noise(solver, seed):
    rng = np.random.default_rng(seed)
    (a, b), Wn = rng.normal(size=(2, 6)), np.diag(rng.uniform(0.1, 1, 6)) + 0.1 * np.eye(6, k=-5)
    Gy = np.c_[a, a + 10.0 ** -rng.integers(4, 8) * b]
    plant = sp.SteadyStatePlant(Gy=Gy, Juu=np.eye(2), Wd=1, Wn=Wn, F=rng.normal(size=(6, 2)))
    best = sorted(sp.combine(plant, measurements=each).loss for each in combinations(plant.measurements, 4))
    result = sp.select(plant, 4, best=2, solver=solver)
    assert list(result.ranking["loss"]) == pytest.approx(best[:2], rel=1e-5)


def test_whatever_takes_a_solver_takes_a_time_limit():
    for name in sp.__all__:
        if inspect.isfunction(found := getattr(sp, name)) or (
            inspect.isclass(found) and "Result" not in name
        ):
            given = inspect.signature(found.__init__ if inspect.isclass(found) else found).parameters
            if "solver" in given and given["solver"].default == "auto":
                assert "time_limit" in given, name


def test_a_time_limit_ends_a_study_of_scenarios():
    plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    with ThreadPoolExecutor(1) as pool, pytest.raises(sp.SolverError, match="more time"):
        sp.validate(plant, ["F3", "F200"], samples=20_000, time_limit=0.3, executor=pool)


def test_without_time_the_bounds_on_mu_are_wider_but_true():
    rng = np.random.default_rng(0)
    M, blocks = rng.normal(size=(6, 6)) + 1j * rng.normal(size=(6, 6)), [(1, 1)] * 6
    full, hurried = sp.mu(M, blocks, solver="clarabel"), sp.mu(M, blocks, solver="clarabel", time_limit=0)
    assert (hurried.status, hurried.notes[-1]) == ("feasible", "The time limit was reached.")
    assert hurried.upper >= full.upper * (1 - 1e-6) >= hurried.lower * (1 - 2e-6)


@pytest.mark.parametrize("constant", [-1, 1])
def test_a_range_with_a_constant_on_scip(constant):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.Integers)
    m.range, m.cost = pyo.Constraint(expr=(0, m.x + constant, 10)), pyo.Objective(expr=m.x)
    assert sp.solve(m, solver="scip").objective == -constant
    with pytest.raises(sp.SolverError, match="misreads"):
        sp.solve(m, solver="scip_direct")


def test_a_plant_that_ipopt_shuts_down():
    m = pyo.ConcreteModel()
    m.feed, m.steam = pyo.Var(bounds=(0, 20), initialize=10), pyo.Var(initialize=10)
    m.T, m.vent = pyo.Var(bounds=(300, 400), initialize=350), pyo.Var(bounds=(0, 1))
    m.heater = pyo.Constraint(expr=36.6 * m.steam == 0.02 * m.feed * m.T**2 + 0.01 * m.vent)
    m.cost = pyo.Objective(expr=600 * m.steam + (m.T - 350) ** 2)
    assert sp.solve(m, solver="ipopt").objective == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("solver", solvers("scip", "gurobi"))
def test_a_mutable_parameter_times_a_product(solver):
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Param(initialize=2.0, mutable=True), pyo.Var(range(2), bounds=(0, 10))
    m.area = pyo.Constraint(expr=m.p * (m.x[0] * m.x[1]) == 8)
    m.fence = pyo.Objective(expr=m.x[0] + m.x[1])
    assert sp.solve(m, solver=solver).objective == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize("solver", solvers("scip", "gurobi", "highs"))
def test_a_row_of_tiny_numbers_holds_and_has_its_dual(solver):
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var(bounds=(0, 10)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.tiny = pyo.Constraint(expr=1e-11 * m.x + 1e-11 <= 3e-11)
    m.most = pyo.Objective(expr=m.x, sense=pyo.maximize)
    written = m.tiny.expr
    assert (sp.solve(m, solver=solver).objective, m.dual[m.tiny]) == pytest.approx((2, 1e11))
    assert m.tiny.expr is written
