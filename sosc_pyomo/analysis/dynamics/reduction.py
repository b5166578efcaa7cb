"""A plant in units that suit a solver, and with fewer states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from sosc_pyomo.analysis.dynamics.norms import state_sizes
from sosc_pyomo.analysis.dynamics.stability import growth, speeds
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array


@dataclass(frozen=True)
class Scaled:
    """`plant` has its signals and its time in these units."""

    plant: GeneralizedPlant
    u: Array
    y: Array
    w: float
    z: float
    time: float

    def norm_unit(self, norm: str) -> float:
        """What a norm of 1 of the scaled plant is in the user's units."""
        return self.z / self.w / (self.time**0.5 if norm == "h2" and self.plant.dt is None else 1.0)


def scaled(plant: GeneralizedPlant) -> Scaled:
    """The same plant with its modes, and the columns and rows of its signals, of about size 1."""
    rates = speeds(plant.A, None)
    time = plant.dt or (float(np.exp(-np.log(rates).mean())) if len(rates) else 1.0)
    flow = time if plant.dt is None else 1.0
    A, B1, B, C1, C = flow * plant.A, flow * plant.B1, flow * plant.B, plant.C1, plant.C

    def units() -> tuple[float, Array, float, Array]:
        w, z = 1 / (np.linalg.norm(B1, 2) or 1.0), np.linalg.norm(C1, 2) or 1.0
        u, y = np.linalg.norm(B, axis=0), np.linalg.norm(np.hstack([C, w * plant.D21]), axis=1)
        return float(w), 1 / np.where(u > 0, u, 1.0), float(z), np.where(y > 0, y, 1.0)

    for _ in range(3):
        w, u, z, y = units()
        x = state_sizes(A, np.hstack([B1 * w, B * u]), np.vstack([C1 / z, C / y[:, None]]))
        A, B1, B, C1, C = A * x / x[:, None], B1 / x[:, None], B / x[:, None], C1 * x, C * x
    w, u, z, y = units()
    result = plant.replace(
        A=A, B1=B1 * w, B=B * u, C1=C1 / z, C=C / y[:, None], dt=plant.dt and 1.0,
        D11=plant.D11 * w / z, D12=plant.D12 * u / z, D21=plant.D21 * w / y[:, None],
    )  # fmt: skip
    return Scaled(result, u, y, w, z, time)


class Balancing:
    """Balanced truncations of a plant (Moore 1981). Modes that are not stable are always kept.

    `sensors` are the combinations of y that feedback can use; by default all of y. `spread` is
    the covariance of y under white inputs, in which each mode that is always kept counts as a large one.
    """

    def __init__(self, plant: GeneralizedPlant, sensors: Array | None = None) -> None:
        self.plant = plant
        slow = -1e-7 * speeds(plant.A, plant.dt).max(initial=1.0)
        T, U, kept = scipy.linalg.schur(plant.A, sort=lambda re, im: growth(complex(re, im), plant.dt) > slow)
        stable = T[kept:, kept:]
        apart: Any = np.zeros((kept, len(stable)))
        if apart.size:
            apart = scipy.linalg.solve_sylvester(T[:kept, :kept], -stable, -T[:kept, kept:])
        left, right = U[:, kept:].T, U[:, :kept] @ apart + U[:, kept:]

        reach = _gramian(stable, left @ np.hstack([plant.B1, plant.B]), plant.dt)
        seen = (plant.C if sensors is None else sensors @ plant.C) @ right
        states = right @ reach @ right.T + reach.max(initial=1.0) * U[:, :kept] @ U[:, :kept].T
        self.spread = plant.C @ states @ plant.C.T
        # Feedback may amplify a faint difference between sensors, so each direction gets the same weight.
        outputs = [whitening(rows @ reach @ rows.T) @ rows for rows in (seen, plant.C1 @ right)]
        sight = _gramian(stable.T, np.vstack(outputs).T, plant.dt)
        R, S = _root(reach), _root(sight)
        W, values, Vt = np.linalg.svd(S.T @ R)
        count = int((values > 1e-13 * values.max(initial=0.0)).sum())
        self._kept, self._values = kept, values[:count]
        weights = self._values**-0.5
        self._left = np.vstack([U[:, :kept].T - apart @ left, (S @ W[:, :count] * weights).T @ left])
        self._right = np.hstack([U[:, :kept], right @ R @ Vt[:count].T * weights])

    def order_for(self, error: float) -> int:
        """The least order that leaves out only Hankel singular values below this share of the largest."""
        return self._kept + int((self._values > error * self._values.max(initial=0.0)).sum())

    def truncated(self, order: int) -> GeneralizedPlant:
        """The plant with this many states, or the plant itself if it has no more."""
        plant, order = self.plant, max(order, self._kept + 1)
        if plant.nx <= order or not len(self._left):
            return plant
        L, R = self._left[:order], self._right[:, :order]
        return plant.replace(
            A=L @ plant.A @ R, B1=L @ plant.B1, B=L @ plant.B, C1=plant.C1 @ R, C=plant.C @ R, states=None
        )


def whitening(covariance: Array) -> Array:
    """An invertible W that makes W covariance W' the identity, in all but its faintest directions."""
    values, vectors = np.linalg.eigh(covariance)
    if values[-1] <= 0:
        return np.eye(len(values))
    return np.asarray((vectors / np.sqrt(np.maximum(values, 1e-6 * values[-1]))).T)


def _gramian(A: Array, B: Array, dt: float | None) -> Array:
    if not len(A):
        return A
    if dt is None:
        return np.asarray(scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T), dtype=float)
    return np.asarray(scipy.linalg.solve_discrete_lyapunov(A, B @ B.T), dtype=float)


def _root(gramian: Array) -> Array:
    values, vectors = np.linalg.eigh((gramian + gramian.T) / 2)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))
