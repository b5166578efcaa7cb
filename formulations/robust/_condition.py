"""The least condition number that scaling the rows can give a matrix (Lee 1991, (3.157))."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.modeling import LMI, Formulation, MatrixVar, as_matrix
from sosc_pyomo.plants.labelled import Array


def scaled_condition(G: Array) -> Formulation:
    """The SDP for the least condition number over row scalings.

    A block whose `ratio` k bounds the squared condition number of sqrt(X) G, for a diagonal X.

        I <= T' X T <= k I

    G has full rank. T is G if that is square or tall, and else any square T with T T' = G G'.

    Parameters
    ----------
    G
        A real matrix of full rank.

    Returns
    -------
    Formulation
        With `ratio` and `X`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> import numpy as np
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.robust.scaled_condition(np.diag([1.0, 10.0]))
    >>> m.objective = pyo.Objective(expr=m.block.ratio)
    >>> round(sp.solve(m).objective, 3)
    1.0
    """
    left, values, _ = np.linalg.svd(G, full_matrices=False)
    # The congruence with the singular values keeps the terms near 1 however ill-conditioned G is.
    least, most = np.diag((values[-1] / values) ** 2), np.diag((values[0] / values) ** 2)
    block = Formulation()
    block.X = MatrixVar(len(G), diagonal=True, bounds=(0, None))
    block.share = pyo.Var(bounds=(0, None))
    block.ratio = pyo.Expression(expr=float(values[0] / values[-1]) ** 2 * block.share)
    block.above = LMI(left.T @ block.X @ left >> least)
    root = np.sqrt(np.linalg.inv(most))
    block.below = LMI(root @ left.T @ block.X @ left @ root << as_matrix(np.eye(len(values))) * block.share)
    return block
