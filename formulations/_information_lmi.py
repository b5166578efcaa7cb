"""An information criterion as an LMI, by the Schur complement."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sosc_pyomo.modeling import LMI, MatrixVar, block_diag, block_matrix, trace
from sosc_pyomo.plants.labelled import Array


def add_criterion_lmi(block: Any, rows: Array, prior: Array, K: Array, use: Sequence[Any], kind: str) -> Any:
    """Require [[Y, K'], [K, M]] >= 0, with M = prior' prior + sum_j use_j a_j a_j' for the `rows` a_j.

    Returns trace(Y), or for the "max_eigenvalue" the y in Y = y I.
    """
    # In these coordinates M is the identity when every row is in use.
    T = np.linalg.qr(np.vstack([rows, prior])).R
    rows, prior, K = (np.linalg.solve(T.T, part).T for part in (rows.T, prior.T, K))
    r = len(K)
    block.Y = MatrixVar(r if kind == "trace" else 1, symmetric=True)
    Y = block.Y if kind == "trace" else block_diag(*[block.Y] * r)
    M = rows.T @ block_diag(*use) @ rows + prior.T @ prior
    block.schur = LMI(block_matrix([[Y, K], [..., M]]) >> 0)
    return trace(block.Y)
