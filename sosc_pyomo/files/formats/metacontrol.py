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
            "In Metacontrol, estimate the gradients and the Hessian, and save the project again. Or fit its "
            "sampled runs with sosc from-runs."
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


def sampled_runs(project: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The runs around the optimum, and the arguments of `from_runs` that the project gives."""
    space, model = _object(project, "reduced_space_info"), _object(project, "simulation_info")
    runs, varied = _table(space, "mtc_reduced_sampled_data"), _table(space, "mtc_reduced_d_bounds")
    if runs.empty:
        raise InputError(
            "The project has no runs. In Metacontrol, sample the reduced space, and save it again."
        )
    kinds: dict[str, str] = {}
    for key in ("mtc_input_table", "mtc_output_table", "mtc_expr_table"):
        for row in _table(model, key).to_dict("records"):
            kinds[str(row.get("Alias", row.get("Name")))] = str(row.get("Type"))

    def of_kind(word: str) -> list[str]:
        return [name for name, kind in kinds.items() if kind.startswith(word) and name in runs]

    def sizes(name: str) -> dict[str, Any]:
        return dict(_object(_object(_object(project, "soc_info"), _MAGNITUDES[name][0]), "Value"))

    names = [str(name) for name in varied.get("name", ())]
    d = [name for name in names if name in (of_kind("Disturbance") or sizes("Wd"))]
    y = [name for name in sizes("Wn") if name in runs] or of_kind("Candidate")
    given: dict[str, Any] = {
        "inputs": [name for name in names if name not in d],
        "disturbances": d,
        "measurements": y or None,
    }
    for name, tags in (("Wd", d), ("Wn", y)):
        if tags and all(sizes(name).get(tag) is not None for tag in tags):
            given[name] = {tag: sizes(name)[tag] for tag in tags}
    return runs, given | dict(zip(["cost"], of_kind("Objective"), strict=False))


def _table(parent: Mapping[str, Any], key: str) -> pd.DataFrame:
    """Later versions save a table as {column: {row: entry}}, and earlier ones as lists."""
    try:
        return pd.DataFrame(parent.get(key) or {})
    except (TypeError, ValueError):
        raise InputError(f"{key} is not as Metacontrol saves it, which is as a table.") from None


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
