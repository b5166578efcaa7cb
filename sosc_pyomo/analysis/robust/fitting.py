"""The fit of a scaling to its size over frequency."""

import numpy as np
from scipy.optimize import least_squares

from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.weight import Weight


def fit_magnitude(frequencies: Array, sizes: Array, importance: Array, order: int) -> Weight:
    """A weight of about these sizes, with `order` real poles and as many zeros, all of them stable."""
    target, inside = np.log(sizes), np.log(frequencies[frequencies > 0])
    if not order or len(np.unique(inside)) < 2:
        return Weight(np.exp(np.average(target, weights=importance**2)))

    signs, squares = np.repeat([1, -1], order), frequencies[:, None] ** 2

    def misfit(x: Array) -> Array:
        return np.asarray(importance * (x[0] + np.log(squares + np.exp(2 * x[1:])) @ signs / 2 - target))

    def slopes(x: Array) -> Array:
        by_corner = signs / (1 + squares * np.exp(-2 * x[1:]))
        return np.asarray(importance[:, None] * np.column_stack([np.ones(len(target)), by_corner]))

    lower = np.append(-np.inf, np.full(2 * order, inside.min()))
    upper = np.append(np.inf, np.full(2 * order, inside.max()))
    starts = [np.quantile(inside, (np.arange(order) + shift) / order) for shift in (0.25, 0.5, 0.75)]
    fits = [
        least_squares(misfit, np.r_[target.mean(), s, s], slopes, (lower, upper), max_nfev=40) for s in starts
    ]
    gain, *corners = np.exp(min(fits, key=lambda fit: fit.cost).x)
    return Weight(gain * np.poly(-np.array(corners[:order])), np.poly(-np.array(corners[order:])))
