"""Responses in time from transforms with exact dead times, by damped and smoothed inverse FFTs."""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import Complex

# A window wraps around. The damping leaves exp(-_DAMPING) of what does, and only its first quarter is read.
# It is no round number, so that the first point does not fall on an unstable pole.
_DAMPING = 5.1 * np.pi
# The width, in samples, of the Gaussian that keeps a jump from ringing.
_BLUR = 1.6
_GROWTH, _MOST_WINDOWS, _SETTLED = 8, 12, 2e-4


class Window:
    """Turns a transform at the points `s` into its function at `count` even `times`, from 0 to `length`."""

    def __init__(self, length: float, count: int, offset: float = 0.0) -> None:
        self._size, step = 4 * count, length / count
        self.times = step * np.arange(count + 1)
        self.s = (_DAMPING + 2j * np.pi * np.arange(self._size // 2 + 1)) / (4 * length)
        self._kernel = np.exp((_BLUR * step * self.s) ** 2 / 2 + offset * self.s)[:, None, None] / step
        self._undamping = np.exp(self.s[0].real * self.times)[:, None, None]

    def invert(self, transform: Complex) -> Array:
        samples = np.fft.irfft(transform * self._kernel, self._size, axis=0)
        return np.asarray(samples[: len(self.times)] * self._undamping)

    def pull_back(self, weights: Array) -> Complex:
        """Z such that the sum of `weights` times the samples is the real sum of Z times the transform."""
        spectrum = np.fft.rfft(weights * self._undamping, self._size, axis=0).conj() * 2 / self._size
        spectrum[[0, -1]] /= 2
        return np.asarray(spectrum * self._kernel)


class Slopes(NamedTuple):
    """Derivatives by each kp, each ki, and each entry of an E that turns H into (I + E) H."""

    kp: Array
    ki: Array
    mixing: Array


class LoadResponse:
    """Stable PI loops on the plant P(s), from their inputs to what they hold, after steps in those inputs.

    `iae[i, j]` is the integral of the absolute error of loop i after a unit step is added to input j. It is
    the total variation of the error's integral, which is followed over ever longer windows from `shortest`
    on.
    """

    def __init__(
        self,
        P: Callable[[Complex], Complex],
        kp: Array,
        ki: Array,
        dt: float | None,
        shortest: float,
        count: int = 512,
    ) -> None:
        self._ki, self._dt, I = ki, dt, np.eye(len(kp))
        self._parts: list[tuple[Window, int, Complex, Complex]] = []
        pieces, final = [np.zeros((1, *I.shape))], np.diag(1 / ki)
        for number in range(_MOST_WINDOWS):
            window = Window(shortest * _GROWTH**number, count)
            plant, first = P(window.s), 1 + count // _GROWTH * (number > 0)
            S = np.linalg.inv(I + plant * (kp + ki * integrator(window.s, dt)[:, None])[:, None, :])
            self._parts.append((window, first, S, error := S @ plant))
            pieces.append(window.invert(error / window.s[:, None, None] ** 2)[first:])
            self._changes = np.diff(np.concatenate([*pieces, final[None]]), axis=0)
            self.iae: Array = abs(self._changes).sum(axis=0)
            late = abs(self._changes[-count // 2 :]).sum(axis=0)
            if (late * self._weights).sum() < _SETTLED:
                break

    @property
    def log_cost(self) -> float:
        """log J, where J is the n-th root of the permanent of `iae`. Other units only add a constant."""
        return _log_permanent(self.iae)[0] / len(self.iae)

    @property
    def _weights(self) -> Array:
        return _log_permanent(self.iae)[1] / len(self.iae)

    @cached_property
    def slopes(self) -> Slopes:
        """The derivatives of `log_cost`."""
        signs = np.sign(self._changes) * self._weights
        weights, n = signs[:-1] - signs[1:], len(self._ki)
        by_kp, by_ki, mixing = np.zeros(n), -signs[-1].diagonal() / self._ki**2, np.zeros((n, n))
        for window, first, S, error in self._parts:
            own, weights = np.split(weights, [len(window.times) - first])
            Z = window.pull_back(np.pad(own, ((first, 0), (0, 0), (0, 0)))) / window.s[:, None, None] ** 2
            behind = Z @ error.swapaxes(1, 2)
            by_controller = -(error * behind).sum(axis=1)
            by_kp += by_controller.real.sum(axis=0)
            by_ki += (integrator(window.s, self._dt) @ by_controller).real
            mixing += np.einsum("fki,fkj->ij", S, behind).real
        return Slopes(by_kp, by_ki, mixing)


def integrator(s: Any, dt: float | None) -> Any:
    """1 / s, or for sampled loops dt times the sum of the earlier values."""
    if dt is None:
        return 1 / s
    earlier = np.exp(-s * dt)
    return -dt * earlier / np.expm1(-s * dt)


def _log_permanent(A: Array) -> tuple[float, Array]:
    """The logarithm of the permanent of a matrix with no negative entry, and its derivative (Glynn 2010)."""
    n, rows, columns = len(A), np.ones(len(A)), np.ones(len(A))
    # The formula subtracts, so the rows and columns are first brought to sums of about 1.
    for _ in range(20):
        rows = 1 / (A @ columns)
        columns = 1 / (rows @ A)
    signs = np.array([(1, *rest) for rest in product((1, -1), repeat=n - 1)])
    sums, parity = signs @ (rows[:, None] * A * columns), signs.prod(axis=1) / len(signs)
    others = np.stack([np.delete(sums, j, axis=1).prod(axis=1) for j in range(n)], axis=1)
    permanent = parity @ sums.prod(axis=1)
    slope = np.maximum((signs.T * parity) @ others, 0.0) * np.outer(rows, columns) / permanent
    return float(np.log(permanent) - np.log(rows).sum() - np.log(columns).sum()), slope
