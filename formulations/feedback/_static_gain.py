"""The factors of a static gain."""

from typing import Any

import numpy as np

from sosc_pyomo.modeling import Formulation, MatrixVar, entrywise
from sosc_pyomo.plants.generalized import GeneralizedPlant, gain_limits
from sosc_pyomo.plants.labelled import Array


class StaticGain(Formulation):
    """The variables `Phi1` and `Phi2`."""

    def gain(self) -> Array:
        """The solved K."""
        return np.asarray(np.linalg.solve(self.Phi1.value, self.Phi2.value))


def static_gain(plant: GeneralizedPlant, *, structure: Any = None, max_gain: Any = None) -> StaticGain:
    """A block with K = Phi1^-1 Phi2 zero outside `structure`, and no entry larger than `max_gain`.

    Both are linear in the factors when Phi1 is diagonal, since `norm_bound` makes it positive.
    """
    limits = gain_limits(plant, structure, max_gain)
    limited = np.isfinite(limits) & (limits > 0)
    block = StaticGain()
    block.Phi1 = MatrixVar(plant.nu, diagonal=bool(limited.any() or (limits != limits[0]).any()))
    block.Phi2 = MatrixVar(plant.nu, plant.ny, pattern=limits > 0)
    if limited.any():
        room, zero = block.Phi1 @ np.where(limited, limits, 0.0), np.where(limited, 0.0, -np.inf)
        block.not_above = entrywise(room - block.Phi2, lower=zero)
        block.not_below = entrywise(room + block.Phi2, lower=zero)
    return block
