"""The study behind `sosc report`."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest

import sosc_pyomo as sp
from tests.report.results import hostile_dynamics, hostile_plant
from tests.selection.oracle import random_plant
from tests.support import sosc, sosc_json


def ranked_by_enumeration(plant, n, names):
    def loss(subset):
        rows = plant.positions(subset)
        Y = np.hstack([plant.FWd[rows], np.diag(plant.Wn[rows])])
        return (
            np.trace(plant.Juu @ np.linalg.inv(plant.Gy[rows].T @ np.linalg.solve(Y @ Y.T, plant.Gy[rows])))
            / 2
        )

    return sorted((loss(subset), subset) for subset in combinations(names, n))


@pytest.mark.parametrize("seed", range(4))
def test_a_study_agrees_with_enumeration(seed):
    plant = random_plant(seed)
    study = sp.study(plant, excluded=["y1"], best=3)
    ranked = {n: ranked_by_enumeration(plant, n, plant.measurements[1:]) for n in range(plant.nu, plant.ny)}
    n = min(ranked, key=lambda n: ranked[n][0][0] / 0.9**n)
    assert (study.loss, study.selected, study.status) == (
        pytest.approx(ranked[n][0][0]),
        ranked[n][0][1],
        "optimal",
    )
    assert study.floor == pytest.approx(ranked[plant.ny - 1][0][0])
    assert study.sources.by_sensor.sum() + study.sources.by_disturbance.sum() == pytest.approx(study.loss)
    for size, subsets in ranked.items():
        counts = Counter(name for _, subset in subsets[:3] for name in subset)
        shares = study.recurrence[size]
        assert shares[shares > 0].to_dict() == {
            name: count / len(subsets[:3]) for name, count in counts.items()
        }
    assert (study.tuning, study.validation, study.omitted, study.constraints) == (
        None,
        None,
        {},
        ("Excluded: y1.",),
    )


def test_without_noise_the_fewest_measurements_of_zero_loss_are_recommended(tmp_path):
    plant = random_plant(0, Wn=0)
    study = sp.study(plant)
    assert (len(study.selected), study.loss) == (plant.nu + plant.nd, pytest.approx(0, abs=1e-12))
    sp.write_result(study, tmp_path / "report.html")


def test_a_given_size_and_a_budget():
    assert sp.study(hostile_plant(), 3, sizes=[1]).sweep.table.index.tolist() == [1, 3]
    assert sp.study(hostile_plant(), budget=6).recommended.cost <= 6
    with pytest.raises(sp.InfeasibleError):
        sp.study(hostile_plant(), 4, budget=6)


def test_the_tuning_keeps_the_loss_and_a_structure(column_a):
    units = [column_a.measurements[20:], column_a.measurements[:20]]
    study = sp.study(
        column_a,
        3,
        sizes=[3],
        structure=units,
        dynamic=sp.casestudies.load("column-a", sp.DynamicPlant),
        best=1,
    )
    assert sp.loss(column_a, study.tuning.H) == pytest.approx(study.loss)
    assert ((study.tuning.H != 0) == (study.H != 0)).all(axis=None)


def test_a_step_that_fails_is_reported_and_the_rest_is_kept(tmp_path):
    other = sp.casestudies.load("reversible-cstr", sp.NonlinearPlant)
    study = sp.study(hostile_plant(), dynamic=hostile_dynamics().replace(D=np.ones(4)), nonlinear=other)
    assert (
        "sensor_lag" in study.omitted["tuning"],
        "unknown measurement" in study.omitted["validation"],
    ) == (True, True)
    sp.write_result(study, page := tmp_path / "report.html")
    assert "The loops could not be tuned" in page.read_text("utf-8")


def test_a_design_that_the_nonlinear_plant_refutes_gets_a_warning():
    plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    study = sp.study(plant, 3, sizes=[2], samples=40, structure=np.ones((2, 10), dtype=bool))
    violations = sum(map(bool, study.validation.scenarios.loc["recommended set of 3", "violated"]))
    assert study.control_structure is None
    assert f"violates an operating limit in {violations} of 40" in study.warnings[0]
    assert study.warnings[-1].startswith("The best set of 2 has ")


def test_the_command_finds_the_dynamics_in_the_same_file_or_another(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sp.write_plant(hostile_plant(), "plant.csv")
    sp.write_plant(hostile_dynamics(), "dynamics.csv")
    assert sosc_json("report", "plant.csv")["tuning"] is None
    assert "Controlled variables for plant.csv" in (tmp_path / "report.html").read_text("utf-8")
    separate = sosc_json("report", "plant.csv", "--dynamic", "dynamics.csv")["tuning"]
    blocks = (tmp_path / "dynamics.csv").read_text("utf-8-sig").split("\n\n")
    with (tmp_path / "plant.csv").open("a", encoding="utf-8") as file:
        file.write("\n\n".join(block for block in blocks if not block.startswith(("format_version", "Wd"))))
    assert sosc_json("report", "plant.csv")["tuning"]["norm"] == separate["norm"]
    assert "no folder" in sosc("report", "plant.csv", "-o", "absent/report.html").stderr


def test_a_size_that_the_nonlinear_plant_refutes_is_not_recommended(monkeypatch):
    def no_selectors(*given, **named):
        raise sp.SolverError("No pairing works.")

    monkeypatch.setattr("sosc_pyomo.design.nonlinear.candidates.structure_for", no_selectors)
    nonlinear = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    local, study = sp.study(sp.linearize(nonlinear)), sp.study(nonlinear, samples=40)
    assert (len(local.selected), study.selected) == (5, ("F3", "F200"))
    assert study.omitted == {"control structure": "No pairing works."}
    trouble = study.validation.trouble
    assert trouble.iloc[0] <= 2 < trouble["best set of 5"]
    assert f"in {trouble['best set of 5']} of 40 scenarios" in study.reason


def test_the_evaporator_is_given_a_structure_that_keeps_its_limits(tmp_path):
    answer = sosc_json("report", "evaporator", "-o", page := tmp_path / "report.html")
    structure, savings = answer["control_structure"], answer["savings"]
    assert answer["selected"] == structure["selected"] == ["F2", "F100", "F3", "F5", "F200"]
    assert all(selector["back_off"] > 0 for selector in structure["selectors"])
    nothing, single, recommended = savings
    assert nothing["loss"] > single["loss"] > 45 > 3 * recommended["loss"]
    assert (recommended["violations"], recommended["failed"]) == (0, 0)
    assert recommended["saved"] == pytest.approx(nothing["loss"] - recommended["loss"])
    assert 'id="structure"' in page.read_text("utf-8")
