"""The scaled small-gain conditions behind mu and the worst-case gain (Lee 1991, (2.15) and Corollary 3.1).

These blocks take M as it is. `sp.mu` and `sp.worst_case_gain` balance it first.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.errors import InputError, require_amount
from sosc_pyomo.modeling import LMI, Formulation, MatrixVar, as_matrix, block_diag, trace
from sosc_pyomo.plants.perturbation import Blocks, BlockStructure, Complex, closed_by


class Multipliers(Formulation):
    """X = D* D >= 0 for a scaling D that commutes with the perturbation.

    `reads` is X on the outputs of M, and `drives` on its inputs. A full block has a multiple of the
    identity, and a repeated scalar a Hermitian matrix, or a symmetric one for `real` data.
    """

    def __init__(self, structure: BlockStructure, *, real: bool = False) -> None:
        super().__init__()
        self.x = pyo.Var([k for k, part in enumerate(structure.parts) if not part.repeated], bounds=(0, None))
        reads, drives = [], []
        for k, (rows, columns, repeated) in enumerate(structure.sizes):
            if repeated:
                X = self._hermitian(k, rows, real)
                reads.append(X)
                drives.append(X)
            else:
                reads.append(as_matrix(np.eye(columns)) * self.x[k])
                drives.append(as_matrix(np.eye(rows)) * self.x[k])
        self.reads, self.drives = block_diag(*reads), block_diag(*drives)

    def _hermitian(self, number: int, size: int, real: bool) -> Any:
        self.add_component(f"real_{number}", symmetric := MatrixVar(size, symmetric=True))
        X = as_matrix(symmetric)
        if not real:
            upper = MatrixVar(size, pattern=np.triu(np.ones((size, size)), 1))
            self.add_component(f"imaginary_{number}", upper)
            X = X + 1j * (upper - upper.T)
        self.add_component(f"positive_{number}", LMI(X >> 0))
        return X


def mu_margin(
    M: Complex, blocks: Blocks | BlockStructure, *, level: float = 1.0, basis: Complex | None = None
) -> Formulation:
    """The SDP for an upper bound on mu.

    A block whose `margin` t can be positive exactly if a scaling brings the norm of M below `level`.

        N* (X - M* X M / level^2) N >= t I,    trace X = its order

    N is the identity, or the `basis` of the inputs that count. Maximize `margin`; `X` holds the
    multipliers, and `contraction` is the LMI.

    Parameters
    ----------
    M
        A complex matrix.
    blocks
        The perturbation's blocks, as for `mu`.
    level
        The value that mu is tested against.
    basis
        N, if only some of M's inputs count.

    Returns
    -------
    Formulation
        With `margin`, `X` and `contraction`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> import numpy as np
    >>> M = np.array([[0.0, 10.0], [0.01, 0.0]])
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.robust.mu_margin(M, [(1, 1), (1, 1)])
    >>> m.objective = pyo.Objective(expr=m.block.margin, sense=pyo.maximize)
    >>> sp.solve(m).objective > 0
    True
    """
    M, structure = _one_matrix(M, blocks, performance=False)
    N = np.eye(M.shape[1]) if basis is None else np.asarray(basis)
    MN = M @ N / require_amount("level", level, positive=True)
    block = Formulation()
    block.X = X = Multipliers(structure)
    block.margin = pyo.Var()
    slack = N.conj().T @ X.drives @ N - MN.conj().T @ X.reads @ MN
    block.contraction = LMI((slack + slack.H) / 2 >> as_matrix(np.eye(N.shape[1])) * block.margin)
    block.size = pyo.Constraint(expr=trace(X.drives) == M.shape[1])
    return block


def worst_case_gain(M: Complex, blocks: Blocks | BlockStructure) -> Formulation:
    """The SDP for a bound on the worst-case gain.

    A block whose `squared_gain` g bounds the gain of the channel that the `blocks` leave of M.

        M* diag(X, I) M <= diag(X, g I)

    Minimize `squared_gain`. The model is infeasible if no scaling proves robust stability.

    Parameters
    ----------
    M
        A complex matrix.
    blocks
        The perturbation's blocks, as for `mu`.

    Returns
    -------
    Formulation
        With `squared_gain` and `X`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> import numpy as np
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.robust.worst_case_gain(np.array([[0.5, 1.0], [1.0, 0.0]]), [(1, 1)])
    >>> m.objective = pyo.Objective(expr=m.block.squared_gain)
    >>> round(sp.solve(m).objective, 2)
    4.0
    """
    M, structure = _one_matrix(M, blocks, performance=True)
    inputs, outputs, _ = structure.sizes[-1]
    block = Formulation()
    block.X = X = Multipliers(structure.without_last())
    block.squared_gain = pyo.Var(bounds=(0, None))
    supplied = block_diag(X.drives, as_matrix(np.eye(inputs)) * block.squared_gain)
    slack = supplied - M.conj().T @ block_diag(X.reads, np.eye(outputs)) @ M
    block.contraction = LMI((slack + slack.H) / 2 >> 0)
    return block


def _one_matrix(M: Any, blocks: Blocks | BlockStructure, performance: bool) -> tuple[Complex, BlockStructure]:
    matrix, structure = closed_by(M, blocks, performance=performance)
    if matrix.ndim != 2:
        raise InputError("A block holds the matrix at one frequency. Make one block for each.")
    return matrix, structure
