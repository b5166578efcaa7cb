"""Steps in the disturbances of the nonlinear plant, under PI control."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo._progress import progress
from sosc_pyomo.design.nonlinear.disturbances import standard_deviations
from sosc_pyomo.design.nonlinear.dynamics import Dynamics
from sosc_pyomo.design.nonlinear.loop_equations import LoopEquations
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.optima import Best, Optima
from sosc_pyomo.errors import InputError, SolverError, require_amount, require_count
from sosc_pyomo.modeling.tangents import TOUCHING
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array, Axis, cv_names
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.results.loop_simulation import LoopSimulation
from sosc_pyomo.results.tuning import TuningResult
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run, require_time

_TIME_CONSTANTS = 8
_MOST_SAMPLES = 100_000
# A response has settled when, over its last tenth, it moves by less than this share of its whole range.
_SETTLED = 0.01


@as_one_run(limited=True)
def simulate_loops(
    plant: NonlinearPlant,
    controller: TuningResult | PIController,
    *,
    disturbances: Any = None,
    duration: float | None = None,
    points: int = 301,
    sensor_lag: float | None = None,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
) -> LoopSimulation:
    """Simulate a pyomo.dae model under PI loops, from the nominal optimum, with no noise.

    `disturbances` is {disturbance: change}, or a list of those for separate runs; by default each disturbance
    steps by its Wd. `duration` is by default eight of the closed loop's slowest time constants. Continuous
    loops are reported at `points` times, and sampled ones at each sample. `sensor_lag` is by default the
    one that the loops were tuned with. Active constraints are held; inputs do not saturate, but every
    violated limit is reported. `solver` finds the optima. After `time_limit` seconds, `SolverError` is
    raised.
    """
    started = perf_counter()
    require_count("points", points, 2)
    tuning = controller if isinstance(controller, TuningResult) else None
    if isinstance(controller, TuningResult):
        controller = controller.controller
    if not isinstance(controller, PIController):
        raise InputError(
            f"controller must be a result of tune or a PIController, not {type(controller).__name__}."
        )
    tuned_lag = 0.0 if tuning is None else tuning.sensor_lag
    lag = tuned_lag if sensor_lag is None else require_amount("sensor_lag", sensor_lag)
    shifts = _read_steps(require_kind(plant, NonlinearPlant), disturbances)
    nominal = Nominal(plant, solver)
    dynamics = Dynamics(nominal)
    dynamics.linear()  # It explains a model whose algebraic variables are not determined.
    ordered = controller.for_inputs(tuple(dynamics.inputs))
    setpoints = None
    if tuning is not None and tuning.setpoints is not None:
        order = Axis("input", controller.inputs).positions(ordered.inputs, "controller")
        setpoints = np.asarray(tuning.setpoints, dtype=float)[order]
    equations = LoopEquations(dynamics, ordered, setpoints, lag)

    poles = equations.poles()
    poles = poles[np.abs(poles) > 1e-12 * np.abs(poles).max()]
    notes = []
    if (poles > 0).any():
        notes.append("The loops are unstable at the nominal point. Check the signs of the gains.")
    if duration is None:
        duration = _TIME_CONSTANTS / abs(poles.max()) if len(poles) else 1.0
    times = _times(require_amount("duration", duration, positive=True), points, ordered.dt)

    optima = Optima(nominal).at(nominal.d + np.array(list(shifts.values())), None)
    runs, rows = {}, {}
    with progress("Simulating") as update:
        for done, ((name, shift), best) in enumerate(zip(shifts.items(), optima, strict=True)):
            samples = []
            for sample in equations.respond(nominal.d + shift, times[1], len(times)):
                require_time()
                samples.append(sample)
                update((done + len(samples) / len(times)) / len(shifts), name)
            if not samples:
                raise SolverError(f"The model's equations have no solution just after the step {name}.")
            runs[name] = [np.array(signal) for signal in zip(*samples, strict=True)]
            rows[name] = _summary(nominal, runs[name], times, best)

    def signals(k: int, columns: list[str]) -> pd.DataFrame:
        tables = {name: pd.DataFrame(run[k], times[: len(run[k])], columns) for name, run in runs.items()}
        return pd.concat(tables, names=["step", "time"])

    return LoopSimulation(
        tuning=tuning,
        status="feasible",
        bound=None,
        gap=None,
        solver=f"{nominal.solver}, idas",
        seconds=perf_counter() - started,
        notes=tuple(notes),
        inputs=signals(0, list(ordered.inputs)),
        errors=signals(1, cv_names(len(ordered.inputs))),
        outputs=signals(2, dynamics.outputs),
        objective=signals(3, ["objective"])["objective"] * nominal.model.sense,
        table=pd.DataFrame.from_dict(rows, orient="index").rename_axis("step"),
    )


def _read_steps(plant: NonlinearPlant, steps: Any) -> dict[str, Array]:
    axis = Axis("disturbance", tuple(plant.disturbances))
    if steps is None:
        sizes = standard_deviations(plant)
        steps = [{name: size} for name, size in zip(axis.names, sizes, strict=True) if size]
    steps = [steps] if isinstance(steps, Mapping) else steps
    if (
        not isinstance(steps, list | tuple)
        or not steps
        or not all(isinstance(s, Mapping) and s for s in steps)
    ):
        raise InputError(
            "disturbances must be {disturbance: change}, or a list of those, with at least one step."
        )
    shifts = {}
    for step in steps:
        changes = labelled.vector("disturbances", step, Axis("disturbance", tuple(map(str, step))))
        shift = np.zeros(len(axis))
        shift[axis.positions(step, "disturbances")] = changes
        shifts[", ".join(f"{name} {change:+.6g}" for name, change in zip(step, changes, strict=True))] = shift
    return shifts


def _times(duration: float, points: int, dt: float | None) -> Array:
    if dt is None:
        return np.linspace(0, duration, points)
    if duration > _MOST_SAMPLES * dt:
        raise InputError(f"A duration of {duration:g} is over {_MOST_SAMPLES} samples. Give a shorter one.")
    return dt * np.arange(max(round(duration / dt), 1) + 1, dtype=float)


def _summary(nominal: Nominal, run: list[Array], times: Array, best: Best | None) -> dict[str, Any]:
    inputs, errors, outputs, cost, limits = run
    signals = np.hstack([inputs, errors, outputs])
    drift = np.ptp(signals[-max(len(signals) // 10, 2) :], axis=0)
    settled = (drift <= _SETTLED * np.ptp(signals, axis=0) + 1e-7 * np.abs(signals).max(axis=0) + 1e-12).all()
    exceeded = np.asarray((limits > TOUCHING * nominal.row_size).any(axis=0))
    exceeded[nominal.held] = False
    failed = len(cost) < len(times)
    return {
        "outcome": "failed" if failed else "settled" if settled else "not settled",
        "end": times[len(cost) - 1],
        "loss": np.nan if failed or best is None else cost[-1, 0] - best.cost,
        "largest_error": np.abs(errors).max(),
        "violated": tuple(nominal.program.rows[row] for row in np.flatnonzero(exceeded)),
    }
