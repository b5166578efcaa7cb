"""A plant with fewer states."""

from typing import Any

import numpy as np
import scipy.linalg

from sosc_pyomo.analysis.feedback.riccati import lyapunov
from sosc_pyomo.analysis.feedback.stability import growth, speeds
from sosc_pyomo.analysis.matrices import principal_axes, whitening
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array


class Balancing:
    """Balanced truncations of a plant (Moore 1981). Modes that are not stable are always kept.

    `sensors` are the combinations of y that feedback can use; by default all of y. `covariance` is
    that of y under white inputs, in which each mode that is always kept counts as a large one.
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

        into, discrete = left @ np.hstack([plant.B1, plant.B]), plant.dt is not None
        reach = lyapunov(stable, into @ into.T, discrete)
        seen = (plant.C if sensors is None else sensors @ plant.C) @ right
        states = right @ reach @ right.T + reach.max(initial=1.0) * U[:, :kept] @ U[:, :kept].T
        self.covariance = plant.C @ states @ plant.C.T
        # Feedback may amplify a faint difference between sensors, so each direction gets the same weight.
        out = np.vstack([whitening(rows @ reach @ rows.T) @ rows for rows in (seen, plant.C1 @ right)])
        sight = lyapunov(stable.T, out.T @ out, discrete)
        R, S = (principal_axes((gramian + gramian.T) / 2) for gramian in (reach, sight))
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
