"""Sensor network design, by every formulation on every solver that takes it."""

import json
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies.ammonia import TABLE_3_1
from sosc_pyomo.casestudies.evaporator.network import BUDGETS, RETROFITS
from sosc_pyomo.formulations import sensors
from sosc_pyomo.solvers import Solver
from sosc_pyomo.solvers.choice import resolve
from tests.sensors.oracle import enumerate_networks, random_network, value
from tests.support import outside, solvers

SLOW = pytest.mark.slow


def routes(formulation, *names, marks=()):
    return [
        pytest.param(
            {"formulation": formulation, "solver": name},
            marks=[*solver.marks, *marks],
            id=f"{formulation}-{name}",
        )
        for name, solver in zip(names, solvers(*names), strict=True)
    ]


SEARCH = [pytest.param({}, id="auto")]
ROUTES = [
    *SEARCH,
    *routes("cone", "scip", "gurobi", "mosek"),
    *routes("lmi", "clarabel", "gurobi", "scip", "mosek"),
]
QUICK = [*SEARCH, *routes("cone", "gurobi"), *routes("lmi", "clarabel")]
QUICK += [
    *routes("cone", "scip", "mosek", marks=[SLOW]),
    *routes("lmi", "gurobi", "scip", "highs", marks=[SLOW]),
]
GOALS = [
    {},
    {"objective": "error"},
    {"failures": 1},
    {"failures": 1, "worst_case": True},
    {"failures": 2},
    {"failures": 2, "worst_case": True, "objective": "error"},
]


@pytest.fixture(scope="module")
def network():
    return sp.casestudies.load("evaporator", sp.SensorNetwork)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("table", "budget"),
    [
        pytest.param(
            table, budget, marks=[] if (table, budget) in (("4.1", 550), ("4.2", 650), ("4.3", 750)) else SLOW
        )
        for table, (_, rows) in BUDGETS.items()
        for budget in rows
    ],
)
def test_the_evaporator_by_budget(network, table, budget, route):
    goal, rows = BUDGETS[table]
    result = sp.design_sensors(network, budget=budget, **goal, **route)
    assert (result.status, set(result.selected)) == ("optimal", set(rows[budget][0].split()))
    assert result.loss == pytest.approx(float(rows[budget][1]), abs=0.01)


@pytest.mark.parametrize("route", QUICK)
def test_retrofits_of_the_evaporator(network, route):
    for names, (loss, _, new_loss) in RETROFITS.items():
        before, after = (sp.design_sensors(network, n, installed=names.split(), **route) for n in (5, 6))
        assert before.loss == pytest.approx(float(loss), rel=5e-4)
        assert (after.status, after.loss) == ("optimal", pytest.approx(float(new_loss), abs=0.01))
        assert (before.cost, after.cost) == (0, 100)


@pytest.mark.parametrize("route", ROUTES)
def test_ammonia_stays_observable(route):
    network = sp.casestudies.load("ammonia")
    assert sp.design_sensors(network, 3, **route).loss == pytest.approx(3)
    assert sp.design_sensors(network, 3, objective="error", **route).error == pytest.approx(11)
    both = sp.design_sensors(network, 3, objective="lexicographic", **route)
    assert (both.status, both.loss, both.error) == ("optimal", pytest.approx(3), pytest.approx(12))


@SLOW
@pytest.mark.parametrize("route", ROUTES)
def test_every_row_of_table_3_1(route):
    network = sp.casestudies.load("ammonia")
    for streams, loss, error in TABLE_3_1:
        result = sp.design_sensors(network, 3, required=[f"F{digit}" for digit in streams], **route)
        assert (result.loss, result.error) == pytest.approx((float(loss), float(error)))


def assert_matches_enumeration(seed, goal, route):
    network = random_network(seed, units=5 if goal.get("failures") == 2 else 4, streams=9)
    if goal.get("failures") == 2:
        # Two failures can be survived only where every variable can be found in three ways.
        random = np.random.default_rng(seed)
        network = random_network(seed, streams=8, A=random.standard_normal((5, 8)).round())
    limit = (
        {"n": network.degrees_of_freedom + goal.get("failures", 0) + seed % 2} if seed % 3 else {"budget": 20}
    )
    expected = enumerate_networks(network, **limit, **goal)
    if not expected:
        with pytest.raises(sp.InfeasibleError):
            sp.design_sensors(network, **limit, **goal, **route)
        return
    result = sp.design_sensors(network, **limit, **goal, **route)
    assert (result.status, getattr(result, result.criterion)) == (
        "optimal",
        pytest.approx(expected[0][0], rel=1e-6),
    )
    assert value(network, network.positions(result.selected), **goal) == pytest.approx(
        expected[0][0], rel=1e-6
    )
    assert result.bound <= expected[0][0] * (1 + 1e-7)


@pytest.mark.parametrize("goal", GOALS, ids=str)
@pytest.mark.parametrize("seed", range(12))
def test_the_search_against_enumeration(seed, goal):
    assert_matches_enumeration(seed, goal, {})


@pytest.mark.parametrize("route", QUICK[1:])
@pytest.mark.parametrize("goal", GOALS, ids=str)
@pytest.mark.parametrize("seed", [2, pytest.param(1, marks=SLOW), pytest.param(3, marks=SLOW)])
def test_the_other_models_against_enumeration(seed, goal, route):
    if route["solver"] == "gurobi" and route["formulation"] == "cone" and len(goal) == 3:
        pytest.skip("The scenarios can outgrow a size-limited licence")
    assert_matches_enumeration(seed, goal, route)


@pytest.mark.parametrize("route", QUICK)
@pytest.mark.parametrize("seed", [0, 2, 4, 6])
def test_lexicographic_designs(seed, route):
    network = random_network(seed, units=4, streams=8, W=np.eye(8)[seed])
    networks = enumerate_networks(network, 4)
    tied = [
        value(network, rows, "error") for loss, _, rows in networks if loss <= networks[0][0] * (1 + 1e-9)
    ]
    result = sp.design_sensors(network, 4, objective="lexicographic", **route)
    assert max(tied) > 1.01 * min(tied)
    assert (result.status, result.loss, result.error) == (
        "optimal",
        pytest.approx(networks[0][0]),
        pytest.approx(min(tied)),
    )


@pytest.mark.parametrize("route", QUICK)
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_do_not_matter(network, factor, route):
    units = np.where(np.arange(16) % 3, 1.0, factor)
    changed = sp.SensorNetwork(
        A=network.A / units,
        sigma=network.sigma * units,
        W=factor * network.W / np.outer(units, units),
        cost=factor * network.cost,
        variables=network.variables,
    )
    result = sp.design_sensors(changed, budget=550 * factor, **route)
    assert (result.status, set(result.selected)) == ("optimal", {"F2", "F3", "F100", "F200", "T201"})
    assert result.loss == pytest.approx(10.284 * factor, rel=1e-4)


def test_steam_metering():
    data = json.loads(outside("steam_metering.json").read_text())
    network = sp.SensorNetwork(**{name: data[name] for name in ("A", "sigma", "R", "variables")})
    goals = [{}, {"objective": "error"}, {}, {"failures": 1}, {"failures": 1, "worst_case": True}]
    for reference, goal in zip(data["reference"], goals, strict=True):
        result = sp.design_sensors(network, reference["k"], **goal)
        assert (result.status, getattr(result, result.criterion)) == (
            "optimal",
            pytest.approx(reference["value"], abs=1e-4),
        )


@pytest.mark.parametrize("goal", [{}, {"failures": 1, "worst_case": True}], ids=str)
def test_the_curve_is_the_pareto_front(goal):
    network, front = random_network(3), []
    for loss, cost, _ in sorted(enumerate_networks(network, **goal), key=lambda entry: entry[1::-1]):
        if not front or loss < front[-1][1] * (1 - 1e-9):
            front.append((cost, loss))
    curve = sp.sweep_sensors(network, **goal)
    assert curve.status == "optimal"
    assert list(curve.table["loss"].items()) == [(cost, pytest.approx(loss)) for cost, loss in front]
    assert sp.sweep_sensors(network, budgets=[1, front[1][0]], **goal).table.index.tolist() == [front[1][0]]
    assert curve.plot().axes[0].lines[0].get_xdata().tolist() == [cost for cost, _ in front]


def test_a_curve_without_bounds_claims_no_gap():
    class WithoutBound(Solver):
        name, accepts = "without_bound", frozenset({"INFORMATION"})

        def solve(self, problem, options):
            return replace(resolve("sosc_bnb").solve(problem, options), bound=None)

    curve = sp.sweep_sensors(random_network(3), budgets=[20], solver=WithoutBound())
    assert (curve.status, curve.gap) == ("feasible", None)


def test_the_failure_that_hurts_most(network):
    result = sp.design_sensors(network, budget=750, failures=1)
    rows = network.positions(result.selected)
    after = {
        name: value(network, [other for other in rows if other != row])
        for name, row in zip(result.selected, rows, strict=True)
    }
    assert result.after_failure.to_dict() == pytest.approx(after)
    assert result.worst_failure == (max(after, key=after.get),)
    assert f"Worst failure: {result.worst_failure[0]}, which takes the loss to" in str(result)
    assert "unobservable" in str(sp.design_sensors(network, 5))
    assert json.dumps(sp.design_sensors(network, 5).to_dict(), allow_nan=False)
    assert max(bar.get_width() for bar in result.plot().axes[0].patches) == pytest.approx(max(after.values()))


@pytest.mark.parametrize("route", QUICK)
def test_too_small_a_budget_says_what_would_do(network, route):
    with pytest.raises(sp.InfeasibleError, match="cheapest feasible network .* costs 500"):
        sp.design_sensors(network, budget=450, **route)
    with pytest.raises(sp.InfeasibleError, match="cheapest feasible network .* costs 650"):
        sp.design_sensors(network, budget=600, failures=1, **route)


def test_impossible_requests_are_named():
    network = sp.casestudies.load("ammonia")
    with pytest.raises(
        sp.InfeasibleError,
        match="No budget would do.* F1, F7, F8 cannot be seen",
    ):
        sp.design_sensors(network, budget=100, excluded=["F1", "F6", "F7", "F8"])
    with pytest.raises(
        sp.InfeasibleError, match="No budget would do.* cannot be seen once F\\d, F\\d, F\\d fails"
    ):
        sp.design_sensors(network, budget=100, failures=3)
    with pytest.raises(sp.InfeasibleError, match="need at least 4 sensors"):
        sp.design_sensors(network, 3, failures=1)
    with pytest.raises(sp.InfeasibleError, match="observable"):
        sp.design_sensors(network, 3, required=["F2", "F3"])
    with pytest.raises(sp.InputError, match="no economic weight"):
        sp.design_sensors(sp.SensorNetwork(A=network.A, sigma=1), 3)


@pytest.mark.parametrize(
    ("formulation", "solver"), [("information", "auto"), ("cone", "scip"), ("lmi", "auto")]
)
def test_a_block_takes_the_users_constraints(formulation, solver):
    network = random_network(1)
    networks = enumerate_networks(network, 5)
    barred = [network.variables[row] for row in networks[0][2][:3]]
    m = pyo.ConcreteModel()
    m.net = getattr(sensors, formulation)(network, 5)
    m.one_of = pyo.Constraint(expr=sum(m.net.use[name] for name in barred) <= 1)
    m.objective = pyo.Objective(expr=m.net.loss)
    sp.solve(m, solver=solver)
    expected = next(loss for loss, _, rows in networks if len(set(rows) & set(networks[0][2][:3])) <= 1)
    assert (m.net.result().status, m.net.result().loss) == ("optimal", pytest.approx(expected))


@pytest.mark.parametrize(("failures", "n"), [(0, 70), (1, 88)])
def test_a_large_network_out_of_time(failures, n):
    network = random_network(1, units=35, streams=100)
    result = sp.design_sensors(network, n, failures=failures, time_limit=0.3)
    assert result.loss == pytest.approx(value(network, network.positions(result.selected), failures=failures))
    assert value(network, range(100)) <= result.bound * (1 + 1e-9)
    assert result.bound <= result.loss


@pytest.mark.slow
def test_a_thousand_streams_have_an_observable_answer_at_once():
    random, A = np.random.default_rng(1), np.zeros((401, 1000))
    for stream in range(1000):
        ends = [stream, stream + 1] if stream < 400 else random.choice(401, 2, replace=False)
        A[ends, stream] = 1, -1
    network = sp.SensorNetwork(A=A[:400], sigma=random.uniform(0.5, 2, 1000), R=random.normal(size=(1000, 2)))
    result = sp.design_sensors(network, 700, time_limit=0)
    unmeasured = [name not in result.selected for name in network.variables]
    assert (len(result.selected), np.linalg.matrix_rank(A[:400, unmeasured])) == (700, 300)
