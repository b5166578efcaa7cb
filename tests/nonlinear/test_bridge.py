import subprocess
import sys

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import differentiate
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

import sosc_pyomo as sp
from sosc_pyomo.modeling.casadi_bridge import Bridge
from tests.support import ROOT, solvers


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.3), pyo.Var(initialize=1.7)
    m.p = pyo.Param(initialize=2.5, mutable=True)
    return m


def value_and_gradient(m, expression):
    bridge = Bridge(parameters=[m.p], variables=[m.x, m.y])
    f = bridge.column([expression])
    function = casadi.Function(
        "f", [bridge.x, bridge.p], [f, casadi.gradient(f, casadi.vertcat(bridge.x, bridge.p))]
    )
    value, gradient = function([m.x.value, m.y.value], m.p.value)
    return float(value), gradient.full().ravel()


FUNCTIONS = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh ceil floor"


@pytest.mark.parametrize("name", FUNCTIONS.split())
def test_each_function_has_pyomos_value_and_slope(m, name):
    expression = m.p * getattr(pyo, name)(m.y if name == "acosh" else m.x * m.y)
    value, gradient = value_and_gradient(m, expression)
    assert value == pytest.approx(pyo.value(expression), rel=1e-14)
    m.y.value += 1e-7
    assert gradient[1] == pytest.approx((pyo.value(expression) - value) / 1e-7, rel=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_random_expressions_agree_with_pyomos_own_derivatives(m, seed):
    random = np.random.default_rng(seed)
    parts = [m.x, m.y, m.p, 1.5 * m.x + m.p * m.y + 2]
    operations = [
        lambda a, b: a + b,
        lambda a, b: a - 2 * b,
        lambda a, b: -a * b,
        lambda a, b: a / (1 + b**2),
        lambda a, b: (1 + a**2) ** pyo.sin(b),
        lambda a, b: abs(a - 0.123) * np.float64(0.5) + 2 ** pyo.cos(b),
    ]
    for _ in range(8):
        parts.append(operations[random.integers(6)](parts[-1], parts[random.integers(len(parts))]))
    value, gradient = value_and_gradient(m, parts[-1])
    assert value == pytest.approx(pyo.value(parts[-1]))
    assert gradient == pytest.approx(differentiate(parts[-1], wrt_list=[m.x, m.y, m.p]))


@pytest.mark.parametrize("x", [-1.0, 0.0, 0.3, 1.0, 2.0])
def test_branches(m, x):
    m.x.value = x
    for expression in (
        pyo.Expr_if(m.x <= 0, m.y, m.x**2),
        pyo.Expr_if(m.x < 0, m.y, m.x**2),
        pyo.Expr_if(m.x == 1, m.y, m.p),
        pyo.Expr_if(pyo.inequality(0, m.x, 1, strict=True), m.y, -m.y),
        MaxExpression((m.x, m.y - 1, 0.5)) + MinExpression((m.x, m.y)),
    ):
        assert value_and_gradient(m, expression)[0] == pytest.approx(pyo.value(expression))


def test_deep_and_shared_expressions_take_linear_time(m):
    m.level = pyo.Expression(range(3000))
    m.level[0] = m.x
    for i in range(1, 3000):
        m.level[i] = (m.level[i - 1] + m.level[i - 1]) / 2
    value, gradient = value_and_gradient(m, m.level[2999])
    assert (value, *gradient) == (0.3, 1, 0, 0)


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
    with pytest.raises(sp.InputError, match="y is an integer"):
        Bridge()(m.y + 1)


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


def test_units_are_read_as_numbers():
    pytest.importorskip("pint")
    units = pyo.units
    m = pyo.ConcreteModel()
    m.length = pyo.Var(initialize=1, units=units.m)
    m.target = pyo.Param(initialize=250, units=units.cm, mutable=True)
    error = (m.length - units.convert(m.target, units.m)) / units.m
    m.cost = pyo.Objective(expr=pyo.cosh(error))
    local = sp.linearize(sp.NonlinearPlant(m, disturbances=m.target, measurements=m.length, Wd=1, Wn=1))
    assert (local.nominal[0], local.F[0, 0]) == pytest.approx((2.5, 0.01))
    sp.solve(m, solver="ipopt")
    assert m.length.value == pytest.approx(2.5)


def test_start_up_loads_neither_casadi_nor_dask():
    code = "import sys, sosc_pyomo.cli, sosc_pyomo.casestudies\n"
    code += "print({'casadi', 'distributed'} & set(sys.modules))"
    run = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "set()"
