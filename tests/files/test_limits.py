"""Large plants are read, and files past the limits are refused before they are parsed."""

import json
import pickle
import struct
import zipfile
import zlib

import pytest
import scipy.io
import scipy.sparse

import sosc_pyomo as sp
from tests.files.samples import FIXTURES, FORMATS
from tests.selection.oracle import random_plant


@pytest.mark.parametrize("suffix", [*FORMATS, "mat"])
def test_ten_thousand_measurements(suffix, tmp_path):
    plant, path = random_plant(0, ny=10_000, nu=2, nd=1), tmp_path / f"plant.{suffix}"
    if suffix == "mat":
        matrices = {name: getattr(plant, name) for name in ("Gy", "Gyd", "Juu", "Jud", "Wd", "cost")}
        scipy.io.savemat(path, matrices | {"Wn": scipy.sparse.diags(plant.Wn).tocsc()})
    else:
        sp.write_plant(plant, path)
    assert sp.read_plant(path) == plant


def test_a_log_of_ten_thousand_tags(tmp_path):
    tags = [f"Unit 7 temperature {k}" for k in range(10_000)]
    (path := tmp_path / "log.csv").write_text(
        "\n".join(";".join(row) for row in (tags, *[["1,5"] * len(tags)] * 3))
    )
    log = sp.read_history(path)
    assert (list(log), log.to_numpy().sum()) == (tags, 45_000)


def test_a_file_that_is_too_large(tmp_path):
    with (path := tmp_path / "plant.csv").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(sp.InputError, match="more than the limit of 256 MiB"):
        sp.read_plant(path)


@pytest.fixture
def _no_parsing(monkeypatch):
    monkeypatch.setattr("openpyxl.load_workbook", lambda *args, **kwargs: pytest.fail("It was parsed."))


def workbook_with(path, chunks):
    with (
        zipfile.ZipFile(FIXTURES / "plant_v1.xlsx") as whole,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy,
    ):
        for name in whole.namelist():
            with copy.open(name, "w", force_zip64=True) as part:
                for chunk in chunks if "worksheets" in name else [whole.read(name)]:
                    part.write(chunk)
    return path


@pytest.mark.usefixtures("_no_parsing")
@pytest.mark.parametrize(
    ("chunk", "count", "message"),
    [
        (b" " * 2**20, 513, "unpacks to more than the limit of 512 MiB"),
        (b"<c/>" * 10**6, 21, "20,000,000 cells"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]>', 1, "XML entities"),
    ],
    ids=["bytes", "cells", "entities"],
)
def test_a_workbook_that_unpacks_to_too_much(chunk, count, message, tmp_path):
    with pytest.raises(sp.InputError, match=message):
        sp.read_plant(workbook_with(tmp_path / "plant.xlsx", [chunk] * count))


def test_a_workbook_with_a_row_far_below_the_last(tmp_path):
    xml = b'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData><row r="2000000000"/></sheetData></worksheet>'  # noqa: E501
    with pytest.raises(sp.InputError, match="more than 1,048,576 rows"):
        sp.read_plant(workbook_with(tmp_path / "plant.xlsx", [xml]))


def test_a_matlab_variable_is_unpacked_only_if_it_is_needed_and_modest(tmp_path):
    def claiming_3_gib(name):
        head = struct.pack("<4I2I2i", 6, 8, 6, 0, 5, 8, 20_000, 20_000) + struct.pack("<2H4s", 1, 2, name)
        packed = zlib.compress(struct.pack("<2I", 14, 3 * 2**30) + head + bytes(4096))
        return struct.pack("<2I", 15, len(packed)) + packed

    scipy.io.savemat(path := tmp_path / "plant.mat", {"Gy": 2, "Juu": 1, "me": 1})
    small = path.read_bytes()
    path.write_bytes(small + claiming_3_gib(b"XX"))
    assert sp.read_plant(path).Gy == 2
    path.write_bytes(small + claiming_3_gib(b"Wn"))
    with pytest.raises(
        sp.InputError, match="Wn cannot be read. It unpacks to more than the limit of 1,024 MiB"
    ):
        sp.read_plant(path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("plant.json", lambda: '{"notes": ' + "[" * 101 + "]" * 101 + "}", "deeper than the limit of 100"),
        ("plant.mtc", lambda: '{"a":' * 10**6, "deeper than the limit of 100"),
        ("plant.json", lambda: '{"Gy": [' + "0," * 21_000_000 + "0]}", "20,000,000 cells"),
        ("plant.csv", lambda: "Gy,u\n" + "a,1\n" * 11_000_000, "20,000,000 cells"),
        (
            "plant.json",
            lambda: json.dumps({"Gy": [[1]] * 100_001}),
            "100,001 measurements, more than the limit",
        ),
        (
            "plant.json",
            lambda: json.dumps({"Gy": [[1] * 1001]}),
            "1,001 inputs, more than the limit of 1,000",
        ),
        ("plant.json", lambda: json.dumps({"A": [1] * 10_001, "sigma": 1}), "more than the limit of 10,000"),
        ("plant.csv", lambda: "name,from,to\n" + "a,b,c\n" * 10_001, "10,001 variables"),
    ],
)
def test_past_a_limit(name, text, message, tmp_path):
    (path := tmp_path / name).write_text(text())
    with pytest.raises(sp.InputError, match=message):
        sp.read_plant(path)


def test_brackets_in_names_are_not_nesting(tmp_path):
    plant = sp.SteadyStatePlant(Gy=[1], Juu=1, Wn=1, measurements=['"' + "[" * 200 + "\u2212"])
    (path := tmp_path / "plant.json").write_text(
        json.dumps(plant.to_dict() | {"Gy": [-1]}, ensure_ascii=False).replace("-1", "\u22121"), "utf-8"
    )
    assert sp.read_plant(path) == plant.replace(Gy=[-1])


@pytest.mark.parametrize("suffix", [*FORMATS, "mat", "mtc", "pkl", "npy", "py"])
def test_a_data_file_never_runs_code(suffix, tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    for content in (pickle.dumps(Payload()), f"Gy,u\ny,open({str(tmp_path / 'ran')!r}+'','w')".encode()):
        (path := tmp_path / f"plant.{suffix}").write_bytes(content)
        with pytest.raises(sp.InputError):
            sp.read_plant(path)
    assert not (tmp_path / "ran").exists()
