"""The frequencies at which a requirement is checked."""

from typing import Any

import numpy as np

from sosc_pyomo.analysis.feedback.frequency import frequency_grid
from sosc_pyomo.analysis.feedback.stability import as_rates, integrates, poles_of, speeds
from sosc_pyomo.analysis.feedback.sweep import around_resonances, log_grid
from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.uncertain import UncertainPlant

_PER_DECADE = 6
_DELAY_STEP, _DELAY_POINTS = 0.3, 100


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
    fastest = np.pi / dt if (dt := getattr(plant, "dt", None)) else np.inf
    if isinstance(plant, FirstOrderPlant):
        times = abs(np.array([plant.time_constant, plant.delay, plant.second_time_constant, plant.lead]))
    else:
        times = np.append(plant.input_delay, plant.measurement_delay)
        corners += list(speeds(plant.A, plant.dt))
    corners += list(1 / times[times > 0])
    poles = _poles(plant)
    resonances = poles.imag[(poles.imag > abs(poles.real)) & (abs(poles.real) > 1e-9 * abs(poles))]
    if not corners and not integrates(plant):
        return np.zeros(1)
    high = min(10 * max(corners, default=1.0), fastest)
    low = min(*corners, high) / 10 if corners else high / 1000
    grid = np.geomspace(low, high, int(np.ceil(_PER_DECADE * np.log10(high / low))) + 1)
    grid = np.unique([*([] if integrates(plant) else [0.0]), *grid, *resonances])
    return np.where(_on_a_pole(plant, grid), 0.999 * grid, grid)


def fine_frequencies(uncertain: UncertainPlant, grid: Array, further: Any = ()) -> Array:
    """The usual `grid`, made wider and finer, and led across each resonance and along each delay.

    `further` are more poles, such as a filter's.
    """
    plant, inside = uncertain.plant, grid[grid > 0]
    high = min(100 * inside.max(), np.pi / dt if (dt := getattr(plant, "dt", None)) else np.inf)
    poles = np.concatenate(
        [_poles(plant), further, *(np.roots(each.denominator) for each in uncertain.weights)]
    )
    parts = [grid, log_grid(inside.min() / 100, high), around_resonances(poles)]
    if longest := plant._system().delays.max() + max(weight.delay for weight in uncertain.weights):
        parts.append(_DELAY_STEP / longest * np.arange(1, _DELAY_POINTS))
    fine = np.unique(np.concatenate(parts))
    return np.asarray(fine[(fine <= high) & ~near_undamped_pole(plant, fine)])


def near_undamped_pole(plant: DynamicPlant | FirstOrderPlant, grid: Array) -> Mask:
    """Where the open loop is too large for the closed one to be computed from it."""
    poles = _poles(plant)
    return np.asarray((abs(1j * grid[:, None] - poles[poles.real == 0]) < 1e-6 * grid[:, None]).any(axis=1))


def _poles(plant: DynamicPlant | FirstOrderPlant) -> Any:
    return (
        as_rates(poles_of(plant.A, plant.dt), plant.dt)
        if isinstance(plant, DynamicPlant)
        else np.zeros(0, complex)
    )


def _on_a_pole(plant: DynamicPlant | FirstOrderPlant, grid: Array) -> Mask:
    if isinstance(plant, FirstOrderPlant):
        return np.zeros(len(grid), dtype=bool)
    points = 1j * grid if plant.dt is None else np.exp(1j * grid * plant.dt)
    distance = abs(points[:, None] - np.linalg.eigvals(plant.A)).min(axis=1)
    return np.asarray(distance < 1e-9 * grid * (plant.dt or 1.0))
