"""The peak gain of a continuous system over frequency (Bruinsma and Steinbuch 1990).

A search asks for it many thousands of times on small matrices. So LAPACK is called directly, where NumPy's
wrappers would take longer than the work.
"""

import math
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeev, dgesv, zgesv, zheev

from sosc_pyomo.plants.labelled import Array, read_only
from sosc_pyomo.plants.state_space import StateSpace

_TOLERANCE = 1e-9
_MOST_LEVELS = 30
# Above this order, NumPy's routine is the faster one.
_SMALL = 32


class Peak(NamedTuple):
    """The largest singular value `gain` of the response G at a `frequency`, where x = (j w I - A)^-1 B."""

    gain: float
    frequency: float
    G: Any
    x: Any


def eigenvalues(A: Array) -> tuple[Array, Array]:
    """Their real and imaginary parts."""
    if len(A) <= _SMALL and math.isfinite(A.sum()):
        real, imaginary, _, _, failure = dgeev(A, 0, 0)
        if not failure:
            return real, imaginary
    roots = np.linalg.eigvals(A)
    return np.asarray(roots.real, float), np.asarray(roots.imag, float)


@cache
def identity(order: int) -> Array:
    return read_only(np.eye(order))


class Response:
    """A stable continuous system, whose gain is asked for at one frequency after another."""

    def __init__(self, system: StateSpace) -> None:
        self._system, self._I = system, identity(len(system.A))
        self._is_direct = np.count_nonzero(system.D) > 0

    def at(self, frequency: float) -> Peak:
        A, B, C, D, _ = self._system
        if frequency == math.inf:
            x, G = np.zeros(B.shape), D
        else:
            x = zgesv(1j * frequency * self._I - A, B)[2]
            G = C.dot(x) + D if self._is_direct else C.dot(x)
        gram = G.conj().T.dot(G) if len(G) > G.shape[1] else G.dot(G.conj().T)
        squared = gram.item().real if len(gram) == 1 else zheev(gram, 0)[0][-1]
        return Peak(math.sqrt(squared), frequency, G, x)

    def peak(self, best: Peak, ceiling: float = math.inf, settled: float = 0.0) -> Peak:
        """The highest point, from a known one; or the first that is above `ceiling`.

        The level is raised to the best gain between the frequencies at which the gain crosses it, until there
        are none, or a step raises it by less than the share `settled`.
        """
        if self._is_direct and best.gain**2 < 1.01 * np.vdot(self._system.D, self._system.D):
            best = max(best, self.at(math.inf), key=_gain)
        for _ in range(_MOST_LEVELS):
            if not 0 < best.gain <= ceiling:
                break
            level = best.gain * (1 + 2 * _TOLERANCE)
            if not (crossings := self._crossings(level)):
                break
            between = [math.sqrt(low * high) for low, high in pairwise(crossings) if low < high]
            # Above the level at rest, the gain crosses it an odd number of times. Only a search relies on
            # that.
            if len(crossings) % 2 or ceiling == math.inf:
                between += [crossings[0] / 2, 0.0]
            best = max([best, *map(self.at, between)], key=_gain)
            if best.gain < level * (1 + settled):
                break
        return best

    def _crossings(self, level: float) -> list[float]:
        """They are the imaginary eigenvalues of a Hamiltonian matrix."""
        A, B, C, D, _ = self._system
        n, C = len(A), C / level
        hamiltonian = np.empty((2 * n, 2 * n))
        if self._is_direct:
            D = D / level
            back = D.T.dot(C)
            through = dgesv(identity(B.shape[1]) - D.T.dot(D), np.concatenate([back, B.T], axis=1))[2]
            hamiltonian[:n] = B.dot(through)
            hamiltonian[:n, :n] += A
            hamiltonian[n:, :n] = -C.T.dot(C) - back.T.dot(through[:, :n])
        else:
            hamiltonian[:n, :n], hamiltonian[:n, n:], hamiltonian[n:, :n] = A, B.dot(B.T), -C.T.dot(C)
        np.negative(hamiltonian[:n, :n].T, out=hamiltonian[n:, n:])
        roots = list(map(complex, *(part.tolist() for part in eigenvalues(hamiltonian))))
        # A false crossing costs one evaluation and a missed one the answer, so the test is generous.
        floor = 1e-9 * max(map(abs, roots))
        return sorted(s.imag for s in roots if s.imag > 0 and abs(s.real) <= 1e-3 * abs(s) + floor)


def directions(G: Any) -> tuple[Any, Any]:
    """u and v of unit length, for which u' G v is the largest singular value."""
    if len(G) < G.shape[1]:
        v, u = directions(G.T)
        return u, v
    v = zheev(G.conj().T.dot(G))[1][:, -1]
    u = G.dot(v).conj()
    return u / (math.sqrt(np.vdot(u, u).real) or 1.0), v


def _gain(peak: Peak) -> float:
    return peak.gain
