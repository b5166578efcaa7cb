"""Which of a system's modes show between its inputs and its outputs."""

from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import ztrsen, ztrsyl

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.feedback.scaling import balanced
from sosc_pyomo.analysis.feedback.stability import as_rates, is_stable, speeds
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.state_space import StateSpace

# A loop sees the modes that make up more than this share of its response.
_SEEN = 1e-6


class SeenModes:
    """Each question is about `outputs` @ G @ `inputs`, by default all of G. They share one Schur form."""

    def __init__(self, system: StateSpace) -> None:
        self._speeds, self._is_stable = speeds(system.A, system.dt), is_stable(system.A, system.dt)
        A, B, C, self._D, self._dt = balanced(system)
        form: Any = scipy.linalg.rsf2csf(*scipy.linalg.schur(A)) if len(A) else (A, A)
        self._T, U = form
        self._B, self._C, self._rates = U.conj().T @ B, C @ U, as_rates(self._T.diagonal(), self._dt)
        self._known: dict[tuple[float, bytes], tuple[Any, Any]] = {}

    def slowest(
        self, share: float, outputs: Array | None = None, inputs: Array | None = None
    ) -> float | None:
        """The speed of the slowest mode that makes up this `share` of the response at its own frequency."""
        for speed in self._speeds.tolist():
            if self._share(abs(abs(self._rates) / speed - 1) < 0.03, speed, outputs, inputs) > share:
                return float(speed)
        return None

    def has_unstable(self, outputs: Array | None = None, inputs: Array | None = None) -> bool:
        """Whether an integrator, or an undamped or a growing mode, shows in the response."""
        slow = next(iter(self._speeds), 1.0)
        return (
            not self._is_stable
            and self._share(self._rates.real > -1e-3 * slow, slow, outputs, inputs) > _SEEN
        )

    def _share(self, chosen: Mask, speed: float, outputs: Array | None, inputs: Array | None) -> float:
        """The size of the chosen modes' part of the response, against the whole, near this frequency."""
        if not chosen.any():
            return 0.0
        if (key := (speed, chosen.tobytes())) not in self._known:
            self._known[key] = self._part_and_whole(chosen, speed)
        both = np.array(self._known[key])
        both = both if outputs is None else outputs @ both
        part, whole = np.linalg.norm(both if inputs is None else both @ inputs, axis=(1, 2))
        return float(part / (whole + TINY))

    def _part_and_whole(self, chosen: Mask, speed: float) -> tuple[Any, Any]:
        n, k = len(chosen), int(chosen.sum())
        T, U, *_ = ztrsen(chosen, self._T, np.eye(n, dtype=complex), job="N")
        B, C = U.conj().T @ self._B, self._C @ U
        # Off both axes, where an unstable or an undamped pole may lie.
        point = speed * (0.3 + 1j) if self._dt is None else np.exp(speed * (0.3 + 1j) * self._dt)
        shifted, own = point * np.eye(n) - T, B[:k]
        if k < n:
            coupling, shrink, _ = ztrsyl(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
            own = own - coupling @ B[k:] / shrink
        solve = scipy.linalg.solve_triangular
        part = C[:, :k] @ solve(shifted[:k, :k], own, check_finite=False)
        return part, C @ solve(shifted, B, check_finite=False) + self._D
