"""How far the disturbances move: by the plant's Wd, or over ranges that the user gives."""

from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.nonlinear import NonlinearPlant


def standard_deviations(plant: NonlinearPlant) -> Array:
    """The size of each disturbance, whether or not Wd correlates them."""
    return plant.Wd if plant.Wd.ndim == 1 else np.asarray(np.linalg.norm(plant.Wd, axis=1))


def read_range(name: str, given: Any, *, may_be_one_value: bool = False) -> tuple[float, float]:
    ends = labelled.numbers(f"The range of {name}", given)
    if ends.shape == (2,) and np.isfinite(ends).all():
        low, high = ends.tolist()
        if low < high or (may_be_one_value and low == high):
            return low, high
    order = "low <= high" if may_be_one_value else "low < high"
    raise InputError(f"The range of {name} must be finite (low, high) with {order}, not {given!r}.")
