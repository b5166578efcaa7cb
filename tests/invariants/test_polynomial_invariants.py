import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy
from pyomo.dae import ContinuousSet, DerivativeVar

import sosc_pyomo as sp
from sosc_pyomo.analysis.invariants.deadline import within
from sosc_pyomo.casestudies import parallel_cstr, series_cstr
from tests.invariants import plants
from tests.support import solvers, sosc, sosc_json

RESULTANTS = ["resultants", "sparse_resultant"]


@pytest.fixture(scope="module")
def parallel():
    return sp.invariants(parallel_cstr.plant())


def proportional(one, other):
    return sympy.cancel(one / other).is_number


def loss_when_held(plant, invariants, disturbances):
    """Move the disturbances with the invariants held and no objective, and then optimize."""
    m = plant.model
    for parameter, value in zip(plant.disturbances.values(), disturbances, strict=True):
        parameter.set_value(value)
    m.held = pyo.Constraint(range(len(invariants)), rule=lambda _, k: invariants[k].pyomo == 0)
    m.cost.deactivate()
    m.nothing = pyo.Objective(expr=0)
    sp.solve(m, solver="ipopt")
    held = pyo.value(m.cost)
    m.del_component(m.held)
    m.del_component(m.nothing)
    m.cost.activate()
    return held - sp.solve(m, solver="ipopt").objective


@pytest.mark.parametrize(("seed", "inputs"), [(0, 1), (1, 1), (2, 1), (3, 2), (4, 2)])
@pytest.mark.parametrize("method", RESULTANTS)
def test_holding_the_invariants_of_a_new_plant_gives_no_loss(seed, inputs, method):
    plant = plants.bilinear(seed, inputs)
    result = sp.invariants(plant, method=method, samples=6)
    assert list(result.regions) == ["unconstrained"]
    assert len(result.invariants) == inputs
    sp.solve(plant.model, solver="ipopt")
    for d in [(1.5, 1), (1.5, 0.5), (0.93, 0.5), (0.5, 0.5), (0.5, 1.21), (0.5, 1.5), (1.1, 1.5), (1.5, 1.5)]:
        assert loss_when_held(plant, result.invariants, d) == pytest.approx(0, abs=1e-9)


def test_the_regions_of_the_parallel_reactor(parallel):
    assert list(parallel.regions) == ["flow", "flow & heat", "heat"]
    assert [b.disturbances["k1"] for b in parallel.boundaries] == pytest.approx([0.6895, 0.8254], abs=5e-5)
    assert [len(region.invariants) for region in parallel.regions.values()] == [1, 0, 1]
    assert all(region.false_zeros.empty for region in parallel.regions.values())


def test_a_region_between_two_samples_is_found():
    result = sp.invariants(parallel_cstr.plant(), samples=2)
    assert list(result.regions) == ["flow", "flow & heat", "heat"]
    assert len(result.boundaries) == 2


def test_the_sparse_resultant_gives_the_same_invariants(parallel):
    sparse = sp.invariants(parallel_cstr.plant(), method="sparse_resultant", samples=5)
    for name in ("flow", "heat"):
        assert (
            sparse.regions[name].invariants[0].expression == parallel.regions[name].invariants[0].expression
        )


def test_the_reactor_switches_and_settles_on_the_optima(parallel):
    def k1(hour):
        return np.interp(hour, [1000, 3000, 4000, 6000, 7000, 11000], [0.5, 0.75, 0.75, 1.2, 1.2, 0.5])

    run = parallel_cstr.simulate(parallel, k1, hours=12000)
    switches = run[run["region"] != run["region"].shift()].iloc[1:]
    assert list(switches["region"]) == ["flow & heat", "heat", "flow & heat", "flow"]
    assert list(switches["k1"]) == pytest.approx([0.6895, 0.8254, 0.8254, 0.6895], abs=0.035)
    optima = [[8.17065, 13.82935, 11.16139], [7.71020, 13.40031, 11.98954], [8.36359, 13.63641, 9.87047]]
    assert run.loc[[4000, 7000, 12000], ["FA", "FB", "objective"]].to_numpy() == pytest.approx(
        np.array(optima), abs=1e-4
    )


def test_the_three_forms_agree_and_the_model_is_untouched():
    plant = series_cstr.plant()
    (c,) = sp.invariants(plant, samples=4).invariants
    m = plant.model
    assert [m.q.value, m.cA.value, m.k1.value] == [0.5, 0.5, 1.0]
    m.cAF.set_value(1.3)
    values = {"cA": 0.5, "cC": 0.5, "cAF": 1.3, "cCF": 0.05}
    assert pyo.value(c.pyomo) == pytest.approx(c(values)) == float(c.expression.subs(values)) / c.scale
    assert c({"cA": np.array([0.5, 0.6]), "cC": 0.5}).shape == (2,)
    with pytest.raises(sp.InputError, match="needs a value for cC"):
        c({"cA": 1})


@pytest.mark.parametrize("method", ["determinant", *RESULTANTS])
def test_example_3_of_the_determinant_method(method):
    plant = plants.scalar(
        lambda u, d: (u - d) ** 2, lambda u, d: {"y1": 0.9 * u + 0.1 * d, "y2": 0.5 * u - d}
    )
    (c,) = sp.invariants(plant, method=method, samples=3).invariants
    assert proportional(c.expression, sympy.sympify("y1 + 2*y2"))
    assert c({"y1": 0.9 * 1.25 + 0.1, "y2": 0.5 * 1.25 - 1}) == pytest.approx(0.25)


@pytest.mark.parametrize("method", ["determinant", "resultants"])
@pytest.mark.parametrize("ny", [5, 7])
def test_a_linear_quadratic_plant_gives_the_null_space_method(method, ny):
    local = plants.random_plant(0, ny=ny, Wn=0)
    result = sp.invariants(plants.quadratic(local), method=method, samples=4)
    H = [
        [c(dict(zip(local.measurements, row, strict=True))) for row in np.eye(ny)] for c in result.invariants
    ]
    assert sp.loss(local, np.array(H)) < 1e-18


def test_a_false_zero_is_reported_unless_a_bound_excludes_it():
    def plant(bounds):
        return plants.scalar(lambda u, d: (u - d) ** 2, lambda u, d: {"u": u, "y": d**2}, bounds)

    result = sp.invariants(plant((None, None)), samples=3)
    zeros = result.regions["unconstrained"].false_zeros
    assert proportional(result.invariants[0].expression, sympy.sympify("u**2 - y"))
    assert len(zeros) == 3
    assert list(zeros["u"]) == pytest.approx(list(-zeros["d"]))
    assert list(zeros["loss"]) == pytest.approx(list(4 * zeros["d"] ** 2))
    assert "3 false zero(s)" in str(result)
    assert sp.invariants(plant((0, None)), samples=3).regions["unconstrained"].false_zeros.empty


def test_a_gain_that_changes_its_sign_has_a_note():
    plant = plants.scalar(lambda u, d: (u - d) ** 2, lambda u, d: {"u": u, "y": d**2})
    assert "changes its sign" in sp.invariants(plant, ranges={"d": (-1, 2.2)}, samples=5).notes[0]


def test_switching_at_a_bound_with_two_inputs():
    m = pyo.ConcreteModel()
    m.u, m.v = pyo.Var(initialize=0.0, bounds=(None, 1.2)), pyo.Var(initialize=0.0)
    m.d = pyo.Param(initialize=1.0, mutable=True)
    m.cost = pyo.Objective(expr=(m.u - m.d) ** 2 + (m.v - m.u * m.d) ** 2)
    plant = sp.NonlinearPlant(m, disturbances=[m.d], measurements=[m.u, m.v, m.d], Wd=0.5, Wn=0)
    result = sp.invariants(plant, samples=5)
    assert {name: len(region.invariants) for name, region in result.regions.items()} == {
        "unconstrained": 2,
        "u <= 1.2": 1,
    }
    switching = sp.Switching.from_invariants(result)
    path = [(1.0, 1.0), (1.2, 1.3), (1.2, 1.25), (1.2, 1.15)]
    regions = [
        switching.step(t, {"u": u, "v": u * d, "d": d, "u <= 1.2": u - 1.2}) for t, (u, d) in enumerate(path)
    ]
    assert regions == ["unconstrained", "u <= 1.2", "u <= 1.2", "unconstrained"]


@pytest.mark.parametrize("solver", solvers("scip", "ipopt", "clarabel", "gurobi"))
def test_any_solver_finds_the_optima(solver):
    plant = plants.scalar(lambda u, d: (u - d) ** 2, lambda u, d: {"u": u, "y": u + 2 * d}, (-5, 5))
    result = sp.invariants(plant, solver=solver, samples=3)
    assert (result.solver, str(result.invariants[0])) == (solver, "3*u - y")


def test_unknowns_that_occur_only_together_need_one_equation():
    plant = series_cstr.plant()
    m = plant.model
    (c,) = sp.invariants(plant.replace(disturbances=[m.k1, m.k2, m.V], Wd=0.1), samples=4).invariants
    assert proportional(c.expression, sympy.sympify("cAF*cA + cAF*cCF - cAF*cC - cA**2"))


@pytest.mark.parametrize(
    ("term", "shown"),
    [
        (pyo.exp, "exp(u)"),
        (pyo.sqrt, "sqrt(u)"),
        (abs, "abs(u)"),
        (lambda u: u**1.5, "u**(3/2)"),
        (lambda u: 2**u, "2**u"),
    ],
)
def test_a_term_that_is_not_polynomial_is_named(term, shown):
    with pytest.raises(sp.InputError, match="The objective has the term") as error:
        sp.invariants(plants.scalar(lambda u, d: (u - d) ** 2 + term(u), lambda u, d: {"u": u, "d": d}))
    assert f"{shown}, which is not polynomial" in str(error.value)


def test_functions_of_parameters_and_inactive_limits_may_be_anything():
    plant = plants.scalar(lambda u, d: 0 * u, lambda u, d: {"u": u, "d": d})
    m = plant.model
    m.p = pyo.Param(initialize=4.0, mutable=True)
    m.cost.expr = m.u**2 - pyo.sqrt(m.p) * m.p**0.5 * m.u * m.d
    m.far = pyo.Constraint(expr=pyo.exp(m.u) <= 1e3)
    assert str(sp.invariants(plant, samples=3).invariants[0]) == "-2*d + u"


def test_too_few_equations_say_what_to_measure():
    with pytest.raises(sp.InputError, match="too few equations.*Measure one of these as well: cB, cC, k2"):
        sp.invariants(series_cstr.plant(), measurements=["q", "cA"], samples=2)
    with pytest.raises(sp.InputError, match="all of these as well would do: cA, cB"):
        sp.invariants(series_cstr.plant(), measurements=["q"], samples=2)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"time_limit": 0}, sp.SolverError, "did not end within 0 s"),
        ({"method": "determinant"}, sp.InputError, "linear in what is not measured"),
        ({"ranges": {"k3": (0, 1)}}, sp.InputError, "unknown disturbance 'k3'"),
        ({"ranges": {"k1": (2, 1)}}, sp.InputError, r"must be finite \(low, high\) with low <= high"),
    ],
)
def test_bad_requests_are_named(keywords, error, message):
    with pytest.raises(error, match=message):
        sp.invariants(series_cstr.plant(), samples=2, **keywords)


def test_the_time_limit_stops_endless_work_in_any_thread():
    def endless():
        while True:
            sympy.prime(1000)

    with ThreadPoolExecutor(1) as pool, pytest.raises(TimeoutError):
        pool.submit(within, 0.05, endless).result()
    assert within(30, threading.get_ident) == threading.get_ident()


def test_the_command(tmp_path):
    result = sosc_json("invariants", "parallel-cstr", "--range", "k1=0.85:1.2", "--samples", 3)
    assert list(result["regions"]) == ["heat"]
    assert result["regions"]["heat"]["invariants"][0]["measurements"] == ["FA", "cB"]
    (tmp_path / "model.py").write_text("from sosc_pyomo.casestudies.series_cstr import plant")
    assert "no false zero" in sosc("invariants", f"{tmp_path / 'model.py'}:plant", "--samples", 3).stdout
    assert "On a singular arc" in sosc("invariants", "fed-batch", "--singular-arc").stdout
    for arguments, message in (
        (["reversible-cstr"], "not polynomial"),
        (["plant.csv"], "needs the model's equations"),
        (["series-cstr", "--range", "k1"], "NAME=LOW:HIGH"),
    ):
        failed = sosc("invariants", *arguments)
        assert (failed.exit_code, message in failed.stderr) == (2, True)


def test_a_dynamic_model_with_indexed_parameters_and_a_fixed_variable():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.p = pyo.Param(["a", "start"], initialize={"a": 2.0, "start": 0.3}, mutable=True)
    m.u, m.x, m.d = pyo.Var(m.t, initialize=1.0), pyo.Var(m.t, initialize=1.0), pyo.Var(initialize=1.0)
    m.price = pyo.Var(initialize=0.1)
    m.price.fix()
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.flow = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.d * m.u[t] - m.p["a"] * m.x[t])
    m.start = pyo.Constraint(expr=m.x[0] == m.p["start"])
    m.profit = pyo.Objective(expr=m.x[1] - m.price * m.u[1] ** 2 / 3, sense=pyo.maximize)
    plant = sp.NonlinearPlant(
        m, inputs={"feed": m.u}, disturbances=[m.d], measurements={"FI": m.u, "d": m.x}, Wd=0.2, Wn=0
    )
    result = sp.invariants(plant, samples=3)
    (c,) = result.invariants
    assert (str(c), c.parameters, c.input) == ("FI**2 - 15*d", {}, "feed")
    assert list(result.regions["unconstrained"].optima["feed"]) == pytest.approx([6, 7.5, 9])


def test_a_plant_without_disturbances_holds_its_input():
    plant = plants.scalar(lambda u, d: (u - 3 * d) ** 2, lambda u, d: {"u": u}).replace(disturbances=[])
    result = sp.invariants(plant)
    assert (str(result.invariants[0]), result.invariants[0].parameters) == ("-3*d + u", {"d": 1.0})
    assert "Region: unconstrained\n" in str(result)


def test_disturbances_without_an_optimum_have_a_note():
    plant = plants.scalar(lambda u, d: d * u**2 - u, lambda u, d: {"u": u, "d": d})
    result = sp.invariants(plant, ranges={"d": (-0.5, 2.5)}, samples=4)
    assert result.notes == ("No optimum was found at 1 of the samples, such as d = -0.5.",)
