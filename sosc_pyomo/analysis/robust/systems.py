"""Connections of state-space systems, and the fit of a scaling to its size over frequency."""

import numpy as np
from scipy.optimize import least_squares

from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace
from sosc_pyomo.plants.weight import Weight


def series(first: StateSpace, second: StateSpace) -> StateSpace:
    """The output of `first` drives `second`."""
    A = np.block([[first.A, np.zeros((len(first.A), len(second.A)))], [second.B @ first.C, second.A]])
    B, C = np.vstack([first.B, second.B @ first.D]), np.hstack([second.D @ first.C, second.C])
    return StateSpace(A, B, C, second.D @ first.D, first.dt or second.dt)


def close_loop(system: StateSpace, K: StateSpace) -> StateSpace:
    """What is left when u = +K y leads from the system's last outputs to its last inputs."""
    nu, ny = K.D.shape
    n, k = len(system.A), len(K.A)
    (B1, B2), (C1, C2) = np.hsplit(system.B, [-nu]), np.vsplit(system.C, [-ny])
    (D11, D12), (D21, D22) = (np.hsplit(rows, [-nu]) for rows in np.vsplit(system.D, [-ny]))
    if np.linalg.cond(loop := np.eye(nu) - K.D @ D22) > 1e14:
        raise InputError("The loop has no solution: the feedthroughs of plant and controller multiply to 1.")
    u = np.linalg.solve(loop, np.hstack([K.D @ C2, K.C, K.D @ D21]))
    y = np.hstack([C2, np.zeros((ny, k)), D21]) + D22 @ u
    own = np.hstack([system.A, np.zeros((n, k)), B1]) + B2 @ u
    other = np.hstack([np.zeros((k, n)), K.A, np.zeros((k, B1.shape[1]))]) + K.B @ y
    out = np.hstack([C1, np.zeros((len(C1), k)), D11]) + D12 @ u
    (A, B), (C, D) = np.hsplit(np.vstack([own, other]), [n + k]), np.hsplit(out, [n + k])
    return StateSpace(A, B, C, D, system.dt)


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
