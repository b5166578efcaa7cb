"""Readings that come one to a row, turned into one column a tag, on one clock."""

import re
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.history.clocks import as_seconds, is_clock, is_time_name
from sosc_pyomo.plants.history.flags import bad_readings, flagged_tag
from sosc_pyomo.plants.labelled import Array

_TAG = re.compile(r"(?i)(tag|(pi[\s_]?)?point|item|signal|variable|sensor|channel)([\s_]?(name|id))?|name")
_VALUE = re.compile(r"(?i)(ip_(trend_|input_)?|(tag|raw|float|num\w*)[\s_]?)?(val|value)|reading|wert")
# In a tag's own intervals: a reading this near is taken as it is, and none is interpolated over a gap this
# long.
_NEAR, _LONG_GAP = 0.01, 10


def is_tag_name(name: str) -> bool:
    return _TAG.fullmatch(name.strip()) is not None


def is_value_name(name: str) -> bool:
    return _VALUE.fullmatch(name.strip()) is not None


def long_form(table: pd.DataFrame) -> tuple[str, str] | None:
    """The columns with the tag and the value, if the table has a row for each reading."""
    tags = sorted(filter(is_tag_name, table.columns), key=lambda name: "tag" not in name.casefold())
    value = next(filter(is_value_name, table.columns), None)
    return (tags[0], value) if tags and value and _times(table) is not None else None


def readings_of(table: pd.DataFrame) -> pd.DataFrame | None:
    """The columns time, tag and value, with the flag in place of a bad value. None if there are no times."""
    if (times := _times(table)) is None:
        return None
    if (roles := long_form(table)) is None:
        tags = [
            name for name in table.columns if name != times.name and flagged_tag(name, table.columns) is None
        ]
        parts = [
            {"time": times.to_numpy(), "tag": tag, "value": _unless_flagged(table, tag, tag)} for tag in tags
        ]
        rows = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
    else:
        values = _unless_flagged(table, roles[1], roles[1])
        rows = pd.DataFrame({"time": times.to_numpy(), "tag": table[roles[0]].to_numpy(), "value": values})
    return rows.dropna(subset=["time", "tag"])


def one_column_a_tag(readings: pd.DataFrame) -> pd.DataFrame:
    """The wide table. What was done to it is in its `attrs["notes"]`."""
    (time, stamps), (tag, tags) = pd.factorize(readings["time"]), pd.factorize(readings["tag"])
    notes, values, counts = [], readings["value"].to_numpy(), np.bincount(tag)
    if (
        len(stamps) * len(tags) > 2 * len(readings)
        or (np.bincount(time) >= len(tags)).sum() < counts.min() / 2
    ):
        usual = np.flatnonzero(counts >= np.median(counts) / 2)
        shared = np.bincount(time[np.isin(tag, usual)], minlength=len(stamps)) >= len(usual)
        if shared.sum() < counts[usual].min() / 2:
            return _aligned(
                readings, as_seconds(pd.Series(stamps))[time], tag, tags, int(usual[counts[usual].argmin()])
            )
    if (again := pd.Series(time * len(tags) + tag).duplicated().to_numpy()).any():
        # The hour that the end of summer time repeats has every tag twice.
        turn = pd.Series(again).groupby(time * len(tags) + tag).cumsum().to_numpy()
        later = pd.Series(time[again]).value_counts()
        if (
            uneven := np.isin(time, later.index[later != np.bincount(time[~again])[later.index]]) & again
        ).any():
            first = readings[uneven].iloc[0]
            raise InputError(
                f"{first['tag']} has two values at {first['time']}. Export in UTC, or remove one of them."
            )
        time, keys = pd.factorize(time + turn * len(stamps))
        stamps = stamps[keys % len(stamps)]
        notes.append(
            f"{len(later)} time stamp(s) come twice, as at the end of summer time. Both readings are kept."
        )
    cells = np.full((len(stamps), len(tags)), np.nan, dtype=float if values.dtype.kind in "fiu" else object)
    cells[time, tag] = values
    return _table(cells, stamps, tags, notes)


def _times(table: pd.DataFrame) -> "pd.Series[Any] | None":
    if table.index.nlevels == 1 and (table.index.name is not None or table.index.dtype.kind == "M"):
        return table.index.to_series().rename(None)
    for name, column in table.items():
        is_numeric = column.dtype.kind in "fiu"
        if (
            column.dtype.kind == "M"
            or is_time_name(str(name))
            or (is_numeric and is_clock(str(name), column.dropna().to_numpy(float)))
        ):
            return column
    return None


def _unless_flagged(table: pd.DataFrame, column: str, tag: str) -> Any:
    values = table[column].to_numpy()
    for name, flags in table.items():
        owner = flagged_tag(str(name), table.columns)
        if name != column and owner in (None, "", tag) and not is_tag_name(str(name)):
            bad = bad_readings(flags, is_named=owner is not None)
            if bad is not None and bad.any():
                words = [
                    flag
                    if isinstance(flag, str) and flag not in ("True", "False")
                    else f"{name} {flag}".removesuffix(".0")
                    for flag in flags[bad]
                ]
                values = values.astype(object)
                values[bad] = words
    return values


def _aligned(readings: pd.DataFrame, seconds: Array, tag: Any, tags: Any, leader: int) -> pd.DataFrame:
    """Every tag at the times of the `leader`, which is the slowest of the usual ones."""
    own = []
    for k in range(len(tags)):
        rows = np.flatnonzero(tag == k)
        _, first, count = np.unique(seconds[rows], return_index=True, return_counts=True)
        # Two readings at one time cannot be put in order.
        own.append(rows[first[count == 1]] if (count == 1).any() else rows[:1])
    clock, values = seconds[own[leader]], readings["value"].to_numpy()
    cells = np.column_stack([_at(clock, seconds[rows], values[rows]) for rows in own])
    note = (
        f"The tags have time stamps of their own. They are aligned on those of {tags[leader]}, by linear "
        "interpolation."
    )
    return _table(cells, readings["time"].to_numpy()[own[leader]], tags, [note])


def _at(clock: Array, times: Array, values: Any) -> Any:
    """One tag on the clock. Beside a bad reading it has that reading's text, and in a long gap nothing."""
    if len(times) == 1:
        return np.full(len(clock), values[0], dtype=object)
    numbers, interval = (
        pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float),
        np.median(np.diff(times)),
    )
    after = np.clip(np.searchsorted(times, clock), 1, len(times) - 1)
    nearest = after - (clock - times[after - 1] < times[after] - clock)
    is_near = abs(times[nearest] - clock) <= _NEAR * interval
    found = np.where(is_near, numbers[nearest], np.interp(clock, times, numbers)).astype(object)
    source = np.where(is_near, nearest, after - np.isnan(numbers[after - 1]))
    found[np.isnan(numbers[source])] = values[source[np.isnan(numbers[source])]]
    is_apart = (
        (clock < times[0]) | (clock > times[-1]) | (times[after] - times[after - 1] > _LONG_GAP * interval)
    )
    found[is_apart & ~is_near] = np.nan
    return found


def _table(cells: Any, stamps: Any, tags: Any, notes: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(cells, pd.Index(stamps, name="time"), [str(tag) for tag in tags]).infer_objects()
    table.attrs = {"notes": notes} if notes else {}
    return table
