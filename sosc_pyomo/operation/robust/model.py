"""The velocity model of a sampled plant."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.sampling import Sampling
from sosc_pyomo.plants.sensed import require_loop_plant


@dataclass(frozen=True, eq=False)
class Prediction:
    """X[k+1] = Phi X[k] + Gamma du[k] and z = C X. Adding `level` r to X adds r to z from then on."""

    Phi: Array
    Gamma: Array
    C: Array
    level: Array


class VelocityModel:
    """The state is [dx; z; slopes; s; past values], where dx is the change of x over the last step.

    s = `mix` y are the signals that the main filter reads. With `ramp`, each output has a slope.
    `Xi` has a row for each s and then for each analyser. Feedthrough takes one step to be seen.
    """

    def __init__(
        self, plant: DynamicPlant, mix: Array, sampling: list[Sampling], analysed: list[int], ramp: bool
    ) -> None:
        nx, nz, p = plant.nx, len(plant.outputs), plant
        core = nx + nz * (1 + ramp)
        self.z, self.slopes = np.arange(nx, nx + nz), np.arange(nx + nz, core)
        self.s = np.arange(core, core + len(mix))
        # For each sensor, the states that hold its signal now, a step ago, and so on.
        self.histories, size = [], core + len(mix)
        for state, sensor in zip([*self.s, *self.z[analysed]], sampling, strict=True):
            self.histories.append([int(state), *range(size, size + sensor.delay)])
            size += sensor.delay

        signals, C = np.concatenate([self.z, self.s]), np.vstack([p.Cz, mix @ p.C])
        self.Phi, drives = np.zeros((size, size)), np.zeros((size, p.nu + p.Bd.shape[1]))
        self.Phi[:nx, :nx], self.Phi[signals, :nx] = p.A, C @ p.A
        drives[:nx] = np.hstack([p.B, p.Bd])
        drives[signals] = C @ drives[:nx] + np.block([[p.Dz, p.Dzd], [mix @ p.D, mix @ p.Dd]])
        self.Gamma, self.Gamma_d = np.hsplit(drives, [p.nu])
        self.Phi[signals, signals] = self.Phi[self.slopes, self.slopes] = 1
        self.Phi[self.z[: len(self.slopes)], self.slopes] = 1
        for history in self.histories:
            self.Phi[history[1:], history[:-1]] = 1
        self.Xi = np.eye(size)[[history[-1] for history in self.histories]]
        outputs = np.eye(core)[self.z]
        self.prediction = Prediction(self.Phi[:core, :core], self.Gamma[:core], outputs, outputs.T)


def sampled_plant(plant: Any, dt: float | None, measurements: Iterable[str] | None = None) -> DynamicPlant:
    require_loop_plant(plant)
    if measurements is not None:
        plant = plant.measuring(measurements)
    if (dt := getattr(plant, "dt", None) if dt is None else dt) is None:
        raise InputError("The plant is in continuous time. Give the controller's sampling time as dt.")
    return require_kind(plant.sampled(dt), DynamicPlant)
