"""Lyapunov and Riccati equations, in continuous or discrete time."""

import warnings

import numpy as np
import scipy.linalg

from sosc_pyomo._tolerances import SINGULAR
from sosc_pyomo.analysis.feedback.stability import decay
from sosc_pyomo.plants.labelled import Array

# A mode that decays more slowly is not stable.
_LEAST_DECAY = 1e-13
# A solution with an eigenvalue below minus this share of the largest is wrong.
_INDEFINITE = 1e-6


def lyapunov(A: Array, W: Array, discrete: bool) -> Array:
    """The X of A X + X A' + W = 0, or in discrete time of A X A' + W = X, with no checks."""
    if not len(A):
        return A
    if discrete:
        return np.asarray(scipy.linalg.solve_discrete_lyapunov(A, W), dtype=float)
    return np.asarray(scipy.linalg.solve_continuous_lyapunov(A, -W), dtype=float)


def covariance(A: Array, W: Array, discrete: bool) -> Array | None:
    """The stationary covariance of a state that is driven by white noise W.

    It is None if A is not stable, or so stiff that rounding spoils the solution.
    """
    if not np.isfinite(A).all() or decay(A, discrete).min() <= _LEAST_DECAY:
        return None
    with warnings.catch_warnings(action="ignore"):
        X = lyapunov(A, W, discrete)
    X = (X + X.T) / 2
    if not np.isfinite(X).all() or (values := np.linalg.eigvalsh(X))[0] < -_INDEFINITE * values[-1]:
        return None
    return np.asarray(X)


def riccati(A: Array, B: Array, weight: Array, discrete: bool) -> Array | None:
    """The stabilizing solution for the stage cost [x; u]' weight [x; u], or None if none is found."""
    n = len(A)
    if not B.size:
        return covariance(A.T, weight, discrete)
    size = np.sqrt(np.diag(weight)[n:])
    size = np.concatenate([np.ones(n), np.where(size > 0, size, 1.0)])
    weight = (weight + weight.T) / 2 / np.outer(size, size)
    solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(solve(A, B / size[n:], weight[:n, :n], weight[n:, n:], s=weight[:n, n:]))
    except (np.linalg.LinAlgError, ValueError):
        return None


def policy_improvement(
    A: Array, B: Array, weight: Array, P: Array | None, discrete: bool, near: Array
) -> Array | None:
    """The L of u = L x that is best for the cost-to-go x' P x, and of several the one nearest to `near`."""
    if P is None:
        return None
    n = len(A)
    curvature = weight[n:, n:] + (B.T @ P @ B if discrete else 0)
    slope = curvature @ near + weight[n:, :n] + B.T @ (P @ A if discrete else P)
    size = np.sqrt(abs(np.diag(curvature)))[:, None]
    size[size == 0] = 1
    step, _, rank, _ = np.linalg.lstsq(curvature / size / size.T, slope / size, rcond=SINGULAR)
    # In continuous time, an input that costs nothing would be infinite.
    return np.asarray(near - step / size) if discrete or rank == len(curvature) else None
