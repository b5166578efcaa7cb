"""The second step of Klemets' Algorithm 9."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.fusion import matrix_rule
from sosc_pyomo.formulations.fusion._block import FusionBlock
from sosc_pyomo.modeling import LMI, block_diag
from sosc_pyomo.plants.estimates import Estimate, covariance_matrix
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.results.fusion import FusionResult


class DiagonalBlock(FusionBlock):
    axes: list[Array]

    def result(self) -> FusionResult:
        """The fused estimate, recomputed from the solved weights."""
        self.require_solution()
        Y = [
            V.T * np.array([self.weight[i, k].value for k in range(len(V))]) @ V
            for i, V in enumerate(self.axes)
        ]
        return self.verified("diagonal_weights", matrix_rule(self.overlap, Y))


def diagonal_weights(estimates: Iterable[Estimate], *, target: Data) -> DiagonalBlock:
    """Weights that bring the fused covariance near `target` (Klemets 2019, Theorem 10.2).

    Where the target is I, estimate i has the information U[i] D[i] U[i]'. Maximize the block's `size`:

        det(sum of U[i] W[i] D[i] U[i]')^(1/n)   subject to   sum of U[i] W[i] U[i]' <= I,

    with W[i] = diag(`weight[i, :]`) >= 0. This LMI stands for (10.30), which depends on the units.

    Parameters
    ----------
    estimates
        The `Estimate`s to fuse.
    target
        The covariance to aim at.

    Returns
    -------
    Formulation
        With `weight[i, k]` and `size`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> estimates = [sp.Estimate([0, 0], [[1, 0], [0, 4]]), sp.Estimate([1, 1], [[4, 0], [0, 1]])]
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.fusion.diagonal_weights(estimates, target=[[1, 0], [0, 1]])
    >>> m.objective = pyo.Objective(expr=m.block.size, sense=pyo.maximize)
    >>> sp.solve(m).status
    'optimal'
    """
    block = DiagonalBlock(estimates)
    overlap = block.overlap
    root = np.linalg.cholesky(covariance_matrix("target", target, Axis("state", overlap.states)))
    aligned = [np.linalg.svd(np.linalg.solve(overlap.T, root).T @ R, full_matrices=False) for R in overlap.R]
    block.axes = [V for _, _, V in aligned]
    U, D = np.hstack([U for U, _, _ in aligned]), np.concatenate([singular**2 for _, singular, _ in aligned])
    block.weight = pyo.Var(
        [(i, k) for i, V in enumerate(block.axes) for k in range(len(V))], bounds=(0, None)
    )
    W = block_diag(*block.weight.values())
    block.shares = LMI(U @ W @ U.T << np.eye(len(U)))
    block.maximize_determinant_of(U * D @ W @ U.T)
    return block
