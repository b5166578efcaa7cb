"""The directions in which data vary least, as an SDP."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.modeling import LMI, Formulation, MatrixVar, trace
from sosc_pyomo.plants.labelled import Array


def least_variance(covariance: Array, *, n: int) -> Formulation:
    """The n orthonormal rows H along which the data vary least (Jaschke 2011, Theorem 4).

    Minimize the block's `variance`; the optimal `projector` X is H' H:

        trace(C X)   subject to   0 <= X <= I,   trace(X) = n.

    Parameters
    ----------
    covariance
        C, of the scaled data.
    n
        The number of rows.

    Returns
    -------
    Formulation
        With `projector` and `variance`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> import numpy as np
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.data.least_variance(np.diag([3.0, 1.0, 2.0]), n=2)
    >>> m.objective = pyo.Objective(expr=m.block.variance)
    >>> round(sp.solve(m).objective, 3)
    3.0
    """
    block = Formulation()
    X = block.projector = MatrixVar(len(covariance), symmetric=True)
    block.positive = LMI(X >> 0)
    block.contraction = LMI(X << np.eye(len(covariance)))
    block.rank = pyo.Constraint(expr=trace(X) == n)
    block.variance = pyo.Expression(expr=trace(covariance @ X))
    return block
