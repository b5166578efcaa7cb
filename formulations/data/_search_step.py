"""One step of the search for a simulator's optimum."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.modeling import Formulation
from sosc_pyomo.plants.labelled import Array


def search_step(slope: Array, curvature: Array, *, lower: Array, upper: Array) -> Any:
    """The `step` s of least predicted `change` = slope' s + s' curvature s / 2, with lower <= s <= upper.

    It is a convex QP if the `curvature` is positive semidefinite.
    """
    block, n = Formulation(), len(slope)
    block.step = s = pyo.Var(
        range(n), bounds=dict(enumerate(zip(lower.tolist(), upper.tolist(), strict=True)))
    )
    block.change = pyo.Expression(
        expr=sum(slope[i] * s[i] for i in range(n))
        + sum(curvature[i, j] * s[i] * s[j] for i, j in np.ndindex(n, n)) / 2
    )
    return block
