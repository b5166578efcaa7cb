"""Which of a system's modes show between its inputs and its outputs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from sosc_pyomo.analysis.dynamics.scaling import balanced
from sosc_pyomo.analysis.dynamics.stability import as_rates, is_stable, speeds
from sosc_pyomo.plants.state_space import StateSpace


def slowest_seen(system: StateSpace, share: float) -> float | None:
    """The speed of the slowest mode that makes up this `share` of the response at its own frequency."""
    system, rates = balanced(system), speeds(system.A, system.dt)
    for speed in rates.tolist():
        if _share(system, partial(_is_near, speed), speed) > share:
            return float(speed)
    return None


def sees_unstable_mode(system: StateSpace) -> bool:
    """Whether an integrator, or an undamped or a growing mode, lies between the inputs and the outputs."""
    if is_stable(system.A, system.dt):
        return False
    slow = next(iter(speeds(system.A, system.dt)), 1.0)
    return _share(balanced(system), lambda rate: rate.real > -1e-3 * slow, slow) > 1e-6


def _is_near(speed: float, rate: complex) -> bool:
    return abs(abs(rate) / speed - 1) < 0.03


def _share(system: StateSpace, chosen: Callable[[Any], Any], speed: float) -> float:
    """The size of the chosen modes' part of the transfer matrix, against the whole, near this frequency."""
    A, B, C, D, dt = system
    is_first: Any = lambda pole: bool(chosen(as_rates(pole, dt)))  # noqa: E731
    T, U, k = scipy.linalg.schur(A, output="complex", sort=is_first)
    if not k:
        return 0.0
    B, C = U.conj().T @ B, C @ U
    # Off both axes, where an unstable or an undamped pole may lie.
    point = speed * (0.3 + 1j) if dt is None else np.exp(speed * (0.3 + 1j) * dt)
    shifted = point * np.eye(len(A)) - T
    own = B[:k] - scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) @ B[k:] if k < len(A) else B
    part, whole = C[:, :k] @ np.linalg.solve(shifted[:k, :k], own), C @ np.linalg.solve(shifted, B) + D
    return float(np.linalg.norm(part) / (np.linalg.norm(whole) + 1e-300))
