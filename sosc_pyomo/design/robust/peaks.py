"""The frequencies at which a robustness measure peaks, which a plain grid may step over."""

from collections.abc import Callable

import numpy as np

from sosc_pyomo._tolerances import ROOT_OF_TINY, TINY
from sosc_pyomo.analysis.feedback.sweep import bisected, local_peaks, with_peaks
from sosc_pyomo.analysis.robust import structured
from sosc_pyomo.analysis.robust.interconnection import Diagram
from sosc_pyomo.analysis.robust.structured import adjoint, largest_gain, scalar_scaling
from sosc_pyomo.design.robust.gain_bounds import gain_brackets
from sosc_pyomo.design.robust.scalings import Scaler
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import BlockStructure, Complex

Response = Callable[[Array], Complex]
# Neighbours may differ by this share of the largest value, and a path's gain by this much in its logarithm.
_STEP, _LOG_STEP = 0.03, 0.4
_MOST_ADDED, _MOST_LEVELS = 1500, 6
# A peak is found to this share of its height.
ACCURACY = 1e-3


def mu_peak(M: Response, structure: BlockStructure, fine: Array, scaler: Scaler) -> tuple[float, float]:
    """The frequency at which mu is largest, and that value. The `fine` grid must show every resonance."""

    def bound(frequencies: Array) -> Array:
        stack = M(frequencies)
        return largest_gain(
            scalar_scaling(structure, structured.balancing_factors(stack, structure)).apply(stack)
        )

    def proved(frequencies: Array) -> Array:
        scaler.tighten_peak(brackets := scaler.start(M(frequencies), structure)[0])
        return np.array([bracket.bound for bracket in brackets])

    grid, bounds = bisected(bound, fine, lambda a, b: abs(a - b) > _STEP * a.max(), len(fine) + _MOST_ADDED)
    grid, bounds = with_peaks(bound, grid, bounds)
    values = np.zeros(len(grid))
    top = local_peaks(bounds, 0.0, 3)
    values[top] = proved(grid[top])
    if (rivals := bounds > values.max() * (1 + ACCURACY)).any():
        values[rivals] = np.maximum(values[rivals], proved(grid[rivals]))
        grid, values = with_peaks(proved, grid, values * (values == values.max()), rounds=1)
    # On a plateau, the point nearest to the middle of the range serves best.
    tied = np.flatnonzero(values >= values.max() * (1 - ACCURACY / 10))
    middle = np.median(fine)
    return float(grid[tied[abs(np.log((grid[tied] + TINY) / middle)).argmin()]]), float(values.max())


def worst_case_peaks(M: Response, structure: BlockStructure, fine: Array, scaler: Scaler) -> list[float]:
    """Frequencies among which the worst-case gain peaks.

    It is above a level wherever mu is above 1 once the performance block is divided by that level.
    """
    found, level, outputs = [], 1.0, structure.readers[:, -1] > 0
    for _ in range(_MOST_LEVELS):
        shrunk = np.where(outputs, 1 / level, 1.0)[:, None]
        frequency, value = mu_peak(lambda w, shrunk=shrunk: shrunk * M(w), structure, fine, scaler)  # type: ignore[misc]
        found.append(frequency)
        gain = gain_brackets(scaler, M(np.array([frequency])), structure)[0][0].upper
        if not 0 < gain < np.inf or (len(found) > 1 and (value < 1 or gain < level * (1 + ACCURACY))):
            break
        level = gain
    return found


def out_of_reach_peaks(diagram: Diagram, grid: Array, fine: Array) -> Array:
    """Where the part of the loop that no controller can change is clearly larger than anywhere on the `grid`.

    That is so at a resonance, and at a notch, where the sensors are blind or the inputs powerless.
    """

    def sizes(frequencies: Array) -> Array:
        loop, parts = diagram.at(frequencies), []
        for R, V, structure in (
            (loop.R, loop.V, loop.structure),
            (adjoint(loop.R), adjoint(loop.U), loop.structure.adjoint()),
        ):
            scaling = structured.projected_balancing(R, V, structure)
            seen = V @ np.linalg.inv(scaling.right)
            seen, scaled = (
                seen / (np.linalg.norm(seen, axis=-1, keepdims=True) + ROOT_OF_TINY),
                scaling.apply(R),
            )
            parts.append(largest_gain(scaled - scaled @ np.linalg.pinv(seen) @ seen))
        return np.asarray(np.max(parts, axis=0))

    def path_gains(frequencies: Array) -> Array:
        loop = diagram.at(frequencies)
        gains = [np.linalg.svd(G, compute_uv=False) for G in (loop.Gyd, loop.Gzu)]
        floored = [np.maximum(each, 1e-8 * each[:, :1]) for each in gains]
        return np.asarray(np.log(np.hstack(floored) + ROOT_OF_TINY))

    fine = fine[fine > 0]
    fine = bisected(
        path_gains, fine, lambda a, b: (abs(a - b) > _LOG_STEP).any(axis=1), len(fine) + _MOST_ADDED
    )[0]
    fine, values = with_peaks(sizes, np.union1d(fine, grid), rounds=1)
    peaks = local_peaks(values, 0.5, 3)
    return np.asarray(fine[peaks[values[peaks] > (1 + 5 * ACCURACY) * values[np.isin(fine, grid)].max()]])
