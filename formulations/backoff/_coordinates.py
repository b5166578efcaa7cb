"""The coordinates in which the LMIs of back-off are well scaled."""

from typing import NamedTuple

import numpy as np

from sosc_pyomo.analysis.backoff.problem import BackoffProblem
from sosc_pyomo.analysis.feedback.riccati import covariance
from sosc_pyomo.analysis.feedback.stability import decay
from sosc_pyomo.modeling.conic import square_root
from sosc_pyomo.plants.labelled import Array


class Whitened(NamedTuple):
    """The loop in states x = T x' and inputs u = `around` x + `unit` u', in which its covariance is near I.

    Optimal gains are high and their loops stiff, so the plant's own coordinates will not do. Each output is
    over the root of its size, and D evens out the speeds of the states.
    """

    A: Array
    B: Array
    W: Array
    Zx: Array
    Zu: Array
    D: Array
    T: Array
    unit: Array
    around: Array

    def gain(self, step: Array) -> Array:
        """The gain u' = step x', in the problem's units."""
        return np.asarray(self.around + self.unit[:, None] * step @ np.linalg.inv(self.T))


def whitened(p: BackoffProblem, around: Array, sizes: Array) -> Whitened:
    nx, closed = len(p.A), p.A + p.B @ around
    slowest = decay(closed, p.discrete).min()
    X = covariance(closed, p.W + 1e-7 * slowest * np.eye(nx), p.discrete)
    values, vectors = np.linalg.eigh(X if X is not None and X.any() else np.eye(nx))
    T = vectors * np.sqrt(np.maximum(values, 1e-8 * values[-1]))
    inverse = np.linalg.inv(T)
    A, B, W = inverse @ closed @ T, inverse @ p.B, inverse @ p.W @ inverse.T
    speed = np.ones(nx) if p.discrete else 1 / np.sqrt(np.maximum(abs(np.diag(A)), slowest))
    Zx, Zu = (p.Zx + p.Zu @ around) @ T / np.sqrt(sizes)[:, None], p.Zu / np.sqrt(sizes)[:, None]
    effect = abs(np.vstack([speed[:, None] ** 2 * B, Zu[p.bounded]])).max(axis=0, initial=0.0)
    unit = 1 / np.where(effect > 0, effect, 1.0)
    return Whitened(A, B * unit, (W + W.T) / 2, Zx, Zu * unit, np.diag(speed), T, unit, around)


class Balanced(NamedTuple):
    """The plant with each state over its `size` under a gain, and time in the middle of the loop's speeds.

    G G' is the noise, with a margin, and C has each measurement over its noise.
    """

    A: Array
    B: Array
    G: Array
    C: Array
    Zx: Array
    size: Array


def balanced(p: BackoffProblem, L: Array, margin: float) -> Balanced:
    closed, I = p.A + p.B @ L, np.eye(len(p.A))
    size = np.sqrt(np.diag(np.asarray(covariance(closed, p.noise + 1e-6 * I, p.discrete))))
    rate = 1.0 if p.discrete else float(np.sqrt(decay(closed, False).max() * decay(closed, False).min()))
    A, B = p.A * size / size[:, None] / rate, p.B / size[:, None] / rate
    G = square_root(p.noise / np.outer(size, size) / rate + margin * I).T
    return Balanced(A, B, G, p.sensitivity() * size / np.sqrt(rate), p.Zx * size, size)
