"""A historian's quality flags, as words, as true and false, or as codes."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.plants.labelled import Mask

_FLAG_NAME = re.compile(
    r"(?i)(?P<tag>.*?)[\s_.:/|(\[-]*"
    r"(?P<kind>q[\s_]?status|q[\s_]?level|qual(ity)?|status|flags?|questionable|substituted|annotated|(is[\s_]?)?good|(?<=[_.:])q)"
    r"([\s_]?(code|flag|detail))?[)\]]?"
)
_OWNERS = ("", "opc", "data", "value", "tag", "is", "ip_trend", "ip_value", "ip_input", "ip")
_GOOD = re.compile(r"good.*|ok(ay)?|normal|valid|no error")
_BAD = re.compile(
    r".*(bad|uncertain|questionable|suspect|error|fail|fault|invalid|timeout|no data|offline|off scan).*"
)
_OPC_GOOD = 192
_MOST_CODES = 12


def flagged_tag(name: str, tags: Collection[str]) -> str | None:
    """The tag whose flag a column of this name is; "" for a flag of whole rows; None for any other name."""
    if (match := _FLAG_NAME.fullmatch(name)) is None:
        return None
    return match["tag"] if match["tag"] in tags else "" if match["tag"].casefold() in _OWNERS else None


def bad_readings(column: "pd.Series[Any]", *, is_named: bool) -> Mask | None:
    """The rows that this column of flags does not call good, or None if it holds no flags.

    Unless it `is_named` as a flag, only the word Good makes it one. Of codes, those of OPC from 192 on are
    good. Other historians differ, so there the most common code is.
    """
    if column.dtype.kind in "mMc" or (not is_named and column.dtype.kind != "O"):
        return None
    codes, values = pd.factorize(column)
    if not 0 < len(values) <= 100:
        return None
    words = [str(value).strip().casefold() for value in values]
    numbers = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce").to_numpy(dtype=float)
    is_code, kind = np.isfinite(numbers), str(column.name).casefold()
    good = np.array([_GOOD.fullmatch(word) is not None for word in words])
    if not is_named:
        if is_code.any() or not any(word.startswith("good") for word in words):
            return None
    elif "substituted" in kind or "annotated" in kind:
        good[:] = True
    elif set(words) <= {"true", "false", "0", "1", "0.0", "1.0"} and re.search("questionable|good", kind):
        good = np.isin(words, ("true", "1", "1.0")) == ("good" in kind)
    elif (numbers[is_code] % 1).any() or is_code.sum() > _MOST_CODES:
        return None
    elif (numbers == _OPC_GOOD).any():
        good |= (numbers >= _OPC_GOOD) & (numbers < 256)
    elif not good.any():
        good = np.array([_BAD.fullmatch(word) is None for word in words])
        if is_code.any() or set(words) == {"true", "false"}:
            good = np.arange(len(words)) == np.where(good, np.bincount(codes[codes >= 0]), -1).argmax()
    return np.asarray(~good[codes] & (codes >= 0))
