"""Files of dynamic and generalized plants."""

from typing import TypeVar

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.files.blocks import BlockNames
from sosc_pyomo.files.fields import read_fields, write_fields
from sosc_pyomo.files.storage import PathLike, as_path, naming
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.state_space import LinearPlant

_Plant = TypeVar("_Plant", bound=LinearPlant)
_WEIGHTS = {"Wd": "disturbances", "Wz": "outputs"}
_DYNAMIC = BlockNames((*DynamicPlant.MATRICES, *_WEIGHTS, "dt"), {"E": "Bd", "Ts": "dt"})
# D22 is known only so that it cannot be passed over in silence.
_GENERALIZED = BlockNames((*GeneralizedPlant.MATRICES, "D22", "dt"), {"B2": "B", "C2": "C", "Ts": "dt"})


def read_dynamic_plant(path: PathLike) -> DynamicPlant:
    """Read the plant for `tune` from a JSON, CSV, xlsx or .mat file."""
    return _read(path, DynamicPlant, _DYNAMIC, ("A", "B", "Bd", "C"))


def read_generalized_plant(path: PathLike) -> GeneralizedPlant:
    """Read the plant for `output_feedback` from a JSON, CSV, xlsx or .mat file."""
    return _read(path, GeneralizedPlant, _GENERALIZED, ("A", "B1", "B", "C1", "C"))


def write_linear_plant(plant: DynamicPlant | GeneralizedPlant, path: PathLike) -> None:
    """Write either kind of plant as JSON, CSV or xlsx. A D matrix of zeros is left out."""
    if not isinstance(plant, LinearPlant):
        raise InputError(f"Expected a DynamicPlant or a GeneralizedPlant, not {type(plant).__name__}.")
    plain = {name: value for name, value in plant.to_dict().items() if name[0] != "D" or np.any(value)}
    tables: dict[str, pd.DataFrame | float] = {} if plant.dt is None else {"dt": plant.dt}
    for name, axes in {**plant.MATRICES, **{name: (axis, axis) for name, axis in _WEIGHTS.items()}}.items():
        if name in plain:
            rows, columns = (plain[axis] for axis in axes)
            tables[name] = pd.DataFrame(
                plain[name], rows, columns if np.ndim(plain[name]) == 2 else ["value"]
            )
    file = as_path(path)
    with naming(file):
        write_fields(file, plain, tables)


def _read(path: PathLike, kind: type[_Plant], blocks: BlockNames, required: tuple[str, ...]) -> _Plant:
    file = as_path(path)
    with naming(file):
        fields = read_fields(file, blocks, tuple(kind.AXES))
        if missing := [name for name in required if name not in fields]:
            raise InputError(f"{listing(missing)}: missing. A {kind.__name__} needs {listing(required)}.")
        if np.any(fields.pop("D22", 0)):
            raise InputError("D22, feedthrough from u to y, must be zero. Give those measurements a lag.")
        return kind(**fields)
