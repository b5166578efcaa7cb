"""Grids of frequencies that adapt to what is swept, so that no resonance lies between two points."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sosc_pyomo.plants.labelled import Array

_PER_DECADE = 24
_LIGHTLY_DAMPED = 0.3
_HALF_WIDTHS = np.array([0.1, 0.3, 1, 3, 10, 30])
# A damping ratio below this counts as none.
LEAST_DAMPING = 1e-9


def log_grid(low: float, high: float, per_decade: float = _PER_DECADE) -> Array:
    return np.geomspace(low, high, max(int(np.ceil(per_decade * np.log10(high / low) - 1e-6)), 1) + 1)


def around_resonances(poles: Any) -> Array:
    """Frequencies on both sides of each lightly damped pole, as far apart as its peak is wide."""
    poles = poles[(poles.imag > 0) & (abs(poles.real) < _LIGHTLY_DAMPED * abs(poles))]
    width = np.maximum(abs(poles.real), LEAST_DAMPING * poles.imag)
    seeds = (poles.imag[:, None] + np.outer(width, np.append(-_HALF_WIDTHS, _HALF_WIDTHS))).ravel()
    return np.asarray(seeds[seeds > 0])


def bisected(
    function: Callable[[Array], Any],
    grid: Array,
    are_apart: Callable[[Any, Any], Any],
    most: int,
    narrowest: float = 0.0,
) -> tuple[Array, Any]:
    """The grid and the function's values, with points added until no two neighbours `are_apart`.

    It stops at `most` points, and does not split an interval below the `narrowest`.
    """
    values = function(grid)
    while len(grid) < most:
        wide = np.diff(grid) > np.maximum(1e-13 * grid[1:], narrowest)
        if not len(gaps := np.flatnonzero(wide & are_apart(values[:-1], values[1:]))):
            break
        middles = (grid[gaps] + grid[gaps + 1]) / 2
        grid, values = (
            np.insert(grid, gaps + 1, middles),
            np.insert(values, gaps + 1, function(middles), axis=0),
        )
    return grid, values


def local_peaks(values: Array, share: float, most: int) -> Any:
    """The places of the highest few local maxima that reach this share of the largest."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    places = np.flatnonzero(
        (values >= padded[:-2]) & (values > padded[2:]) & (values >= share * values.max())
    )
    return places[np.argsort(-values[places], kind="stable")[:most]]


def with_peaks(
    function: Callable[[Array], Array], grid: Array, values: Array | None = None, rounds: int = 2
) -> tuple[Array, Array]:
    """The grid and the function's values, with points added that close in on each of the highest peaks."""
    values = function(grid) if values is None else values
    for _ in range(rounds):
        places = local_peaks(values, 0.95, 8)
        sides = grid[np.maximum(places - 1, 0)], grid[np.minimum(places + 1, len(grid) - 1)]
        if not len(added := np.setdiff1d(np.linspace(*sides, 12)[1:-1], grid)):
            break
        order = np.argsort(grid := np.append(grid, added))
        grid, values = grid[order], np.append(values, function(added))[order]
    return grid, values
