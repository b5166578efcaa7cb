"""Units in which the numbers of a plant or a system are near 1."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from sosc_pyomo.analysis.feedback.stability import speeds
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace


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
        x = _state_sizes(A, np.hstack([B1 * w, B * u]), np.vstack([C1 / z, C / y[:, None]]))
        A, B1, B, C1, C = A * x / x[:, None], B1 / x[:, None], B / x[:, None], C1 * x, C * x
    w, u, z, y = units()
    result = plant.replace(
        A=A, B1=B1 * w, B=B * u, C1=C1 / z, C=C / y[:, None], dt=plant.dt and 1.0,
        D11=plant.D11 * w / z, D12=plant.D12 * u / z, D21=plant.D21 * w / y[:, None],
    )  # fmt: skip
    return Scaled(result, u, y, w, z, time)


def balanced(system: StateSpace) -> StateSpace:
    """The same system, with its states in the units of `_state_sizes`."""
    A, B, C, D, dt = system
    size = _state_sizes(A, B, C)
    return StateSpace(A * size / size[:, None], B / size[:, None], C * size, D, dt)


def _state_sizes(A: Array, B: Array, C: Array) -> Array:
    """Units for the states in which each row of [A, B] is as large as its column of [A; C]."""
    links = np.zeros((len(A) + 1, len(A) + 1))
    links[:-1, :-1] = abs(A - np.diag(A.diagonal()))
    links[:-1, -1], links[-1, :-1] = np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)
    size = scipy.linalg.matrix_balance(links, permute=False, separate=True)[1][0]
    return np.asarray(size[:-1] / size[-1])
