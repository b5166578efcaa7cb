import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from tests.support import solvers


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.3), pyo.Var(initialize=1.7)
    return m


def hock_schittkowski_71(scale=1.0):
    m = pyo.ConcreteModel()
    m.outer = pyo.Block()
    m.outer.inner = pyo.Block([1])
    b = m.outer.inner[1]
    b.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.radius = pyo.Param(initialize=40, mutable=True)
    m.least = pyo.Var(initialize=25)
    m.least.fix()
    m.volume = pyo.Expression(expr=pyo.prod(b.x.values()))
    m.product = pyo.Constraint(expr=pyo.inequality(m.least, m.volume, 1000))
    b.sphere = pyo.Constraint(expr=sum(x**2 for x in b.x.values()) == m.radius)
    m.off = pyo.Constraint(expr=b.x[0] >= 4)
    m.off.deactivate()
    m.unused = pyo.Block()
    m.unused.off = pyo.Constraint(expr=b.x[1] <= 2)
    m.unused.deactivate()
    cost = b.x[0] * b.x[3] * (b.x[0] + b.x[1] + b.x[2]) + b.x[2]
    m.cost = pyo.Objective(expr=scale * cost, sense=pyo.minimize if scale > 0 else pyo.maximize)
    return m


@pytest.mark.parametrize("scale", [1, -1, 1e-10, 1e8])
def test_published_optimum_and_duals_in_any_unit(scale):
    m = hock_schittkowski_71(scale)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result = sp.solve(m)
    assert (result.solver, result.status, result.bound) == ("ipopt", "feasible", None)
    assert result.objective / scale == pytest.approx(17.0140173, rel=1e-8)
    assert [x.value for x in m.outer.inner[1].x.values()] == pytest.approx([1, 4.7429996, 3.82115, 1.3794083])
    dual = m.dual[m.outer.inner[1].sphere]
    m.radius = 40.001
    assert (sp.solve(m).objective - result.objective) / 0.001 == pytest.approx(dual, rel=1e-3)


def test_plugin_stands_beside_pyomos_own_ipopt():
    m = hock_schittkowski_71()
    pyo.assert_optimal_termination(pyo.SolverFactory("sosc_ipopt").solve(m))
    assert pyo.value(m.cost) == pytest.approx(17.0140173)
    assert pyo.SolverFactory.get_class("ipopt").__module__.startswith("pyomo.")


@pytest.mark.parametrize("solver", solvers("ipopt", "scip"))
def test_convex_qp_is_proved(m, solver):
    m.sum = pyo.Constraint(expr=m.x + m.y >= 2)
    m.cost = pyo.Objective(expr=m.x**2 + 3 * m.y**2)
    result = sp.solve(m, solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(3))


def test_local_infeasibility_is_no_verdict(m):
    m.x.bounds = (-5, 5)
    m.impossible = pyo.Constraint(expr=pyo.exp(m.x) + m.x**2 <= 0.1)
    m.cost = pyo.Objective(expr=m.x)
    with pytest.raises(sp.SolverError, match="impossible.*does not prove"):
        sp.solve(m, solver="ipopt")
    with pytest.raises(sp.InfeasibleError, match="scip"):
        sp.solve(m)
    assert m.x.value == 0.3


def test_what_cannot_be_translated_is_named(m):
    m.table = pyo.ExternalFunction(lambda x: x)
    m.lookup = pyo.Constraint(expr=m.table(m.x) == 1)
    with pytest.raises(sp.SolverError, match="In lookup: table is an external function"):
        sp.solve(m, solver="ipopt")
    m.lookup.set_value(pyo.exp(m.x) == m.y)
    m.y.domain = pyo.Integers
    with pytest.raises(sp.SolverError, match="integer variables: y"):
        sp.solve(m, solver="ipopt")


def test_failures_say_what_to_do(m):
    m.cost = pyo.Objective(expr=pyo.log(m.x - 1) + m.y**2)
    with pytest.raises(sp.SolverError, match="could not evaluate the objective"):
        sp.solve(m, solver="ipopt")
    m.cost.expr = m.y**2 - m.x**2
    with pytest.raises(sp.SolverError, match="unbounded"):
        sp.solve(m, solver="ipopt")
    with pytest.raises(sp.SolverError, match="no_such_option"):
        sp.solve(m, solver="ipopt", options={"no_such_option": 1})


def test_a_limit_returns_only_a_feasible_point(m):
    with pytest.raises(sp.SolverError, match="stopped before"):
        sp.solve(hock_schittkowski_71(), solver="ipopt", time_limit=0)
    m.cost = pyo.Objective(expr=(1 - m.x) ** 2 + 100 * (m.y - m.x**2) ** 2)
    start = pyo.value(m.cost)
    result = sp.solve(m, solver="ipopt", options={"max_iter": 2})
    assert result.termination == "limit"
    assert 1e-3 < result.objective < start


@pytest.mark.parametrize("load", [True, False])
def test_the_plugin_ends_as_pyomos_ipopt_does(m, load):
    def ending(**options):
        results = pyo.SolverFactory("sosc_ipopt").solve(m, load_solutions=load, options=options)
        return str(results.solver.termination_condition)

    m.cost = pyo.Objective(expr=(m.x - 9) ** 4 + m.y**2)
    m.row = pyo.Constraint(expr=m.y**3 == m.x)
    assert (ending(max_iter=1), m.x.value != 0.3) == ("maxIterations", load)
    m.row.set_value(m.y**2 == -1)
    assert ending() == "infeasible"


def test_a_square_system_is_solved_block_by_block():
    from sosc_pyomo.modeling.casadi_bridge import Bridge, read_program
    from sosc_pyomo.modeling.problem import Problem
    from sosc_pyomo.solvers import SolveOptions
    from sosc_pyomo.solvers.ipopt.blocks import in_blocks
    from sosc_pyomo.solvers.ipopt.compiled import CompiledIpopt
    from sosc_pyomo.solvers.ipopt.scaling import as_written

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=1.5)
    rows = [m.x[3] ** 2 == -m.x[2], m.x[2] == m.x[0] * m.x[1], m.x[0] + m.x[1] == 5, m.x[0] - m.x[1] == 1]
    m.rows = pyo.Constraint(range(4), rule=lambda m, i: rows[i])
    program = read_program(Problem(m), Bridge(variables=list(m.x.values())))
    found = in_blocks(
        program, lambda part: CompiledIpopt(part, as_written(part, []), SolveOptions()).solve([])
    )
    assert list(found) == pytest.approx([3, 2, 6, 1.5])
