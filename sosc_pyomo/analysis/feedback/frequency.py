"""The frequency response of a system."""

from typing import Any

import numpy as np
import scipy.linalg

from sosc_pyomo.errors import InputError
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace

# A Schur form pays only for a system of a higher order, at this many frequencies or more.
_DIRECT_ORDER, _DIRECT_POINTS = 32, 30


def frequency_response(system: StateSpace, frequencies: Array) -> Any:
    """The transfer matrix at each frequency, in radians per unit of time."""
    A, B, C, D, dt = system
    points = 1j * frequencies if dt is None else np.exp(1j * frequencies * dt)
    if len(A) <= _DIRECT_ORDER or len(points) < _DIRECT_POINTS:
        return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D
    T, U = scipy.linalg.schur(A, output="complex")
    into, out, I = U.conj().T @ B, C @ U, np.eye(len(A))
    return np.array(
        [out @ scipy.linalg.solve_triangular(s * I - T, into, check_finite=False) + D for s in points]
    )


def frequency_grid(frequencies: Any) -> Array:
    grid = np.atleast_1d(labelled.numbers("frequencies", frequencies))
    if grid.ndim != 1 or not grid.size or not (np.isfinite(grid) & (grid >= 0)).all():
        raise InputError("frequencies must be a list of finite numbers, each zero or more.")
    return grid
