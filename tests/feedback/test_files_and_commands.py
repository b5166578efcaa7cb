from pathlib import Path

import numpy as np
import pytest
import scipy.io

import sosc_pyomo as sp
from tests.feedback.plants import process, random_plant
from tests.support import sosc, sosc_json

FIXTURES = Path(__file__).parent / "fixtures"
TANKS, PENDULUM = FIXTURES / "tanks.csv", FIXTURES / "pendulum.json"


def test_the_fixtures():
    tanks, pendulum = sp.read_plant(TANKS), sp.read_plant(PENDULUM)
    assert (tanks.measurements, tanks.outputs, tanks.Wd[0], tanks.A[1, 0]) == (
        ("LT1", "LT2"),
        ("level",),
        0.4,
        0.5,
    )
    assert (pendulum.inputs, pendulum.D12[1, 0], pendulum.dt) == (("torque",), 0.5, None)


@pytest.mark.parametrize("suffix", [".json", ".csv", ".xlsx"])
def test_round_trips(suffix, tmp_path):
    named = process()[0].sampled(0.5).replace(inputs=["D", "B"], outputs=["A", "C"], Wz=[[1, 0.5], [0, 2]])
    generalized = random_plant(0, feedthrough=True)
    for plant in (named, generalized):
        sp.write_plant(plant, tmp_path / f"plant{suffix}")
        found = sp.read_plant(tmp_path / f"plant{suffix}").to_dict()
        for name, value in plant.to_dict().items():
            assert found[name] == (value if name in plant.AXES else pytest.approx(np.array(value)))


def test_a_matlab_file_with_its_usual_names(tmp_path):
    matrices = {"A": -1, "B1": 1, "B2": 2, "C1": 1, "C2": 3, "Ts": 0, "D22": 0}
    scipy.io.savemat(tmp_path / "plant.mat", matrices)
    assert sp.read_plant(tmp_path / "plant.mat") == sp.GeneralizedPlant(A=-1, B1=1, B=2, C1=1, C=3)
    scipy.io.savemat(tmp_path / "plant.mat", matrices | {"D22": 1})
    assert sp.read_plant(tmp_path / "plant.mat").D22.item() == 1


def test_a_dynamic_plant_from_python_control():
    control = pytest.importorskip("control")
    system = control.ss(-1, [[1, 2]], [[3], [4]], 0, inputs=["feed", "valve"], outputs=["purity", "T"])
    plant = sp.DynamicPlant.from_system(system, disturbances=["feed"], outputs=["purity"])
    assert (plant.inputs, plant.measurements) == (("valve",), ("T",))
    assert (plant.B, plant.Bd, plant.C, plant.Cz) == (2, 1, 4, 3)


def test_sosc_feedback(tmp_path):
    answer = sosc_json("feedback", PENDULUM, "--max-gain", 3, "--plot", tmp_path / "steps.png")
    assert answer["K"] == [[pytest.approx(-3)]]
    # With the stiffness k = 1 left, the squared norm is (1 + 0.25 K^2) / (2 * 0.5 * k).
    assert answer["norm"] == pytest.approx(np.sqrt(3.25))
    assert (tmp_path / "steps.png").read_bytes().startswith(b"\x89PNG")


def test_sosc_tune(tmp_path):
    answer = sosc_json("tune", TANKS, "-m", "LT2", "--form", "ideal", "--dt", 0.5)
    assert answer["norm"] == sp.tune(sp.read_plant(TANKS), measurements=["LT2"], form="ideal", dt=0.5).norm
    dynamic, steady = process()
    sp.write_plant(dynamic, tmp_path / "dynamics.json")
    sp.write_plant(steady, tmp_path / "plant.json")
    files = [tmp_path / "dynamics.json", "--steady-state", tmp_path / "plant.json", "--starts", 0]
    front = sosc_json("tune", *files, "-m", "y1,y2,y4", "--front")
    assert front["table"][0]["loss"] == pytest.approx(
        sp.combine(steady, measurements=["y1", "y2", "y4"]).loss
    )


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["feedback", TANKS], 2, "tanks.csv"),
        (["tune", PENDULUM], 2, "holds a GeneralizedPlant, where a DynamicPlant"),
        (["feedback", "evaporator"], 2, "column-a"),
        (["feedback", PENDULUM, "--max-gain", 1], 1, "No stabilizing controller"),
        (["feedback", PENDULUM, "--plot", "steps.doc"], 2, "--plot"),
        (["tune", TANKS, "--front"], 2, "--steady-state"),
    ],
)
def test_failures(arguments, status, message):
    result = sosc(*arguments)
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr
