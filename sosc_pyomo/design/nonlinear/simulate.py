"""Steps in the disturbances of the nonlinear plant, under PI control."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice, repeat
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo._progress import progress
from sosc_pyomo.design.nonlinear.designs import design_of
from sosc_pyomo.design.nonlinear.disturbances import standard_deviations
from sosc_pyomo.design.nonlinear.dynamics import Dynamics
from sosc_pyomo.design.nonlinear.loop_equations import LoopEquations, OverrideLoop
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.optima import Best, Optima
from sosc_pyomo.errors import InputError, SolverError, listing, require_amount, require_count
from sosc_pyomo.modeling.tangents import TOUCHING
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.labelled import Array, Axis, cv_names
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.plants.sensed import Delay, read_delays
from sosc_pyomo.results.control_structure import ControlStructure, structure_in
from sosc_pyomo.results.feedback_pi import TuningResult
from sosc_pyomo.results.loop_simulation import LoopSimulation
from sosc_pyomo.results.validation import RefinementResult
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run, require_time

_TIME_CONSTANTS = 8
_MOST_SAMPLES = 100_000
# A response has settled when, over its last tenth, it moves by less than this share of its whole range.
_SETTLED = 0.01
# The loss is a small difference, and takes longer. So a settled run goes on, for up to so many durations.
# It is at rest once, in a tenth of one, the cost moves by less than these shares of the loss and of itself.
_MOST_DURATIONS, _STEADY_LOSS, _STEADY_COST = 6, 1e-3, 1e-9


@as_one_run(limited=True)
def simulate_loops(
    plant: NonlinearPlant,
    controller: TuningResult | PIController | ControlStructure | RefinementResult,
    *,
    gains: Mapping[str, tuple[float, float]] | None = None,
    disturbances: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    step_back_at: float | None = None,
    duration: float | None = None,
    points: int = 301,
    sensor_lag: float | None = None,
    delay: Delay = None,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
) -> LoopSimulation:
    """Simulate a pyomo.dae model under PI loops, from the nominal optimum, with no noise.

    The limits that are active at the optimum are held. Other limits are kept only by a control structure's
    selectors, whose controllers have anti-windup. Every violation is reported.

    Parameters
    ----------
    plant
        The nonlinear model, with a time.
    controller
        A result of `tune`, with its overrides if it has any; a `PIController`; or a control structure.
    gains
        For a control structure: (kp, ki) of each input's loop, by the input's name, and of each selector that
        is no clamp, by its limit's. They are magnitudes, since the structure knows each controller's
        direction.
    disturbances
        {disturbance: change}, or a list of those for separate runs. By default each steps by its Wd.
    step_back_at
        The time at which the disturbances return to their nominal values, if they do.
    duration
        By default eight of the closed loop's slowest time constants, after any step back.
    points
        How many times continuous loops are reported at. Sampled ones are reported at each sample.
    sensor_lag, delay
        As for `tune`, and by default those that the loops were tuned with. Each delay is a line of 32 states.
    solver
        It finds the optima.
    time_limit
        Seconds, after which `SolverError` is raised.

    Returns
    -------
    LoopSimulation
        With selectors, `in_charge` says which controller moves each input at each time.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a", sp.NonlinearPlant)
    >>> gains = {"kp": [-0.5, 0.5], "ki": [-0.02, 0.02]}
    >>> loops = sp.PIController(H=[[1, 0], [0, 1]], measurements=["T30", "T12"], **gains)
    >>> sp.simulate_loops(plant, loops, disturbances={"F": 0.1}).table["outcome"].tolist()
    ['settled']
    """
    started = perf_counter()
    require_count("points", points, 2)
    tuning = controller if isinstance(controller, TuningResult) else None
    structure = structure_in(controller)
    if gains is not None and (structure is None or tuning is not None):
        raise InputError("gains go with a control structure. Other controllers have their own.")
    if tuning is not None:
        controller, table = tuning.controller, tuning.overrides
        gains = (
            {} if table is None else dict(zip(table.index, table[["kp", "ki"]].abs().to_numpy(), strict=True))
        )
    elif structure is not None:
        controller = _own_loops(structure, gains)
    if not isinstance(controller, PIController):
        raise InputError(
            "controller must be a control structure, a result of tune or a PIController, not "
            f"{type(controller).__name__}."
        )
    tuned_lag = 0.0 if tuning is None else tuning.sensor_lag
    lag = tuned_lag if sensor_lag is None else require_amount("sensor_lag", sensor_lag)
    back = np.inf if step_back_at is None else require_amount("step_back_at", step_back_at, positive=True)
    shifts = _read_steps(require_kind(plant, NonlinearPlant), disturbances)
    nominal = Nominal(plant, solver)
    dynamics = Dynamics(nominal)
    dynamics.linear()  # It explains a model whose algebraic variables are not determined.
    ordered = controller.for_inputs(tuple(dynamics.inputs))
    setpoints = None
    if tuning is not None and tuning.setpoints is not None:
        order = Axis("input", controller.inputs).positions(ordered.inputs, "controller")
        setpoints = np.asarray(tuning.setpoints, dtype=float)[order]
    names, notes = list(ordered.inputs), []
    delays = ({}, {}) if tuning is None else tuning._sensed.signal_delays
    if delay is not None:
        sensors = [*plant.measurements, *(each.sensor for each in (structure.selectors if structure else ()))]
        on_u, on_y = read_delays(delay, names, sensors := list(dict.fromkeys(sensors)))
        delays = dict(zip(names, on_u, strict=True)), dict(zip(sensors, on_y, strict=True))
    elif tuning is not None and isinstance(tuning.plant, FirstOrderPlant) and tuning._sensed.has_delay:
        notes.append(
            "The delays in the table that the loops were tuned on are taken to be part of this model."
        )
    if structure is None:
        equations = LoopEquations(dynamics, ordered, setpoints, lag, delays=delays)
    else:
        equations = _with_selectors(dynamics, structure, ordered, gains or {}, lag, delays)
        names += [selector.limit for selector in structure.selectors]

    poles = equations.poles()
    poles = poles[np.abs(poles) > 1e-12 * np.abs(poles).max()]
    if (poles > 0).any():
        notes.append("The loops are unstable at the nominal point. Check the signs of the gains.")
    if duration is None:
        duration = (back if back < np.inf else 0.0) + (
            _TIME_CONSTANTS / abs(poles.max()) if len(poles) else 1.0
        )
    times = _times(require_amount("duration", duration, positive=True), points, ordered.dt)

    optima = Optima(nominal).at(nominal.d + (times[-1] < back) * np.array(list(shifts.values())), None)
    runs, rows = {}, {}
    with progress("Simulating") as update:
        for done, ((name, shift), best) in enumerate(zip(shifts.items(), optima, strict=True)):
            samples, steps = [], nominal.d + np.outer(times < back, shift)
            response = equations.respond(chain(steps, repeat(steps[-1])), times[1])
            for sample in islice(response, len(times)):
                require_time()
                samples.append(sample)
                update((done + len(samples) / len(times)) / len(shifts), name)
            if not samples:
                raise SolverError(f"The model's equations have no solution just after the step {name}.")
            runs[name] = [np.array(signal) for signal in zip(*samples, strict=True)]
            rows[name] = _summary(nominal, runs[name], times, best, response)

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
        in_charge=signals(5, list(ordered.inputs)).map(lambda k: names[int(k)])
        if len(names) > len(ordered.inputs)
        else None,
        table=pd.DataFrame.from_dict(rows, orient="index").rename_axis("step"),
    )


def _own_loops(structure: ControlStructure, gains: Any) -> PIController:
    """The loops without their selectors, once the `gains` are known to be complete."""
    needed = [*structure.inputs, *(each.limit for each in structure.selectors if not each.is_clamp)]
    if not isinstance(gains, Mapping) or set(gains) != set(needed):
        raise InputError(
            f"gains must give (kp, ki) for each of these, and no other: {listing(map(repr, needed), 20)}."
        )
    for name, pair in gains.items():
        given = labelled.numbers(f"The gains of {name}", pair)
        if given.shape != (2,) or not (given[0] >= 0 and given[1] > 0):
            raise InputError(f"The gains of {name} must be (kp, ki) with kp >= 0 and ki > 0, not {pair!r}.")
    kp, ki = np.array([gains[name] for name in structure.inputs], dtype=float).T
    return PIController(H=structure.loop_H, kp=kp, ki=ki, inputs=structure.inputs)


def _with_selectors(
    dynamics: Dynamics,
    structure: ControlStructure,
    loops: PIController,
    gains: Mapping[str, Any],
    lag: float,
    delays: Any,
) -> LoopEquations:
    if tuple(dynamics.inputs) != structure.inputs:
        raise InputError(
            f"The structure moves {listing(structure.inputs)}, but the inputs are {listing(dynamics.inputs)}."
        )
    design = design_of(structure, dynamics.nominal)
    pairs = zip(design.overrides, structure.selectors, strict=True)
    overrides = [
        OverrideLoop(override, *gains.get(selector.limit, (0.0, 0.0))) for override, selector in pairs
    ]
    return LoopEquations(
        dynamics, loops, structure.loops["setpoint"].to_numpy(), lag, overrides, design.gains, delays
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


def _summary(
    nominal: Nominal, run: list[Array], times: Array, best: Best | None, rest: Iterator[list[Array]]
) -> dict[str, Any]:
    inputs, errors, outputs, cost, limits, _, largest = run
    signals = np.hstack([inputs, errors, outputs])
    drift = np.ptp(signals[-max(len(signals) // 10, 2) :], axis=0)
    settled = (drift <= _SETTLED * np.ptp(signals, axis=0) + 1e-7 * np.abs(signals).max(axis=0) + 1e-12).all()
    exceeded = np.asarray((limits > TOUCHING * nominal.row_size).any(axis=0))
    exceeded[nominal.held] = False
    failed, last = len(cost) < len(times), cost[-1, 0]
    if settled and not failed and best is not None:
        steady = _steady_cost(nominal, cost[:, 0].tolist(), best.cost, rest)
        settled, last = steady is not None, last if steady is None else steady
    return {
        "outcome": "failed" if failed else "settled" if settled else "not settled",
        "end": times[len(cost) - 1],
        "loss": np.nan if failed or best is None else last - best.cost,
        "largest_error": largest.max(),
        "violated": tuple(nominal.program.rows[row] for row in np.flatnonzero(exceeded)),
    }


def _steady_cost(
    nominal: Nominal, costs: list[float], least: float, rest: Iterator[list[Array]]
) -> float | None:
    """The cost at which a run comes to rest, or None if the `rest` of it shows that it does not."""
    window, rounding = max(len(costs) // 10, 2), _STEADY_COST * (abs(least) + nominal.optimum.cost_size)
    for sample in islice(rest, _MOST_DURATIONS * len(costs)):
        require_time()
        costs.append(float(sample[3][0]))
        if np.ptp(costs[-window:]) <= _STEADY_LOSS * abs(costs[-1] - least) + rounding:
            return costs[-1] if abs(costs[-1] - least) > 100 * rounding else least
    return None
