import csv
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sosc_pyomo as sp
from tests.invariants.plants import random_plant
from tests.support import solvers, sosc, sosc_json

FIXTURES = Path(__file__).parent / "fixtures"
HISTORY = FIXTURES / "history.csv"
LEFT_OUT = {"'Bad' in CB": 2, "a gap in CA": 1, "'I/O Timeout' in CA": 1}


def logged(plant, count, noise, seed=0):
    rng = np.random.default_rng(seed)
    y = 100 + rng.normal(size=(count, plant.nd)) @ plant.F.T + noise * rng.normal(size=(count, plant.ny))
    return pd.DataFrame(y, columns=plant.measurements)


@pytest.mark.parametrize("seed", range(5))
def test_exact_data_give_the_null_space(seed):
    plant = random_plant(seed, Wn=0.0)
    data = logged(plant, 8, 0.0, seed)
    for result in (sp.from_data(data, nu=2), sp.from_data(data, Gy=plant.Gy)):
        assert sp.loss(plant, result.H) < 1e-18
        assert result.setpoints.to_numpy() == pytest.approx(result.H.to_numpy().sum(axis=1) * 100)


@pytest.mark.parametrize("solver", ["auto", *solvers("clarabel", "gurobi", "scs")])
def test_gains_give_theorem_5(solver):
    plant = random_plant(0, ny=7)
    data = logged(plant, 5000, 0.3)
    result = sp.from_data(data, Gy=plant.Gy, Juu=plant.Juu, solver=solver)
    expected = np.linalg.solve(np.cov(data.T), plant.Gy).T
    H = result.H.to_numpy()
    assert np.linalg.solve(H @ plant.Gy, H) == pytest.approx(
        np.linalg.solve(expected @ plant.Gy, expected), abs=1e-4
    )
    assert result.objective == pytest.approx(sp.combine(plant).loss, rel=0.05)
    assert sp.loss(plant, result.H) == pytest.approx(sp.combine(plant).loss, rel=0.01)


def test_the_implied_plant_selects_as_the_true_one():
    plant = random_plant(3, ny=7)
    implied = sp.from_data(logged(plant, 5000, 0.3), Gy=plant.Gy, Juu=plant.Juu).plant
    assert sp.select(implied, 4, solver="scip").selected == sp.select(plant, 4, solver="scip").selected


@pytest.mark.parametrize("solver", solvers("clarabel", "scs", "mosek"))
def test_the_sdp_agrees_with_the_svd(solver):
    data = logged(random_plant(0), 100, 0.05)
    solved, closed = sp.from_data(data, nu=2, solver=solver), sp.from_data(data, nu=2)
    assert solved.H.to_numpy() == pytest.approx(closed.H.to_numpy(), abs=1e-4)
    assert solved.solver == solver


def test_units_do_not_matter_and_the_data_are_not_changed():
    data = logged(random_plant(0), 50, 0.05)
    units, before = np.array([1, 1e6, 1e-6, 1, 30]), data.copy()
    plain, scaled = sp.from_data(data, nu=2), sp.from_data(data * units, nu=2)
    H = scaled.H.to_numpy() * units
    assert np.linalg.matrix_rank(np.vstack([H / np.abs(H).max(axis=1)[:, None], plain.H]), 1e-8) == 2
    assert data.equals(before)


def test_noise_scales_the_data():
    data = logged(random_plant(0, ny=4), 50, 0.05)
    weakest = np.linalg.svd(data - data.mean())[2][-1]
    H = sp.from_data(data, Wn=1.0).H.to_numpy()[0]
    assert abs(H @ weakest) == pytest.approx(np.linalg.norm(H))


def test_an_ambiguous_answer_has_a_note():
    data = logged(random_plant(0), 50, 0.01)
    assert "do not single out" in sp.from_data(data).notes[0]
    assert not sp.from_data(data, nu=2).notes


def test_a_table_is_cleaned():
    data = logged(random_plant(0), 20, 0.01)
    clean = sp.from_data(data.drop([1, 2, 3]), nu=2)
    data = data.assign(when=pd.date_range("2024", periods=20), n=range(20), lab=[1.0, 2.0] + [None] * 18)
    data = data.assign(quality=["Good"] * 3 + ["Bad"] + ["Good"] * 16)
    data.loc[1, "y2"], data.loc[2, "y1"] = np.nan, np.inf
    result = sp.from_data(data, nu=2)
    assert result.H.equals(clean.H)
    assert result.rows_left_out == {"a gap in y2": 1, "an infinite value in y1": 1, "quality is not good": 1}
    assert result.columns_left_out == {
        "when": "time stamps",
        "n": "row numbers",
        "lab": "numbers in only 2 of 20 rows",
        "quality": "no numbers",
    }


@pytest.mark.parametrize(
    ("rows", "keywords", "message"),
    [
        (5, {}, r"Too few samples: 2 usable row\(s\) for 3 measurement.*'Bad' in CB \(1\)"),
        (0, {}, "Too few samples"),
        (24, {"nu": 3}, "Too few measurements"),
        (24, {"measurements": ["CA", "Cb"]}, "Did you mean 'CB'"),
        (24, {"Gy": [1, 2]}, "needs a row for each of CA, CB, T, Level"),
        (24, {"Gy": {"CA": 1, "T": 2}, "nu": 2}, "Gy has 1 column"),
        (24, {"Juu": 1}, "without Gy"),
        (24, {"Wn": 0}, "above zero"),
    ],
)
def test_bad_requests_are_named(rows, keywords, message):
    table = sp.read_history(HISTORY)
    with pytest.raises(sp.InputError, match=message):
        sp.from_data(table.iloc[[0, 1, 3, 7, 15]] if rows == 5 else table.head(rows), **keywords)


def test_the_command_says_what_it_left_out():
    result = sosc_json("from-data", HISTORY)
    assert (result["rows_used"], result["rows_left_out"]) == (20, LEFT_OUT)
    assert result["columns_left_out"] == {"Level": "constant"}
    H = np.array(list(result["H"]["c1"].values()))
    assert H / H[0] == pytest.approx(np.array([-0.7715, 0.6362, 0.0047]) / -0.7715, rel=0.01)
    text = sosc("from-data", HISTORY, "--gains", FIXTURES / "gains.csv").stdout
    assert "Left out 4 row(s): 'Bad' in CB (2)" in text
    assert "Average loss" in text


def _workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows[:4]:
        book.active.append(row)
    for stamp, *cells in rows[4:]:
        numbers = [float(cell) if cell[:1].isdigit() else cell or None for cell in cells]
        book.active.append([datetime.fromisoformat(stamp), *numbers])
    book.save(path)


def _german(path, rows):
    lines = [";".join(row).replace(".", ",").replace("2024-03-14 ", "14.03.2024;") for row in rows[4:]]
    path.write_text("\r\n".join(["Datum;Zeit;CA;CB;T;Level", *lines]), encoding="utf-16")


def _long(path, rows):
    lines = [
        f"{tag},{row[0]},{cell}" for row in rows[4:] for tag, cell in zip(rows[2][1:], row[1:], strict=True)
    ]
    path.write_text("\n".join(["TagName,DateTime,Value", *lines]))


def _serial(path, rows):
    lines = [",".join([f"{45365 + k / 24:.5f}", *row[1:]]) for k, row in enumerate(rows[4:])]
    path.write_text("\n".join(["Time (days),CA,CB,T,Level", *lines]))


@pytest.mark.parametrize("write", [_workbook, _german, _long, _serial])
def test_other_layouts_give_the_same_answer(write, tmp_path):
    path = tmp_path / ("log.xlsx" if write is _workbook else "log.csv")
    write(path, list(csv.reader(HISTORY.read_text().splitlines())))
    result = sp.from_data(sp.read_history(path))
    assert result.H.equals(sp.from_data(sp.read_history(HISTORY)).H)
    assert result.rows_left_out == LEFT_OUT


def test_a_column_t_is_time_only_if_it_rises():
    table = sp.read_history(HISTORY)
    assert "t" in sp.from_data(table.rename(columns=str.lower)).selected
    assert sp.from_data(table.assign(t=np.arange(24) * 2.5)).columns_left_out["t"] == "time stamps"


def test_a_summary_row_is_no_sample(tmp_path):
    (tmp_path / "log.csv").write_text(HISTORY.read_text() + "Total,12,12,10000,1200\n")
    assert sp.from_data(sp.read_history(tmp_path / "log.csv")).rows_left_out == LEFT_OUT | {
        "no time stamp": 1
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4\n", "No row of tag names"),
        ("a,b\nx,y\n", "no numbers"),
        ("a,a\n1,2\n", "cell B1: 'a' is repeated"),
        ("time,a,time,b\n10:00,1,10:07,2\n", "Too few samples"),
        ("a,b\n1,2\n1,2\n3,4,5\n", "cell C4 is filled"),
        ('a,b\n1,"1,234.5"\n', "cell B2 holds '1,234.5'"),
    ],
)
def test_bad_files_are_named(text, message, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    result = sosc("from-data", tmp_path / "log.csv")
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_loss_that_is_zero_but_for_rounding_is_optimal():
    x = np.random.default_rng(0).normal(size=50)
    assert (
        sp.from_data(pd.DataFrame({"P": 7e5 + 3e4 * x, "T": 400 + 5 * x}), Gy=[1e5, -3]).status == "optimal"
    )
