"""The optimum and its active set, on models that are written as flowsheets are."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog, minimize

import sosc_pyomo as sp
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.optima import Optima
from tests.flowsheets.cases import rescaled
from tests.nonlinear.models import distance, toy


@pytest.mark.parametrize("feed", [*np.arange(11, 50, 4) / 10, 3.23, 3.29, 3.32])
def test_a_duty_that_is_the_small_difference_of_large_flows(feed, caplog):
    m = pyo.ConcreteModel()
    m.d = pyo.Param(initialize=feed, mutable=True)
    m.u, m.work = pyo.Var(initialize=1), pyo.Var(initialize=1.5e-6)
    m.F1, m.F2, m.h1, m.h2 = (pyo.Var(initialize=value) for value in (feed, feed, 7e4, 7e4))
    m.rows = pyo.ConstraintList()
    m.rows.add(m.d**2 * m.u == m.F1**2)
    m.rows.add(pyo.log(m.F2) == pyo.log(m.F1))
    m.rows.add(m.h1 == 7e4 * pyo.sqrt(m.F1))
    m.rows.add(m.h2**2 == 49e8 * m.F2)
    m.rows.add(m.work == m.F2 * m.h2 - m.F1 * m.h1 + 1.5e-6)
    m.cost = pyo.Objective(expr=(m.u - 1 - 0.1 * (m.d - feed)) ** 2)
    plant = sp.NonlinearPlant(m, inputs=[m.u], disturbances=[m.d], measurements=[m.u], Wd=0.1, Wn=0)
    assert sp.linearize(plant).Juu.item() == pytest.approx(2)
    assert sp.validate(plant, ["u"], method="corners").loss == pytest.approx(1e-4)
    assert "only local" not in caplog.text


def streams(count=3):
    """One temperature, bounded on each of some joined streams."""
    plant = toy()
    m = plant.model
    m.T = pyo.Var(range(count), initialize=300, bounds=(298, 900))
    m.arc = pyo.Constraint(range(1, count), rule=lambda m, i: m.T[i] == m.T[i - 1])
    m.cost.expr += 3 * m.T[0]
    return plant


def test_a_limit_on_joined_streams_is_one_limit_with_several_names():
    plant = streams()
    plant.model.celsius = pyo.Constraint(expr=plant.model.T[2] - 273 >= 25)
    point = sp.operating_point(plant)
    assert (point.objective, point.active.to_dict()) == (pytest.approx(894), {"celsius": pytest.approx(3)})
    assert point.limits["also"].map(sorted).item() == ["T[0] >= 298", "T[1] >= 298", "T[2] >= 298"]
    result = sp.validate(plant, ["y3"], method="corners")
    assert (result.loss, result.notes, len(result.violations)) == (pytest.approx(0.26), (), 0)


def test_limits_that_a_disturbance_pulls_apart_are_not_one():
    plant = streams()
    plant.model.moving = pyo.Constraint(expr=plant.model.T[1] >= 298 + plant.model.d)
    with pytest.raises(sp.InputError, match="weakly active"):
        sp.linearize(plant)


def test_a_limit_that_follows_from_two_others_does_no_harm():
    plant = toy()
    m = plant.model
    m.a, m.b = pyo.Var(bounds=(1, None)), pyo.Var(bounds=(2, None))
    m.both = pyo.Constraint(expr=m.a + m.b >= 3)
    m.cost.expr += m.a + 3 * m.b
    point = sp.operating_point(plant)
    assert (point.objective, len(point.active), point.plant.Juu.item()) == pytest.approx((7, 2, 2))


def test_fractions_that_the_equations_set_to_zero_are_never_active():
    plant = toy()
    m = plant.model
    m.x = pyo.Var(range(3), initialize=1e-9, bounds=(0, 1))
    m.absent = pyo.Constraint(range(3), rule=lambda m, i: m.x[i] * pyo.exp(m.u) == (m.x[i - 1] if i else 0))
    assert sp.validate(plant, ["y3"], samples=20).notes == ()


def valleys(start):
    """A shallow valley near u = 1 and a deep one near u = -1, which d = -1 leads to."""
    plant = toy(lambda m: (m.u**2 - 1) ** 2 + (0.3 - 2 * m.d) * m.u, Wn=0.01)
    plant.model.u.value = start
    return plant


@pytest.mark.parametrize("start", np.linspace(-1.6, 1.6, 9))
def test_the_answer_is_never_worse_than_a_feasible_start(start):
    plant = valleys(start)
    plant.model.u.bounds = (-1.7, 50)
    assert sp.operating_point(plant).objective <= pyo.value(plant.model.cost)


def test_a_solved_model_is_polished_without_ipopt(monkeypatch):
    plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    for name, value in sp.operating_point(plant).values.items():
        plant.model.component(name).set_value(value * (1 + 1e-7), skip_validation=True)
    monkeypatch.setattr("casadi.nlpsol", None)
    assert sp.operating_point(plant).objective == pytest.approx(-582.2330795577536, rel=1e-12)


def test_a_scenario_reveals_a_better_nominal_optimum():
    roots = np.sort(np.roots([4, 0, -4, 0.3]))
    study = sp.study(valleys(roots[2]), samples=40)
    assert study.validation.better_optimum["u"] == pytest.approx(roots[0])
    assert f"its objective is {(roots[0] ** 2 - 1) ** 2 + 0.3 * roots[0]:.6g}" in study.warnings[0]
    assert sp.validate(valleys(roots[0]), ["y4"], samples=40).better_optimum is None


def test_tiny_lower_bounds_that_a_trace_falls_below():
    plant = toy()
    m = plant.model
    m.trace = pyo.Var(initialize=1, bounds=(1e-12, None))
    m.slip = pyo.Constraint(expr=m.trace * (2 + pyo.tanh(m.u)) == 1e-13)
    point = sp.operating_point(plant)
    assert (point.values["trace"] * 1e13, "read as zero" in point.notes[0]) == (pytest.approx(0.5), True)
    m.slip.set_value(m.trace * pyo.exp(m.u) == 1e-13)
    assert sp.operating_point(plant.replace(inputs=None)).values["u"] == pytest.approx(np.log(0.1))


def test_a_variable_that_the_equations_determine_is_no_disturbance():
    plant = toy()
    m = plant.model
    m.flow = pyo.Var(initialize=2)
    m.copy = pyo.Var(initialize=2)
    m.rows = pyo.Constraint([0, 1], rule=lambda m, i: m.copy == (m.flow if i else 2 + m.d))
    with pytest.raises(sp.InputError, match="flow is not fixed in the model"):
        sp.linearize(plant.replace(disturbances=[m.d, m.flow]))


@pytest.mark.parametrize("seed", range(12))
def test_scenarios_of_a_qp_with_repeated_limits_agree_with_enumeration(seed):
    random, k = np.random.default_rng(seed), 1 + seed % 3
    root, A, slope = random.normal(size=(k, k)), random.normal(size=(5, k)), random.normal(size=(k, 2))
    W, b = root @ root.T + 0.1 * np.eye(k), random.uniform(0.1, 1, 5)
    m = pyo.ConcreteModel()
    m.d = pyo.Param([0, 1], initialize=1.0, mutable=True)
    m.u, m.room = pyo.Var(range(k)), pyo.Var(range(5), [0, 1], bounds=(0, None))
    u = np.array(list(m.u.values()))
    m.rows = pyo.Constraint(
        range(5), [0, 1], rule=lambda m, i, j: m.room[i, j] == (1 + j) * (b[i] - A[i] @ u)
    )
    m.cost = pyo.Objective(expr=u @ W @ u / 2 + (slope @ list(m.d.values())) @ u)
    plant = sp.NonlinearPlant(m, disturbances=m.d, measurements=m.u, Wd=1, Wn=1)

    def least(d):
        costs = []
        for held in (list(rows) for count in range(k + 1) for rows in combinations(range(5), count)):
            kkt = np.block([[W, A[held].T], [A[held], np.zeros((len(held),) * 2)]])
            x = np.linalg.solve(kkt, np.append(-slope @ d, b[held]))[:k]
            costs += [x @ W @ x / 2 + slope @ d @ x] * bool((A @ x <= b + 1e-9).all())
        return min(costs)

    d = 2 * random.normal(size=(30, 2))
    found = Optima(Nominal(rescaled(plant, seed)[0], "auto")).at(d, None)
    assert [best.cost for best in found] == pytest.approx(list(map(least, d)), rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_scenarios_of_a_nonlinear_chain_agree_with_scipy(seed):
    """Tanks in series, each with its own heat. The last concentration falls to a trace, and has a limit."""
    random = np.random.default_rng(seed)
    prices, limit = random.uniform(0.5, 2, 3), 10 ** random.uniform(-7, -4)
    m = pyo.ConcreteModel()
    m.feed = pyo.Param(initialize=1.0, mutable=True)
    m.T, m.c = (
        pyo.Var(range(3), initialize=4, bounds=(0, 4.5 - np.log(limit) / 20)),
        pyo.Var(range(3), bounds=(0, None)),
    )
    m.rows = pyo.Constraint(
        range(3), rule=lambda m, i: m.c[i] * (1 + pyo.exp(m.T[i])) == (m.c[i - 1] if i else m.feed)
    )
    m.purity = pyo.Constraint(expr=m.c[2] <= limit * 10)
    m.cost = pyo.Objective(expr=sum(price * T**2 for price, T in zip(prices, m.T.values(), strict=True)))
    plant = sp.NonlinearPlant(m, disturbances=[m.feed], measurements=m.T, Wd=1, Wn=1)

    def least(feed):
        purity = {"type": "ineq", "fun": lambda T: np.logaddexp(0, T).sum() + np.log(10 * limit / feed)}
        return minimize(
            lambda T: prices @ T**2, [4] * 3, bounds=[m.T[0].bounds] * 3, constraints=purity, tol=1e-12
        ).fun

    feeds = np.exp(random.uniform(-2, 0.5, (8, 1)))
    found = Optima(Nominal(plant, "auto")).at(feeds, None)
    assert [best.cost for best in found] == pytest.approx(list(map(least, feeds[:, 0])), rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", ["evaporator", "reversible-cstr"])
def test_the_answers_do_not_depend_on_units(case, seed):
    plant = sp.casestudies.load(case, sp.NonlinearPlant)
    other, factors = rescaled(plant, seed)
    ours, theirs = sp.linearize(other), sp.linearize(plant)
    assert max(distance(ours.Juu * np.outer(factors, factors), theirs.Juu), distance(ours.F, theirs.F)) < 1e-8
    H = sp.select(theirs, theirs.nu).H
    losses = [sp.validate(each, H, samples=30).scenarios["loss"] for each in (plant, other)]
    assert list(losses[0]) == pytest.approx(list(losses[1]), rel=1e-5, abs=1e-9, nan_ok=True)


@pytest.mark.parametrize(
    ("case", "d", "cost"),
    [("evaporator", [4.574114, 27.894505, 29.994252], -0.311), ("parallel-cstr", [0.0439], -1.901)],
)
def test_a_plant_that_stands_idle_is_not_taken_for_the_optimum(case, d, cost):
    """Full Newton steps reach zero flows here, where the optimality conditions hold too."""
    plant = sp.casestudies.load(case, sp.NonlinearPlant)
    (best,) = Optima(Nominal(plant, "auto")).at(np.array([d]), None)
    assert best.cost == pytest.approx(cost, abs=2e-3)


def test_options_on_an_ipopt_object_apply(tmp_path):
    solver = pyo.SolverFactory("sosc_ipopt", options={"output_file": str(tmp_path / "ipopt.log")})
    sp.operating_point(toy(), solver=solver)
    assert (tmp_path / "ipopt.log").exists()
    with pytest.raises(sp.SolverError, match="max_itter"):
        sp.operating_point(toy(), solver=pyo.SolverFactory("sosc_ipopt", options={"max_itter": 1}))


@pytest.mark.parametrize("largest", [1, 1e4, 1e7])
@pytest.mark.parametrize("start", [0, 0.5, 1e-12])
def test_a_duty_that_is_off_comes_on_when_it_pays(largest, start):
    m = pyo.ConcreteModel()
    m.price = pyo.Param(initialize=1.1, mutable=True)
    m.duty, m.u = pyo.Var(bounds=(0, largest), initialize=start * largest), pyo.Var(initialize=1)
    m.cost = pyo.Objective(expr=(m.price - 1) * m.duty / largest + (m.u - 1) ** 2)
    plant = sp.NonlinearPlant(m, inputs=[m.u], disturbances=[m.price], measurements=[m.u], Wd=0.5, Wn=0)
    assert sp.validate(plant, ["u"], method="corners").scenarios.loss.max() == pytest.approx(0.4)


@pytest.mark.parametrize("seed", range(20))
def test_the_vertex_of_an_lp_in_mixed_units(seed):
    rng = np.random.default_rng(seed)
    c, G, unit = 2 * rng.normal(size=5), rng.normal(size=(4, 5)), 10.0 ** rng.integers(0, 8, 5)
    m = pyo.ConcreteModel()
    m.d = pyo.Param(initialize=1.0, mutable=True)
    m.x = pyo.Var(range(5), bounds=lambda m, i: (0, 2 * unit[i]), initialize=0)
    m.cost = pyo.Objective(expr=sum(c[i] / unit[i] * m.x[i] for i in m.x))
    m.rows = pyo.Constraint(range(4), rule=lambda m, k: sum(G[k, i] / unit[i] * m.x[i] for i in m.x) <= m.d)
    point = sp.operating_point(sp.NonlinearPlant(m, disturbances=[m.d], measurements=[m.x], Wd=0.1, Wn=1))
    assert point.objective == pytest.approx(linprog(c, G, np.ones(4), bounds=(0, 2)).fun, abs=1e-9)


@pytest.mark.parametrize("has_inputs", [False, True])
def test_a_bypass_that_closes_is_kept_ajar(has_inputs):
    m = pyo.ConcreteModel()
    m.d = pyo.Param(initialize=1.0, mutable=True)
    m.share, m.flow = pyo.Var(initialize=0.2, bounds=(0, 1)), pyo.Var(initialize=0.2, bounds=(0, None))
    m.u, m.T = pyo.Var(initialize=1), pyo.Var(initialize=300)
    m.split = pyo.Constraint(expr=m.flow == m.share * m.d)
    m.heat = pyo.Constraint(expr=m.flow * m.T == m.share * m.d * 300)
    m.cost = pyo.Objective(expr=m.flow * m.T / 300 + (m.u - m.d) ** 2)
    inputs = [m.u] if has_inputs else None
    plant = sp.NonlinearPlant(m, inputs=inputs, disturbances=[m.d], measurements=[m.u], Wd=0.1, Wn=1)
    assert "empties a stream" in sp.operating_point(plant).notes[0]
    local = sp.linearize(plant)
    assert (local.Juu.item(), local.Jud.item()) == pytest.approx((2, -2))


def test_no_optimum_is_found_where_the_equations_are_singular():
    """At q = 0 nothing determines cC. The best cB is k1 / (sqrt(k1) + sqrt(k2))^2, at q = sqrt(k1 k2)."""
    k = 10 ** np.random.default_rng(0).uniform(-2.5, 1.5, (300, 2))
    optima = Optima(Nominal(sp.casestudies.load("series-cstr", sp.NonlinearPlant), "auto")).at(k, None)
    assert [-best.cost for best in optima] == pytest.approx(k[:, 0] / np.sqrt(k).sum(axis=1) ** 2, rel=1e-7)
