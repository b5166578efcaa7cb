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
from tests.support import ROOT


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


def test_an_integer_variable_is_refused(m):
    m.y.domain = pyo.Integers
    with pytest.raises(sp.InputError, match="y is an integer"):
        Bridge()(m.y + 1)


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
