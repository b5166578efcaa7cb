import sys

import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies.evaporator import nonlinear as evaporator
from tests.support import sosc, sosc_json

MODEL = """
import sosc_pyomo as sp
from my_toy_settings import NOISE
from tests.nonlinear.models import tanks, toy

def plant():
    print("building")
    return toy(Wn=NOISE)

def linear():
    return sp.linearize(toy())

def bare():
    return toy().model

def broken():
    return 1 / 0

if __name__ == "__main__":
    raise SystemExit("run as a script")
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "my models"
    folder.mkdir()
    (folder / "my_toy_settings.py").write_text("NOISE = 1\n")
    (folder / "toy.py").write_text(MODEL, encoding="utf-8-sig")
    (folder / "typo.py").write_text("def plant(:\n")
    yield "my models/toy.py"
    sys.modules.pop("my_toy_settings", None)


@pytest.mark.parametrize("function", ["plant", "linear"])
def test_the_selection_commands_take_a_function(model, function):
    path = list(sys.path)
    chosen = sosc_json("select", f"{model}:{function}", "-n", 1)
    assert (chosen["selected"], chosen["loss"]) == (["y3"], pytest.approx(0.26))
    assert sosc_json("sweep", f"{model}:{function}", "--sizes", "2")["table"][0]["selected"] == ["y2", "y3"]
    assert sosc_json("loss", f"{model}:{function}", "y4")["loss"] == pytest.approx(2)
    assert sys.path == path


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("{}", "Name the function"),
        ("{}:plnt", "Did you mean 'plant'"),
        ("{}:bare", "returns a ConcreteModel, but this command needs a NonlinearPlant"),
        ("{}:linear", "returns a SteadyStatePlant"),
        ("{}:broken", "toy.py, line 17: ZeroDivisionError"),
        ("my models/typo.py:plant", "SyntaxError"),
        ("absent.py:plant", "no such file"),
        ("plant.xlsx", "needs the model's equations"),
        ("evaporator-exact", "has no NonlinearPlant"),
    ],
)
def test_a_wrong_model_is_explained(model, source, message):
    result = sosc("linearize", source.format(model))
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def test_linearize_writes_a_plant_file(model, tmp_path):
    point = sosc_json("linearize", "evaporator", "-o", "plant.csv")
    assert list(point["active"]) == ["X2 >= 35.5", "P100 <= 400"]
    assert sp.read_plant("plant.csv").Juu.tolist() == point["Juu"]
    assert "--force" in sosc("linearize", "evaporator", "-o", "plant.csv").stderr
    (tmp_path / "point.json").write_text(sosc("linearize", "evaporator", "--json").stdout)
    assert sp.read_plant("point.json") == sp.read_plant("plant.csv")


def test_validate_and_refine(model, tmp_path):
    designs = ("-n", 1, "-m", "y2", "--cv", "2 y4")
    result = sosc_json("validate", f"{model}:plant", *designs, "--method", "corners", "--plot", "loss.png")
    assert [row["average"] for row in result["table"]] == pytest.approx([0.26, 1.0025, 2])
    assert (tmp_path / "loss.png").read_bytes().startswith(b"\x89PNG")
    refined = sosc_json("refine", f"{model}:plant", "--cv", "y2 + y3", "--samples", 12)
    assert refined["loss"] == pytest.approx(sosc_json("combine", f"{model}:plant", "-m", "y2,y3")["loss"])


def test_regions():
    result = sosc_json("regions", "evaporator", "--range", "X1=4.6:5.5", "--points", 4)
    assert [row["at"] for row in result["boundaries"]] == pytest.approx([4.89465, 5.28249], abs=1e-4)


@pytest.mark.parametrize(
    "loops", [("-m", "h[2]"), ("--cv", "h[2]"), ("--cv", "h[2]", "--kp", 0.2, "--ki", 0.02)]
)
def test_simulate(model, loops):
    result = sosc_json("simulate", f"{model}:tanks", *loops, "--step", "w=0.5")
    assert result["responses"]["w +0.5"]["inputs"]["q"][-1] == pytest.approx(1, abs=1e-2)
    assert ("tuning" in result) == ("--kp" not in loops)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("validate evaporator", "Give a design"),
        ("validate evaporator --cv F3", "needs (2, 1)"),
        ("validate evaporator -m F3,F200 --plot loss.doc", ".png, .svg or .pdf"),
        ("validate evaporator -m F3,F200 --plot absent/loss.png", "no folder"),
        ("regions evaporator --range X1=4..6", "as in --range X1=4.6:5.8"),
        ("regions evaporator --range X1,T1,T200", "one or two"),
        ("simulate evaporator -m F3,F200", "no dynamics"),
        ("simulate column-a -m T12,T30 --kp 1,1", "together"),
        ("simulate column-a -m T12,T30 --step F", "as in --step F=0.2"),
        ("simulate evaporator -m F3,F200 -m F2,F200", "one design"),
    ],
)
def test_bad_options_are_explained(arguments, message):
    result = sosc(*arguments.split())
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def test_the_published_optimum_is_reproduced():
    assert [row.status for row in evaporator._nominal_optimum("auto")] == ["matches", "matches"]
