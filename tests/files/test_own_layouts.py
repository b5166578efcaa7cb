"""Layouts that a person might choose: each is read as it was meant, or refused with the cause."""

import numpy as np
import openpyxl
import pytest
import scipy.io

import sosc_pyomo as sp
from tests.files.samples import PLANT, TEXT

WN = TEXT[TEXT.index("Wn,") :]
REST = TEXT.removesuffix(WN)
STREAMS = "name,from,to,flow,{}\n{}a,,m,200,0.5\nb,m,,200,0.25\n"
LOG = "2024-03-14 00:00,1,2\n2024-03-14 01:00,3,5\n"


def saved(folder, text, name="plant.csv"):
    (path := folder / name).write_text(text, "utf-8")
    return path


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append(line.split(","))
    book.save(path := folder / "plant.xlsx")
    return path


@pytest.mark.parametrize(
    "instruments",
    [
        "tag,Wn,unit,cost\nF,0.3,kg/s,30\nT1,0.1,K,10\nTé,0.2,K,20\n",
        ",Wn,cost\n\nF,0.3,30\n\nT1,0.1,10\n\nTé,0.2,20\n",
        "Tag,F,T1,Té\nWn,0.3,0.1,0.2\ncost,30,10,20\n",
        ",F,T1,Té\ncost,30,10,20\nWn,0.3,0.1,0.2\n",
    ],
)
def test_a_list_of_instruments_is_aligned_by_its_tags(instruments, tmp_path):
    expected = PLANT.replace(cost=[10, 20, 30])
    assert sp.read_plant(saved(tmp_path, REST + instruments)) == expected
    assert sp.read_plant(saved(tmp_path, f"{instruments}\n{REST}")) == expected
    assert sp.read_plant(workbook(tmp_path, Model=REST, Sensors=instruments)) == expected


@pytest.mark.parametrize(
    "text",
    [
        REST + "Wn,T1,Té,F\nT1,0.1,,\nTé,,0.2,\nF,,,0.3\n",
        "Cost\n\n" + TEXT,
        TEXT.replace("Juu,", "Cost\nJuu,"),
        "Unit 7,revision B\nWd,0.2\n\n" + TEXT.replace("Wd,value\nF,0.2\n", ""),
    ],
)
def test_empty_cells_off_a_diagonal_and_headings_named_like_blocks(text, tmp_path):
    assert sp.read_plant(saved(tmp_path, text)) == PLANT


@pytest.mark.parametrize("title", ["Nominal", "A"])
def test_a_sheet_named_like_a_block_may_hold_the_whole_plant(title, tmp_path):
    assert sp.read_plant(workbook(tmp_path, **{title: TEXT})) == PLANT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REST + "Wn,tag\n0.3,F\n0.1,T1\n0.2,Té\n", "cell B23: F, T1, Té stand beside Wn"),
        (REST + "Wn,0.1,0.3,0.2\n,T1,F,Té\n", "cell B23: T1, F, Té stand beside Wn"),
        ("T1,F,Té\nWn\n0.1,0.3,0.2\n\n" + REST, "stand beside Wn"),
        (TEXT.replace("Jud,F\nL,1\nV,0", "Jud\n0,V\n1,L"), "cell B16: V, L stand beside Jud"),
        ("Gy,u\ny1,2\n\nReflux ratio,35\n\nJuu,2\nWn,1\n", "cell A4: 'Reflux ratio' follows an empty row"),
        ("Gy,u\n101,2\n102,1\nJuu,2\nWn\n101,0.5\n102,0.6\n", "cell A5: Wn could be"),
        ("Gy,u\na,2\nb,1\nJuu,2\nWn\na,1,5\nb,2,5\n", "cell A5: Wn could be a full matrix, or two sizes"),
        (TEXT.replace("Jud,F\nL,1\nV,0", "Jud,L,V\nF,1,0"), "cell A15: Jud seems to be transposed"),
        ("Gy,a,b,c\nu,1,2,3\n\nJuu,2\nWn,1\n", "cell A1: Gy has 1 row.* seems to be transposed"),
        ('"Unit 7\n' + TEXT, "row 1 runs to the end of the file"),
        ("format_version,a\nb,1\n\n" + TEXT, "format_version must be one number"),
    ],
)
def test_what_could_be_misread_is_refused(text, message, tmp_path):
    with pytest.raises(sp.InputError, match=message):
        sp.read_plant(saved(tmp_path, text))


def test_lone_tags_after_an_empty_row_are_announced(tmp_path, caplog):
    plant = sp.read_plant(saved(tmp_path, "Gy,u\nT1,2\n\nF1,1\nF2,3\n\nJuu,2\nWn,1\n"))
    assert plant.measurements == ("T1", "F1", "F2")
    assert "plant.csv: cell A4: 'F1' follows an empty row, and is read as a row of Gy" in caplog.text


def test_a_last_row_named_like_a_block_is_announced(tmp_path, caplog):
    plant = sp.read_plant(saved(tmp_path, "A,x\nx,-1\nB,u\nx,1\nBd,d\nx,1\nC,x\ny,1\ndt,0.5\n"))
    assert (plant.measurements, plant.dt) == (("y", "dt"), None)
    assert "cell A9: 'dt' is read as a row of C. If it is a block" in caplog.text


def test_a_formula_that_was_never_computed_is_announced(tmp_path, caplog):
    with pytest.raises(sp.InputError, match="cell B3 is empty"):
        sp.read_plant(workbook(tmp_path, Model=TEXT.replace("0.25", "=1/4")))
    assert "The formula in a cell B3 has no saved value" in caplog.text


def test_a_truth_value_in_json_is_no_number(tmp_path):
    with pytest.raises(sp.InputError, match="Wn holds true or false"):
        sp.read_plant(saved(tmp_path, '{"Gy": [1, 2], "Juu": 1, "Wn": [0.5, true]}', "plant.json"))


def test_a_struct_among_other_variables_is_pointed_out(tmp_path):
    scipy.io.savemat(path := tmp_path / "all.mat", {"model": {"Gy": np.ones((2, 1))}, "ans": 1})
    with pytest.raises(sp.InputError, match=r"Gy is missing.*save\('plant.mat', 'model'\)"):
        sp.read_plant(path)


@pytest.mark.parametrize(
    ("head", "units", "sigma"),
    [
        ("accuracy", ",,,kg/h,%\n", [1, 0.5]),
        ("Accuracy (percent)", "", [1, 0.5]),
        ("accuracy [% of reading]", "", [1, 0.5]),
        ("accuracy (-)", "", [100, 50]),
        ("sigma (kg/h)", "", [0.5, 0.25]),
        ("accuracy (kg/h)", "", "cell E1: the accuracy is a share of the flow"),
        ("accuracy", ",,,kg/h,% of span\n", "cell E2: the accuracy is a share of the flow"),
        ("sigma", ",,,kg/h,%\n", "only the accuracy can be a percentage"),
    ],
)
def test_the_unit_of_a_sensor_counts_wherever_it_stands(head, units, sigma, tmp_path):
    path = saved(tmp_path, STREAMS.format(head, units))
    if isinstance(sigma, str):
        with pytest.raises(sp.InputError, match=sigma):
            sp.read_plant(path)
    else:
        assert sp.read_plant(path).sigma.tolist() == sigma


@pytest.mark.parametrize(
    ("top", "tags"),
    [
        ("Exported from,Unit 3,by JS\n\nTimestamp,a,b\n,K,bar\n", ["a", "b"]),
        ("Description,Top,Bottom\nTime,a,b\n", ["a", "b"]),
        (",a,b\nUTC,K,bar\n", ["a", "b"]),
        ("Time,101,007\n,K,bar\n", ["101", "007"]),
    ],
)
def test_the_tags_of_a_log_are_found(top, tags, tmp_path):
    table = sp.read_history(saved(tmp_path, top + LOG))
    assert (list(table), table.to_numpy().tolist()) == (tags, [[1, 2], [3, 5]])


def test_tags_that_are_numbers_stay_text_in_a_long_log(tmp_path):
    text = "time,tag,value\n1:00,101,1\n1:00,007,2\n2:00,101,3\n2:00,007,5\n"
    assert sp.read_history(saved(tmp_path, text)).to_dict("list") == {"101": [1, 3], "007": [2, 5]}


def test_a_plant_is_no_log(tmp_path):
    with pytest.raises(sp.InputError, match="This is a plant file"):
        sp.read_history(saved(tmp_path, TEXT))
