"""Files from MATLAB, pySOC and Metacontrol."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import sosc_pyomo as sp
from sosc_pyomo.files.formats.matlab import Variables
from tests.files.samples import FIXTURES, PLANT
from tests.support import outside, sosc, sosc_json

NAMES = {
    name: np.array(getattr(PLANT, name), dtype=object) for name in ("measurements", "inputs", "disturbances")
}
HESSIANS = {"Juu": PLANT.Juu, "Jud": PLANT.Jud}


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "variables",
    [
        {"G": PLANT.Gy, "Gd": PLANT.Gyd, "md": 0.2, "Wny": np.diag(PLANT.Wn)},
        {"Gy": PLANT.Gy, "Gyd": PLANT.Gyd.astype("u1"), "Wd": 0.2, "me": PLANT.Wn[:, None]},
        {"gy": PLANT.Gy, "gyd": PLANT.Gyd, "wd": 0.2, "wn": scipy.sparse.diags(PLANT.Wn).tocsc(), "cost": []},
        # A whole workspace, in which G is H Gy and other names mean other things.
        {
            "Gy": PLANT.Gy,
            "G": np.eye(2),
            "Gyd": PLANT.Gyd,
            "Wd": 0.2,
            "Wn": PLANT.Wn,
            "f": 1j,
            "options": {"a": 1},
        },
    ],
)
def test_a_matlab_file_with_the_usual_names(variables, compressed, tmp_path):
    scipy.io.savemat(path := tmp_path / "plant.mat", variables | HESSIANS | NAMES, do_compression=compressed)
    assert sp.read_plant(path) == PLANT
    scipy.io.savemat(path, {"plant": variables | HESSIANS | NAMES}, do_compression=compressed)
    assert sp.read_plant(path) == PLANT


def test_a_lower_case_d_is_not_the_matrix_D(tmp_path):
    scipy.io.savemat(path := tmp_path / "plant.mat", {"A": -1, "B": 1, "Bd": 1, "C": 1, "d": 5})
    assert sp.read_plant(path).D == 0
    scipy.io.savemat(path, {"a": -1, "b": 1, "bd": 1, "c": 1, "d": 5})
    assert sp.read_plant(path).D == 5


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"Gy": [[1j]]}, "The variable Gy cannot be read. It has complex entries"),
        ({"Gy": {"gain": 1}, "Juu": 1}, r"struct or an object.*cellstr"),
        ({"Gy": np.array([1.0, "a"], dtype=object)}, "cell2mat"),
        ({"Gy": 1, "Juu": 1, "me": 1, "Wny": 2}, "Both me and Wny could be Wn"),
        ({"Gy": np.ones((2, 2, 2)), "Juu": 1, "Wn": 1}, "must be a matrix"),
    ],
)
def test_what_a_matlab_file_cannot_give_is_named(variables, message, tmp_path):
    scipy.io.savemat(path := tmp_path / "plant.mat", variables)
    with pytest.raises(sp.InputError, match=message):
        sp.read_plant(path)


@pytest.mark.parametrize(
    "start", [b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF", b"# Created by Octave 8.4"]
)
def test_other_versions_are_told_how_to_save(start, tmp_path):
    (path := tmp_path / "plant.mat").write_bytes(start)
    with pytest.raises(sp.InputError, match=r"save\('plant.mat', '-v7'\)"):
        sp.read_plant(path)


def test_files_that_matlab_wrote_agree_with_scipy():
    """SciPy ships files from MATLAB 5.3 to 7.4, in both byte orders."""
    folder, compared = Path(scipy.io.matlab.__file__).parent / "tests" / "data", 0
    kinds = ("double", "matrix", "3dmatrix", "minus", "multi", "sparse", "string", "stringarray", "unicode")
    files = [path for kind in kinds for path in folder.glob(f"test{kind}_[567].*.mat")]
    if not files:
        pytest.skip("This SciPy has no test data")
    for path in files:
        ours = Variables(path.read_bytes())
        with warnings.catch_warnings(action="ignore"):
            theirs = {name: value for name, value in scipy.io.loadmat(path).items() if name[0] != "_"}
        assert set(ours) == set(theirs)
        for name, value in theirs.items():
            value = value.toarray() if scipy.sparse.issparse(value) else value
            expected = np.char.strip(value) if value.dtype.kind == "U" else value
            assert np.array_equal(np.squeeze(ours[name]), np.squeeze(expected)), path.name
            compared += 1
    assert compared >= 25


def test_the_matlab_files_of_pysoc():
    plant = sp.read_plant(outside("files/helm_hen_input.mat"))
    assert sp.select(plant, 2).loss == pytest.approx(62.72888157738)
    path = outside("files/matrices_self_opt_100pts.mat")
    assert sp.read_plant(path).Wn.tolist() == scipy.io.loadmat(path)["Wny"].diagonal().tolist()


def test_a_metacontrol_project(tmp_path):
    assert sp.read_plant(FIXTURES / "project.mtc") == PLANT
    assert sosc("template", FIXTURES / "project.mtc", tmp_path / "plant.xlsx").exit_code == 0
    assert sp.read_plant(tmp_path / "plant.xlsx") == PLANT


def test_a_project_that_metacontrol_saved():
    """With one input and one measurement, the worst-case loss is Juu (|F Wd|^2 + Wn^2) / (2 Gy^2)."""
    project = json.loads((path := outside("files/splitter.mtc")).read_text())
    J, soc = project["differential_info"], project["soc_info"]
    Juu, losses = J["mtc_juu"]["rr"]["rr"], {}
    for y, Gy in J["mtc_gy"]["rr"].items():
        shifts = [
            (J["mtc_gyd"][d][y] - Gy * J["mtc_jud"][d]["rr"] / Juu) * size
            for d, size in soc["mtc_disturbance_magnitude"]["Value"].items()
        ]
        losses[y] = (
            Juu * np.sum(np.square([*shifts, soc["mtc_measurement_magnitude"]["Value"][y]])) / (2 * Gy**2)
        )
    ranking = sosc_json("select", path, "-n", 1, "--best", 5, "--loss", "worst-case")["ranking"]
    assert {row["selected"][0]: row["loss"] for row in ranking} == pytest.approx(losses)


@pytest.mark.parametrize(
    ("section", "changes", "message"),
    [
        (
            "differential_info",
            {"mtc_gy": {}, "mtc_gyd": {}, "mtc_juu": {}, "mtc_jud": {}},
            "before its matrices were computed: it has no Gy, Gyd, Juu, Jud",
        ),
        ("differential_info", {"mtc_juu": None, "mtc_jud": {"F": {}}}, "it has no Juu, Jud"),
        ("differential_info", {"mtc_jud": {"F": {"L": 1, "V": None}}}, r"Jud\[V, F\] is NaN"),
        ("differential_info", {"mtc_gy": [1]}, "mtc_gy is not as Metacontrol saves it"),
        ("soc_info", {"mtc_disturbance_magnitude": {}}, r"no disturbance magnitude \(Wd\) for F"),
        ("soc_info", {"mtc_measurement_magnitude": {"Value": {"T1": 1, "F": None}}}, r"\(Wn\) for Té, F"),
    ],
)
def test_an_unfinished_project_says_what_it_lacks(section, changes, message, tmp_path):
    project = json.loads((FIXTURES / "project.mtc").read_text())
    project[section] |= changes
    (path := tmp_path / "project.mtc").write_text(json.dumps(project))
    with pytest.raises(sp.InputError, match=f"project.mtc: .*{message}"):
        sp.read_plant(path)
