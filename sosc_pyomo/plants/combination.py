"""Controlled variables as a user states them."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.sensed import LoopPlant


class HasH(Protocol):
    """A result that has controlled variables c = H y."""

    @property
    def H(self) -> pd.DataFrame: ...


Combination = Data | Sequence[str] | Sequence[Mapping[str, float]] | HasH
Designs = Combination | Sequence[Combination] | Mapping[str, Combination]


def combination_on(plant: LoopPlant, H: Any) -> tuple[tuple[str, ...], Array]:
    """The measurements that H uses, and its columns for them.

    H is a result with an `H`, a DataFrame, an array with a column for every measurement, a list of
    {measurement: coefficient}, or a list of names that are held one by one.
    """
    H = H if isinstance(H, pd.DataFrame | pd.Series) else getattr(H, "H", H)
    rows = [H] if isinstance(H, str | Mapping | pd.Series) else H
    if isinstance(rows, list | tuple) and all(isinstance(row, str | Mapping | pd.Series) for row in rows):
        if len(rows) != len(plant.inputs):
            raise InputError(
                f"The list has {len(rows)} controlled variable(s), each held on its own, but there are "
                f"{len(plant.inputs)} input(s). To combine measurements, pass the result of sp.combine."
            )
        H = pd.DataFrame([{row: 1.0} if isinstance(row, str) else dict(row) for row in rows]).fillna(0.0)
    names = labelled.labels_of(H, 1) or plant.measurements
    Axis("measurement", plant.measurements).positions(names, "H on the dynamic plant")
    loops = Axis("input", plant.inputs)
    matrix = labelled.matrix("H", labelled.numbers("H", H), loops, Axis("measurement", names))
    if not matrix.any(axis=1).all():
        raise InputError("A row of H is zero. Each controlled variable needs a measurement.")
    used = abs(matrix).max(axis=0) > 0
    return tuple(name for name, is_used in zip(names, used, strict=True) if is_used), matrix[:, used]
