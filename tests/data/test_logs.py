"""The one stage that cleans a log, and the layouts in which historians export one."""

import numpy as np
import pandas as pd
import pytest

import sosc_pyomo as sp

TAGS = ["FI", "TI", "PI"]


def _log(rows=400, seed=0, step="30min"):
    """FI - 2 TI + 0.5 PI is constant, and both disturbances move slowly."""
    rng, k = np.random.default_rng(seed), np.arange(rows)
    TI, PI = 80 + 3 * np.sin(k / 9), 12 + np.cos(k / 14)
    times = pd.date_range("2025-10-02", periods=rows, freq=step, name="Timestamp")
    return pd.DataFrame(
        {"FI": 2 * TI - 0.5 * PI - 100 + 0.01 * rng.normal(size=rows), "TI": TI, "PI": PI}, times
    ).round(5)


def _long(table):
    return table.stack().rename_axis(["Timestamp", "Tag"]).rename("Value").reset_index()


def _is_right(data, rows=None):
    result = sp.from_data(data)
    assert result.selected == tuple(TAGS)
    assert (result.H.iloc[0] / result.H.iloc[0, 0]).to_numpy() == pytest.approx([1, -2, 0.5], rel=0.01)
    assert rows in (None, result.rows_used)
    return result


def _saved(table, tmp_path, name="log.csv", **options):
    (tmp_path / name).write_text(
        table if isinstance(table, str) else table.to_csv(index=table.index.name is not None, **options)
    )
    return sp.read_history(tmp_path / name)


def _gaussian(rng, rows, ny, nd, noise):
    return (
        rng.normal(size=(rows, nd)) @ rng.normal(size=(nd, ny))
        + noise * rng.normal(size=(rows, ny))
        + rng.uniform(50, 200, ny)
    )


@pytest.mark.parametrize("seed", range(12))
def test_bad_rows_of_every_kind_change_h_by_under_two_per_cent(seed):
    rng = np.random.default_rng(seed)
    rows, ny = int(rng.choice([600, 3000])), int(rng.integers(3, 9))
    clean = pd.DataFrame(_gaussian(rng, rows, ny, ny - 1, 0.02))
    dirty, count = clean.assign(Quality=192), rows // 20
    dirty.iloc[100 : 100 + count, :ny] = rng.uniform(0, 20, ny) + 0.1 * rng.normal(size=(count, ny))
    for kind in ("sentinel", "spike", "dropout", "flag"):
        for row in rng.choice(rows, count, replace=False):
            column = rng.integers(ny)
            spike = dirty.iloc[row, column] + rng.choice([-1, 1]) * rng.uniform(3, 30)
            dirty.iloc[row, column] = {"sentinel": -9999, "spike": spike, "dropout": 0}.get(
                kind, dirty.iloc[row, column] + 0.1
            )
            dirty.iloc[row, ny] *= kind != "flag"
    good, found = (sp.from_data(table).H.to_numpy().ravel() for table in (clean, dirty))
    assert (
        np.linalg.norm(found / np.linalg.norm(found) * np.sign(found @ good) - good / np.linalg.norm(good))
        < 0.02
    )
    assert sp.from_data(dirty).rows_used > 0.75 * rows


def test_clean_logs_lose_no_row():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        rows, ny = int(10 ** rng.uniform(1.1, 3.6)), int(rng.integers(2, 12))
        table = _gaussian(rng, rows, ny, rng.integers(1, ny + 1), 10 ** rng.uniform(-6, 0))
        result = sp.from_data(table.round(int(rng.choice([2, 12]))))
        assert (result.rows_used, "unusual" in str(result.notes)) == (rows, False), seed


def test_a_large_upset_that_keeps_the_relation_and_a_curved_plant_are_no_outliers():
    log = _log()
    log.iloc[50:53] += [60, 30, 0]
    _is_right(log, 400)
    d = np.random.default_rng(0).normal(size=3000)
    assert sp.from_data({"a": d, "b": d + 0.05 * d**2}).rows_used == 3000


def test_another_way_of_running_is_kept_and_noted():
    log = _log()
    log.iloc[200:240, 0] += 1.0
    result = sp.from_data(log)
    assert (result.rows_used, "40 unusual rows" in result.notes[0]) == (400, True)


def test_all_that_is_left_out_is_listed_and_can_be_kept():
    log = _log().assign(Level=50.0)
    log.iloc[7, 1], log.iloc[9, 2], log.iloc[100:106] = -9999, 246, [0, 21, 0, 0]
    result = _is_right(log, 392)
    assert sorted(result.rows_left_out.values()) == [1, 1, 6]
    assert all(
        words in str(result)
        for words in ("sentinel value -9999 in TI", "outlier in PI", "shutdown", "Level (constant)")
    )
    assert "proved" not in str(result)
    assert sp.from_data(log, outliers="keep").rows_used == 400


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", 192, 0),
        ("Quality", 216, 64),
        ("OPCQuality", 192, 24),
        ("Status", 0, -248),
        ("Status", "OK", "Comm Fail"),
        ("Questionable", False, True),
        ("IsGood", True, False),
        ("IP_TREND_QSTATUS", "Good", "Suspect"),
        ("quality_code", 100, 0),
        ("Status", "Raw", "Bad Input"),
    ],
)
def test_quality_flags(name, good, bad, tmp_path):
    wide = _log()
    wide.iloc[[50, 51, 120], 1] += 0.02
    rows, is_bad = _long(wide), np.isin(np.arange(400), [50, 51, 120])
    rows[name] = [
        bad if wrong and tag == "TI" else good
        for wrong, tag in zip(is_bad.repeat(3), rows["Tag"], strict=True)
    ]
    flags = [bad if wrong else good for wrong in is_bad]
    for table in (rows, wide.assign(**{name: flags})):
        _is_right(table, 397)
        _is_right(_saved(table, tmp_path), 397)


def test_a_tags_own_flag_counts_only_while_the_tag_does_and_a_product_quality_is_a_measurement():
    log = _log().assign(**{"XI": np.sin(np.arange(400)), "XI.Quality": [0] * 9 + [192] * 391})
    assert sp.from_data(log).rows_used == 391
    _is_right(log.drop(columns="XI.Quality").drop(columns="XI"), 400)
    assert sp.from_data(log, excluded=["XI"]).rows_used == 400
    assert "Quality" in sp.from_data(_log().rename(columns={"PI": "Quality"})).selected


@pytest.mark.parametrize(
    ("name", "start", "step"),
    [("epoch", 1.76e9, 60), ("x", 1.76e12, 1000), ("Elapsed [h]", 0, 0.5), ("sec", 5, 10)],
)
def test_a_numeric_time_is_no_measurement(name, start, step, tmp_path):
    log = _log().set_axis(pd.Index(start + step * np.arange(400), name=name))
    _is_right(_saved(log, tmp_path), 400)
    _is_right(_saved(_long(log).rename(columns={"Timestamp": name}), tmp_path), 400)


def test_a_residence_time_is_a_measurement_and_a_repeated_column_is_warned_of():
    assert "Residence time" in sp.from_data(_log().rename(columns={"PI": "Residence time"})).selected
    assert "TF repeats TI" in sp.from_data(_log().assign(TF=1.8 * _log()["TI"] + 32)).notes[0]


@pytest.mark.parametrize("layout", ["long", "pairs", "sheets"])
@pytest.mark.parametrize("stamps", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%d-%b-%y %H:%M:%S.0"])
def test_tags_with_their_own_times_are_aligned(layout, stamps, tmp_path):
    fine = _log(3000, step="10min")
    slow = np.arange(3000) / 8
    fine["TI"], fine["PI"] = 80 + 3 * np.sin(slow / 9), 12 + np.cos(slow / 14)
    fine["FI"] = 2 * fine["TI"] - 0.5 * fine["PI"] - 100
    parts = {tag: fine[tag].iloc[k::every] for tag, k, every in zip(TAGS, (0, 1, 3), (4, 4, 6), strict=True)}
    parts = {
        tag: pd.DataFrame({"Time": part.index.strftime(stamps), "Value": part.to_numpy()})
        for tag, part in parts.items()
    }
    if layout == "sheets":
        with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
            for tag, part in parts.items():
                part.to_excel(book, sheet_name=tag, index=False)
        table = sp.read_history(tmp_path / "log.xlsx")
    elif layout == "pairs":
        table = _saved(
            pd.concat([part.rename(columns={"Value": tag}) for tag, part in parts.items()], axis=1), tmp_path
        )
    else:
        table = _saved(pd.concat([part.assign(Tag=tag) for tag, part in parts.items()]), tmp_path)
    result = _is_right(table)
    assert (result.rows_used >= 498, "aligned on those of PI" in result.notes[0]) == (True, True)


def test_a_table_that_is_separated_by_spaces(tmp_path):
    log = _log()
    np.savetxt(tmp_path / "run.dat", log.to_numpy(), header="FI TI PI")
    _is_right(sp.read_history(tmp_path / "run.dat"), 400)
    _is_right(_saved(log.reset_index().to_string(index=False), tmp_path, "run.txt"), 400)


@pytest.mark.parametrize("late", ["3,Bad,2", "3,,2", "3,2", "3,1e400,2", "3, 4 ,\u22122", "3,True,2"])
@pytest.mark.parametrize(
    "row", ["2025-11-01 00:00:00,{}", "Total,{}", "\nTimestamp,FI,TI,PI\n2025-11-01 00:00,{}"]
)
def test_a_long_file_is_read_as_a_short_one_is(late, row, tmp_path):
    lines = _log().to_csv().splitlines()
    short, long = (
        _saved("\n".join([*lines[:count], row.format(late), *lines[-3:]]), tmp_path) for count in (20, 300)
    )
    pd.testing.assert_frame_equal(long.tail(4), short.tail(4))
    pd.testing.assert_frame_equal(long.head(19), short.head(19))


def drifting_log(rows=200):
    rng = np.random.default_rng(0)
    d = rng.normal(size=(rows, 2))
    return pd.DataFrame(d @ [[1, 0, 2], [0, 1, -1]] + 0.01 * rng.normal(size=(rows, 3)), columns=list("abc"))


def test_a_frozen_tag_s_rows_are_left_out():
    log = drifting_log()
    log.loc[100:, "b"] = log.loc[100, "b"]
    result = sp.from_data(log)
    assert result.rows_left_out == {"b is frozen": 99}
    assert (result.H / result.H.loc["c1", "c"]).to_numpy().ravel() == pytest.approx([-2, 1, 1], abs=0.01)
    assert sp.from_data(log, outliers="keep").rows_used == 200


def test_a_setpoint_a_coarse_reading_and_a_steady_plant_are_not_frozen():
    log = drifting_log()
    steady = pd.concat([log, log.iloc[[-1] * 30]], ignore_index=True)
    for table in (log.assign(set=np.repeat([1.0, 1.2, 0.9, 1.1], 50)), log.assign(b=log.b.round()), steady):
        assert not any("frozen" in reason for reason in sp.from_data(table).rows_left_out)


def test_a_tag_with_no_gain_is_listed():
    log = drifting_log().assign(level=50.0, skipped=lambda table: table.a**2)
    result = sp.from_data(log, Gy={"a": 1.0, "b": 0.5}, excluded=["skipped"])
    assert result.columns_left_out == {"c": "no row in Gy"}
