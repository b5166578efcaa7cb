"""Metacontrol's .mtc projects: JSON in which each matrix is {column: {row: entry}}."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.files import limits

_DERIVATIVES = {"Gy": "mtc_gy", "Gyd": "mtc_gyd", "Juu": "mtc_juu", "Jud": "mtc_jud"}
_MAGNITUDES = {
    "Wd": ("mtc_disturbance_magnitude", "disturbance magnitude"),
    "Wn": ("mtc_measurement_magnitude", "measurement error"),
}


def plant_entries(project: Mapping[str, Any]) -> dict[str, Any]:
    """The project's local model, under the names that a `SteadyStatePlant` takes."""
    if not project.keys() & {"simulation_info", "differential_info", "soc_info"}:
        raise InputError("This is not a Metacontrol project: it has no differential_info.")
    derivatives, magnitudes = _object(project, "differential_info"), _object(project, "soc_info")
    entries: dict[str, Any] = {name: _matrix(derivatives, key) for name, key in _DERIVATIVES.items()}
    if missing := [name for name, matrix in entries.items() if matrix.empty]:
        raise InputError(
            f"The project was saved before its matrices were computed: it has no {listing(missing)}. "
            "In Metacontrol, estimate the gradients and the Hessian, and save the project again."
        )
    for name, (key, noun) in _MAGNITUDES.items():
        tags = entries["Gyd"].columns if name == "Wd" else entries["Gy"].index
        values = _object(_object(magnitudes, key), "Value")
        if missing := [tag for tag in tags if values.get(tag) is None]:
            raise InputError(
                f"The project has no {noun} ({name}) for {listing(missing)}. "
                "In Metacontrol, enter it for the self-optimizing control step, and save the project again."
            )
        entries[name] = {tag: values[tag] for tag in tags}
    return entries


def _object(parent: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    """A part that Metacontrol has not filled in is absent, null or empty."""
    if not isinstance(part := parent.get(key) or {}, Mapping):
        raise InputError(f"{key} is not as Metacontrol saves it, which is as a JSON object.")
    return part


def _matrix(parent: Mapping[str, Any], key: str) -> pd.DataFrame:
    columns = _object(parent, key)
    entries = {column: _object(columns, column) for column in columns}
    rows = list(dict.fromkeys(row for column in entries.values() for row in column))
    limits.require_cells(len(rows) * len(entries))
    return pd.DataFrame(
        [[column.get(row) for column in entries.values()] for row in rows], rows, list(entries), object
    )
