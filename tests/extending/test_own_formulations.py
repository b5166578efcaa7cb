"""A user's formulation or case in the one-call functions, and the searches as solvers of blocks."""

import runpy
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies import _catalogue
from sosc_pyomo.formulations import _registry, backoff, selection, sensors, structured
from tests.backoff import plants as backoff_plants
from tests.extending import tangents
from tests.extending.forms import FORMS, assigned
from tests.extending.tangents import Tangents
from tests.selection.oracle import enumerate_subsets, loss_of, random_plant
from tests.sensors.oracle import enumerate_networks, random_network
from tests.support import sosc, sosc_json

PLANT = random_plant(4)
BEST = enumerate_subsets(PLANT, 3)[0][1]


@pytest.fixture(autouse=True)
def _registries_restored(monkeypatch):
    monkeypatch.setattr(_registry, "_registry", dict(_registry._registry))
    monkeypatch.setattr(_catalogue, "_cases", dict(_catalogue._cases))


def one_port(plant, n, **rules):
    block = selection.perspective(plant, n, **rules)
    block.one_port = pyo.Constraint(expr=block.use[BEST[0]] + block.use[BEST[1]] <= 1)
    return block


def plain_block(plant, n):
    block = pyo.Block(concrete=True)
    block.inner = one_port(plant, n)
    block.use, block.loss = pyo.Reference(block.inner.use), pyo.Expression(expr=block.inner.loss)
    return block


@pytest.mark.parametrize("formulation", [one_port, plain_block, "one-port"])
def test_a_sweep_keeps_the_rows_of_a_formulation(formulation):
    sp.register_formulation("one-port")(one_port)
    curve = sp.sweep(PLANT, sizes=[2, 3, 7, 8], formulation=formulation, best=3)
    assert (curve.status, list(curve.results)) == ("optimal", [2, 3, 7])
    for n, result in curve.results.items():
        expected = enumerate_subsets(PLANT, n, also=lambda names: not {*BEST[:2]} <= {*names})[:3]
        assert list(result.ranking["selected"]) == [names for _, names in expected]
        assert list(result.ranking["loss"]) == pytest.approx([loss for loss, _ in expected])


@pytest.mark.parametrize("form", FORMS)
def test_a_subclass_in_every_form(form):
    m, b = form(partial(Tangents, PLANT, 3))
    m.objective = pyo.Objective(expr=b.loss)
    sp.solve(m)
    assert isinstance(b, Tangents)
    assert (b.result().status, b.result().selected, b.count) == ("optimal", BEST, 3)


def test_a_subclass_gets_rules_workers_and_a_report(tmp_path):
    rules = {"budget": 14, "excluded": [BEST[0]]}
    r = sp.select(PLANT, formulation=Tangents, **rules)
    assert (r.status, r.method, r.selected) == (
        "optimal",
        "tangents",
        enumerate_subsets(PLANT, None, **rules)[0][1],
    )
    with ProcessPoolExecutor(1) as pool:
        assert sp.sweep(PLANT, sizes=[3], formulation=Tangents, executor=pool).results[3].selected == BEST
    study = sp.study(PLANT, 3, sizes=[2, 3], formulation=one_port, best=2)
    assert study.selected == sp.select(PLANT, 3, formulation=one_port).selected != BEST
    sp.write_result(study, tmp_path / "report.html")


def test_commands_take_a_formulation_from_a_file(tmp_path):
    named = f"{tangents.__file__}:Tangents"
    assert sosc_json("select", "evaporator", "-n", 3, "--formulation", named)["method"] == "tangents"
    assert (
        "has no function 'Tangent'"
        in sosc("select", "evaporator", "-n", 3, "--formulation", named[:-1]).stderr
    )


def test_a_constraint_on_H_reaches_the_ranking():
    def no_y1_in_c1(plant, n):
        block = selection.big_m(plant, n, required=["y1"])
        block.zero = pyo.Constraint(expr=block.H[0, "y1"] == 0)
        return block

    r = sp.select(PLANT, 3, formulation=no_y1_in_c1, best=2)
    assert (r.status, r.H.loc["c1", "y1"], r.loss) == ("optimal", 0, pytest.approx(loss_of(PLANT, r.H)))
    assert r.ranking["loss"][2] > sp.combine(PLANT, measurements=r.ranking["selected"][2]).loss * 1.0001


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"formulation": plain_block, "budget": 12}, "unexpected keyword argument .budget"),
        ({"formulation": lambda plant, n, **_: selection.information(plant, n), "excluded": BEST}, "ignores"),
        (
            {"formulation": lambda plant, n: selection.lmi(plant, n, loss="worst_case")},
            "states the worst_case",
        ),
        ({"formulation": Tangents, "loss": "worst_case"}, "cannot be called as Tangents"),
        ({"formulation": Tangents, "method": "l1"}, "does not take formulation"),
        ({"formulation": lambda plant, n: None}, "must give a Block"),
        ({"formulation": selection.information(PLANT, 3)}, "not a block itself"),
        ({"formulation": "tangent"}, "Unknown formulation 'tangent'"),
    ],
)
def test_a_formulation_that_would_answer_another_question_is_refused(keywords, message):
    with pytest.raises(sp.InputError, match=message):
        sp.select(PLANT, 3, **keywords)


@pytest.mark.parametrize("base", [sensors.information, sensors.cone, sensors.lmi])
def test_a_formulation_of_sensor_networks(base):
    network = random_network(1, streams=7)
    best = enumerate_networks(network, budget=16)[0][2]

    @sp.register_formulation("apart")
    def apart(network, n, **rules):
        block = base(network, n, **rules)
        block.apart = pyo.Constraint(expr=sum(block.use[network.variables[k]] for k in best[:2]) <= 1)
        return block

    allowed = [entry for entry in enumerate_networks(network, budget=16) if not {*best[:2]} <= {*entry[2]}]
    r = sp.design_sensors(network, budget=16, formulation="apart")
    assert (r.status, r.loss) == ("optimal", pytest.approx(allowed[0][0]))
    assert sp.sweep_sensors(network, budgets=[16], formulation=apart).results[0].loss == r.loss
    assert sp.design_sensors(network, budget=16, objective="lexicographic", formulation=apart).loss == r.loss
    with pytest.raises(sp.InputError, match="ignores failures"):
        sp.design_sensors(network, 6, failures=1, formulation=lambda network, n, **_: base(network, n))


def test_a_new_formulation_or_case_is_one_file(tmp_path):
    (tmp_path / "_mine.py").write_text(
        "import sosc_pyomo as sp\n"
        "sp.register_formulation('mine')(sp.formulations.selection.information)\n"
        "sp.casestudies.case('mine', sp.SteadyStatePlant, 'A copy')(lambda: "
        "sp.casestudies.load('evaporator'))\n"
    )
    runpy.run_path(str(tmp_path / "_mine.py"))
    assert sosc_json("select", "mine", "-n", 2, "--formulation", "mine")["selected"] == ["F3", "F200"]
    with pytest.raises(sp.InputError, match="built-in"):
        sp.register_formulation("big_m")


HALVES = [["y1", "y2", "y3", "y4"], ["y5", "y6", "y7", "y8"]]


@pytest.mark.parametrize("n", [None, 4])
def test_the_structured_search_is_a_solver_of_the_block(n):
    m, b = assigned(partial(structured.nonconvex, PLANT, n, structure=HALVES))
    m.objective = pyo.Objective(expr=b.loss)
    solved = sp.solve(m, solver="sosc_local")
    direct = sp.select(PLANT, n, structure=HALVES) if n else sp.combine(PLANT, structure=HALVES)
    assert (solved.objective, b.result().loss) == pytest.approx((direct.loss,) * 2)
    assert (b.result().solver, b.result().bound) == (direct.solver, pytest.approx(direct.bound))
    for row in m.component_data_objects(pyo.Constraint, active=True):
        assert min(row.lslack(), row.uslack()) > -1e-6, row.name


def test_the_structured_search_keeps_rows_on_use_and_refuses_others():
    first, second = sp.select(PLANT, 4, structure=HALVES).selected[:2]
    m, b = assigned(partial(structured.nonconvex, PLANT, 4, structure=HALVES))
    m.mine = pyo.Constraint(expr=b.use[first] - b.use["y8"] + b.use[second] <= 0)
    m.objective = pyo.Objective(expr=b.loss)
    sp.solve(m, solver="sosc_local")
    allowed = [s for s in combinations(PLANT.measurements, 4) if (first in s) + (second in s) <= ("y8" in s)]
    usable = [s for s in allowed if all({*s} & {*half} for half in HALVES)]
    expected = min(sp.combine(PLANT, measurements=s, structure=HALVES, time_limit=0).loss for s in usable)
    assert b.result().selected in allowed
    assert b.result().loss == pytest.approx(expected, rel=1e-4)
    m.sign = pyo.Constraint(expr=b.H[0, "y1"] >= 0)
    with pytest.raises(sp.SolverError, match="sign is not linear in cv.use"):
        sp.solve(m, solver="sosc_local")


def test_the_back_off_search_is_a_solver_of_the_block():
    p = backoff_plants.random_plant(1)
    losses = {s: sp.back_off(p, measurements=s, gap=1e-5).loss for s in combinations(p.measurements, 2)}
    first = min(losses, key=losses.get)[0]
    other = next(name for name in p.measurements if name not in min(losses, key=losses.get))
    m, b = assigned(partial(backoff.sensor_choice, p))
    m.two = pyo.Constraint(expr=sum(b.use.values()) == 2)
    m.needs = pyo.Constraint(expr=b.use[first] <= b.use[other])
    m.objective = pyo.Objective(expr=b.loss)
    solved = sp.solve(m, gap=1e-4)
    expected = min(loss for s, loss in losses.items() if first not in s or other in s)
    assert (solved.solver, solved.status, b.result().status) == ("sosc_backoff", "optimal", "optimal")
    assert (solved.objective, b.result().loss) == pytest.approx((expected,) * 2, rel=2e-4)
    assert [pyo.value(z) for z in b.z.values()] == pytest.approx(b.result().point.tolist())


def test_a_named_solver_is_used_or_a_note_says_why_not():
    p = backoff_plants.case("evaporator")
    by_rounds = sp.back_off_sensors(p, 2, alpha=2, solver="sosc_misdp")
    assert (by_rounds.solver, by_rounds.selected, round(by_rounds.loss)) == (
        "sosc_misdp",
        ("X2", "T2"),
        77,
    )
    local = sp.select(PLANT, 4, structure=HALVES, solver="scip")
    assert local.solver == "sosc_local"
    assert "scip was not used" in local.notes[-1]
    assert sp.select(PLANT, 3, solver="scip").notes == ()
    assert np.isclose(local.loss, sp.select(PLANT, 4, structure=HALVES, solver="sosc_local").loss)
