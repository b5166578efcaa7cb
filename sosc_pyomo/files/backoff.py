"""Back-off plant files, and files that hold a gain."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.files.blocks import BlockNames
from sosc_pyomo.files.fields import read_fields, write_fields
from sosc_pyomo.files.storage import PathLike, as_path, naming
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.backoff import BackoffPlant, require_backoff_plant

_AXES: Mapping[str, tuple[str, ...]] = {
    **BackoffPlant.MATRICES,
    "Sigma_d": ("disturbances", "disturbances"),
    "z_nominal": ("outputs",),
    "z_min": ("outputs",),
    "z_max": ("outputs",),
    "Jx": ("states",),
    "Ju": ("inputs",),
    "Juu": ("inputs", "inputs"),
    "C": ("measurements", "states"),
    "sigma_v": ("measurements",),
    "cost": ("measurements",),
    "profit": (),
    "dt": (),
}
# Unknown keys are ignored, and a sampled plant that lost its dt would be read as a continuous one.
_BLOCKS = BlockNames(tuple(_AXES), {"Ts": "dt"})
_REQUIRED = ("A", "B", "G", "Sigma_d", "Zx", "z_nominal")


def read_backoff_plant(path: PathLike) -> BackoffPlant:
    """Read a `BackoffPlant` from a JSON, CSV, xlsx or .mat file."""
    file = as_path(path)
    with naming(file):
        fields = read_fields(file, _BLOCKS, (*BackoffPlant.AXES, "measurements"))
        if missing := [name for name in _REQUIRED if name not in fields]:
            raise InputError(
                f"A back-off plant needs {listing(missing)}. "
                "`sosc backoff-template evaporator plant.csv` writes an example to follow."
            )
        if "dt" in fields and (dt := labelled.numbers("dt", fields["dt"])).size == 1:
            fields["dt"] = dt.item()
        return BackoffPlant(**fields)


def write_backoff_plant(plant: BackoffPlant, path: PathLike) -> None:
    """Write a `BackoffPlant` as JSON, CSV or xlsx. On a sheet, an absent bound has no row."""
    plain = require_backoff_plant(plant).to_dict()
    if not plant.Zd.any():
        del plain["Zd"]
    tables: dict[str, pd.DataFrame | float] = {}
    for name, axes in _AXES.items():
        if name in plain and not axes:
            tables[name] = plain[name]
        elif name in plain:
            rows, columns = [*(list(getattr(plant, axis)) for axis in axes), ["value"]][:2]
            table = pd.DataFrame(getattr(plant, name), rows, columns)
            if (finite := np.isfinite(table.to_numpy()).all(axis=1)).any():
                tables[name] = table[finite]
    file = as_path(path)
    with naming(file):
        write_fields(file, plain, tables)


def read_gain(path: PathLike) -> Any:
    """The block `L` of a file, which may be what `sosc backoff --json` printed."""
    file = as_path(path)
    with naming(file):
        if (L := read_fields(file, BlockNames(("L",), {"gain": "L"})).get("L")) is None:
            raise InputError(
                "The gain L is missing. It has a row for each input and a column for each state."
            )
        if isinstance(L, dict) and all(isinstance(row, dict) for row in L.values()):
            return pd.DataFrame.from_dict(L, orient="index")
        return L
