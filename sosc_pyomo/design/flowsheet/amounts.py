"""Errors and disturbances that are given as numbers or in per cent."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError, require_amount
from sosc_pyomo.plants.labelled import Axis


def read_amount(where: str, given: Any, value: float) -> float:
    """`given` itself, or for a text such as "2%", that share of `value`."""
    if not isinstance(given, str):
        return require_amount(where, given)
    if (share := re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*%\s*", given)) is None:
        raise InputError(f'{where} must be a number, or a share such as "2%", not {given!r}.')
    return float(share[1]) / 100 * abs(value)


def read_Wd(given: Any, values: Mapping[str, float]) -> Any:
    """Wd with each share of a disturbance's nominal value as a number. A matrix stays as it is."""
    if isinstance(given, str):
        given = dict.fromkeys(values, given)
    elif isinstance(given, list | tuple) and any(isinstance(entry, str) for entry in given):
        if len(given) != len(values):
            raise InputError(
                f"Wd has {len(given)} entries, but needs one for each of {len(values)} disturbances."
            )
        given = dict(zip(values, given, strict=True))
    if not isinstance(given, Mapping) and np.ndim(given) == 1 and hasattr(given, "to_dict"):
        given = given.to_dict() if any(isinstance(entry, str) for entry in given) else given
    if not isinstance(given, Mapping):
        return given
    Axis("disturbance", tuple(values)).positions(given, "Wd")
    for name, entry in given.items():
        if isinstance(entry, str) and values[name] == 0:
            raise InputError(f"Wd[{name}] is {entry!r} of a nominal value that is zero. Give it as a number.")
    return {name: read_amount(f"Wd[{name}]", entry, values[name]) for name, entry in given.items()}
