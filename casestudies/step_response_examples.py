"""The two examples of step-response MPC in Lee (1991), section A.9. Time is in minutes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, published
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.solvers.choice import SolverChoice

_DT = 0.1
_TIMES = _DT * np.arange(1, 51)


def level(delay: float) -> DynamicPlant:
    """The states are the level and the past steam flows. The disturbance is a step in the inflow."""
    size = 1 + round(delay / _DT)
    A, first = np.eye(size, k=-1), np.eye(size, 1)
    A[1, 0], A[0, 0], A[0, -1] = 0, 1, -2 * _DT
    B = _DT * first + np.eye(size, 1, -1)
    return DynamicPlant(A=A, B=B, Bd=_DT * first, C=first.T, dt=_DT, inputs=["steam"], measurements=["level"])


@case("column-base-level", DynamicPlant, "A level with inverse response, (1 - 2 exp(-s)) / s, sampled")
def nominal_level() -> DynamicPlant:
    return level(1.0)


@case(
    "slow-disturbance", FirstOrderPlant, "100 / (s + 1), with a slow disturbance A and a step B at its output"
)
def slow() -> FirstOrderPlant:
    return FirstOrderPlant(
        gain=[[100, 100, 1]] * 2,
        time_constant=[[1, 100, 0]] * 2,
        outputs=["y"],
        measurements=["y measured"],
        inputs=["u"],
        disturbances=["A", "B"],
    )


def _mpc(estimator: Any) -> Any:
    return sp.InferentialMPC(estimator, horizon=50, control_horizon=10, move_weight=0.0)


def level_controller(gain: float) -> Any:
    response = _TIMES - 2 * np.maximum(_TIMES - 1, 0)
    return _mpc(
        sp.StepResponseFilter(response, dt=_DT, gain=gain, poles=[1], inputs=["steam"], outputs=["level"])
    )


def spectral_radius(gain: float, delay: float) -> float:
    """Of the level loop, when the true delay differs from the model's 1 minute."""
    p, mpc = level(delay), level_controller(gain)
    model, K = mpc.estimator, mpc.estimator.gains[0][0]
    x, u, X = np.vsplit(np.eye(p.nx + 1 + len(K)), [p.nx, p.nx + 1])
    move = -mpc.gain @ X
    x, X = p.A @ x + p.B @ (u + move), model.Phi @ X + model.Gamma @ move
    return float(abs(np.linalg.eigvals(np.vstack([x, u + move, X + K @ (p.C @ x - model.Xi @ X)]))).max())


def error_after_slow_step(ramp: bool) -> float:
    """The output 20 minutes after disturbance A, with a filter gain of 0.5."""
    response = 100 * (1 - np.exp(-_TIMES))
    estimator = sp.StepResponseFilter(response, dt=_DT, gain=0.5, ramp=ramp, inputs=["u"], outputs=["y"])
    return float(
        sp.simulate_inferential(slow(), _mpc(estimator), steps=201, disturbance={"A": 1.0}).offset.iloc[0]
    )


@published("column-base-level")
def _delay_error(solver: SolverChoice) -> Iterator[Figure]:
    source = Citation("column-base-level", "Lee 1991, section A.9.1")
    for gain, delay, verdict in ((0.1, 0.5, "stable"), (0.1, 1.5, "stable"), (0.2, 1.5, "unstable")):
        radius = spectral_radius(gain, delay)
        quantity = f"fa = {gain}, delay {delay} (spectral radius {radius:.5f})"
        yield source.verdict(quantity, verdict, "stable" if radius < 1 else "unstable")


@published("slow-disturbance")
def _filter_type(solver: SolverChoice) -> Iterator[Figure]:
    source = Citation("slow-disturbance", "Lee 1991, section A.9.2")
    for number, verdict in ((1, "unsettled"), (2, "settled")):
        error = error_after_slow_step(ramp=number == 2)
        quantity = f"type {number} filter, 20 minutes after disturbance A (error {error:.4f})"
        yield source.verdict(quantity, verdict, "settled" if abs(error) < 0.01 else "unsettled")
