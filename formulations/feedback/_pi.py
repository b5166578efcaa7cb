"""The factors of decentralized PI loops on c = H y, for the plants of `with_integrators`.

Each row of H is a combination of the rows of its matrix in `bases`. That states a null space
condition, a fixed loss or a structure exactly, and with no constraint.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sosc_pyomo.modeling import Formulation, MatrixVar, block_diag, block_matrix, entrywise
from sosc_pyomo.plants.labelled import Array


class Loops(Formulation):
    """`Phi1` and `Phi2`, made of the combination `H`, a matrix `Q` and the diagonal matrices `X1`, `X2`."""

    def __init__(self, bases: Sequence[Array]) -> None:
        super().__init__()
        owner = np.repeat(np.arange(len(bases)), [len(basis) for basis in bases])
        self.coefficients = MatrixVar(len(bases), len(owner), pattern=owner == np.arange(len(bases))[:, None])
        self.H: Any = self.coefficients @ np.vstack(bases)
        self.X1, self.X2 = MatrixVar(len(bases), diagonal=True), MatrixVar(len(bases), diagonal=True)

    def loops(self) -> tuple[Array, Array]:
        """The solved Kp H, and each loop's reset rate ki / kp."""
        gains = np.linalg.solve(self.Q.value, self.H.value)
        return gains, self.X2.value.diagonal() / self.X1.value.diagonal()


def parallel_pi(bases: Sequence[Array], *, least_rate: float | Array = 0.0) -> Loops:
    """The factors of PI loops in the parallel form.

    Kp = X2^-1 and Ki = X1^-1, with Phi1 = diag(X2, X1) and Phi2 = -[H; H] (Klemets 2019, (8.44)).

    Parameters
    ----------
    bases
        A matrix for each loop. Its row of H is a combination of that matrix's rows.
    least_rate
        The least ki / kp, for all loops or for each.

    Returns
    -------
    Formulation
        With the `Phi1` and `Phi2` that `norm_bound` takes. After a solve, `loops()` gives Kp H and each ki /
        kp.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> import numpy as np
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.feedback.parallel_pi([np.eye(2)])
    >>> m.block.Phi1.shape, m.block.Phi2.shape
    ((2, 2), (2, 2))
    """
    block = Loops(bases)
    block.Q = 1.0 * block.X2
    block.Phi1, block.Phi2 = block_diag(block.X2, block.X1), -block_matrix([[block.H], [block.H]])
    block.reset = entrywise(block.X2 - least_rate * np.eye(len(bases)) @ block.X1, lower=0.0)
    return block


def ideal_pi(bases: Sequence[Array], *, least_rate: float | Array = 0.0) -> Loops:
    """The factors of PI loops in the ideal form.

    Kp H = Q^-1 H and Ki = X1^-1 X2, with Phi1 = diag(Q, X1) and Phi2 = -diag(H, X2) (after (8.45)).

    Q mixes the rows of H, so it is diagonal unless all rows have the same basis.

    Parameters
    ----------
    bases
        A matrix for each loop. Its row of H is a combination of that matrix's rows.
    least_rate
        The least ki / kp, for all loops or for each.

    Returns
    -------
    Formulation
        With the `Phi1` and `Phi2` that `norm_bound` takes. After a solve, `loops()` gives Kp H and each ki /
        kp.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> import numpy as np
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.feedback.ideal_pi([np.eye(2)])
    >>> m.block.Phi1.shape, m.block.Phi2.shape
    ((2, 2), (2, 3))
    """
    block = Loops(bases)
    block.Q = MatrixVar(len(bases), diagonal=not all(np.array_equal(basis, bases[0]) for basis in bases))
    block.Phi1, block.Phi2 = block_diag(block.Q, block.X1), -block_diag(block.H, block.X2)
    block.reset = entrywise(block.X2 - least_rate * np.eye(len(bases)) @ block.X1, lower=0.0)
    return block
