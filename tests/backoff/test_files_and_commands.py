import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.io import savemat

import sosc_pyomo as sp
from sosc_pyomo.casestudies._published import _recipes
from tests.backoff.plants import case, design, random_plant
from tests.support import sosc, sosc_json

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_the_fixtures():
    plant = sp.read_plant(FIXTURES / "mass.csv")
    assert plant == sp.read_plant(FIXTURES / "mass.json")
    assert (plant.z_min.tolist(), plant.z_max.tolist()) == ([-np.inf, 0], [1, 15])
    printed = sosc_json("backoff", FIXTURES / "mass.csv", "--gain", FIXTURES / "gain.csv")
    assert printed["point"]["position"] == pytest.approx(0.6407, abs=1e-4)


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx"])
@pytest.mark.parametrize(
    "plant",
    [
        case("evaporator"),
        case("furnace").replace(z_min={"TR": 495}, z_max=None),
        random_plant(1).replace(Zd=np.ones((4, 2)), states=["A", "B", "C"]),
    ],
    ids=["evaporator", "furnace", "named-like-blocks"],
)
def test_a_plant_survives_a_file(plant, suffix, tmp_path):
    sp.write_plant(plant, tmp_path / f"p.{suffix}")
    again = sp.read_plant(tmp_path / f"p.{suffix}").to_dict()
    assert again.keys() == plant.to_dict().keys()
    for name, value in plant.to_dict().items():
        assert again[name] == value or np.allclose(again[name], value, rtol=1e-14, atol=0), name


def test_a_matlab_file(tmp_path):
    p = case("mass-spring-damper-discrete")
    names = ("A", "B", "G", "Sigma_d", "Zx", "Zu", "z_nominal", "z_max", "Jx")
    savemat(
        tmp_path / "p.mat", {name: getattr(p, name) for name in names} | {"z_min": [-np.inf, 0], "Ts": 0.5}
    )
    assert sosc_json("backoff", tmp_path / "p.mat", "--alpha", 2)["loss"] == pytest.approx(0.333, abs=1e-4)


def test_the_commands_pass_files_to_each_other(tmp_path):
    plant, gain = tmp_path / "plant.xlsx", tmp_path / "gain.json"
    assert sosc("template", "mass-spring-damper", plant).exit_code == 0
    assert "exists" in sosc("template", "furnace", plant).stderr
    first = sosc_json("backoff", plant, "--dt", 0.1, "--probability", 0.8, "--plot", tmp_path / "p.png")
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    gain.write_text(json.dumps(first))
    again = sosc_json("backoff", plant, "--dt", 0.1, "--probability", 0.8, "--gain", gain)
    assert again["loss"] == pytest.approx(first["loss"], rel=1e-6)
    assert sosc_json("mpc-weights", plant, "--dt", 0.1, "--gain", gain)["R"]["f"]["f"] > 0


def test_sensors_and_simulation_from_the_command_line():
    chosen = sosc_json("backoff-sensors", "evaporator", "-n", 2, "--alpha", 2, "--exclude", "X2,T3")
    assert chosen["selected"] == ["P2", "T2"]
    assert sosc_json("backoff", "evaporator", "--alpha", 2, "-m", "T2,P2")["loss"] == pytest.approx(
        chosen["loss"]
    )
    run = sosc_json(
        "backoff-simulate", "evaporator-discrete", "--alpha", 2, "--controller", "economic", "--steps", 40
    )
    assert run["violations"]["X2"]["below"] > 0.2


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["backoff", "evaporator", "--alpha", 2, "--open-loop"], 1, "z_max[X2]"),
        (["backoff", "column-a"], 2, "no BackoffPlant"),
        (["backoff", FIXTURES / "gain.csv"], 2, "gain.csv"),
        (["backoff", "furnace", "--gain", FIXTURES / "mass.json"], 2, "L is missing"),
        (["backoff", "furnace", "--gain", "L.csv", "--open-loop"], 2, "either"),
        (["backoff", "mass-spring-damper", "--plot", "no/such/folder.png"], 2, "cannot be saved"),
        (["mpc-weights", "mass-spring-damper"], 2, "--dt"),
    ],
)
def test_failures(arguments, status, message):
    result = sosc(*arguments)
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr


def test_the_ellipse_touches_the_active_bounds():
    r = design("mass-spring-damper")
    (axes,) = r.plot().axes
    box, ellipse = (patch.get_xy() for patch in axes.patches)
    assert np.allclose([box.min(axis=0), box.max(axis=0)], [[-1, 0], [1, 15]])
    assert np.allclose(ellipse.max(axis=0), [1, 15], atol=1e-3)
    away = ellipse - r.point.to_numpy()
    assert np.allclose(np.sum(away @ np.linalg.inv(r.covariance) * away, axis=1), 1)
    assert np.allclose([line.get_xydata()[0] for line in axes.lines], [[1, 12.8], r.point])


def test_plots_of_many_outputs_and_of_one():
    assert [axes.get_xlabel() for axes in design("furnace").plot().axes] == ["TR"] * 6
    assert len(sp.simulate_back_off(design("furnace"), steps=20).plot().axes) == 7
    one = sp.BackoffPlant(A=0.9, B=1, G=1, Sigma_d=1, Zx=1, z_nominal=0, z_max=0, Jx=-1, dt=1)
    assert np.isfinite(sp.back_off(one).plot().axes[0].get_xlim()).all()


@pytest.mark.slow
def test_every_published_figure_is_explained():
    recipes = [
        recipe for found in _recipes.values() for recipe in found if recipe.__module__.endswith(".backoff")
    ]
    figures = [figure for recipe in recipes for figure in recipe("auto")]
    assert [figure for figure in figures if not figure.is_explained] == []
    assert sum(figure.status == "better" for figure in figures) == 3
