"""Plants, stream tables and logs on sheets, as people save them."""

import re
import unicodedata

import openpyxl
import pandas as pd
import pytest

import sosc_pyomo as sp
from tests.files.samples import PLANT, TEXT
from tests.support import sosc, sosc_json

WN = TEXT[TEXT.index("Wn,") :]
SIDE_BY_SIDE = """Gy,L,V,,Gyd,F,,Wn,value
T1,1.5,-2,,F,3,,T1,0.1
Té,0.25,1,,Té,2,,Té,0.2
F,3,0.125,,T1,1,,F,0.3

Juu,L,V,,Jud,F,,Wd,0.2
L,2,0.5,,L,1
V,0.5,1,,V,0
"""
DYNAMICS = "A,x\nx,0.5\n\nB,L,V\nx,1,2\n\nBd,F\nx,3\n\nC,x\nT1,4\n\nTs,2\n"
STREAMS = """name,from,to,flow,accuracy,weight
Entrée,,réacteur,100.5,0.02,0
Sortie,réacteur,,90.25,0.01,4.5
Purge,réacteur,,10.25,0.04,0.5
"""
LOG = """Time,Débit,T
2024-03-14 00:00,1.5,-0.25
2024-03-14 01:00,2.125,-1.5
2024-03-14 02:00,3.5,4.75
"""
WAYS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "declared delimiter": lambda text: ("sep=|\n" + text.replace(",", "|")).encode(),
    "title and empty rows": lambda text: ("Unit 7\n,,\n" + text.replace("\n", "\n,,\n")).encode(),
    "stray spaces": lambda text: text.replace(",", " , ").encode(),
    "Unicode minus": lambda text: text.replace(",-", ",\u2212").encode(),
}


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
        (TEXT.replace(WN, "Wn,F,T1,Té\n0.3,0,0\n0,0.1,0\n0,0,0.2\n"), "utf-8"),
        (TEXT.replace("Wd,value\nF,", "W_d:,F\nvalue,"), "utf-8"),
        (TEXT.replace("Juu,L,V\nL,2,0.5\nV,0.5,1", "Juu,V,L\nV,1,0.5\nL,0.5,2"), "utf-8"),
        (TEXT.replace("Gy,L,V", "Gy\n,L,V").replace("Juu,L,V", "Juu\ninput,L,V"), "utf-8"),
        (TEXT.replace("\n", "\n\n"), "utf-8"),
        (re.sub(r"(?m)^(\w+),", r"\1,,", TEXT), "utf-8"),
        (re.sub(r"(?m)^(?=\w)", ",,", TEXT) + "End of the export", "utf-8"),
        (TEXT.replace(",", "  "), "utf-8"),
        (TEXT.replace("Té,2", unicodedata.normalize("NFD", "Té,2")), "utf-8"),
        (SIDE_BY_SIDE, "utf-8"),
        (TEXT.replace(WN, "Wn,value,unit\nT1,0.1,K\nTé,0.2,K,new in May\nF,0.3\n"), "utf-8"),
        (TEXT.replace("Wd,value\nF,0.2", "Wd,0.2,kg/s"), "utf-8"),
        (TEXT + "\n" + DYNAMICS, "utf-8"),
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


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.25", "", "cell B3 is empty"),
        ("0.25", "n/a", "cell B3 holds 'n/a'"),
        ("0.25", "0,25", "cell A3: this row does not fit Gy"),
        ("0.25", '"1,250"', "could mark decimals or thousands"),
        ("Juu,", "Jxx,", "cell A11: unknown block 'Jxx'"),
        ("Jud,F", "Juu,F", "Juu is given a second time"),
        ("Té,2\n", "T2,2\n", "cell A8: The rows of Gyd: unknown measurement 'T2'"),
        ("Té,2\n", "T1,2\n", "cell A8: 'T1' is repeated in Gyd, after cell A7"),
        ("Té,0.2\n", "Té,-0.2\n", "cell A24: Wn is negative for Té"),
        ("Gy,L,V", "nominl,1,2,3\nGy,L,V", "cell A1: unknown block 'nominl'. Did you mean 'nominal'"),
        ("T1,1.5,-2", "T1,1.5,high", "cell C2 holds 'high'"),
        ("Gy,L,V", "Gy,,V", "cell B1 is empty, where a name in Gy is needed"),
        ("Té,2\n", "", "cell A6: The rows of Gyd: nothing is given for measurement Té"),
        ("Gy,L", "format_version,3\n\nGy,L", "format_version 3"),
    ],
)
def test_a_bad_cell_is_named(old, new, message, tmp_path):
    (path := tmp_path / "plant.csv").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(sp.InputError, match=f"plant.csv: .*{message}"):
        sp.read_plant(path)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("text", "read"),
    [(TEXT, sp.read_plant), (STREAMS, sp.read_plant), (LOG, sp.read_history)],
    ids=["plant", "streams", "log"],
)
def test_every_kind_of_file_gives_the_clean_result(text, read, way, tmp_path):
    (clean := tmp_path / "clean.csv").write_text(text, encoding="utf-8")
    (saved := tmp_path / "saved.csv").write_bytes(WAYS[way](text))
    assert read(saved).to_dict() == read(clean).to_dict()


@pytest.mark.parametrize(
    ("tag", "encoding"), [("Давление", "cp1251"), ("塔顶温度", "gbk"), ("Ciepło", "cp1250")]
)
def test_another_code_page_can_be_named(tag, encoding, tmp_path, monkeypatch):
    (path := tmp_path / "plant.csv").write_bytes(TEXT.replace("Té", tag).encode(encoding))
    assert "--encoding" in sosc("combine", path).stderr
    assert sosc_json("combine", path, "--encoding", encoding)["selected"] == ["T1", tag, "F"]
    assert "Unknown encoding" in sosc("combine", path, "--encoding", "zlib").stderr
    monkeypatch.setattr("locale.getencoding", lambda: encoding.replace("gbk", "cp936"))
    assert sp.read_plant(path).measurements[1] == tag


def test_an_assumed_code_page_is_announced(tmp_path, caplog):
    """Czech bytes are valid Western ones too, so nothing but a reader can tell."""
    (path := tmp_path / "plant.csv").write_bytes(TEXT.replace("Té", "Tlak_před").encode("cp1250"))
    sp.read_plant(path)
    assert "Line 3 is not UTF-8, so it is read as cp1252: 'Tlak_pøed'" in caplog.text


@pytest.mark.parametrize("tag", ["F", "cost", "dT", "A", "me"])
def test_a_tag_named_like_a_block_is_a_tag_even_after_an_empty_row(tag, tmp_path):
    (path := tmp_path / "plant.csv").write_text(
        TEXT.replace("Té", tag).replace("F,", "Q,").replace(",F", ",Q").replace("\n", "\n\n")
        if tag != "F"
        else TEXT.replace("\n", "\n\n"),
        "utf-8",
    )
    assert sp.read_plant(path).Gy.tolist() == PLANT.Gy.tolist()


def test_one_file_may_hold_the_steady_state_and_the_dynamics(tmp_path):
    (path := tmp_path / "plant.csv").write_text(TEXT + "\n" + DYNAMICS, "utf-8")
    dynamic = sp.read_plant(path, sp.DynamicPlant)
    assert (dynamic.B.tolist(), dynamic.Wd.tolist(), dynamic.dt) == ([[1, 2]], [0.2], 2)
    with pytest.raises(sp.InputError, match="holds a SteadyStatePlant, where a BackoffPlant is needed"):
        sp.read_plant(path, sp.BackoffPlant)


def test_a_workbook_from_pandas_with_no_labels_and_a_sheet_of_notes(tmp_path, caplog):
    with pd.ExcelWriter(path := tmp_path / "plant.xlsx") as workbook:
        pd.DataFrame({"run": ["first"], "error": [0.1]}).to_excel(workbook, sheet_name="Notes", index=False)
        for name in ("Gy", "Gyd", "Juu", "Jud", "Wd", "Wn"):
            pd.DataFrame(getattr(PLANT, name)).to_excel(workbook, sheet_name=name)
    assert sp.read_plant(path) == PLANT.replace(measurements=None, inputs=None, disturbances=None)
    assert "Sheet 'Notes' holds no known block" in caplog.text


def test_a_percentage_in_a_workbook_is_not_divided_twice(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["name", "from", "to", "flow", "accuracy (%)"],
        ["a", None, "u", 100, 0.02],
        ["b", "u", None, 100, 3],
    ):
        book.active.append(row)
    book.active["E2"].number_format = "0%"
    book.save(path := tmp_path / "streams.xlsx")
    assert sp.read_plant(path).sigma.tolist() == [2, 3]


def test_both_decimal_marks_leave_a_number_ambiguous(tmp_path):
    text = TEXT.replace(",", ";").replace("1.5", "1,5")
    (path := tmp_path / "plant.csv").write_text(text.replace("0.125", "1.125"), "utf-8")
    with pytest.raises(
        sp.InputError, match="cell C4 holds '1.125', where '.' could mark decimals or thousands"
    ):
        sp.read_plant(path)


def test_rows_of_units_and_totals_are_no_streams(tmp_path):
    header, *rows = STREAMS.splitlines()
    (clean := tmp_path / "clean.csv").write_text(STREAMS, "utf-8")
    (path := tmp_path / "streams.csv").write_text(
        "\n".join([header, ",,,kg/h,-,$", *rows, "Total,,,201"]), "utf-8"
    )
    assert sp.read_plant(path) == sp.read_plant(clean)


@pytest.mark.parametrize("cell", ["(1.5)", "1.5-"])
def test_an_accountant_s_negative_number_is_no_remark(tmp_path, cell):
    (path := tmp_path / "plant.csv").write_text(f"A,in,out,purge\nb,1,-1,{cell}\n\nsigma,1\n")
    with pytest.raises(sp.InputError, match="cell D2"):
        sp.read_plant(path)
