"""Steady-state plant files."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import sosc_pyomo as sp
from tests.selection.oracle import random_plant
from tests.support import outside

FIXTURES = Path(__file__).with_name("fixtures")
FORMATS = ["json", "csv", "xlsx"]
TEXT = """Gy,L,V
T1,1.5,-2
Té,0.25,1
F,3,0.125

Gyd,F
T1,1
Té,2
F,3

Juu,L,V
L,2,0.5
V,0.5,1

Jud,F
L,1
V,0

Wd,value
F,0.2

Wn,value
T1,0.1
Té,0.2
F,0.3
"""
PLANT = sp.SteadyStatePlant(
    Gy=[[1.5, -2], [0.25, 1], [3, 0.125]],
    Gyd=[1, 2, 3],
    Juu=[[2, 0.5], [0.5, 1]],
    Jud=[1, 0],
    Wd=0.2,
    Wn=[0.1, 0.2, 0.3],
    measurements=["T1", "Té", "F"],
    inputs=["L", "V"],
    disturbances=["F"],
)
WN = TEXT[TEXT.index("Wn,") :]


@pytest.mark.parametrize("suffix", FORMATS)
def test_files_of_format_1_open(suffix):
    assert sp.read_plant(FIXTURES / f"plant_v1.{suffix}") == PLANT.replace(
        cost=[1, 2, 3], nominal=[80, 90, 1]
    )


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_plant_reads_back_equal(suffix, tmp_path, column_a):
    tags = ["=SUM(A1)", "<script>", "101", "Gy", "cost", "a,b;c", 'say "x"', "'quoted"]
    plain = random_plant(0)
    plants = [
        column_a,
        random_plant(1, measurements=tags, inputs=["1", "-u"], Wd=[[1, 0.5], [0, 1]], nominal=np.arange(8)),
        plain.replace(F=plain.F, Wn=np.eye(8) + 0.1),
        sp.SteadyStatePlant(Gy=[1.0], Juu=1.125, Wn=0),
    ]
    for plant in plants:
        sp.write_plant(plant, tmp_path / f"plant.{suffix}")
        assert sp.read_plant(tmp_path / f"plant.{suffix}") == plant


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "utf-8"),
        (TEXT, "utf-8-sig"),
        (TEXT, "utf-16"),
        (TEXT.replace("\n", "\r\n"), "cp1252"),
        (TEXT.replace(",", ";").replace(".", ","), "utf-8"),
        (TEXT.replace(",", "\t").replace("-", "\u2212"), "utf-8"),
        ("Unit 7, local model\n\n" + TEXT.replace("Gyd", " GYD ").replace("\n", ",,\n"), "utf-8"),
        (TEXT.replace("\n\n", "\n"), "utf-8"),
        (TEXT.replace(WN, "Wn,F,T1,Té\nvalue,0.3,0.1,0.2\n"), "utf-8"),
        (TEXT.replace(WN, "Wn,0.1,0.2,0.3\n"), "utf-8"),
        (TEXT.replace(WN, "Wn,T1,Té,F\nF,0,0,0.3\nT1,0.1,0,0\nTé,0,0.2,0\n"), "utf-8"),
    ],
)
def test_a_csv_as_people_save_it(text, encoding, tmp_path):
    (path := tmp_path / "plant.csv").write_bytes(text.encode(encoding))
    assert sp.read_plant(path) == PLANT


@pytest.mark.parametrize(
    ("tag", "encoding"), [("Давление", "cp1251"), ("塔顶温度", "gbk"), ("TÃ© in °C", "cp1252")]
)
def test_another_code_page_is_not_guessed(tag, encoding, tmp_path):
    """The last case is UTF-8 text to which a Windows editor added a degree sign."""
    (path := tmp_path / "plant.csv").write_bytes(TEXT.replace("Té", tag).encode(encoding))
    with pytest.raises(sp.InputError, match="Save the file as UTF-8"):
        sp.read_plant(path)


def test_a_workbook_with_a_sheet_for_each_matrix(tmp_path):
    y, u = list(PLANT.measurements), list(PLANT.inputs)
    axes = {
        "Gy": (y, u),
        "Gyd": (y, ["F"]),
        "Juu": (u, u),
        "Jud": (u, ["F"]),
        "Wd": (["F"], ["value"]),
        "Wn": (y, ["value"]),
    }
    with pd.ExcelWriter(path := tmp_path / "plant.xlsx") as workbook:
        for name, (rows, columns) in axes.items():
            pd.DataFrame(getattr(PLANT, name), rows, columns).to_excel(workbook, sheet_name=name)
    assert sp.read_plant(path) == PLANT


def test_a_matlab_file(tmp_path):
    names = {
        name: np.array(getattr(PLANT, name), dtype=object)
        for name in ("measurements", "inputs", "disturbances")
    }
    matrices = {
        "G": PLANT.Gy,
        "Gd": PLANT.Gyd,
        "Juu": PLANT.Juu,
        "Jud": PLANT.Jud,
        "md": 0.2,
        "Wny": np.diag(PLANT.Wn),
    }
    scipy.io.savemat(path := tmp_path / "plant.mat", matrices | names)
    assert sp.read_plant(path) == PLANT
    path.write_bytes(b"MATLAB 7.3 MAT-file")
    with pytest.raises(sp.InputError, match="-v7"):
        sp.read_plant(path)


def test_the_matlab_files_of_pysoc():
    assert sp.select(sp.read_plant(outside("files/helm_hen_input.mat")), 2).loss == pytest.approx(
        62.72888157738
    )
    assert sp.read_plant(outside("files/matrices_self_opt_100pts.mat")).Wn.shape == (10,)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.25", "", "cell B3 is empty"),
        ("0.25", "n/a", "cell B3 holds 'n/a'"),
        ("0.25", "0,25", "cell A3: this row does not fit Gy"),
        ("0.25", '"1,250"', "could mark decimals or thousands"),
        ("Juu,", "Jxx,", "cell A11: unknown block 'Jxx'"),
        ("Jud,F", "Juu,F", "Juu is given a second time"),
        ("Té,2\n", "", "Gyd: nothing is given for measurement Té"),
        ("Gy,L", "format_version,2\n\nGy,L", "format_version 2"),
    ],
)
def test_a_bad_cell_is_named(old, new, message, tmp_path):
    (path := tmp_path / "plant.csv").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(sp.InputError, match=f"plant.csv: .*{message}"):
        sp.read_plant(path)


def test_unknown_json_keys_are_ignored_and_repeated_ones_are_not(tmp_path):
    (path := tmp_path / "plant.json").write_text(json.dumps(PLANT.to_dict() | {"notes": {"by": "QA"}}))
    assert sp.read_plant(path) == PLANT
    path.write_text(path.read_text()[:-1] + ', "Wn": 1}')
    with pytest.raises(sp.InputError, match="'Wn' is given twice"):
        sp.read_plant(path)


@pytest.mark.parametrize("suffix", FORMATS)
@settings(max_examples=60)
@given(
    place=st.floats(0, 1),
    length=st.integers(0, 30),
    junk=st.binary(max_size=4) | st.sampled_from([b",", b"\n", b"[", b'"']),
)
def test_a_damaged_file_gives_a_plant_or_an_input_error(suffix, tmp_path, place, length, junk):
    data = (FIXTURES / f"plant_v1.{suffix}").read_bytes()
    start = int(place * len(data))
    (path := tmp_path / f"plant.{suffix}").write_bytes(data[:start] + junk + data[start + length :])
    try:
        outcome = sp.read_plant(path)
    except sp.InputError as error:
        outcome = str(error)
    assert isinstance(outcome, sp.SteadyStatePlant) or path.name in outcome


def test_a_workbook_that_unpacks_to_too_much(tmp_path, monkeypatch):
    monkeypatch.setattr("sosc_pyomo.files.limits.LARGEST_WORKBOOK", 2**20)
    with zipfile.ZipFile(path := tmp_path / "plant.xlsx", "w", zipfile.ZIP_DEFLATED) as workbook:
        workbook.writestr("xl/sharedStrings.xml", b" " * 2**22)
    with pytest.raises(sp.InputError, match="unpacks to more than"):
        sp.read_plant(path)


def test_a_failed_write_leaves_the_file_as_it_was(tmp_path, monkeypatch):
    (path := tmp_path / "plant.xlsx").write_bytes(b"precious")
    with pytest.raises(sp.InputError, match="cannot hold"):
        sp.write_plant(PLANT.replace(inputs=["L", "\x01"]), path)

    def disk_full(self, data):
        self.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", disk_full)
    with pytest.raises(sp.InputError, match="No space left"):
        sp.write_plant(PLANT, path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("plant.xlsx", b"precious")]
