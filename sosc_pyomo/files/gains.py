"""Files that hold a gain alone."""

from typing import Any

import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.files.block_names import BlockNames
from sosc_pyomo.files.layouts.steady_state import SteadyStateLayout
from sosc_pyomo.files.reader import opened
from sosc_pyomo.files.storage import PathLike
from sosc_pyomo.plants import labelled


def read_feedback_gain(path: PathLike, *, encoding: str | None = None) -> Any:
    """The block `L` of a file, which may be the JSON of a back-off."""
    with opened(path, encoding) as file:
        if (L := file.fields(BlockNames(("L",), {"gain": "L"})).get("L")) is None:
            raise InputError(
                "The gain L is missing. It has a row for each input and a column for each state."
            )
        if isinstance(L, dict) and all(isinstance(row, dict) for row in L.values()):
            return pd.DataFrame.from_dict(L, orient="index")
        return L


def read_process_gains(path: PathLike, *, encoding: str | None = None) -> dict[str, Any]:
    """The Gy of a plant file, and its Juu if it has one."""
    with opened(path, encoding) as file:
        fields = SteadyStateLayout().fields(file)
        if "measurements" in fields and not isinstance(fields["Gy"], pd.DataFrame):
            tags = labelled.as_names(fields["measurements"], "measurements")
            Gy = labelled.numbers("Gy", fields["Gy"])
            if Gy.ndim not in (1, 2) or len(Gy) != len(tags):
                raise InputError(
                    f"Gy has shape {Gy.shape}, but needs a row for each of {len(tags)} measurements."
                )
            fields["Gy"] = pd.DataFrame(Gy, index=list(tags))
        return {name: fields[name] for name in ("Gy", "Juu") if name in fields}
