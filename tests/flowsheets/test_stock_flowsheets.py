"""IDAES's and WaterTAP's own examples, from their initialization to the report."""

import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from sosc_pyomo.design.nonlinear.closed_loop import ClosedLoop
from sosc_pyomo.design.nonlinear.designs import HeldCombination
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.optima import Optima
from sosc_pyomo.formulations.nonlinear import steady_state
from sosc_pyomo.modeling.values import set_values, values_restored
from tests.flowsheets import cases
from tests.nonlinear.models import distance

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(bool(cases.MISSING), reason=f"not installed: {cases.MISSING}"),
    pytest.mark.filterwarnings("ignore"),
]
each_case = pytest.mark.parametrize("name", cases.NAMES)


def least_single_loss(known):
    """From the reference's own matrices. For hda_prices, its "loss" is 3.6 % above what those give."""
    rows = [known["measurements"].index(name) for name in known["best"]]
    Gy, Gyd, Juu, Jud = (np.array(known[key]) for key in ("Gy", "Gyd", "Juu", "Jud"))
    F = Gyd - Gy @ np.linalg.solve(Juu, Jud)
    miss = np.linalg.solve(Gy[rows], np.hstack([F[rows] * known["Wd"], np.diag(np.array(known["Wn"])[rows])]))
    return np.trace(miss.T @ Juu @ miss) / 2


def assert_local_model(local, known, factors=1.0):
    assert distance(local.Juu * np.outer(factors, factors), known["Juu"]) < 1e-5
    assert distance((local.Jud.T * factors).T, known["Jud"]) < 1e-5
    assert max(distance(local.Gy * factors, known["Gy"]), distance(local.Gyd, known["Gyd"])) < 1e-5
    assert sp.loss(local, known["best"]) == pytest.approx(least_single_loss(known), rel=1e-5)


def assert_scenarios(plant, known):
    nominal, scenarios = Nominal(plant, "auto"), known["scenarios"]
    d, rows = np.array(scenarios["d"]), [known["measurements"].index(name) for name in known.get("best", [])]
    loop = ClosedLoop(nominal, HeldCombination(rows, np.eye(len(rows)), np.zeros(len(rows))))
    found = {
        "optimum": Optima(nominal).at(d, None),
        "closed_loop": loop(np.hstack([d, -np.reshape(scenarios["error"], (50, -1))])),
    }
    for kind, answers in found.items():
        assert sum(answer is not None for answer in answers) >= 47
        confirmed = np.flatnonzero(scenarios[f"{kind}_confirmed"])
        assert [answers[k].cost for k in confirmed] == pytest.approx(
            [scenarios[kind][k] for k in confirmed], rel=1e-7
        )


@each_case
def test_the_optimum_its_limits_and_its_local_model(name):
    point, known = sp.operating_point(cases.plant(name)), cases.reference(name)
    assert point.objective == pytest.approx(known["cost"], rel=1e-7)
    ours = {
        frozenset([row.Index, *row.also]): (row.price, row.package_bound) for row in point.limits.itertuples()
    }
    assert ours == {
        frozenset(limit["names"]): (pytest.approx(limit["price"], rel=1e-4), limit["package_bound"])
        for limit in known["active"]
    }
    assert any("property package" in note for note in point.notes) == point.limits["package_bound"].any()
    if "Juu" in known:
        assert_local_model(point.plant, known)
        assert name == "hda_prices" or least_single_loss(known) == pytest.approx(known["loss"], rel=1e-5)


@each_case
def test_fifty_scenarios(name):
    assert_scenarios(cases.plant(name), cases.reference(name))


@each_case
def test_the_answers_do_not_depend_on_units(name):
    (plant, factors), known = cases.rescaled(cases.plant(name), seed=1), cases.reference(name)
    point = sp.operating_point(plant)
    assert (point.objective, len(point.active)) == (
        pytest.approx(known["cost"], rel=1e-7),
        len(known["active"]),
    )
    if "Juu" in known:
        assert_local_model(point.plant, known, factors)
    assert_scenarios(plant, known)


@each_case
def test_a_model_whose_disturbances_were_changed_is_optimized_again(name):
    plant, scenarios = cases.plant(name), cases.reference(name)["scenarios"]
    with values_restored(plant.disturbances.values()):
        for k in np.flatnonzero(scenarios["optimum_confirmed"])[:3]:
            set_values(zip(plant.disturbances.values(), scenarios["d"][k], strict=True))
            cost = sp.operating_point(plant.replace(inputs=plant.inputs if name == "pfr" else None)).objective
            # hda_prices has two optima.
            is_lower = name == "hda_prices" and cost < scenarios["optimum"][k]
            assert is_lower or cost == pytest.approx(scenarios["optimum"][k], rel=1e-7)


@each_case
def test_from_the_flowsheet_to_its_report(name, tmp_path):
    case, known = cases.load(name), cases.reference(name)
    count = len(list(case.model.component_data_objects(pyo.Var)))
    plant = sp.from_flowsheet(case.model, inputs=case.handles, disturbances=case.disturbances, Wd=known["Wd"])
    study = sp.study(plant, samples=20, time_limit=5)
    assert len(list(case.model.component_data_objects(pyo.Var))) == count
    assert (study.point.objective, study.omitted) == (pytest.approx(known["cost"], rel=1e-7), {})
    assert {*study.point.limits["handle"], *study.point.inputs} == set(case.handles)
    assert {plant.units[name] for name in plant.measurements if name.endswith(".T")} == {"K"}
    if "Juu" in known and name != "pfr":
        assert len(plant.measurements) < 0.7 * len(known["measurements"])
        assert study.sweep.results[len(known["best"])].loss == pytest.approx(
            least_single_loss(known), rel=1e-5
        )
    sp.write_result(study, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(limit.replace(">", "&gt;").replace("<", "&lt;") in page for limit in study.point.active.index)
    assert len(str(study)) < 5000
    if name == "ro":
        assert (study.selected, round(100 * study.to_dict()["share_of_objective"], 2)) == (("s02.F",), 0.16)
    if name == "hda_prices":
        assert "better nominal optimum: its objective is -277.113" in study.warnings[0]


@pytest.mark.parametrize(
    ("path", "objective"),
    [
        ("unit_models/reactors/cstr_test.ipynb", 8.318177e6),
        ("unit_models/reactors/plug_flow_reactor_test.ipynb", 4.42153e6),
    ],
)
def test_the_reactor_notebooks_reach_the_optima_that_they_state(path, objective):
    with cases.stock_solvers():
        m = cases.notebook(path)
    assert pyo.value(m.fs.objective) == pytest.approx(objective, rel=1e-5)
    if "plug" in path:
        with pytest.raises(sp.InputError, match="the cost does not change along"):
            sp.operating_point(sp.NonlinearPlant(m, measurements=[m.fs.R101.volume], Wn=1))


@pytest.mark.parametrize("name", ["oaro", "nanofiltration", "membrane_distillation"])
def test_other_flowsheets_agree_with_finite_differences(name):
    case = cases.load(name)
    plant = sp.from_flowsheet(case.model, inputs=case.handles, disturbances=case.disturbances, Wd="1%")
    point = sp.operating_point(plant)
    model = steady_state(plant)
    set_values((model.x[name], value) for name, value in point.values.items())

    def optimum(nudge):
        """By Ipopt on the Pyomo model, with none of the algebra under test."""
        with values_restored([*model.x.values()]):
            nudge(1)
            sp.solve(model, solver="ipopt", options={"mu_init": 1e-6, "bound_push": 1e-9, "bound_frac": 1e-9})
            found = np.array([pyo.value(part) for part in (model.cost, *model.y.values())])
            nudge(-1)
            return found

    def difference(nudge, step, order=1):
        up, down = (optimum(lambda sign, s=s: nudge(sign * s)) for s in (step, -step))
        return (
            (up - down) / (2 * step) if order == 1 else (up + down - 2 * optimum(lambda sign: None)) / step**2
        )

    assert optimum(lambda sign: None)[0] == pytest.approx(point.objective, rel=1e-6)
    for limit, row in point.limits.iterrows():
        if (variable := limit.split(f" {row['side']} ")[0]) in model.x and not row["also"]:
            x, side = model.x[variable], "lb" if row["side"] == ">=" else "ub"
            slope = difference(
                lambda by, x=x, side=side: setattr(x, side, getattr(x, side) + by), 1e-4 * row["value"]
            )
            assert abs(slope[0]) == pytest.approx(row["price"], rel=1e-2)
    assert (point.plant is not None) == (name != "nanofiltration")
    if (local := point.plant) is not None:
        for k, d in enumerate(model.d.values()):
            F = difference(lambda by, d=d: d.set_value(d.value + by), 0.1 * plant.Wd[k])[1:]
            assert distance(F / plant.Wn, local.F[:, k] / plant.Wn) < 1e-2
        (u,) = (model.x[(model.inputs or {}).get(name, name)] for name in local.inputs)
        u.fix()
        step = np.sqrt(2e-5 * abs(point.objective) / local.Juu.item())
        move = lambda by: u.set_value(u.value + by, skip_validation=True)  # noqa: E731
        assert difference(move, step, 2)[0] == pytest.approx(local.Juu.item(), rel=1e-2)
        assert distance(difference(move, step)[1:] / plant.Wn, local.Gy[:, 0] / plant.Wn) < 1e-2


@pytest.mark.parametrize("pid", [False, True])
def test_a_dynamic_flowsheet_of_index_two_equals_its_reduction_by_hand(pid):
    plant, by_hand = cases.dynamic_cstr(pid=pid), cases.dynamic_cstr(pid=pid, index_one=True)
    point = sp.operating_point(plant)
    assert (point.objective, point.notes) == (pytest.approx(-0.541979, rel=1e-6), ())
    ours, theirs = sp.linearize_dynamics(plant), sp.linearize_dynamics(by_hand)
    if not pid:
        assert sorted(np.linalg.eigvals(ours.A).real) == pytest.approx([-11.4724, *[-2.54525] * 4], rel=1e-5)
    for s in (0, 3j):
        gains = [
            p.C @ np.linalg.solve(s * np.eye(p.nx) - p.A, np.hstack([p.B, p.Bd])) for p in (ours, theirs)
        ]
        assert gains[0] == pytest.approx(gains[1], rel=1e-7, abs=1e-12)
    tuned = sp.tune(ours, sp.select(point.plant, 2), starts=1, time_limit=20)
    runs = [
        sp.simulate_loops(p, tuned, disturbances={"T_in": 2}, duration=20, points=21)
        for p in (plant, by_hand)
    ]
    assert runs[0].outputs.to_numpy() == pytest.approx(runs[1].outputs.to_numpy(), rel=1e-5)
    assert np.ptp(runs[0].outputs["T"]) > 1e-3
