"""A plant as its PI loops see it: through their measurements, dead times, lags and sampling."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, require_amount, suggestion
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.delayed import DelayedSystem, is_whole
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.state_space import sampling_time

LoopPlant = DynamicPlant | FirstOrderPlant
Delay = float | Iterable[float] | Mapping[str, float] | None


@dataclass(frozen=True, eq=False)
class SensedPlant:
    """The `plant`, with a `lag` on every measurement, and sampled every `dt` unless that is None.

    `signal_delays` are the dead times that belong to an input or a measurement as a whole. The plant has
    them.
    """

    plant: LoopPlant
    lag: float
    dt: float | None
    signal_delays: tuple[Mapping[str, float], Mapping[str, float]]

    @classmethod
    def of(cls, plant: Any, delay: Delay, sensor_lag: float, dt: float | None) -> Self:
        """From the arguments of `tune`."""
        on_u, on_y = read_delays(delay, require_loop_plant(plant).inputs, plant.measurements)
        dt, own = sampling_time(dt), getattr(plant, "dt", None)
        if own is not None and dt not in (None, own):
            raise InputError(f"The plant is already sampled every {own:g}, so dt cannot be {dt:g}.")
        if own is not None and not is_whole(np.append(on_u, on_y), own).all():
            raise InputError(f"The plant is sampled every {own:g}, so a delay must be a multiple of that.")
        if isinstance(plant, DynamicPlant):
            on_u, on_y = on_u + plant.input_delay, on_y + plant.measurement_delay
            plant = plant if delay is None else plant.replace(input_delay=on_u, measurement_delay=on_y)
        else:
            rows, columns = np.pad(on_y, (len(plant.outputs), 0)), np.pad(on_u, (0, len(plant.disturbances)))
            plant = plant.replace(delay=plant.delay + rows[:, None] + columns)
        named = dict(zip(plant.inputs, on_u, strict=True)), dict(zip(plant.measurements, on_y, strict=True))
        return cls(plant, require_amount("sensor_lag", sensor_lag), dt or own, named)

    def measuring(self, measurements: Iterable[str]) -> Self:
        return replace(self, plant=self.plant.measuring(measurements))

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.plant.outputs or self.plant.measurements

    @property
    def disturbances(self) -> tuple[str, ...]:
        return self.plant.disturbances or tuple(f"load on {name}" for name in self.plant.inputs)

    @property
    def weights(self) -> tuple[Array, Array]:
        """Wd and Wz."""
        if isinstance(self.plant, DynamicPlant):
            return self.plant.Wd, self.plant.Wz
        return np.ones(len(self.disturbances)), np.ones(len(self.outputs))

    @property
    def has_delay(self) -> bool:
        return has_delay(self.plant)

    @property
    def is_rational(self) -> bool:
        """Whether `rational` is the plant itself, in its own states."""
        return isinstance(self.plant, DynamicPlant) and not self.has_delay

    @property
    def shown(self) -> LoopPlant:
        """The plant with its delays, and with the lag if it has states for that."""
        return (
            self.plant.lagged(self.lag) if self.lag and isinstance(self.plant, DynamicPlant) else self.plant
        )

    @cached_property
    def unsampled_loop(self) -> DelayedSystem:
        """From u to the lagged y."""
        plant, first = self.plant, len(self.plant.outputs)
        system = plant._system(range(first, first + len(plant.measurements)), range(len(plant.inputs)))
        return system.lagged(self.lag) if self.lag else system

    @cached_property
    def loop(self) -> DelayedSystem:
        """From u to what the controller reads."""
        return self.unsampled_loop if self.dt is None else self.unsampled_loop.sampled(self.dt)

    @cached_property
    def whole(self) -> DelayedSystem:
        """From [u; d] to [z; what the controller reads]."""
        plant, nz, nu = self.plant, len(self.plant.outputs), len(self.plant.inputs)
        y, d = range(nz, nz + len(plant.measurements)), range(nu, nu + len(plant.disturbances))
        system = plant._system([*(range(nz) or y), *y], [*range(nu), *(d or range(nu))])
        system = system.lagged(self.lag, slice(len(self.outputs), None)) if self.lag else system
        return system if self.dt is None else system.sampled(self.dt)

    def rational(self, order: int) -> DynamicPlant:
        """The same in state-space form, with Pade approximations of this order for any delays."""
        plant = self.plant
        if self.is_rational and isinstance(shown := self.shown, DynamicPlant):
            return shown if self.dt is None else shown.sampled(self.dt)
        names = {"inputs": plant.inputs, "measurements": plant.measurements}
        names |= {"outputs": self.outputs, "disturbances": self.disturbances}
        Wd, Wz = self.weights
        return DynamicPlant._of(self.whole.approximated(order), Wd=Wd, Wz=Wz, **names)


def require_loop_plant(plant: object) -> LoopPlant:
    return plant if isinstance(plant, FirstOrderPlant) else require_kind(plant, DynamicPlant)


def has_delay(plant: LoopPlant) -> bool:
    if isinstance(plant, FirstOrderPlant):
        return bool((plant.delay * plant.gain).any())
    return bool(plant.input_delay.any() or plant.measurement_delay.any())


def read_delays(delay: Any, inputs: Iterable[str], measurements: Iterable[str]) -> tuple[Array, Array]:
    """The dead time of each input and measurement. A name that both have is the input's."""
    inputs, measurements = tuple(inputs), tuple(measurements)
    if not isinstance(delay, Mapping | pd.Series):
        on_inputs = labelled.magnitudes("delay", 0.0 if delay is None else delay, Axis("input", inputs))
        return on_inputs, np.zeros(len(measurements))
    given = {str(name): require_amount(f"The delay of {name}", value) for name, value in delay.items()}
    for name in given:
        if name not in (known := inputs + measurements):
            raise InputError(f"delay: {name!r} is no input and no measurement. {suggestion(name, known)}")
    on_inputs = np.array([given.pop(name, 0.0) for name in inputs])
    return on_inputs, np.array([given.get(name, 0.0) for name in measurements])
