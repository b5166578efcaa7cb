"""A log, reduced to the rows and columns that can be used, with the reason for each omission."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants.history.clocks import is_clock, is_time_name, rises_evenly
from sosc_pyomo.plants.history.flags import bad_readings, flagged_tag
from sosc_pyomo.plants.history.outliers import find_outliers, frozen_rows, sentinels
from sosc_pyomo.plants.history.tags import long_form, one_column_a_tag, readings_of
from sosc_pyomo.plants.labelled import Array, Axis, Mask, as_table

_CONSTANT = 1e-12
_NO_MEASUREMENTS = ("time stamps", "no numbers", "quality flags")
# Two columns are one signal if a line through one leaves less of the other's variance.
_SAME_SIGNAL = 1e-8


@dataclass(frozen=True)
class History:
    """`samples` has a column for each of `names`. `offered` are all columns that hold measurements.

    Where the measurements were named, `not_asked_for` are the other columns that could have been.
    """

    samples: Array
    names: tuple[str, ...]
    offered: tuple[str, ...]
    rows_left_out: dict[str, int]
    columns_left_out: dict[str, str]
    notes: tuple[str, ...]
    not_asked_for: tuple[str, ...]


class _Rows:
    """Why each row is left out. It counts under the first reason."""

    def __init__(self, count: int) -> None:
        self.kept: Mask = np.ones(count, bool)
        self.reasons: Counter[str] = Counter()

    def leave_out(self, rows: Any, reason: str) -> None:
        if count := int(self.kept[rows].sum()):
            self.reasons[reason] += count
            self.kept[rows] = False


def usable_history(
    data: Any, measurements: Iterable[str] | None, excluded: Iterable[str], *, screen: bool
) -> History:
    """The complete, good rows of the columns that vary. To `screen` is to leave out outliers too."""
    table = _wide_table(data)
    axis, is_named, rows = Axis("column", tuple(table.columns)), measurements is not None, _Rows(len(table))
    unwanted = {axis.names[k] for k in axis.positions(excluded, "excluded")}
    wanted = (
        axis.names
        if measurements is None
        else [axis.names[k] for k in axis.positions(measurements, "measurements")]
    )
    columns = {name: _numbers(table[name]) for name in wanted if name not in unwanted}
    if table.index.nlevels == 1:
        rows.leave_out(table.index.isna(), "no time stamp")
    left_out: dict[str, str] = {}
    not_asked_for = []
    for name in (name for name in axis.names if name not in unwanted and not (is_named and name in columns)):
        tag = flagged_tag(name, axis.names)
        if (bad := bad_readings(table[name], is_named=tag is not None)) is not None:
            if name in columns and np.isfinite(columns[name]).any():
                left_out[name] = "quality flags"
            if not tag or tag in columns:
                rows.leave_out(bad, f"{name} is not good")
        elif name not in columns and not _unusable(table[name], _numbers(table[name]), named=False):
            not_asked_for.append(name)
    for name, values in columns.items():
        if name not in left_out and (reason := _unusable(table[name], values, named=is_named)):
            left_out[name] = reason
    offered = tuple(name for name in columns if left_out.get(name) not in _NO_MEASUREMENTS)

    for name in (name for name in columns if name not in left_out):
        values, cells = columns[name], table[name].to_numpy()
        for row in np.flatnonzero(~np.isfinite(values) & rows.kept):
            rows.leave_out(row, _fault(name, cells[row]))
        for code in np.unique(values[sentinels(values)]) if screen else ():
            rows.leave_out(values == code, f"the sentinel value {code:g} in {name}")
    notes = list(table.attrs.get("notes", ()))

    def varying() -> tuple[tuple[str, ...], Array]:
        for name, values in columns.items():
            if name not in left_out and rows.kept.sum() > 1 and _is_constant(values[rows.kept]):
                left_out[name] = "constant"
        names = tuple(name for name in columns if name not in left_out)
        return names, np.array([columns[name][rows.kept] for name in names]).reshape(
            len(names), int(rows.kept.sum())
        ).T

    names, samples = varying()
    if screen and (frozen := frozen_rows(samples)).any():
        places = np.flatnonzero(rows.kept)
        for k in np.flatnonzero(frozen.any(axis=0)):
            rows.leave_out(places[frozen[:, k]], f"{names[k]} is frozen")
        names, samples = varying()
    if screen:
        notes += _leave_out_outliers(samples, names, rows, table.index)
        names, samples = (names, samples) if rows.kept.sum() == len(samples) else varying()
    notes += [
        f"{name} rises by even steps, so it may be a time or a counter. If it is, exclude it."
        for name, values in zip(names, samples.T, strict=True)
        if not is_named and rises_evenly(columns[name][np.isfinite(columns[name])])
    ]
    return History(
        samples,
        names,
        offered,
        dict(rows.reasons.most_common()),
        left_out,
        (*notes, *_repeats(samples, names)),
        tuple(not_asked_for),
    )


def omissions(rows: dict[str, int], columns: dict[str, str]) -> list[str]:
    """What was left out and why, as sentences."""
    sentences = []
    if rows:
        counts = listing((f"{reason} ({count})" for reason, count in rows.items()), 20)
        sentences.append(f"Left out {sum(rows.values())} row(s): {counts}.")
    if columns:
        sentences.append(
            f"Left out column(s): {listing((f'{name} ({why})' for name, why in columns.items()), 20)}."
        )
    return sentences


def _wide_table(data: Any) -> pd.DataFrame:
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError("data must be a table. Read a file with sp.read_history(path).")
    table = as_table(data, "data", "sample")
    table.attrs = getattr(data, "attrs", {}) if isinstance(data, pd.DataFrame) else {}
    if not table.columns.is_unique or long_form(table) is None or (readings := readings_of(table)) is None:
        return table
    return one_column_a_tag(readings)


def _leave_out_outliers(
    samples: Array, names: tuple[str, ...], rows: _Rows, index: "pd.Index[Any]"
) -> list[str]:
    found, places = find_outliers(samples), np.flatnonzero(rows.kept)
    for k in np.unique(found.culprit[found.single]):
        rows.leave_out(places[found.single & (found.culprit == k)], f"an outlier in {names[k]}")
    rows.leave_out(places[found.shutdown], "several tags far from normal, as in a shutdown")
    notes = []
    if len(gone := places[found.single | found.shutdown]):
        notes.append(
            f"The rows left out as outliers are {listing(index[gone], 5)}. If they are real, optimal "
            "operation, "
            'pass outliers="keep" or --outliers keep.'
        )
    if len(odd := places[found.doubtful]):
        notes.append(
            f"{len(odd)} unusual rows, from {index[odd[0]]} on, do not fit the rest. They are kept, since "
            "they may show another disturbance. Remove them if they are a shutdown, an upset or a faulty "
            "sensor."
        )
    return notes


def _repeats(samples: Array, names: tuple[str, ...]) -> list[str]:
    """A note for each column that is another again, perhaps in other units."""
    if len(samples) < 8 or not 1 < len(names) <= 2000:
        return []
    some = samples[:: len(samples) // 5000 + 1]
    with np.errstate(all="ignore"):
        is_same = np.tril(1 - np.corrcoef(some.T) ** 2 < _SAME_SIGNAL, -1)
    # With one disturbance and no noise, all columns move as one, and only a copy is a repeat.
    moves_as_one = is_same[1:, 0].all()
    pairs = [(k, int(is_same[k].argmax())) for k in np.flatnonzero(is_same.any(axis=1))]
    return [
        f"{names[k]} repeats {names[first]}, so their difference is constant whatever the inputs do. Exclude "
        "one."
        for k, first in pairs
        if not moves_as_one or np.array_equal(some[:, k], some[:, first])
    ]


def _numbers(column: "pd.Series[Any]") -> Array:
    if column.dtype.kind in "mMbc":
        return np.full(len(column), np.nan)
    return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def _unusable(column: "pd.Series[Any]", values: Array, *, named: bool) -> str:
    finite, name = values[np.isfinite(values)], str(column.name)
    if column.dtype.kind in "mM" or (not named and (is_time_name(name) or is_clock(name, finite))):
        return "time stamps"
    if not len(finite):
        if named and len(column):
            raise InputError(f"The column {column.name} holds no numbers. Leave it out.")
        return "no numbers"
    if len(finite) > 1 and _is_constant(finite):
        return "constant"
    if not named and 2 * len(finite) < len(values):
        return f"numbers in only {len(finite)} of {len(values)} rows"
    if not named and len(finite) > 3 and finite[0] in (0, 1) and (np.diff(finite) == 1).all():
        return "row numbers"
    return ""


def _fault(name: str, cell: Any) -> str:
    if isinstance(cell, str) and cell.strip():
        return f"{cell!r} in {name}"
    return (
        f"an infinite value in {name}"
        if isinstance(cell, Real) and np.isinf(float(cell))
        else f"a gap in {name}"
    )


def _is_constant(values: Array) -> bool:
    return bool(np.ptp(values) <= _CONSTANT * np.abs(values).max())
