from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import sosc_pyomo as sp
from sosc_pyomo.modeling import Cone, conic_form
from sosc_pyomo.modeling.conic import unpack
from sosc_pyomo.solvers.choice import resolve
from tests.lmi import problems
from tests.support import solvers

CONIC = solvers("clarabel", "scs", "mosek")


@pytest.mark.parametrize("solver", CONIC)
@pytest.mark.parametrize("problem", problems.PROBLEMS)
def test_optimum_and_duals(problem, solver):
    m, optimum, duals = problem()
    result = sp.solve(m, solver=solver)
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    assert result.bound == pytest.approx(optimum, rel=1e-5)
    for constraint, dual in duals:
        assert m.dual[constraint] == pytest.approx(dual, abs=1e-3 * np.abs(dual).max())


@pytest.mark.parametrize("problem", problems.PROBLEMS)
def test_auto_proves_the_optimum_with_clarabel(problem):
    result = sp.solve(problem()[0])
    assert (result.solver, result.status) == ("clarabel", "optimal")


@pytest.mark.parametrize("factory", [SolverFactory, pyo.SolverFactory])
@pytest.mark.parametrize("solver", solvers("clarabel", "scs"))
def test_pyomo_plugins(factory, solver):
    m, optimum, [(lmi, dual)] = problems.lyapunov()
    factory(solver).solve(m)
    assert pyo.value(m.objective) == pytest.approx(optimum, rel=1e-6)
    assert m.dual[lmi] == pytest.approx(dual, abs=1e-5)


@pytest.mark.parametrize(
    "name", ["scip_direct", "highs", "gurobi_direct", "gurobi_persistent", "appsi_highs"]
)
def test_no_other_solver_ignores_an_lmi(name):
    m = problems.lyapunov()[0]
    interface = pyo.SolverFactory(name)
    if not interface.available(exception_flag=False):
        pytest.skip(f"{name} is not installed")
    with pytest.raises(sp.SolverError, match="SDP"):
        sp.solve(m, solver=name)
    with pytest.raises(Exception, match="(?i)eigenvalue|nonlinear|degree|expression"):
        interface.set_instance(m) if name == "gurobi_persistent" else interface.solve(m)


@pytest.mark.parametrize("solver", CONIC)
def test_infeasible_unbounded_and_out_of_time(solver):
    with pytest.raises(sp.SolverError, match="stopped"):
        sp.solve(problems.mixed()[0], solver=solver, time_limit=0)
    m = problems.lyapunov()[0]
    m.objective.sense = pyo.maximize
    with pytest.raises(sp.SolverError, match="unbounded"):
        sp.solve(m, solver=solver)
    m.negative = sp.LMI(m.P << 0)
    with pytest.raises(sp.InfeasibleError):
        sp.solve(m, solver=solver)


def test_constraints_without_variables_are_judged():
    m = pyo.ConcreteModel()
    m.P = sp.MatrixVar(2, diagonal=True)
    m.positive = sp.LMI(m.P >> 0, margin=1)
    m.P.fix(2 * np.eye(2))
    assert sp.solve(m).status == "optimal"
    m.full = sp.entrywise(m.P, lower=1)
    with pytest.raises(sp.InfeasibleError):
        sp.solve(m)


def test_a_product_that_became_bilinear_is_refused():
    m = pyo.ConcreteModel()
    m.P, m.t = sp.MatrixVar(2, symmetric=True), pyo.Var(initialize=4)
    m.t.fix()
    m.above = sp.LMI(m.t * m.P >> np.eye(2))
    m.size = pyo.Objective(expr=sp.trace(m.P))
    assert sp.solve(m).objective == pytest.approx(0.5)
    m.t.unfix()
    with pytest.raises(sp.InputError, match="affine"):
        sp.solve(m)


def test_a_form_takes_other_bounds_and_more_rows():
    m = problems.hermitian()[0]
    m.t.domain = pyo.Integers
    form, clarabel = conic_form(m), resolve("clarabel")
    with pytest.raises(sp.InputError, match="relaxed"):
        clarabel.solve_form(form)
    with pytest.raises(sp.SolverError, match="MISDP"):
        sp.solve(m, solver="clarabel")
    form = form.relaxed()
    assert clarabel.solve_form(replace(form, upper=np.array([-4.0]))).x == pytest.approx([-4])
    assert clarabel.solve_form(form.with_rows([[1.0]], [-5], [Cone("nonnegative", 1)])).x == pytest.approx(
        [-5]
    )
    assert clarabel.solve_form(replace(form, lower=np.zeros(1))).termination == "infeasible"
    [(_, rows)] = form.cone_rows()
    assert np.linalg.eigvalsh(unpack(form.b[rows]))[::2] == pytest.approx(
        np.linalg.eigvalsh(problems.HERMITIAN)
    )


@pytest.mark.parametrize("solver", CONIC)
def test_parameters_change_without_compiling_again(solver):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(5), initialize=0.0, mutable=True)
    m.x, m.y, m.w = pyo.Var(bounds=(m.p[0] - 1, 9)), pyo.Var(), pyo.Var(bounds=(-1, 1))
    m.total = pyo.Constraint(expr=m.x + 2 * m.y == 3 * m.p[1] + 1)
    m.band = pyo.Constraint(expr=(-m.p[2], m.x - m.y, m.p[2]))
    m.lmi = sp.LMI(sp.block_matrix([[5 + m.p[3], m.y], [..., 1]]) >> 0)
    m.cost = pyo.Objective(expr=(m.x - m.p[3]) ** 2 + (m.y + m.p[1]) ** 2 + m.p[4] * m.w + m.p[0])
    form = conic_form(m, parameters=[m.p])
    solve = resolve(solver).prepare(form)
    for values in np.random.default_rng(0).uniform(0.1, 1, (4, 5)):
        m.p.store_values(dict(enumerate(values)))
        expected, found = sp.solve(m).objective, solve(values)
        assert form.at(values / 2).at(values).objective(found.x) == pytest.approx(expected, abs=1e-6)
        assert found.bound == pytest.approx(expected, abs=1e-6)
        assert found.x[form.columns([m.y, m.w])] == pytest.approx([m.y.value, -1], abs=1e-3)
    m.product = pyo.Constraint(expr=m.p[0] * m.x <= 1)
    with pytest.raises(sp.InputError, match="product.*added term"):
        conic_form(m, parameters=[m.p])


def test_clarabel_serves_the_steady_state_designs(column_a):
    chosen = sp.select(column_a, 4, method="l1", solver="clarabel")
    assert chosen.solver == "clarabel"
    by_model = sp.combine(column_a, measurements=chosen.selected, solver="clarabel")
    assert (by_model.solver, by_model.status) == ("clarabel", "optimal")
    assert by_model.loss == pytest.approx(sp.combine(column_a, measurements=chosen.selected).loss, rel=1e-6)
