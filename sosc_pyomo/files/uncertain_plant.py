"""Files of a plant with its uncertainty and weights."""

from collections.abc import Mapping
from typing import Any

from sosc_pyomo.errors import InputError, suggestion
from sosc_pyomo.files.blocks import BlockNames
from sosc_pyomo.files.fields import read_fields
from sosc_pyomo.files.storage import PathLike, as_path, naming
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.uncertain import UncertainPlant, Uncertainty

_TABLES = ("gain", "time_constant", "delay")
_MATRICES = (*DynamicPlant.MATRICES, "Wz", "dt", "states")
_ROLES = ("outputs", "measurements", "inputs", "disturbances")
_REQUIREMENTS = ("uncertainty", "Wp", "Wd", "Wu", "Wn", "common_noise", "analysers")


def read_uncertain_plant(path: PathLike) -> UncertainPlant:
    """Read JSON whose keys are the arguments of `UncertainPlant` and of its plant.

    With `gain` that is a `FirstOrderPlant`, and with `A` a `DynamicPlant`. Each uncertainty, and each
    weight that is not a number, is an object of its arguments.
    """
    file = as_path(path)
    with naming(file):
        if file.suffix.lower() != ".json":
            raise InputError("Uncertainty and weights need a .json file; docs/screening.md shows one.")
        fields = read_fields(file, BlockNames((*_TABLES, *_MATRICES, *_REQUIREMENTS)), _ROLES)

        def taken(*names: str) -> dict[str, Any]:
            return {name: fields[name] for name in names if name in fields}

        if bool(taken(*_TABLES)) == bool(taken(*_MATRICES)):
            raise InputError("Give either gain, time_constant and delay, or the matrices A, B, Bd and C.")
        kind = FirstOrderPlant if taken(*_TABLES) else DynamicPlant
        plant = kind(**taken(*_TABLES, *_MATRICES, *_ROLES))
        errors = fields.get("uncertainty", [])
        fields["uncertainty"] = [
            _uncertainty(error) for error in (errors if isinstance(errors, list) else [errors])
        ]
        return UncertainPlant(plant, **taken(*_REQUIREMENTS))


def _uncertainty(entry: Any) -> Uncertainty:
    if not isinstance(entry, Mapping) or not {"kind", "weight"} <= set(entry):
        raise InputError(f'Each uncertainty must be like {{"kind": "input", "weight": 0.1}}, not {entry!r}.')
    for key in entry:
        if key not in (known := Uncertainty.__dataclass_fields__):
            raise InputError(f"An uncertainty has no {key!r}. {suggestion(key, known)}")
    return Uncertainty(**entry)
