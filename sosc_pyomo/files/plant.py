"""Steady-state plant files."""

import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.files.blocks import BlockNames
from sosc_pyomo.files.fields import read_fields, write_fields
from sosc_pyomo.files.storage import PathLike, as_path, naming
from sosc_pyomo.plants.steady_state import SteadyStatePlant, require_plant

_MATRICES = BlockNames(
    ("Gy", "Gyd", "Juu", "Jud", "F", "Wd", "Wn", "cost", "nominal"),
    {"G": "Gy", "Gd": "Gyd", "Wny": "Wn", "me": "Wn", "md": "Wd", "costs": "cost"},
)


def read_plant(path: PathLike) -> SteadyStatePlant:
    """Read a plant from a JSON, CSV, xlsx or .mat file. Where it has Gyd and Jud, any F is ignored."""
    file = as_path(path)
    with naming(file):
        fields = read_fields(file, _MATRICES, ("measurements", "inputs", "disturbances"))
        if "Gy" not in fields:
            raise InputError(
                "Gy is missing. `sosc template evaporator plant.csv` writes an example to follow."
            )
        if "Gyd" in fields and "Jud" in fields:
            fields.pop("F", None)
        return SteadyStatePlant(**fields)


def write_plant(plant: SteadyStatePlant, path: PathLike) -> None:
    """Write a plant as JSON, CSV or xlsx. If that fails, an existing file is left as it was."""
    plain = require_plant(plant).to_dict()
    y, u, d = list(plant.measurements), list(plant.inputs), list(plant.disturbances)
    axes = {"Gy": (y, u), "Gyd": (y, d), "F": (y, d), "Juu": (u, u), "Jud": (u, d), "Wd": (d, d)}
    tables = {}
    for name in _MATRICES.names:
        if name in plain:
            values, (rows, columns) = getattr(plant, name), axes.get(name, (y, y))
            tables[name] = pd.DataFrame(values, rows, columns if values.ndim == 2 else ["value"])
    file = as_path(path)
    with naming(file):
        write_fields(file, plain, tables)
