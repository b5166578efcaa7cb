"""Connections of state-space systems."""

import numpy as np

from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.state_space import StateSpace


def is_system(value: object) -> bool:
    """Whether this is a dynamic system of any library, and not a matrix. A pandas object may have a `dt`."""
    return hasattr(value, "dt") and not hasattr(value, "__array__")


def close_loop(system: StateSpace, K: StateSpace) -> StateSpace:
    """What is left when u = +K y leads from the system's last outputs to its last inputs."""
    nu, ny = K.D.shape
    n, k = len(system.A), len(K.A)
    (B1, B2), (C1, C2) = np.hsplit(system.B, [-nu]), np.vsplit(system.C, [-ny])
    (D11, D12), (D21, D22) = (np.hsplit(rows, [-nu]) for rows in np.vsplit(system.D, [-ny]))
    if np.linalg.cond(loop := np.eye(nu) - K.D @ D22) > 1e14:
        raise InputError("The loop has no solution: the feedthroughs of plant and controller multiply to 1.")
    u = np.linalg.solve(loop, np.hstack([K.D @ C2, K.C, K.D @ D21]))
    y = np.hstack([C2, np.zeros((ny, k)), D21]) + D22 @ u
    own = np.hstack([system.A, np.zeros((n, k)), B1]) + B2 @ u
    other = np.hstack([np.zeros((k, n)), K.A, np.zeros((k, B1.shape[1]))]) + K.B @ y
    out = np.hstack([C1, np.zeros((len(C1), k)), D11]) + D12 @ u
    (A, B), (C, D) = np.hsplit(np.vstack([own, other]), [n + k]), np.hsplit(out, [n + k])
    return StateSpace(A, B, C, D, system.dt)
