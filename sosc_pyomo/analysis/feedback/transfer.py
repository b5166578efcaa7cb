"""The transfer matrix of a system at any complex frequency, with exact dead times."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.linalg

from sosc_pyomo.analysis.feedback.scaling import balanced
from sosc_pyomo.analysis.feedback.stability import as_rates, poles_of
from sosc_pyomo.analysis.feedback.sweep import around_resonances, log_grid
from sosc_pyomo.plants.delayed import DelayedSystem
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import Complex

# The number of complex values that one pass of the back substitution holds.
_CHUNK = 2**18
_WORTH_KEEPING, _WORTH_REAL_FORM, _BLOCK = 100, 100, 16


class Transfer:
    """G(s). A sampled system is taken at z = exp(s dt), so its frequencies end at `nyquist`.

    `poles` are values of s too. `rates` are the frequencies at which G changes, slowest first.
    """

    def __init__(self, delayed: DelayedSystem) -> None:
        self.delayed, self.dt = delayed, delayed.system.dt
        A, B, C, self.D, _ = delayed.system
        self._into: Any
        self._out: Any
        if np.count_nonzero(A) == np.count_nonzero(A.diagonal()):
            self._T, self._into, self._out, poles = A.astype(complex), B, C, A.diagonal()
        else:
            A, B, C, _, _ = balanced(delayed.system)
            self._T, U = _complex_schur(A)
            self._into, self._out, poles = U.conj().T @ B, C @ U, poles_of(A, self.dt)
        self._real_T = None if self._T.imag.any() else self._T.real.copy()
        self._is_coupled = np.count_nonzero(np.triu(self._T, 1), axis=1)
        self.poles, self.nyquist = as_rates(poles, self.dt), np.pi / self.dt if self.dt else np.inf
        delays = np.unique(delayed.delays)
        rates = np.append(abs(self.poles), 1 / delays[delays > 0])
        rates = np.minimum(np.append(rates[rates > 0], [self.nyquist] if self.dt else []), self.nyquist)
        self.rates = np.sort(rates)
        # Below this frequency, rounding cannot tell a pole from an integrator.
        self.noise = 1e-12 * float(np.linalg.norm(A, 1) if len(A) else 0.0) / (self.dt or 1.0)
        self._kept = lru_cache(32)(lambda data, split: self._evaluate(np.frombuffer(data, complex), split))

    @property
    def span(self) -> tuple[float, float]:
        """The slowest and the fastest of the `rates`."""
        return (float(self.rates[0]), float(self.rates[-1])) if len(self.rates) else (1.0, 1.0)

    @cached_property
    def grid(self) -> Array:
        """Frequencies from far below the slowest rate to far above the fastest, and across each resonance."""
        slow, fast = self.span
        grid = log_grid(1e-3 * slow, min(100 * fast, self.nyquist))
        if self.dt is not None:
            # States that hold past values turn the phase as a delay does.
            grid = np.union1d(grid, np.linspace(0, self.nyquist, 4 * len(self._T) + 2)[1:-1])
        seeds = around_resonances(self.poles)
        return np.union1d(grid, seeds[seeds < self.nyquist])

    def at(self, s: Any) -> Complex:
        """G at each s."""
        return self._recall(s, False)

    def undelayed(self, s: Any) -> Complex:
        """The same for each column of the system, and without the delays."""
        return self._recall(s, True)

    def unsettled_factors(self, s: Complex, slow: float) -> Complex:
        """A column for each pole that is not clearly stable, which is zero at that pole and 1 at infinity.

        They use the very poles that `at` divides by, so the product with G is accurate beside them.
        """
        own = self._T.diagonal()
        rates = as_rates(own, self.dt)
        own = own[rates.real > -1e-3 * np.maximum(abs(rates), slow)]
        below = s[:, None] + abs(own) + slow if self.dt is None else np.exp(s * self.dt)[:, None]
        return np.asarray(self._distance(s[:, None], own) / below)

    def _distance(self, s: Any, pole: Any) -> Any:
        if self.dt is None:
            return s - pole
        turn = s * self.dt
        return np.expm1(np.minimum(turn.real, 200) + 1j * turn.imag) + (1 - pole)

    def _recall(self, s: Any, split: bool) -> Complex:
        points = np.asarray(s, complex)
        return (
            self._kept(points.tobytes(), split)
            if len(points) > _WORTH_KEEPING
            else self._evaluate(points, split)
        )

    def _evaluate(self, s: Complex, split: bool) -> Complex:
        delayed, n = self.delayed, len(self._T)
        spread = np.eye(len(delayed.source)) if split else delayed.spread
        if len(s) > (most := max(_CHUNK // max(n * spread.shape[1], 1), 1)):
            return np.concatenate([self._evaluate(s[k : k + most], split) for k in range(0, len(s), most)])
        before, after = (np.exp(-np.outer(late * (not split), s)) for late in (delayed.before, delayed.after))
        given = (before[:, None, :] * spread[:, :, None]).reshape(len(spread), -1)
        x = np.asarray(self._into @ given, complex)
        factors, by_point = (
            1 / self._distance(s, self._T.diagonal()[:, None]),
            x.reshape(n, spread.shape[1], len(s)),
        )
        # With real poles the factor is real, and takes half the work.
        T, parts = (self._T, x) if self._real_T is None else (self._real_T, x.view(float))
        for end in range(n, 0, -_BLOCK):
            # One matrix product for a block of rows is several times faster than one for each row.
            first = max(end - _BLOCK, 0)
            if end < n and self._is_coupled[first:end].any():
                parts[first:end] += T[first:end, end:] @ parts[end:]
            for k in reversed(range(first, end)):
                if self._is_coupled[k]:
                    parts[k] += T[k, k + 1 : end] @ parts[k + 1 : end]
                by_point[k] *= factors[k]
        G = (self._out @ x + self.D @ given).reshape(len(after), spread.shape[1], len(s)) * after[:, None, :]
        return np.ascontiguousarray(G.transpose(2, 0, 1))


def _complex_schur(A: Array) -> tuple[Any, Any]:
    """The way over the real form is faster for a large matrix, and stays real if the poles are."""
    if len(A) <= _WORTH_REAL_FORM:
        return scipy.linalg.schur(A, output="complex")
    return scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
