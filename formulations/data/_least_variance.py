"""The directions in which data vary least, as an SDP."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.modeling import LMI, Formulation, MatrixVar, trace
from sosc_pyomo.plants.labelled import Array


def least_variance(covariance: Array, *, n: int) -> Any:
    """The n orthonormal rows H along which the data vary least (Jaschke 2011, Theorem 4).

    Minimize the block's `variance`; the optimal `projector` X is H' H:

        trace(C X)   subject to   0 <= X <= I,   trace(X) = n.
    """
    block = Formulation()
    X = block.projector = MatrixVar(len(covariance), symmetric=True)
    block.positive = LMI(X >> 0)
    block.contraction = LMI(X << np.eye(len(covariance)))
    block.rank = pyo.Constraint(expr=trace(X) == n)
    block.variance = pyo.Expression(expr=trace(covariance @ X))
    return block
