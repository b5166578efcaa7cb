"""The fusion iteration beside the SDPs that it solves, in Pyomo and in CVXPY."""

from functools import partial

import cvxpy as cp
import numpy as np

import sosc_pyomo as sp
from benchmarks._timing import cpu_timed, header, row, seconds


def chain(units, rng):
    """Each unit estimates its own three states and those of the unit upstream."""
    estimates = []
    for unit in range(units):
        states = [f"x{(3 * unit + k) % (3 * units)}" for k in range(6)]
        root = rng.normal(size=(6, 6))
        estimates.append(sp.Estimate(rng.normal(size=6), root @ root.T + 0.1 * np.eye(6), states=states))
    return estimates


def with_cvxpy(estimates, states):
    P = cp.Variable((len(states), len(states)), PSD=True)
    picks = [np.eye(len(states))[[states.index(name) for name in e.states]] for e in estimates]
    inside = [pick @ P @ pick.T << e.covariance for pick, e in zip(picks, estimates, strict=True)]
    return np.exp(-cp.Problem(cp.Maximize(cp.log_det(P)), inside).solve("CLARABEL") / len(states))


def main():
    header(
        "Estimates", "States", "Iteration", "Pyomo SDP, Clarabel", "Algorithm 9", "CVXPY log_det, Clarabel"
    )
    rng = np.random.default_rng(0)
    with_cvxpy(warm := chain(3, rng), sp.fuse(warm, solver="clarabel").states)
    for units in (3, 6, 10):
        times = []
        for estimates in (chain(units, rng) for _ in range(5)):
            iteration, result = cpu_timed(partial(sp.fuse, estimates))
            model, solved = cpu_timed(partial(sp.fuse, estimates, solver="clarabel"))
            diagonal, _ = cpu_timed(partial(sp.fuse, estimates, method="diagonal_weights"))
            peer, objective = cpu_timed(partial(with_cvxpy, estimates, result.states))
            assert np.allclose([solved.objective, objective], result.objective, rtol=1e-4)
            times.append((iteration, model, diagonal, peer))
        first, *others = np.median(times, axis=0)
        row(units, 3 * units, seconds(first), *(f"{seconds(time)} ({time / first:.2g}x)" for time in others))
