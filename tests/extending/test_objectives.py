"""Selection and sensor blocks, in every form and with every objective, against enumeration."""

import pickle
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import sosc_pyomo as sp
from sosc_pyomo.formulations import selection, sensors
from tests.extending.forms import FORMS, assigned, in_any_units, seeds
from tests.selection.oracle import enumerate_subsets, random_plant
from tests.sensors.oracle import enumerate_networks, random_network
from tests.support import solvers

KINDS = ["big_m", "perspective", "cone", "cone with a failure"]
OBJECTIVES = ["loss", "loss and price", "fewest", "cheapest", "two blocks"]


def problem(kind, seed):
    """What builds the block for n, and the loss and price of every subset."""
    if kind.startswith("cone"):
        network, goal = (
            random_network(seed, streams=7),
            {"failures": 1, "worst_case": True} if " " in kind else {},
        )
        table = enumerate_networks(network, **goal)
        table = {tuple(network.variables[k] for k in rows): (loss, price) for loss, price, rows in table}
        return partial(sensors.cone, network, **goal), table
    plant = in_any_units(seed, ny=7)
    price = dict(zip(plant.measurements, plant.cost, strict=True))
    table = {names: (loss, sum(map(price.get, names))) for loss, names in enumerate_subsets(plant, None)}
    return partial(getattr(selection, kind), plant), table


def check(kind, objective, form, solver, seed):
    build, table = problem(kind, seed)
    losses = sorted(loss for loss, _ in table.values())
    typical, limit = losses[len(losses) // 2], 1.001 * losses[len(losses) // 3]
    m, b = form(build)
    if objective == "loss":
        # The greedy subset, which M starts from, is ruled out.
        size = min(map(len, table)) + 1
        best = min((names for names in table if len(names) == size), key=table.get)
        m.size = pyo.Constraint(expr=sum(b.use.values()) == size)
        m.other = pyo.Constraint(expr=sum(b.use[name] for name in best) <= size - 1)
        goal, values = b.loss, {s: loss for s, (loss, _) in table.items() if len(s) == size and s != best}
    elif objective == "loss and price":
        goal = b.loss + typical / 10 * b.cost
        values = {s: loss + typical / 10 * price for s, (loss, price) in table.items()}
    elif objective == "two blocks":
        other, second = problem(kind, seed + 100)
        m.second = other()
        m.same = pyo.Constraint(list(b.use), rule=lambda m, name: m.second.use[name] == b.use[name])
        size = max(min(map(len, table)), min(map(len, second))) + 1
        m.size = pyo.Constraint(expr=sum(b.use.values()) <= size)
        weight = 2 * typical / np.median([loss for loss, _ in second.values()])
        goal = b.loss + weight * m.second.loss
        values = {s: table[s][0] + weight * second[s][0] for s in set(table) & set(second) if len(s) <= size}
    else:
        m.enough = pyo.Constraint(expr=b.loss <= limit)
        goal = sum(b.use.values()) if objective == "fewest" else b.cost
        values = {
            s: len(s) if objective == "fewest" else p for s, (loss, p) in table.items() if loss <= limit
        }
    m.objective = pyo.Objective(expr=goal)
    if not values:
        with pytest.raises(sp.InfeasibleError):
            sp.solve(m, solver=solver)
        return
    solved, result = sp.solve(m, solver=solver), b.result()
    assert values[result.selected] == pytest.approx(min(values.values()), rel=2e-6)
    assert solved.objective == pytest.approx(min(values.values()), rel=2e-5)
    assert result.loss == pytest.approx(table[result.selected][0], rel=1e-7)
    assert (solved.status, result.status) == ("optimal", "optimal")


@pytest.mark.parametrize("seed", seeds(1, 4))
@pytest.mark.parametrize("solver", solvers("scip", "gurobi"))
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("kind", KINDS[:3])
def test_every_objective_is_proved(kind, objective, solver, seed):
    check(kind, objective, assigned, solver, seed)


@pytest.mark.parametrize("solver", solvers("scip", "gurobi"))
@pytest.mark.parametrize("form", FORMS[1:])
@pytest.mark.parametrize(
    ("kind", "objective"),
    [
        pytest.param(kind, objective, marks=[pytest.mark.slow] * (k != j))
        for k, kind in enumerate(KINDS)
        for j, objective in enumerate(OBJECTIVES)
    ],
)
def test_every_form_keeps_the_checks(kind, objective, form, solver):
    if (kind, objective, solver) == ("cone with a failure", "two blocks", "gurobi"):
        pytest.skip("The scenarios outgrow a size-limited licence")
    check(kind, objective, form, solver, seed=10 + FORMS.index(form))


@pytest.mark.parametrize("solver", solvers("scip", "gurobi"))
@pytest.mark.parametrize("kind", KINDS)
def test_a_relaxation_is_a_lower_bound_and_no_subset(kind, solver):
    build, table = problem(kind, 3)
    m, b = assigned(partial(build, n := min(map(len, table))))
    m.objective = pyo.Objective(expr=b.loss)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    assert 0 < sp.solve(m, solver=solver).objective <= min(table[s][0] for s in table if len(s) == n)
    with pytest.raises(sp.SolverError, match="fractional"):
        b.result()


@pytest.mark.parametrize("kind", KINDS)
def test_a_solved_model_keeps_its_proof_through_pickle(kind):
    build, table = problem(kind, 2)
    m, b = assigned(partial(build, min(map(len, table)) + 1))
    m.objective = pyo.Objective(expr=b.loss)
    sp.solve(m, solver="scip")
    copy = pickle.loads(pickle.dumps(m))
    assert (copy.cv.result().status, copy.cv.result().loss) == ("optimal", b.result().loss)
    next(iter(b.use.values())).value += 0.0
    assert pickle.loads(pickle.dumps(m)).cv.result().status == "feasible"


@pytest.mark.parametrize("kind", KINDS)
def test_a_block_in_a_disjunct_is_refused_by_name(kind):
    build, m = problem(kind, 0)[0], pyo.ConcreteModel()
    m.buy = Disjunct()
    with pytest.raises(sp.InputError, match="disjunct buy"):
        m.buy.cv = build()
    with pytest.raises(sp.InputError, match=r"disjunct options\[1\]"):
        m.options = Disjunct([1], rule=lambda d, i: build())
    m = pyo.ConcreteModel()
    m.buy, m.lease, inner = Disjunct(), Disjunct(), pyo.Block(concrete=True)
    inner.cv = build()
    m.buy.inner = inner
    with pytest.raises(sp.InputError, match="disjunct buy"):
        sp.solve(m)


@pytest.mark.parametrize("solver", solvers("scip", "gurobi"))
@pytest.mark.parametrize("kind", KINDS[:3])
def test_disjuncts_can_constrain_a_block(kind, solver):
    build, table = problem(kind, 5)
    m, b = assigned(partial(build, n := min(map(len, table))))
    best = min((s for s in table if len(s) == n), key=table.get)
    m.either = Disjunction(expr=[[b.use[best[0]] == 0], [b.use[best[1]] == 0]])
    m.objective = pyo.Objective(expr=b.loss)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert sp.solve(m, solver=solver).status == "optimal"
    expected = min(table[s][0] for s in table if len(s) == n and not {*best[:2]} <= {*s})
    assert (b.result().status, b.result().loss) == ("optimal", pytest.approx(expected))


def weak_sensors_are_cheap():
    """Only a far larger M than the greedy subset's lets the cheap measurements be used."""
    plant = random_plant(4)
    weak = np.arange(8) >= 4
    return plant.replace(
        Gy=plant.Gy * np.where(weak, 1e-2, 1)[:, None], F=plant.F, cost=np.where(weak, 1, 50)
    )


@pytest.mark.parametrize("solver", solvers("scip", "gurobi"))
@pytest.mark.parametrize("formulation", [selection.big_m, selection.perspective])
def test_an_objective_without_the_loss_is_not_cut_off_by_M(formulation, solver):
    m, b = assigned(partial(formulation, weak_sensors_are_cheap()))
    m.objective = pyo.Objective(expr=b.cost)
    solved = sp.solve(m, solver=solver)
    assert (solved.status, solved.objective, b.result().cost) == ("optimal", 2, 2)
    assert b.result().bound is None


def test_a_solver_without_sos_keeps_its_answer_unproved():
    class NoSos(type(sp.configure_solver("scip"))):
        accepts_sos = False

    m, b = assigned(partial(selection.big_m, weak_sensors_are_cheap(), 4))
    m.objective = pyo.Objective(expr=b.cost)
    solved = sp.solve(m, solver=NoSos())
    assert (solved.status, solved.bound, b.result().status) == ("feasible", None, "feasible")
    assert "could not be proved" in solved.notes[0]
    m.objective.expr = b.loss
    assert sp.solve(m, solver=NoSos()).status == "optimal"


def test_one_block_has_no_proof_while_the_M_of_another_cuts():
    plant, m = random_plant(1), pyo.ConcreteModel()
    m.a, m.b = selection.perspective(plant, 3), selection.big_m(weak_sensors_are_cheap(), 3, M=2)
    m.same = pyo.Constraint(plant.measurements, rule=lambda m, name: m.a.use[name] == m.b.use[name])
    m.objective = pyo.Objective(expr=m.a.loss)
    assert (sp.solve(m, solver="scip").status, m.a.result().status) == ("feasible", "feasible")


def test_the_information_block_says_which_blocks_do_more():
    m, b = assigned(partial(selection.information, random_plant(0)))
    assert not hasattr(b, "H")
    with pytest.raises(sp.InputError, match="no H. selection.big_m, selection.perspective"):
        b.H[0, "y1"]
    m.objective = pyo.Objective(expr=b.loss + b.cost)
    with pytest.raises(sp.SolverError, match="perspective") as refusal:
        sp.solve(m)
    assert str(refusal.value).count("\n") <= 2


@pytest.mark.parametrize("solver", solvers("scip", "gurobi"))
@pytest.mark.parametrize("objective", ["weighted", "worst"])
@pytest.mark.parametrize("seed", seeds(1, 6))
def test_several_modes_equal_enumeration(seed, objective, solver):
    modes = {
        name: random_plant(seed + 10 * k, ny=7) for k, name in enumerate(["summer", "winter", "turndown"])
    }
    weights, rules = {"summer": 0.5, "winter": 0.3, "turndown": 0.2}, {"excluded": ["y2"], "budget": 20}
    each = {k: {names: loss for loss, names in enumerate_subsets(plant, 3)} for k, plant in modes.items()}
    total = max if objective == "worst" else sum
    allowed = [names for _, names in enumerate_subsets(modes["summer"], 3, **rules)]
    expected = sorted((total(weights[k] * each[k][names] for k in modes), names) for names in allowed)

    def formulation(plant, n, **rules):
        return selection.several_modes(modes, n, weights=weights, objective=objective, **rules)

    r = sp.select(modes["summer"], 3, formulation=formulation, solver=solver, best=2, **rules)
    assert (r.status, list(r.ranking["selected"])) == ("optimal", [names for _, names in expected[:2]])
    assert r.loss == pytest.approx(expected[0][0])
    for name, plant in modes.items():
        assert sp.loss(plant, r.modes[name].H) == pytest.approx(each[name][r.selected])


def test_modes_that_do_not_fit_are_named():
    plant = random_plant(0)
    with pytest.raises(sp.InputError, match="winter differs in y8"):
        selection.several_modes({"summer": plant, "winter": random_plant(0, ny=7)}, 3)
    with pytest.raises(sp.InputError, match="for each of the modes summer"):
        selection.several_modes({"summer": plant}, 3, weights={"winter": 1})
    with pytest.raises(sp.InputError, match="name a plant for each mode"):
        selection.several_modes([plant], 3)


@pytest.mark.slow
def test_column_a_at_three_feed_compositions():
    from itertools import combinations

    modes = {}
    for zF in (0.4, 0.5, 0.6):
        column = sp.casestudies.load("column-a", sp.NonlinearPlant)
        column.model.zF.set_value(zF)
        modes[f"zF = {zF}"] = sp.linearize(column)
    m, b = assigned(partial(selection.several_modes, modes, 4))
    m.objective = pyo.Objective(expr=b.loss)
    sp.solve(m, solver="scip")

    subsets, total = np.array(list(combinations(range(41), 4))), 0
    for p in modes.values():
        G, Y = p.Gy[subsets], np.hstack([p.FWd, np.diag(p.Wn)])
        C = (Y @ Y.T)[subsets[:, :, None], subsets[:, None, :]]
        total += np.trace(p.Juu @ np.linalg.inv(G.mT @ np.linalg.solve(C, G)), axis1=1, axis2=2) / 6
    assert b.result().selected == tuple(p.measurements[k] for k in subsets[total.argmin()])
    assert (b.result().status, b.result().loss) == ("optimal", pytest.approx(total.min()))


@pytest.mark.parametrize("n", [None, 2])
@pytest.mark.parametrize("name", ["big_m", "perspective", "lmi"])
def test_the_cheapest_set_responds_to_every_input(name, n):
    plant = sp.SteadyStatePlant(
        Gy=[[1, 0], [2, 0], [0, 1], [1, 1]], F=[[1], [0.5], [0.3], [2]], Juu=[[1, 0], [0, 1]], Wd=1, Wn=0.1,
        cost=[1, 2, 10, 20],
    )  # fmt: skip
    m = pyo.ConcreteModel()
    m.cv = getattr(sp.formulations.selection, name)(plant, n)
    m.objective = pyo.Objective(expr=m.cv.cost)
    assert sp.solve(m).objective == pytest.approx(11)
    assert m.cv.result().selected == ("y1", "y3")
