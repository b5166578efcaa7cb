"""Columns that tell the time, by their names or by their numbers."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.labelled import Array

_UNIT = r"([(\[].*[)\]])?"
_TIME_NAME = re.compile(rf"(?i)(ip_trend_)?(date|time|stamp|datum|zeit|utc|local|[\s_/-])+{_UNIT}")
# A residence time is a measurement, so a name like this makes a clock only of a column that never falls.
_MAY_BE_TIME = re.compile(
    rf"(?i:.*(time|stamp|epoch|clock|elapsed|zeit|datum).*|(.*[\s_])?(date|ts|unix|days?|hours?|hrs?|min|minutes?|secs?|seconds?|ms|sample|step)\s*{_UNIT})"
    rf"|t(_(s|h|sec|min))?\s*{_UNIT}"
)


def is_time_name(name: str) -> bool:
    return _TIME_NAME.fullmatch(name) is not None


def is_clock(name: str, values: Array) -> bool:
    """Whether these finite numbers are times: they rise, and are named so or count the seconds since 1970."""
    steps = np.diff(values)
    if len(steps) < 2 or not steps.any() or min((steps < 0).mean(), (steps > 0).mean()) > 0.02:
        return False
    is_epoch = any(3e8 * unit < values.min() and values.max() < 5e9 * unit for unit in (1, 1e3, 1e6, 1e9))
    return _MAY_BE_TIME.fullmatch(name) is not None or (is_epoch and len(steps) > 10)


def rises_evenly(values: Array) -> bool:
    steps = np.diff(values)
    return len(steps) > 10 and bool(steps.min() > 0 and np.ptp(steps) < 0.01 * steps.mean())


def as_seconds(stamps: "pd.Series[Any]") -> Array:
    """Time stamps as numbers. Of day-first and month-first, it takes the reading that spans less time."""
    if (
        numbers := pd.to_numeric(stamps.astype(object), errors="coerce")
    ).notna().all() and stamps.dtype.kind != "M":
        return numbers.to_numpy(dtype=float)
    readings: list[tuple[str | None, Any]] = []
    for layout, day_first in (
        ("ISO8601", False),
        (None, False),
        (None, True),
        ("mixed", False),
        ("mixed", True),
    ):
        if not readings or (day_first and len(readings) == 1 and readings[0][0] == layout):
            with warnings.catch_warnings(action="ignore"):
                times = pd.to_datetime(stamps, format=layout, dayfirst=day_first, utc=True, errors="coerce")
            if times.notna().all():
                readings.append((layout, (times - times.min()).dt.total_seconds().to_numpy()))
    if not readings:
        raise InputError(
            f"The tags have time stamps of their own, and to align them, {stamps[times.isna()].iloc[0]!r} "
            "must be read as a time. Export the stamps as 2025-03-14 08:00:00."
        )
    return np.asarray(min((seconds for _, seconds in readings), key=np.max))
