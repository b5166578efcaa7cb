"""`from_flowsheet` and `use_for_idaes` on plain pyomo.network, with no IDAES."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc, Port

import sosc_pyomo as sp
from sosc_pyomo.solvers.ipopt import idaes
from tests.support import sosc

K, FLOW = pyo.units.K, pyo.units.mol / pyo.units.s


class StateBlockData(pyo.Block._ComponentDataClass):
    """It has the name of IDAES's class, by which a property package is known."""


class States(pyo.Block):
    _ComponentDataClass = StateBlockData


def unit(m, name):
    m.add_component(name, block := pyo.Block())
    block.state = States(["inlet", "outlet"])
    for side, state in block.state.items():
        state.T = pyo.Var(initialize=320, bounds=(280, 400), units=K)
        state.flow = pyo.Var(["A", "B", "argon"], initialize=1, bounds=(1e-12, None), units=FLOW)
        block.add_component(side, Port(initialize={"temperature": state.T, "flow_mol_comp": state.flow}))
    return block, block.state["inlet"], block.state["outlet"]


def flowsheet(expanded=True):
    """A feed, a heater, a reactor for A -> B and a tank. The profit is 100 B - 30 A - 0.2 duty."""
    pytest.importorskip("pint")
    m = pyo.ConcreteModel()
    m.activity = pyo.Param(initialize=1.0, mutable=True)
    m.duty = pyo.Var(initialize=10)
    m.rows = pyo.ConstraintList()
    for name in ("feed", "heater", "reactor", "tank"):
        _, before, after = unit(m, name)
        heat = m.duty / before.flow["A"] if name == "heater" else 0
        m.rows.add(before.T + heat == after.T)
        made = (
            m.activity * (after.T - 280) / 50 * after.flow["A"] / before.flow["A"] if name == "reactor" else 0
        )
        for j, sign in (("A", -1), ("B", 1), ("argon", 0)):
            m.rows.add(after.flow[j] == before.flow[j] + sign * made)
    for j, flow in {"A": 1.0, "B": 0.0, "argon": 1e-13}.items():
        m.feed.inlet.flow_mol_comp[j].fix(flow, skip_validation=True)
    m.feed.inlet.temperature.fix(300)
    m.duty.fix()
    m.reactor.outlet.temperature.setub(350)
    m.s1 = Arc(source=m.feed.outlet, destination=m.heater.inlet)
    m.s2 = Arc(source=m.heater.outlet, destination=m.reactor.inlet)
    m.s3 = Arc(source=m.reactor.outlet, destination=m.tank.inlet)
    if expanded:
        pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    sales = 100 * m.tank.outlet.flow_mol_comp["B"] - 30 * m.feed.inlet.flow_mol_comp["A"]
    m.profit = pyo.Objective(expr=sales - 0.2 * m.duty, sense=pyo.maximize)
    return m


def plant(m=None, **changes):
    m = m or flowsheet()
    roles = {
        "inputs": {"feed": m.feed.inlet.flow_mol_comp["A"], "duty": m.duty},
        "disturbances": {"activity": m.activity, "T_feed": m.feed.inlet.temperature},
        "Wd": {"activity": "5%", "T_feed": 2},
    }
    return sp.from_flowsheet(m, **roles | changes)


# With k = 1.4 at 350 K, B = k F / (k + F), and each mole of feed costs 30 + 0.2 * 50.
FEED = 1.4 * (np.sqrt(100 / 40) - 1)
MADE = 1.4 * FEED / (1.4 + FEED)


def test_candidates_errors_and_units():
    ours = plant(errors={"temperature": 0.3, "flow": "1%", "s3.x[B]": 0.005})
    assert list(ours.measurements) == ["s1.T", "s1.F", "s2.T", "s3.x[A]", "s3.x[B]"]
    assert list(ours.Wn) == pytest.approx([0.3, 0.01 * FEED, 0.3, 0.02 * (1 - MADE / FEED), 0.005])
    assert list(ours.Wd) == pytest.approx([0.05, 2])
    assert ours.units == {"feed": "mol/s", "T_feed": "K", "s1.T": "K", "s1.F": "mol/s", "s2.T": "K"}
    assert "s1.F (mol/s)" in str(sp.combine(sp.linearize(ours), measurements=["s1.F"]))
    assert ours.model.duty.fixed


def test_the_handles_that_go_to_limits():
    point = sp.operating_point(plant().replace(Wn=0.1))
    assert (point.objective, point.notes) == (pytest.approx(100 * MADE - 40 * FEED), ())
    assert (point.inputs, point.handles.to_dict()) == (
        ("feed",),
        pytest.approx({"feed": FEED, "duty": 50 * FEED}),
    )
    price = 100 * FEED**2 / (1.4 + FEED) ** 2 / 50 - 0.2 * FEED
    assert point.limits.reset_index().to_numpy().tolist() == [
        [
            "reactor.state[outlet].T <= 350",
            "<=",
            350,
            "K",
            pytest.approx(price),
            "s2.T",
            pytest.approx(350),
            "duty",
            False,
            (),
        ]
    ]
    json.dumps(point.to_dict(), allow_nan=False)


def test_a_packages_bound_is_the_edge_of_the_model():
    m = flowsheet()
    for state in m.component_data_objects(pyo.Block):
        if isinstance(state, StateBlockData):
            state.T.setub(350)
    point = sp.operating_point(plant(m))
    assert (point.limits["package_bound"].item(), len(point.limits["also"].item())) == (True, 4)
    assert "edge of the model's validity" in point.notes[0]


def test_added_candidates_prices_and_kinds_left_out():
    m = flowsheet()
    added = {"duty": m.duty, "TI1": m.tank.outlet.temperature, "product": m.tank.outlet}
    errors = {"duty": "1%", "TI1": 0.1, "composition": None, "product.x[B]": 0.01}
    ours = plant(
        m,
        measurements=added,
        errors=errors,
        cost={"duty": 1, "TI1": 2, "temperature": 3, "flow": 4, "composition": 5},
    )
    assert dict(zip(ours.measurements, ours.cost, strict=True)) == {
        "duty": 1,
        "TI1": 2,
        "s1.T": 3,
        "s1.F": 4,
        "product.x[B]": 5,
    }


def test_handles_that_are_too_few_or_tied():
    m = flowsheet()
    m.duty.unfix()
    assert "1 more degree" in sp.operating_point(plant(m, inputs=[m.feed.inlet.flow_mol_comp["A"]])).notes[0]
    tied = {"feed": m.feed.inlet.flow_mol_comp["A"], "duty": m.duty, "T": m.heater.outlet.temperature}
    assert "Only 2 of the 3 inputs" in sp.operating_point(plant(m, inputs=tied)).notes[0]
    m.feed.inlet.flow_mol_comp["A"].unfix()
    with pytest.raises(sp.InputError, match="do not determine the plant"):
        sp.linearize(plant(m, inputs=[m.heater.outlet.temperature]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"errors": {"temprature": 1}}, "Did you mean 'temperature'"),
        ({"errors": {"flow": "2"}}, 'a share such as "2%"'),
        ({"errors": {"flow": -1}}, "zero or more"),
        ({"errors": 0.5}, "errors must be a mapping"),
        ({"errors": dict.fromkeys(["temperature", "flow", "composition"])}, "No candidate"),
        ({"Wd": {"activity": "5%"}}, "nothing is given for disturbance T_feed"),
        ({"Wd": ["5%"]}, "Wd has 1 entries"),
        ({"Wd": {"activty": "5%"}}, "unknown disturbance"),
        ({"Wd": None}, "Wd is missing"),
        ({"cost": {"flow": 1}}, "no price for s1.T"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(sp.InputError, match=message):
        plant(**changes)


def test_faults_of_the_model_are_named():
    with pytest.raises(sp.InputError, match="s1, s2, s3 are not expanded"):
        plant(flowsheet(expanded=False))
    m = flowsheet()
    with pytest.raises(sp.InputError, match="errors has no entry for duty"):
        plant(m, measurements=[m.duty])
    with pytest.raises(sp.InputError, match="nominal value that is zero"):
        plant(m, disturbances=[m.feed.inlet.flow_mol_comp["B"]], Wd="1%")


def vertex():
    m = flowsheet()
    m.feed.inlet.flow_mol_comp["A"].setub(0.7)
    return plant(m, Wd=["20%", 2])


def test_the_report_opens_with_the_limits_and_exists_at_a_vertex(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text("from tests.flowsheets.test_from_flowsheet import plant, vertex")
    for name in ("plant", "vertex"):
        result = sosc("report", f"model.py:{name}", "--samples", 30, "--plot", "plot.png")
        page = (tmp_path / "report.html").read_text("utf-8")
        assert result.exit_code == 0, result.stderr
        assert page.index("Profit at the optimum") < page.index("at most 350 K") < page.index("Validation on")
        assert ("Recommended: hold these limits" in page) == (name == "vertex")
    assert sosc("validate", "model.py:vertex", "--samples", 5).exit_code == 0


def test_at_a_vertex_the_loss_is_that_of_holding_a_limit_that_should_be_left():
    study = sp.study(vertex(), samples=30)
    k, price = (study.validation.disturbances.to_numpy() * [1.4, -0.2] + [0, 100]).T
    best = np.minimum(k * (np.sqrt(100 / price) - 1), 0.7)
    losses = [100 * k * F / (k + F) - price * F for F in (best, 0.7)]
    assert list(study.validation.scenarios["loss"]) == pytest.approx(list(losses[0] - losses[1]), abs=1e-7)
    assert (study.selected, study.loss, "Other limits are better" in study.warnings[0]) == ((), 0, True)
    json.dumps(study.to_dict(), allow_nan=False)
    with pytest.raises(sp.InputError, match="take every input"):
        sp.study(vertex(), 2)


def test_no_sensor_is_recommended_for_a_negligible_share_of_the_cost():
    m = flowsheet()
    ours = plant(m, Wd=["30%", 2])
    study, local = sp.study(ours, samples=2), sp.study(sp.linearize(ours))
    assert 0.1 * study.loss < study.loss - local.loss < 0.002 * study.point.objective
    assert (len(study.selected), "0.2 % of the objective" in study.reason) == (1, True)
    assert study.to_dict()["share_of_objective"] == pytest.approx(study.loss / study.point.objective)


@pytest.fixture
def for_idaes():
    yield sp.use_for_idaes(replace=True)
    sp.use_for_idaes(False)


def test_the_solver_names_are_taken_only_when_asked_and_are_given_back(monkeypatch):
    before = pyo.SolverFactory.get_class("ipopt")
    monkeypatch.setattr(before, "available", lambda *_, **__: True)
    assert "ipopt" not in sp.use_for_idaes()
    assert pyo.SolverFactory.get_class("ipopt") is before
    assert (
        sp.use_for_idaes(replace=True)
        == sp.use_for_idaes(replace=True)
        == ("ipopt", "ipopt_v2", "ipopt-watertap")
    )
    assert isinstance(pyo.SolverFactory("ipopt_v2"), idaes.InitializingIpopt)
    assert (sp.use_for_idaes(False), pyo.SolverFactory.get_class("ipopt")) == ((), before)


def test_it_ends_as_initialization_routines_expect(for_idaes):
    m = flowsheet()
    m.holds = pyo.Constraint(expr=m.duty == 10)
    solver = pyo.SolverFactory(
        "ipopt-watertap", options={"linear_solver": "ma27", "OF_ma57_automatic_scaling": "yes"}
    )
    solver.config.writer_config["scale_model"] = True
    results = solver.solve(m, load_solutions=False, symbolic_solver_labels=True)
    assert (pyo.check_optimal_termination(results), m.tank.outlet.temperature.value) == (True, 320)
    m.solutions.load_from(results)
    assert m.tank.outlet.flow_mol_comp["B"].value == pytest.approx(0.6 / 1.6)
    m.duty.fix(200)
    m.holds.deactivate()
    assert str(solver.solve(m).solver.termination_condition) == "infeasible"
    for variable in m.component_data_objects(pyo.Var):
        variable.fix()
    assert not pyo.check_optimal_termination(solver.solve(m))


def test_each_branch_of_a_split_has_its_own_flow():
    m = pyo.ConcreteModel()
    m.total = pyo.Var(initialize=10)
    m.total.fix()
    m.source, m.branch = Port(), pyo.Block([1, 2, 3])
    m.source.add(m.total, "flow", Port.Extensive)
    for block in m.branch.values():
        block.flow, block.inlet = pyo.Var(initialize=3), Port()
        block.inlet.add(block.flow, "flow", Port.Extensive)
    m.s = Arc([1, 2, 3], rule=lambda m, i: {"source": m.source, "destination": m.branch[i].inlet})
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    m.cost = pyo.Objective(expr=sum(block.flow**2 / i for i, block in m.branch.items()))
    inputs = [m.branch[1].flow, m.branch[2].flow]
    local = sp.linearize(sp.from_flowsheet(m, inputs=inputs, disturbances=[m.total], Wd="10%"))
    assert local.measurements == ("s[1].F", "s[2].F", "s[3].F")
    assert local.Gy == pytest.approx(np.array([[1, 0], [0, 1], [-1, -1]]))


def stream(m, **members):
    """One Arc, which carries these expressions."""
    m.carried, m.source, m.sink = pyo.Block(), Port(), Port()
    for name, member in members.items():
        is_indexed = isinstance(member, dict)
        given = pyo.Expression(list(member), initialize=member) if is_indexed else pyo.Expression(expr=member)
        received = pyo.Var(list(member), initialize=1) if is_indexed else pyo.Var(initialize=1)
        for port, side, part in ((m.source, "given", given), (m.sink, "received", received)):
            m.carried.add_component(f"{side}_{name}", part)
            port.add(part, name)
    m.s = Arc(source=m.source, destination=m.sink)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)


def test_a_vapour_fraction_is_no_composition_and_a_rounded_zero_no_sensor():
    m = pyo.ConcreteModel()
    m.u, m.d = pyo.Var(initialize=2), pyo.Param(initialize=1.0, mutable=True)
    m.cost = pyo.Objective(expr=(m.u - 2 * m.d) ** 2)
    fractions = {"A": 0.3 * m.d, "B": 1 - 0.3 * m.d - 0.1 * (m.u - 2), "C": 0.1 * m.u - 0.2 + 1e-17}
    stream(m, flow=m.u, vapor_frac=0.1 * m.u, mole_frac=fractions)
    ours = sp.from_flowsheet(m, inputs=[m.u], disturbances=[m.d], Wd=0.1)
    assert list(ours.measurements) == ["s.F", "s.x[A]", "s.x[B]"]


def test_a_flow_that_follows_a_disturbance_at_once_is_still_tuned():
    m = pyo.ConcreteModel()
    m.t, m.d = ContinuousSet(bounds=(0, 10)), pyo.Param(initialize=1.0, mutable=True)
    m.u, m.T, m.flow = (pyo.Var(m.t, initialize=1) for _ in range(3))
    m.rate = DerivativeVar(m.T)
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.u[t] + m.d - m.T[t])
    m.feed = pyo.Constraint(m.t, rule=lambda m, t: m.flow[t] == m.d)
    m.outlet = Port(initialize={"T": m.T, "flow": m.flow})
    m.cost = pyo.Objective(expr=(m.T[10] - 3) ** 2 + m.u[10] ** 2)
    ours = sp.from_flowsheet(m, inputs=[m.u], disturbances=[m.d], Wd=0.1, errors={"temperature": 0.01})
    result = sp.study(ours, samples=5)
    assert (len(result.selected), result.omitted) == (2, {})
    assert "H-infinity" in str(result.tuning)
