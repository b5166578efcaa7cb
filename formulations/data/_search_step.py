"""One step of the search for a simulator's optimum."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.modeling import Formulation
from sosc_pyomo.plants.labelled import Array


def search_step(slope: Array, curvature: Array, *, lower: Array, upper: Array) -> Formulation:
    """One step of the search for a simulator's optimum.

    The `step` s of least predicted `change` = slope' s + s' curvature s / 2, with lower <= s <= upper.

    It is a convex QP if the `curvature` is positive semidefinite.

    Parameters
    ----------
    slope, curvature
        The gradient and the Hessian of the fitted cost.
    lower, upper
        The limits on each entry of the step.

    Returns
    -------
    Formulation
        With `step` and `change`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> import numpy as np
    >>> box = {"lower": np.array([-1.0]), "upper": np.array([1.0])}
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.data.search_step(np.array([4.0]), np.array([[2.0]]), **box)
    >>> m.objective = pyo.Objective(expr=m.block.change)
    >>> round(sp.solve(m).objective, 3)
    -3.0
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
