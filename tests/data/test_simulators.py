"""A local model from a simulator's runs, by calling it and by hand."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sosc_pyomo as sp
from tests.data import black_boxes
from tests.data.black_boxes import SIZES, excess, fitted
from tests.support import sosc

JUU, JUD = np.array([[2.0, 0.6], [0.6, 1.0]]), np.array([[0.5], [-1.0]])
GY, GYD = np.array([[1.0, 0.2], [0.3, -1.0], [0.5, 0.5]]), np.array([[0.4], [1.0], [-2.0]])
BOWL = {"inputs": {"a": (-4, 6), "b": (-9, 3)}, "disturbances": {"d": 2.0}, "Wd": 0.5, "Wn": 0.1}
OPTIMUM = -np.linalg.solve(JUU, 2 * JUD).ravel() * [1, -1] * [1, -1] - [0, 4]


def bowl(a, b, d):
    u = np.array([a, b + 4])
    y = dict(zip(("y1", "y2", "y3"), GY @ u + GYD[:, 0] * d, strict=True))
    return {"cost": 1e4 + u @ JUU @ u / 2 + u @ JUD[:, 0] * d, **y}


def _is_the_bowl(fit):
    for name, matrix in {"Juu": JUU, "Jud": JUD, "Gy": GY, "Gyd": GYD}.items():
        assert getattr(fit.plant, name) == pytest.approx(matrix, abs=1e-7)
    assert fit.optimum.to_numpy() == pytest.approx(OPTIMUM, abs=1e-6)
    assert fit.plant.nominal == pytest.approx([bowl(*OPTIMUM, 2.0)[f"y{k}"] for k in (1, 2, 3)], abs=1e-6)


def _filled(plan, simulate=bowl):
    return plan.join(pd.DataFrame([simulate(**row) for row in plan.to_dict("records")], plan.index))


def _plan(**more):
    return sp.plan_runs(
        inputs=BOWL["inputs"], disturbances={"d": 2.0}, Wd=0.5, **({"at": {"a": -1.3, "b": -1.3}} | more)
    )


@pytest.mark.parametrize("solver", ["auto", "scip"])
def test_a_quadratic_is_recovered_exactly(solver):
    fit = sp.from_simulator(bowl, **BOWL, start={"a": 6, "b": -9}, solver=solver)
    _is_the_bowl(fit)
    assert fit.check(2).decided
    assert fit.runs["a"].between(-4, 6).all()
    assert not fit.runs.duplicated(["a", "b", "d"]).any()
    assert sp.from_runs(fit.runs, **BOWL).plant.Juu == pytest.approx(JUU)


def _noisy_plants_are_designed_well(name, seeds):
    fits = [fitted(name, 1e-5, seed) for seed in seeds]
    assert np.median([excess(name, fit) for fit in fits]) < 1.05
    assert max(len(fit.runs) for fit in fits) <= 200
    noisy = [fitted(name, noise, seed) for seed in seeds for noise in (1e-4, 1e-3)]
    assert np.mean([not fit.check(SIZES[name]).decided for fit in noisy if excess(name, fit) > 1.25]) >= 0.95


@pytest.mark.parametrize("name", SIZES)
def test_noisy_plants(name):
    _noisy_plants_are_designed_well(name, range(3))


@pytest.mark.slow
@pytest.mark.parametrize("name", SIZES)
def test_noisy_plants_on_forty_seeds(name):
    _noisy_plants_are_designed_well(name, range(100, 140))


def test_the_standard_errors_are_the_scatter_of_juu():
    runs, rng = _filled(_plan()), np.random.default_rng(0)
    fits = [
        sp.from_runs(runs.assign(cost=runs["cost"] + 0.01 * rng.normal(size=len(runs))), **BOWL)
        for _ in range(100)
    ]
    stated = np.mean([fit.Juu_error for fit in fits], axis=0)
    assert np.std([fit.Juu for fit in fits], axis=0) == pytest.approx(stated, rel=0.25)


def test_runs_that_fail_are_left_out_and_counted():
    def fragile(**values):
        luck = np.random.default_rng([abs(round(1e6 * value)) for value in values.values()]).random()
        if luck < 0.06:
            raise RuntimeError("did not converge")
        return bowl(**values) | ({"y2": np.nan} if luck < 0.12 else {})

    fit = sp.from_simulator(fragile, **(BOWL | {"Wn": {"y1": 0.1, "y2": 0.1, "y3": 0.1}}))
    _is_the_bowl(fit)
    assert (
        fit.failed
        == (fit.runs["status"] != "ok").sum() + fit.runs.query("status == 'ok'")["y2"].isna().sum()
        > 2
    )
    assert "did not converge" in fit.notes[0]


@pytest.mark.parametrize(
    ("simulate", "changes", "said"),
    [
        (bowl, {"inputs": {"a": (0, 6), "b": (-9, 3)}}, "end of a range, with a = 0"),
        (lambda **x: bowl(**x) | {"limits": {"hot": x["a"] + 2}}, {}, "limit hot is broken at this point"),
        (lambda **x: bowl(**x) | {"cost": -bowl(**x)["cost"]}, {}, "end of a range"),
        (lambda **x: bowl(**x) | {"cost": (x["a"] - x["d"]) ** 2}, {}, "curvature along b"),
    ],
)
def test_what_keeps_the_runs_from_deciding_is_said(simulate, changes, said):
    fit = sp.from_simulator(simulate, **(BOWL | changes))
    assert (fit.check(2).decided, said in fit.check(2).verdict, said in str(fit)) == (False, True, True)


def test_a_limit_that_some_runs_break_is_noted():
    fit = sp.from_simulator(lambda **x: bowl(**x) | {"limits": {"hot": x["a"] - OPTIMUM[0] - 0.3}}, **BOWL)
    assert (fit.check(2).decided, "hot is broken in" in fit.notes[0]) == (True, True)


def test_juu_is_never_repaired():
    runs = _filled(_plan())
    fit = sp.from_runs(runs.assign(cost=-runs["cost"]), **BOWL)
    assert fit.Juu.to_numpy() == pytest.approx(-JUU)
    with pytest.raises(sp.InputError, match="curves down.*profit"):
        sp.select(fit.plant, 2)


def test_runs_far_from_the_optimum_ask_for_another_centre():
    check = sp.from_runs(_filled(_plan(at={"a": 4})), **BOWL).check(2)
    assert (check.decided, f"another centre, towards a = {OPTIMUM[0]:.6g}" in check.verdict) == (False, True)


def test_too_much_noise_asks_for_wider_steps_and_the_report_says_so(tmp_path):
    fit = fitted("evaporator", 1e-5, 1, width=0.03)
    study = sp.study(fit, 3, sizes=[2, 3])
    sp.write_result(study, tmp_path / "report.html")
    for text in (str(study), (tmp_path / "report.html").read_text("utf-8")):
        assert "Not decided" in text
        assert "wider steps" in text
        assert "that is proved" not in text
    assert "proved" not in str(sp.select(fit.plant, 3))


@pytest.mark.parametrize(
    ("simulate", "changes", "error", "message"),
    [
        (lambda x: 0, {}, sp.SolverError, "TypeError.*keywords"),
        (lambda **x: [1.0], {}, sp.InputError, "must return a mapping"),
        (bowl, {"Wn": {"y4": 1}}, sp.InputError, "Wn names 'y4'"),
        (bowl, {"inputs": {"a": (1, 1)}}, sp.InputError, "range of a"),
        (bowl, {"start": {"a": 9}}, sp.InputError, "outside its range"),
        (bowl, {"Wd": 0}, sp.InputError, "Wd is zero"),
    ],
)
def test_bad_input_is_named(simulate, changes, error, message):
    with pytest.raises(error, match=message):
        sp.from_simulator(simulate, **(BOWL | changes))


KILLED = """
import os, sys
from tests.data import black_boxes
import sosc_pyomo as sp
calls = []
def simulate(**values):
    if len(calls) == 60:
        os._exit(9)
    calls.append(values)
    return black_boxes.simulate("evaporator", 1e-5, 0, **values)
sp.from_simulator(simulate, **eval(sys.argv[2]), save=sys.argv[1])
"""


def test_a_killed_study_resumes_and_repeats_no_run(tmp_path):
    path, whole, calls = tmp_path / "runs.csv", fitted("evaporator", 1e-5, 0), []
    arguments = json.loads(json.dumps(black_boxes.arguments("evaporator"), default=list))
    assert (
        subprocess.run(
            [sys.executable, "-c", KILLED, path, repr(arguments)], cwd=Path(__file__).parents[2]
        ).returncode
        == 9
    )
    with path.open("a") as file:
        file.write("217.3,9.4")

    def counted(**values):
        calls.append(values)
        return black_boxes.simulate("evaporator", 1e-5, 0, **values)

    with ThreadPoolExecutor(2) as executor:
        resumed = sp.from_simulator(counted, **arguments, save=path, executor=executor)
    assert len(calls) == len(whole.runs) - 60
    assert resumed.plant == whole.plant
    pd.testing.assert_frame_equal(resumed.runs, whole.runs)
    assert len(pd.read_csv(path)) == len(whole.runs)


def test_another_file_is_not_taken_for_saved_runs(tmp_path):
    (tmp_path / "runs.csv").write_text("my,notes\n")
    with pytest.raises(sp.InputError, match="no saved runs"):
        sp.from_simulator(bowl, **BOWL, save=tmp_path / "runs.csv")
    assert (tmp_path / "runs.csv").read_text() == "my,notes\n"


def _dies_once(mark, **values):
    if values["d"] > 2.2 and not Path(mark).exists():
        Path(mark).touch()
        os._exit(1)
    return bowl(**values)


@pytest.mark.slow
def test_a_lost_dask_worker_changes_nothing(tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        fit = sp.from_simulator(
            partial(_dies_once, str(tmp_path / "died")), **BOWL, executor=client.get_executor(pure=False)
        )
    alone = sp.from_simulator(bowl, **BOWL)
    assert (tmp_path / "died").exists()
    assert fit.plant == alone.plant
    pd.testing.assert_frame_equal(fit.runs, alone.runs)


def test_runs_by_hand_from_the_plan_to_the_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan = (
        "plan-runs",
        "runs.xlsx",
        "--inputs",
        "a=-4:6,b=-9:3",
        "--at",
        "a=-1.3,b=-1.3",
        "--disturbances",
        "d=2",
        "--wd",
        "0.5",
        "-m",
        "y1,y2,y3",
    )
    assert sosc(*plan).exit_code == 0
    assert "exists" in sosc(*plan).stderr
    book = openpyxl.load_workbook("runs.xlsx")
    for row in list(book.active.iter_rows(min_row=2))[:-1]:
        for cell, value in zip(row[4:], bowl(*(cell.value for cell in row[1:4])).values(), strict=True):
            cell.value = float(value)
    book.save("runs.xlsx")
    done = sosc(
        "from-runs",
        "runs.xlsx",
        "--inputs",
        "a,b",
        "--wd",
        "d=0.5",
        "--wn",
        "0.1",
        "-n",
        "2",
        "--plant",
        "p.json",
        "--report",
        "r.html",
    )
    assert "Decided" in done.stdout
    assert "1 of 33 runs failed" in done.stdout
    assert sp.read_plant("p.json").Juu == pytest.approx(JUU)
    assert "Decided" in Path("r.html").read_text("utf-8")


def test_any_table_will_do_if_it_fixes_the_curvature():
    rng = np.random.default_rng(0)
    points = pd.DataFrame(np.append(OPTIMUM, 2) + rng.uniform(-0.5, 0.5, (20, 3)), columns=list("abd"))
    runs = _filled(points).assign(Case=range(20), Status=["OK"] * 19 + ["Errors"])
    runs.loc[19, "cost"] = 0.0
    _is_the_bowl(sp.from_runs(runs, **BOWL))
    one_at_a_time = pd.DataFrame(
        np.append(OPTIMUM, 2) + np.vstack([np.eye(3), -np.eye(3), np.zeros(3)]), columns=list("abd")
    )
    with pytest.raises(sp.InputError, match="do not determine"):
        sp.from_runs(_filled(one_at_a_time), **BOWL)


def test_a_metacontrol_project(tmp_path):
    runs = _filled(_plan()).rename(columns={"cost": "j"}).assign(case=1, status="ok", fixed=25.0)
    runs.loc[5, ["status", "j"]] = "error", 0.0

    def typed(**kinds):
        return pd.DataFrame({"Alias": list(kinds), "Type": list(kinds.values())}).to_dict()

    candidates = dict.fromkeys(("y1", "y2", "y3"), "Candidate (CV)")
    project = {
        "simulation_info": {
            "mtc_input_table": typed(
                a="Manipulated (MV)", b="Manipulated (MV)", fixed="Manipulated (MV)", d="Disturbance (d)"
            ),
            "mtc_output_table": typed(**candidates),
            "mtc_expr_table": typed(j="Objective function (J)"),
        },
        "reduced_space_info": {
            "mtc_reduced_d_bounds": pd.DataFrame({"name": list("dab")}).to_dict(),
            "mtc_reduced_sampled_data": runs.to_dict(),
        },
        "soc_info": {
            "mtc_disturbance_magnitude": {"Value": {"d": 0.5}},
            "mtc_measurement_magnitude": {"Value": dict.fromkeys(candidates)},
        },
    }
    (tmp_path / "project.mtc").write_text(json.dumps(project))
    with pytest.raises(sp.InputError, match="Wn is missing"):
        sp.from_runs(tmp_path / "project.mtc")
    _is_the_bowl(fit := sp.from_runs(tmp_path / "project.mtc", Wn=0.1))
    assert fit.failed == 1


def test_a_run_with_an_infinite_input_is_left_out():
    u = np.linspace(-1, 1, 9)
    table = pd.DataFrame({"u": [np.inf, *u[1:]], "cost": 3 * u**2, "y": 2 * u})
    assert sp.from_runs(table, inputs=["u"], Wn=0.1).plant.Juu.item() == pytest.approx(6)
    with pytest.raises(sp.InputError, match="No column with numbers is left"):
        sp.from_runs(table[["u", "cost"]], inputs=["u"], Wn=0.1)


def test_no_run_begins_after_the_time_limit():
    with pytest.raises(sp.SolverError, match="more time"):
        sp.from_simulator(lambda u: pytest.fail("It ran"), inputs={"u": (0, 1)}, Wn=0.1, time_limit=0)


def planned_runs(seed=0):
    """Noisy runs of a plant with two inputs and two disturbances, and the arguments that fit them."""
    runs = sp.plan_runs(inputs={"u": (-5, 7), "v": (-4, 4)}, disturbances={"d": 1.0, "e": 2.0}, Wd=1)
    u, v, d, e = (runs[name] for name in "uvde")
    noise = 1e-4 * np.random.default_rng(seed).standard_normal((3, len(runs)))
    cost = (u - d) ** 2 + (v + e - 2) ** 2 + 3 * e
    runs = runs.assign(cost=cost + noise[0], y=0.5 * u - d + noise[1], z=v + 2 * e + noise[2])
    return runs, {"inputs": ["u", "v"], "disturbances": ["d", "e"], "Wd": 1, "Wn": {"y": 0.1, "z": 0.1}}


@pytest.mark.parametrize("seed", range(10))
def test_good_runs_are_not_suspected(seed):
    runs, given = planned_runs(seed)
    other = np.random.default_rng(seed + 99).uniform(size=len(runs))
    assert sp.from_runs(runs.assign(seconds=other, twice=2 * runs.y), **given).notes == ()


@pytest.mark.parametrize("column", ["cost", "z", "u"])
def test_one_mistyped_cell_is_named(column):
    runs, given = planned_runs()
    runs.iloc[7, runs.columns.get_loc(column)] += 0.5 if column == "u" else 10
    assert any(note.startswith("Run 8 does not fit") for note in sp.from_runs(runs, **given).notes)


@pytest.mark.parametrize("is_measured", [False, True])
def test_a_disturbance_that_is_not_named_is_found(is_measured):
    runs, given = planned_runs()
    given |= {"disturbances": ["d"], "Wn": given["Wn"] | ({"e": 0.1} if is_measured else {})}
    check = sp.from_runs(runs, **given).check(2)
    assert not check.decided
    assert re.match(r"(z, )?e moves in these runs", check.advice[0])
    with pytest.raises(sp.InputError, match="no column is named as a disturbance"):
        sp.from_runs(runs, **given | {"disturbances": None})


def test_a_profit_is_told_from_a_plant_that_is_too_curved():
    runs, given = planned_runs()
    fit = sp.from_runs(runs.assign(cost=-runs.cost - 0.3 * (runs.u - 1) ** 3), **given)
    assert "as a profit does" in fit.obstacles[0]


def ratio_plant(u, d):
    return {"cost": u / d + d / u, "ratio": u / d, "flow": u}


def test_a_study_goes_on_after_an_outage(tmp_path):
    def down(u, d):
        raise RuntimeError("no licence")

    given = {"inputs": {"u": (0.5, 10)}, "disturbances": {"d": 3.0}, "Wd": 0.5, "Wn": 0.01}
    with pytest.raises(sp.SoscError, match="no licence"):
        sp.from_simulator(down, **given, save=tmp_path / "runs.csv")
    fit = sp.from_simulator(ratio_plant, **given, save=tmp_path / "runs.csv")
    assert (fit.failed, fit.optimum["u"]) == (0, pytest.approx(3, rel=0.03))


def test_a_smooth_misfit_is_not_taken_for_noise():
    fit = sp.from_simulator(
        ratio_plant,
        inputs={"u": (0.1, 100)},
        disturbances={"d": 3.0},
        Wd=0.5,
        Wn={"ratio": 0.01, "flow": 0.03},
    )
    assert "narrower" in fit.check(2).advice[0]
