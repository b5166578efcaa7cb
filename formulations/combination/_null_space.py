"""The extended null space method as a QP."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from sosc_pyomo.formulations.combination._block import CombinationBlock
from sosc_pyomo.formulations.combination._exact_local import exact_local
from sosc_pyomo.modeling import as_matrix, entrywise
from sosc_pyomo.plants.steady_state import SteadyStatePlant


def null_space(plant: SteadyStatePlant, *, measurements: Iterable[str] | None = None) -> CombinationBlock:
    """The combination that no disturbance moves, and of least noise among those. Minimize its `loss`:

    |H Wn|_F^2 / 2   subject to   H Gy = Juu^(1/2),   H F Wd = 0.

    Parameters
    ----------
    plant
        The local model.
    measurements
        The names to combine; by default all.

    Returns
    -------
    CombinationBlock
        With `H[i, name]` and `loss` in the plant's units, and `result()`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator")
    >>> m = pyo.ConcreteModel()
    >>> m.cv = sp.formulations.combination.null_space(plant)
    >>> m.objective = pyo.Objective(expr=m.cv.loss)
    >>> round(sp.solve(m).objective, 3)
    8.767
    """
    block = exact_local(plant, measurements=measurements)
    block.method = "extended_null_space"
    F = plant.FWd[block.rows] / block.scaled.size[:, None]
    F = F[:, F.any(axis=0)]
    F = F / np.linalg.norm(F, axis=0)
    block.invariance = entrywise(as_matrix(block.h) @ F, equals=0.0)
    block._seal()
    return block
