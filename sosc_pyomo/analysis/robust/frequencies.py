"""The frequencies at which a requirement is checked."""

from typing import Any

import numpy as np

from sosc_pyomo.analysis.dynamics.frequency import frequency_grid
from sosc_pyomo.analysis.dynamics.stability import integrates, speeds
from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.uncertain import UncertainPlant

_PER_DECADE = 6


def frequencies_for(uncertain: UncertainPlant, given: Any, corners: list[float] | None = None) -> Array:
    """The given frequencies; by default zero, and a decade beyond every corner of the plant and weights."""
    plant = uncertain.plant
    if given is not None:
        grid = frequency_grid(given)
        if not grid.all() and integrates(plant):
            raise InputError("The plant has an integrator, so it has no steady state. Leave out frequency 0.")
        if (hit := _on_a_pole(plant, grid)).any():
            raise InputError(
                f"The plant has an undamped pole at frequency {grid[hit][0]:g}. Leave that one out."
            )
        return grid
    corners = [*(corners or []), *(corner for weight in uncertain.weights for corner in weight.corners)]
    resonances, fastest = np.zeros(0), np.inf
    if isinstance(plant, FirstOrderPlant):
        times = np.concatenate([plant.time_constant.ravel(), plant.delay.ravel()])
        corners += list(1 / times[times > 0])
    else:
        corners += list(speeds(plant.A, plant.dt))
        poles = np.linalg.eigvals(plant.A).astype(complex)
        if plant.dt is not None:
            poles, fastest = np.log(poles[poles != 0]) / plant.dt, np.pi / plant.dt
        resonances = poles.imag[(poles.imag > abs(poles.real)) & (abs(poles.real) > 1e-9 * abs(poles))]
    if not corners and not integrates(plant):
        return np.zeros(1)
    high = min(10 * max(corners, default=1.0), fastest)
    low = min(*corners, high) / 10 if corners else high / 1000
    grid = np.geomspace(low, high, int(np.ceil(_PER_DECADE * np.log10(high / low))) + 1)
    grid = np.unique([*([] if integrates(plant) else [0.0]), *grid, *resonances])
    return np.where(_on_a_pole(plant, grid), 0.999 * grid, grid)


def _on_a_pole(plant: DynamicPlant | FirstOrderPlant, grid: Array) -> Mask:
    if isinstance(plant, FirstOrderPlant):
        return np.zeros(len(grid), dtype=bool)
    points = 1j * grid if plant.dt is None else np.exp(1j * grid * plant.dt)
    distance = abs(points[:, None] - np.linalg.eigvals(plant.A)).min(axis=1)
    return np.asarray(distance < 1e-9 * grid * (plant.dt or 1.0))
