"""The MPC that holds a backed-off point, and the two that it is compared with."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.backoff.problem import BackoffProblem
from sosc_pyomo.analysis.feedback.riccati import policy_improvement, riccati
from sosc_pyomo.analysis.feedback.stability import decay
from sosc_pyomo.design.backoff.back_off import as_gain
from sosc_pyomo.design.backoff.run import BackoffRun, is_solved
from sosc_pyomo.errors import InputError, SolverError, require_choice
from sosc_pyomo.formulations.mpc.weights import WeightsBlock
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array, Data
from sosc_pyomo.plants.mpc_problem import MPCProblem
from sosc_pyomo.results.backoff import BackoffResult, MPCWeightsResult
from sosc_pyomo.results.base import DEFAULT_GAP, prove
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run

MPC_KINDS = ("back_off", "tracking", "economic")
# The economic MPC's price for ending away from the optimum, in scaled units.
_TERMINAL = 1e2
# How far the regulator of the weights may be from the given gain, in scaled units.
_GAIN_ERROR = 1e-6


@as_one_run(limited=True)
def mpc_weights(
    plant: BackoffPlant, *, gain: Data, solver: SolverChoice = "auto", time_limit: float | None = None
) -> MPCWeightsResult:
    """Q, R and M, and the terminal weight P, with which MPC is u = +gain x while no bound is active.

    Parameters
    ----------
    plant
        The linear plant, with its noise, limits and economics.
    gain
        A stabilizing gain, as inputs by states.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.

    Returns
    -------
    MPCWeightsResult
        With `Q`, `R`, `M` and `P`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("mass-spring-damper-discrete")
    >>> sp.mpc_weights(plant, gain=sp.back_off(plant).L).Q.shape
    (2, 2)
    """
    run, scaled, L = BackoffRun(solver, None, DEFAULT_GAP), _scaled(plant), as_gain(plant, gain)
    x, u, nx = scaled.units.x, scaled.units.u, plant.nx
    A, B, L = scaled.A, scaled.at_rest[:, nx:], L * x / u[:, None]
    if decay(A + B @ L, True).min() <= 0:
        raise InputError(
            "The gain does not stabilize the plant, so no weights give it. Its sign is u = +L x."
        )
    # With a high gain, an input's natural size is what the gain makes of the states.
    size = np.maximum(np.linalg.norm(L, axis=1), 1)
    u, B, L = u * size, B * size, L / size[:, None]
    block = WeightsBlock(A, B, L)
    outcome = run.minimize(block, block.condition)
    if outcome is None or not is_solved(outcome):
        raise run.failure or SolverError(
            f"{run.solver_names} found no weights. The loop may be barely stable."
        )
    stage = (block.stage() + block.stage().T) / 2
    P, extremes = riccati(A, B, stage, True), np.linalg.eigvalsh(stage)[[0, -1]]
    again = policy_improvement(A, B, stage, P, True, 0 * L)
    if P is None or again is None or extremes[0] <= 0 or abs(again - L).max() > _GAIN_ERROR:
        raise SolverError(f"The weights from {run.solver_names} do not return the gain. Try another solver.")
    condition, unit = float(extremes[1] / extremes[0]), np.concatenate([x, u])
    stage, states, inputs = stage / np.outer(unit, unit), list(plant.states), list(plant.inputs)
    return MPCWeightsResult(
        Q=pd.DataFrame(stage[:nx, :nx], states, states),
        R=pd.DataFrame(stage[nx:, nx:], inputs, inputs),
        M=pd.DataFrame(stage[:nx, nx:], states, inputs),
        P=pd.DataFrame(P / np.outer(x, x), states, states),
        condition=condition,
        **prove(condition, outcome.bound),
        solver=run.solver_names,
        seconds=run.seconds,
    )


@as_one_run(limited=True)
def back_off_mpc(
    design: BackoffResult,
    *,
    controller: Literal["back_off", "tracking", "economic"] = "back_off",
    horizon: int = 10,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
) -> MPCProblem:
    """The problem of an MPC for a design on a sampled plant. `sp.LinearMPC` runs it.

    Parameters
    ----------
    design
        A result of `back_off`.
    controller
        "back_off" holds the design's point with the `mpc_weights` of its gain, and its x and u are deviations
        from that point. The other two aim at the nominal optimum, and theirs are deviations from that:
        "tracking" weighs each output by its size, and "economic" has the plant's loss as its stage cost.
    horizon
        The MPC's number of steps.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.

    Returns
    -------
    MPCProblem
        Bounds on an input alone are hard, and all others are soft.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("mass-spring-damper-discrete")
    >>> mpc = sp.LinearMPC(sp.back_off_mpc(sp.back_off(plant), horizon=5))
    >>> mpc.move([0.01, 0.02]).shape
    (1,)
    """
    require_choice("controller", controller, MPC_KINDS)
    p = require_design(design).plant
    scaled = _scaled(p)
    (x, u, _, _, loss), nx = scaled.units, p.nx
    cost: dict[str, Any]
    if controller == "back_off":
        weights = mpc_weights(p, gain=design.L, solver=solver)
        cost = {"Q": weights.Q, "R": weights.R, "M": weights.M, "terminal": weights.P}
    elif controller == "economic":
        cost = {"Jx": p.Jx, "Ju": p.Ju, "R": p.Juu, "terminal": _TERMINAL * loss / x**2}
    else:
        stage, unit = scaled.Z.T @ scaled.Z + 1e-6 * np.eye(nx + p.nu), np.concatenate([x, u])
        if (P := riccati(scaled.A, scaled.at_rest[:, nx:], stage, True)) is None:
            raise SolverError("The Riccati equation of the tracking MPC has no stabilizing solution.")
        stage = stage / np.outer(unit, unit)
        cost = {
            "Q": stage[:nx, :nx],
            "R": stage[nx:, nx:],
            "M": stage[:nx, nx:],
            "terminal": P / np.outer(x, x),
        }
    centre = design.point.to_numpy() if controller == "back_off" else p.z_nominal
    return MPCProblem(
        A=p.A, B=p.B, Zx=p.Zx, Zu=p.Zu, horizon=horizon, states=p.states, inputs=p.inputs, outputs=p.outputs,
        **_bounds(p, p.z_min - centre, p.z_max - centre), **cost,
    )  # fmt: skip


def require_design(design: object) -> BackoffResult:
    if not isinstance(design, BackoffResult):
        raise InputError(f"Expected the result of sp.back_off, not a {type(design).__name__}.")
    return design


def _scaled(plant: BackoffPlant) -> BackoffProblem:
    if require_kind(plant, BackoffPlant).dt is None:
        raise InputError(
            "MPC needs a sampled plant, and a gain that was designed for it. "
            "Start from plant.sampled(dt), or on the command line give --dt."
        )
    return BackoffProblem(plant, np.ones(len(plant.outputs)))


def _bounds(p: BackoffPlant, lower: Array, upper: Array) -> dict[str, Any]:
    u_min, u_max = np.full(p.nu, -np.inf), np.full(p.nu, np.inf)
    alone = (np.count_nonzero(p.Zu, axis=1) == 1) & ~p.Zx.any(axis=1) & ~p.Zd.any(axis=1)
    for i, j in np.argwhere(p.Zu * alone[:, None]):
        low, high = sorted((lower[i] / p.Zu[i, j], upper[i] / p.Zu[i, j]))
        u_min[j], u_max[j] = max(u_min[j], low), min(u_max[j], high)
    z_min, z_max = np.where(alone, -np.inf, lower), np.where(alone, np.inf, upper)
    return {"u_min": u_min, "u_max": u_max, "z_min": z_min, "z_max": z_max}
