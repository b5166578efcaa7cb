"""Seeded runs of a back-off plant under its noise. x and u are deviations from the nominal optimum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sosc_pyomo._clock import checkpoint
from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.backoff.verify import closed_loop
from sosc_pyomo.analysis.feedback.stability import decay
from sosc_pyomo.analysis.matrices import symmetric_root
from sosc_pyomo.plants.backoff import discretize
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.results.backoff import BackoffResult


class Trajectory(NamedTuple):
    """A row for each step, `dt` apart."""

    x: Array
    u: Array
    d: Array
    dt: float


def run_sampled(
    design: BackoffResult, control: Callable[[Array], Array], steps: int, seed: int
) -> Trajectory:
    """From the design's point, with u = control(x), or control(estimate) if the design has a filter.

    A seed gives every controller the same disturbances and measurement noise.
    """
    p, (process, sensors) = design.plant, np.random.default_rng(seed).spawn(2)
    d = _gaussian(process, p.Sigma_d, steps)
    x, u, push = np.empty((steps, p.nx)), np.empty((steps, p.nu)), d @ p.G.T
    state: Array = np.asarray(design.x, dtype=float)
    estimate: Array = state
    if design.K is not None:
        rows = [p.measurements.index(name) for name in design.K.columns]
        K, C = design.K.to_numpy(), np.asarray(p.C)[rows]
        v = sensors.standard_normal((steps, len(rows))) * np.asarray(p.sigma_v)[rows]
    with progress("Simulating") as update:
        for k in range(steps):
            checkpoint()
            update(k / steps, "")
            estimate = state if design.K is None else estimate + K @ (C @ (state - estimate) + v[k])
            x[k], u[k] = state, control(estimate)
            state, estimate = p.A @ state + p.B @ u[k] + push[k], p.A @ estimate + p.B @ u[k]
    return Trajectory(x, u, d, float(p.dt or 0))


def run_continuous(design: BackoffResult, steps: int, seed: int) -> Trajectory:
    """Exact samples of the continuous loop under the design's gain, its slowest time constant apart."""
    p, rng = design.plant, np.random.default_rng(seed)
    K = None if design.K is None else design.K.to_numpy()
    A, W, V = closed_loop(p, design.L.to_numpy(), K, design.measurements)
    dt = float(1 / decay(A, False).min())
    F, _, W = discretize(A, np.zeros((len(A), 0)), W, dt)
    states = _gaussian(rng, W, steps)
    for k in range(1, steps):
        checkpoint()
        states[k] += F @ states[k - 1]
    x, u = np.hsplit(states @ V.T, [p.nx])
    return Trajectory(x + design.x.to_numpy(), u + design.u.to_numpy(), _gaussian(rng, p.Sigma_d, steps), dt)


def _gaussian(rng: np.random.Generator, covariance: Array, steps: int) -> Array:
    size = np.sqrt(abs(np.diag(covariance)))
    safe = np.where(size > 0, size, 1.0)
    root = symmetric_root(covariance / np.outer(safe, safe))
    return np.asarray(rng.standard_normal((steps, len(size))) @ root * size)
