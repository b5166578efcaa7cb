"""What a back-off design earns in closed loop, and how often it crosses its bounds."""

from __future__ import annotations

from statistics import NormalDist
from time import perf_counter
from typing import Literal

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.backoff.units import units
from sosc_pyomo.design.backoff.mpc import MPC_KINDS, back_off_mpc, require_design
from sosc_pyomo.errors import SolverError, require_choice, require_count
from sosc_pyomo.operation.mpc import LinearMPC
from sosc_pyomo.operation.noisy_loop import run_continuous, run_sampled
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.results.backoff import BackoffResult, BackoffSimulation
from sosc_pyomo.solvers.choice import SolverChoice, by_class
from sosc_pyomo.solvers.run import as_one_run, require_time


@as_one_run(limited=True)
def simulate_back_off(
    design: BackoffResult,
    *,
    controller: Literal["gain", "back_off", "tracking", "economic"] = "gain",
    steps: int = 1000,
    seed: int = 0,
    horizon: int = 10,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
) -> BackoffSimulation:
    """Run the linear plant of a design under its noise, from the design's point.

    Parameters
    ----------
    design
        A result of `back_off`.
    controller
        "gain", which is linear and never clipped, or one of `back_off_mpc`: "back_off", "tracking" or
        "economic". Those need a sampled plant.
    steps
        The length of the run.
    seed
        One seed gives all four controllers the same noise.
    horizon
        The MPC's number of steps.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds for the MPC's whole run.

    Returns
    -------
    BackoffSimulation
        With the `profit` and the `violations`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("mass-spring-damper-discrete")
    >>> run = sp.simulate_back_off(sp.back_off(plant, alpha=2), steps=200)
    >>> isinstance(run, sp.BackoffSimulation)
    True
    """
    started, p = perf_counter(), require_design(design).plant
    require_choice("controller", controller, ("gain", *MPC_KINDS))
    steps, seed, choice = require_count("steps", steps, 1), require_count("seed", seed), by_class(solver)
    x0, u0, L, used = design.x.to_numpy(), design.u.to_numpy(), design.L.to_numpy(), "linear gain"
    if controller != "gain":
        mpc = LinearMPC(
            back_off_mpc(design, controller=controller, horizon=horizon, solver=choice), solver=choice
        )
        if controller != "back_off":
            x0, u0 = 0 * x0, 0 * u0

        sizes = units(p)

        def control(x: Array) -> Array:
            require_time()
            if abs(x / sizes.x).max() > 1e7:
                raise SolverError(
                    f"Under the {controller} MPC the plant ran away: its inputs cannot hold it."
                )
            return np.asarray(u0 + mpc.move(x - x0))

        trajectory, used = run_sampled(design, control, steps, seed), mpc.solver
    elif p.dt is None:
        trajectory = run_continuous(design, steps, seed)
    else:
        trajectory = run_sampled(design, lambda x: u0 + L @ (x - x0), steps, seed)

    z = p.z_nominal + trajectory.x @ p.Zx.T + trajectory.u @ p.Zu.T + trajectory.d @ p.Zd.T
    x, u = trajectory.x.mean(axis=0), trajectory.u.mean(axis=0)
    linear = p.Jx @ x + p.Ju @ u
    return BackoffSimulation(
        design=design,
        controller=controller,
        z=pd.DataFrame(z, pd.Index(trajectory.dt * np.arange(steps), name="time"), list(p.outputs)),
        loss=float(linear + np.sum(trajectory.u @ p.Juu * trajectory.u) / steps),
        loss_at_mean=float(linear + u @ p.Juu @ u),
        violations=_violations(design, z),
        status="feasible",
        bound=None,
        gap=None,
        solver=used,
        seconds=perf_counter() - started,
    )


def _violations(design: BackoffResult, z: Array) -> pd.DataFrame:
    p, point, std = design.plant, design.point.to_numpy(), design.std.to_numpy()
    rounding = 1e-6 * units(p).z
    columns = {"mean": z.mean(axis=0), "std": z.std(axis=0)}
    for name, side, bound in (("below", -1, p.z_min), ("above", 1, p.z_max)):
        columns[name] = (side * (z - bound) > rounding).mean(axis=0)
        distance = (side * (bound - point) + rounding) / np.maximum(std, 1e-9 * rounding)
        columns[f"expected_{name}"] = np.array([NormalDist().cdf(-away) for away in distance])
    return pd.DataFrame(columns, pd.Index(p.outputs, name="output"))
