"""Logged operation, reduced to the rows and columns that can be used, with the reason for each omission."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants.labelled import Array, Axis

_TIME_NAME = re.compile(r"(?i)(date|time|stamp|datum|zeit|utc|local|[\s_/-])+([(\[].*[)\]])?")
_CONSTANT = 1e-12


@dataclass(frozen=True)
class History:
    """`samples` has a column for each of `names`. `offered` are all columns that hold measurements."""

    samples: Array
    names: tuple[str, ...]
    offered: tuple[str, ...]
    rows_left_out: dict[str, int]
    columns_left_out: dict[str, str]


def is_time_name(name: str) -> bool:
    return _TIME_NAME.fullmatch(name) is not None


def usable_history(data: Any, measurements: Iterable[str] | None, excluded: Iterable[str]) -> History:
    """The complete rows of the columns that vary. Each row that is left out counts under one reason."""
    table = _as_table(data)
    axis = Axis("column", tuple(table.columns))
    unwanted = axis.positions(excluded, "excluded")
    wanted = range(len(axis)) if measurements is None else axis.positions(measurements, "measurements")
    columns = {axis.names[k]: _numbers(table.iloc[:, k]) for k in wanted if k not in unwanted}
    left_out: dict[str, str] = {}
    for name, values in columns.items():
        if reason := _unusable(table[name], values, named=measurements is not None):
            left_out[name] = reason
    offered = tuple(name for name in columns if left_out.get(name) not in ("time stamps", "no numbers"))

    reasons = np.full(len(table), "", dtype=object)
    if table.index.nlevels == 1:
        reasons[table.index.isna()] = "no time stamp"
    for k, name in enumerate(axis.names):
        if k not in unwanted and (bad := _flagged(table[name])) is not None:
            reasons[bad & (reasons == "")] = f"{name} is not good"
    for name, values in columns.items():
        if name not in left_out:
            cells = table[name].to_numpy()
            for row in np.flatnonzero(~np.isfinite(values) & (reasons == "")):
                reasons[row] = _fault(name, cells[row])
    kept = reasons == ""
    for name, values in columns.items():
        if name not in left_out and kept.sum() > 1 and _is_constant(values[kept]):
            left_out[name] = "constant"
    names = tuple(name for name in columns if name not in left_out)
    samples = np.array([columns[name][kept] for name in names]).reshape(len(names), int(kept.sum())).T
    return History(samples, names, offered, dict(Counter(reasons[~kept]).most_common()), left_out)


def omissions(rows: dict[str, int], columns: dict[str, str]) -> list[str]:
    """What was left out and why, as sentences."""
    sentences = []
    if rows:
        counts = listing(f"{reason} ({count})" for reason, count in rows.items())
        sentences.append(f"Left out {sum(rows.values())} row(s): {counts}.")
    if columns:
        sentences.append(
            f"Left out column(s): {listing(f'{name} ({why})' for name, why in columns.items())}."
        )
    return sentences


def _as_table(data: Any) -> pd.DataFrame:
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError("data must be a table. Read a file with sp.read_history(path).")
    try:
        table = pd.DataFrame(data)
    except (TypeError, ValueError) as cause:
        raise InputError(f"data must be a table with a row for each sample ({cause}).") from None
    unnamed = table.columns.equals(pd.RangeIndex(table.shape[1]))
    return table.set_axis([f"y{k + 1}" if unnamed else str(name) for k, name in enumerate(table)], axis=1)


def _numbers(column: "pd.Series[Any]") -> Array:
    if column.dtype.kind in "mMbc":
        return np.full(len(column), np.nan)
    return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def _unusable(column: "pd.Series[Any]", values: Array, *, named: bool) -> str:
    finite = values[np.isfinite(values)]
    if column.dtype.kind in "mM" or (not named and is_time_name(str(column.name))):
        return "time stamps"
    if not len(finite):
        if named and len(column):
            raise InputError(f"The column {column.name} holds no numbers. Leave it out.")
        return "no numbers"
    # A column t that does not rise throughout is a temperature.
    if not named and re.fullmatch(r"t\s*([(\[].*)?", str(column.name)) and (np.diff(finite) > 0).all():
        return "time stamps"
    if len(finite) > 1 and _is_constant(finite):
        return "constant"
    if not named and 2 * len(finite) < len(values):
        return f"numbers in only {len(finite)} of {len(values)} rows"
    if not named and len(finite) > 3 and finite[0] in (0, 1) and (np.diff(finite) == 1).all():
        return "row numbers"
    return ""


def _flagged(column: "pd.Series[Any]") -> Any:
    """The rows that a column of quality words does not call good; None for any other column."""
    if column.dtype.kind != "O" or np.isfinite(_numbers(column)).any():
        return None
    good = column.astype(str).str.casefold().str.startswith("good").to_numpy(dtype=bool, na_value=False)
    return ~good & column.notna().to_numpy() if good.any() else None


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
