"""BFGS with a weak Wolfe line search, which also descends on nonsmooth functions (Lewis and Overton 2013).

scipy's line searches ask for the strong Wolfe conditions and for finite values. A norm has kinks where
two peaks are level and is infinite for an unstable loop, so they stall.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sosc_pyomo.plants.labelled import Array

# The value and gradient at a point. Where the value is above the second argument, infinity will do.
Function = Callable[[Array, float], tuple[float, Array]]
_DECREASE, _CURVATURE = 1e-4, 0.7
_MOST_TRIALS = 30
_PATIENCE = 15


class BfgsPoint(NamedTuple):
    value: float
    x: Array
    inverse_hessian: Array | None = None
    # Whether a descent ended here only because its iterations were spent.
    is_unfinished: bool = False


def descend(
    function: Function, start: BfgsPoint, iterations: int, *, tolerance: float = 1e-8, target: float = -np.inf
) -> BfgsPoint:
    """Go downhill until the value is below `target`, or has lately fallen by less than `tolerance`."""
    x, inverse = start.x, start.inverse_hessian
    value, gradient = function(x, np.inf)
    values, identity = [value], np.eye(len(x))
    for _ in range(iterations):
        if not target < value < np.inf or (
            len(values) > _PATIENCE and values[-_PATIENCE] - value < tolerance
        ):
            return BfgsPoint(value, x, inverse)
        if inverse is None:
            direction = (
                -gradient * 0.1 * max(float(np.linalg.norm(x)), 1.0) / (np.linalg.norm(gradient) or 1.0)
            )
        else:
            direction = -inverse.dot(gradient)
        if (
            found := _line_search(function, x, value, float(gradient.dot(direction)), direction, target)
        ) is None:
            return BfgsPoint(value, x)
        step, value, new_gradient = found
        change, x, gradient = new_gradient - gradient, x + step, new_gradient
        values.append(value)
        if (curvature := float(step.dot(change))) > 0:
            inverse = identity * curvature / (change @ change) if inverse is None else inverse
            projection = identity - step[:, None] * (change / curvature)
            inverse = projection.dot(inverse).dot(projection.T) + step[:, None] * (step / curvature)
    return BfgsPoint(value, x, inverse, is_unfinished=True)


def _line_search(
    function: Function, x: Array, value: float, slope: float, direction: Array, target: float
) -> tuple[Array, float, Array] | None:
    if not slope < -1e-15:
        return None
    low, high, length, best = 0.0, np.inf, 1.0, None
    for _ in range(_MOST_TRIALS):
        wanted = value + _DECREASE * length * slope
        trial, gradient = function(x + (step := length * direction), wanted)
        if trial < wanted:
            low, best = length, (step, trial, gradient)
            if gradient.dot(direction) >= _CURVATURE * slope or trial <= target:
                break
        else:
            high = length
        if high - low < 1e-3 * low or -slope * high < 1e-13:
            break
        length = 2 * low if high == np.inf else (low + high) / 2 if low else high / 3
    return best
