"""The log-det objective, in the cones that every conic solver has."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import Block

from sosc_pyomo.errors import InputError
from sosc_pyomo.modeling.lmi import LMI
from sosc_pyomo.modeling.matrix import MatrixLike, as_matrix
from sosc_pyomo.modeling.matrix_functions import block_diag, block_matrix
from sosc_pyomo.modeling.matrix_variable import MatrixVar


def determinant_root(matrix: MatrixLike) -> Block:
    """A Block whose variable `root` is at most det(X)^(1/n), for a symmetric n-by-n X, which it keeps >= 0.

    Maximizing `root` maximizes log det X, which is n log(root). With L lower triangular,

        [X, L; L', diag(L)] >= 0,    root <= the geometric mean of the diagonal of L,

    and that mean is a binary tree of second-order cones.

    Parameters
    ----------
    matrix
        X.

    Returns
    -------
    pyomo.environ.Block
        Assign it to a model, and maximize its `root`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.X = sp.MatrixVar(2, symmetric=True)
    >>> m.volume = sp.determinant_root(m.X)
    >>> m.budget = pyo.Constraint(expr=sp.trace(m.X) <= 6)
    >>> m.size = pyo.Objective(expr=m.volume.root, sense=pyo.maximize)
    >>> round(sp.solve(m).objective, 4)
    3.0
    """
    X = as_matrix(matrix)
    n = X.shape[0]
    if X.shape != (n, n) or not n:
        raise InputError(
            f"A determinant needs a square matrix with at least one row, not the shape {X.shape}."
        )
    if X.constant.imag.any() or X.entries.value.imag.any():
        raise InputError(
            "determinant_root takes a real matrix. Write a Hermitian one as [[Re, -Im], [Im, Re]]."
        )
    block = pyo.Block(concrete=True)
    block.root = pyo.Var(bounds=(0, None), initialize=0.0)
    L = block.factor = MatrixVar(n, pattern=np.tri(n, dtype=bool))
    level = [L[i, i] for i in range(n)]
    for entry in level:
        entry.setlb(0)
    block.factorization = LMI(block_matrix([[X, L], [..., block_diag(*level)]]) >> 0)

    # Filling the tree with the root itself leaves the inequality as it is.
    level += [block.root] * (2 ** (n - 1).bit_length() - n)
    block.means, block.cones = pyo.VarList(bounds=(0, None), initialize=0.0), pyo.ConstraintList()
    while len(level) > 1:
        pairs, level = zip(level[::2], level[1::2], strict=True), []
        for left, right in pairs:
            level.append(left if left is right else block.means.add())
            if left is not right:
                block.cones.add(level[-1] ** 2 <= left * right)
    block.cones.add(block.root <= level[0])
    return block
