"""Lyapunov and Riccati equations, in continuous or discrete time."""

import warnings
from contextlib import suppress

import numpy as np
import scipy.linalg

from sosc_pyomo._clock import require_seconds
from sosc_pyomo._tolerances import SINGULAR
from sosc_pyomo.analysis.feedback.stability import decay
from sosc_pyomo.plants.labelled import Array

# A mode that decays more slowly is not stable.
_LEAST_DECAY = 1e-13
# A solution with an eigenvalue below minus this share of the largest is wrong.
_INDEFINITE = 1e-6
# Above this order, doubling is tried before the QZ method. Their seconds are this much of its cube.
_LARGE, _SECONDS_BY_DOUBLING, _SECONDS_BY_QZ = 60, 1.5e-8, 1.1e-7
_MOST_DOUBLINGS, _RESIDUAL = 50, 1e-11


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
    try:
        with warnings.catch_warnings(action="ignore"):
            return stabilizing(A, B / size[n:], weight[:n, :n], weight[n:, n:], weight[:n, n:], discrete)
    except (np.linalg.LinAlgError, ValueError):
        return None


def stabilizing(A: Array, B: Array, Q: Array, R: Array, S: Array, discrete: bool) -> Array:
    """The stabilizing solution for the stage cost x' Q x + 2 x' S u + u' R u, or SciPy's error."""
    if len(A) > _LARGE:
        require_seconds(_SECONDS_BY_DOUBLING * len(A) ** 3, "A Riccati equation of this order")
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            into = np.linalg.solve(R, np.vstack([B, S]).T)
            G, cross = B @ into[:, : len(A)], into[:, len(A) :]
            if (P := _by_doubling(A - B @ cross, G, Q - S @ cross, discrete)) is not None:
                return P
        require_seconds(_SECONDS_BY_QZ * len(A) ** 3, "A Riccati equation of this order")
    solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    return np.asarray(solve(A, B, Q, R, s=S))


def _by_doubling(A: Array, G: Array, H: Array, discrete: bool) -> Array | None:
    """Doubling (Chu, Fan and Lin 2005) needs only matrix products. None unless its answer passes a check."""
    I = np.eye(len(A))
    E, F, P = A, G, H
    if not discrete:
        shift = 1.1 * np.linalg.norm(A, 1)
        inverse = np.linalg.inv(A - shift * I)
        W = 2 * shift * np.linalg.inv(A.T - shift * I + H @ inverse @ G)
        E, F, P = I + W.T, inverse @ G @ W, W @ H @ inverse
    for _ in range(_MOST_DOUBLINGS):
        through_E, through_F = np.hsplit(np.linalg.solve(I + F @ P, np.hstack([E, F])), 2)
        step = E.T @ P @ through_E
        E, F, P = E @ through_E, F + E @ through_F @ E.T, P + (step + step.T) / 2
        if not abs(step).max() > 1e-15 * abs(P).max():
            break
    closed = np.asarray(np.linalg.solve(I + G @ P, A) if discrete else A - G @ P, dtype=float)
    terms = [H, A.T @ P @ closed, -P] if discrete else [H, A.T @ P, P @ closed]
    is_solution = abs(np.sum(terms, axis=0)).max() <= _RESIDUAL * max(abs(term).max() for term in terms)
    return (P + P.T) / 2 if is_solution and decay(closed, discrete).min() > _LEAST_DECAY else None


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
