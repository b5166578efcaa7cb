"""The check of a back-off design, by a Lyapunov equation of the whole loop in the plant's own terms."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.backoff.problem import BackoffProblem
from sosc_pyomo.analysis.feedback.riccati import covariance
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.labelled import Array

# How far a point may miss a bound or a balance, as a share of the variable's unit.
TOLERANCE = 1e-7
# A variance whose rounding error is a larger share of it cannot be trusted.
_TRUSTED = 1e-6


class NoisyLoop(NamedTuple):
    """The state s = [x; error of the estimate] has the dynamics A and the white noise W, and [x; u] = V s."""

    A: Array
    W: Array
    V: Array


def closed_loop(
    plant: BackoffPlant, L: Array, K: Array | None, measurements: tuple[str, ...] | None
) -> NoisyLoop:
    """The loop under u = L x, or under u = L (estimate) with a filter of any gain K."""
    p, I = plant, np.eye(plant.nx)
    W = p.G @ p.Sigma_d @ p.G.T
    if K is None:
        return NoisyLoop(p.A + p.B @ L, W, np.vstack([I, L]))
    rows = [p.measurements.index(name) for name in measurements or ()]
    KC, Kv = K @ np.asarray(p.C)[rows], K * np.asarray(p.sigma_v)[rows]
    error, enters = ((I - KC) @ p.A, I - KC) if p.dt else (p.A - KC, I)
    return NoisyLoop(
        np.block([[p.A + p.B @ L, -p.B @ L], [0 * I, error]]),
        np.block([[W, W @ enters.T], [enters @ W, enters @ W @ enters.T + Kv @ Kv.T]]),
        np.block([[I, 0 * I], [L, -L]]),
    )


def output_covariance(problem: BackoffProblem, L: Array) -> Array | None:
    """The covariance of z under a gain in the plant's units; None if the loop is not stable."""
    if (found := _state_covariance(problem, L)) is None:
        return None
    p, (Z, X) = problem.plant, found
    return np.asarray(Z @ X @ Z.T + p.Zd @ p.Sigma_d @ p.Zd.T)


def is_ill_conditioned(problem: BackoffProblem, L: Array) -> bool:
    """Whether the gain is so high that rounding reaches the sixth digit of some variance."""
    if (found := _state_covariance(problem, L)) is None:
        return False
    Z, X = found
    rounding = np.finfo(float).eps * np.sum(abs(Z) @ abs(X) * abs(Z), axis=1)
    return bool(
        (rounding > _TRUSTED * np.maximum(np.sum(Z @ X * Z, axis=1), 1e-2 * problem.units.z**2)).any()
    )


def _state_covariance(problem: BackoffProblem, L: Array) -> tuple[Array, Array] | None:
    """Z and X, where z = Z s for a scaled state s of covariance X."""
    p, rate = problem.plant, problem.units.rate
    A, W, V = closed_loop(p, L, problem.K, problem.measurements)
    size = np.resize(problem.units.x, len(A))
    X = covariance(A * size / size[:, None] / rate, W / np.outer(size, size) / rate, problem.discrete)
    return None if X is None else (np.hstack([p.Zx, p.Zu]) @ V * size, X)


def scaled_std(problem: BackoffProblem, L: Array) -> Array | None:
    """The standard deviations that go with `output_covariance`, in the problem's units."""
    Sigma = output_covariance(problem, L)
    return None if Sigma is None else np.asarray(np.sqrt(abs(np.diag(Sigma))) / problem.units.z)


def verified(problem: BackoffProblem, L: Array, x: Array, u: Array) -> dict[str, Any] | None:
    """The fields of a `BackoffResult`; None unless the point is at rest and far enough from every bound."""
    p, units = problem.plant, problem.units
    if (Sigma := output_covariance(problem, L)) is None:
        return None
    std, z = np.sqrt(abs(np.diag(Sigma))), p.z_nominal + p.Zx @ x + p.Zu @ u
    margin = np.minimum(z - p.z_min, p.z_max - z) - problem.alpha * std
    A = p.A - problem.discrete * np.eye(p.nx)
    terms = abs(A) @ (abs(x) + units.x) + abs(p.B) @ (abs(u) + units.u)
    allowed = TOLERANCE * (units.z + abs(z - p.z_nominal))
    if not ((margin >= -allowed).all() and (abs(A @ x + p.B @ u) <= TOLERANCE * terms).all()):
        return None
    outputs, states, inputs = list(p.outputs), list(p.states), list(p.inputs)
    return {
        "plant": p,
        "loss": float(p.Jx @ x + p.Ju @ u + u @ p.Juu @ u),
        "point": pd.Series(z, outputs),
        "std": pd.Series(std, outputs),
        "margin": pd.Series(np.where(abs(margin) <= allowed, 0.0, margin), outputs),
        "alpha": pd.Series(problem.alpha, outputs),
        "covariance": pd.DataFrame(Sigma, outputs, outputs),
        "x": pd.Series(x, states),
        "u": pd.Series(u, inputs),
        "L": pd.DataFrame(L, inputs, states),
        "measurements": problem.measurements,
        "K": None if problem.K is None else pd.DataFrame(problem.K, states, list(problem.measurements or ())),
    }
