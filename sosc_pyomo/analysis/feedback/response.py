"""Closed-loop responses to steps in the disturbances."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from sosc_pyomo._tolerances import AT_ORIGIN, WHOLE_STEPS
from sosc_pyomo.analysis.feedback.delayed_loop import DisturbedLoops
from sosc_pyomo.analysis.feedback.loops import signals
from sosc_pyomo.analysis.feedback.margins import Controllers
from sosc_pyomo.analysis.feedback.stability import abscissa, growth
from sosc_pyomo.analysis.matrices import weight_matrix
from sosc_pyomo.errors import InputError, require_amount
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.generalized import shifted
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.state_space import StateSpace
from sosc_pyomo.results.feedback import FeedbackResult, LoopResult
from sosc_pyomo.results.feedback_analysis import ResponseResult
from sosc_pyomo.results.feedback_pi import TuningResult

_POINTS = 1000


def step_response(
    design: LoopResult,
    *,
    disturbances: Iterable[str] | None = None,
    duration: float | None = None,
) -> ResponseResult:
    """The response of the linear closed loop to a step in each disturbance, with exact dead times.

    Parameters
    ----------
    design
        A result of `tune`, `evaluate_pi` or `output_feedback`.
    disturbances
        Their names; by default all. A step has the size Wd, or 1 for a plant that has none.
    duration
        By default the response is followed until it has settled.

    Returns
    -------
    ResponseResult
        A table over time for each disturbance. The inputs are what the controller asks for.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> design = sp.tune(sp.FirstOrderPlant(gain=1, time_constant=10, delay=1))
    >>> float(sp.step_response(design).responses["load on u1"].loc[:0.9].abs().max().max())
    0.0
    """
    started = perf_counter()
    if isinstance(design, TuningResult):
        groups = {"outputs": design._sensed.outputs, "controlled": tuple(design.H.index)}
        names, dt = design._sensed.disturbances, design.controller.dt
    elif isinstance(design, FeedbackResult):
        groups, names, dt = {"outputs": design.plant.outputs}, design.plant.disturbances, design.plant.dt
    else:
        raise InputError(f"Expected a result of tune or output_feedback, not {type(design).__name__}.")
    groups["inputs"] = design.plant.inputs
    if isinstance(disturbances, Mapping):
        raise InputError(
            "disturbances takes names alone. The response is linear, so scale it for another step."
        )
    chosen = Axis("disturbance", names).positions(
        names if disturbances is None else disturbances, "disturbances"
    )
    if not chosen:
        raise InputError("disturbances is empty. Name at least one, or leave it out.")
    if duration is not None:
        duration = require_amount("duration", duration, positive=True)
    if isinstance(design, TuningResult) and not design._sensed.is_rational:
        time, values = _with_delays(design, chosen, duration)
    else:
        A, B, C, D, _ = _closed_loop(design)
        time, values = _in_state_space(StateSpace(A, B[:, chosen], C, D[:, chosen], dt), duration)
    columns = pd.MultiIndex.from_tuples([(group, name) for group in groups for name in groups[group]])
    tables = values.transpose(2, 0, 1)
    responses = {
        names[k]: pd.DataFrame(table, pd.Index(time, name="time"), columns)
        for k, table in zip(chosen, tables, strict=True)
    }
    return ResponseResult(responses=responses, dt=dt, seconds=perf_counter() - started)


def _closed_loop(design: TuningResult | FeedbackResult) -> StateSpace:
    """From the steps to all the signals that are shown."""
    if isinstance(design, TuningResult):
        plant = require_kind(design.plant, DynamicPlant)
        A, B, C, D, dt = signals(plant, design.controller)
        return StateSpace(A, B @ weight_matrix(plant.Wd), C, D @ weight_matrix(plant.Wd), dt)
    (A, B, C, D, dt), K = design.closed_loop, shifted(design.K, design.plant.D22)
    return StateSpace(A, B, np.vstack([C, K @ design.plant.C]), np.vstack([D, K @ design.plant.D21]), dt)


def _times(duration: float, dt: float | None) -> Array:
    step = duration / _POINTS if dt is None else dt * np.ceil(duration / dt / _POINTS)
    return np.asarray(step * np.arange(int(np.ceil(duration / step - WHOLE_STEPS)) + 1))


def _in_state_space(system: StateSpace, duration: float | None) -> tuple[Array, Array]:
    time = _times(duration or _settling_time(system), system.dt)
    final, distance, transition = *_final(system), _transition(system, time[1])
    values = []
    for _ in time:
        values.append(final + system.C @ distance)
        distance = transition @ distance
    return time, np.array(values)


def _with_delays(design: TuningResult, chosen: list[int], duration: float | None) -> tuple[Array, Array]:
    loops, dt = DisturbedLoops(design._sensed, Controllers.of(design.controller)), design.controller.dt
    if duration is None:
        # The approximate poles tell how long the response can last, and the response itself how long it does.
        rates = -growth(design.poles, dt)
        duration = 10 / rates[rates > AT_ORIGIN * rates.max()].min() + 2 * design._sensed.whole.delays.max()
        for _ in range(3):
            values = loops.steps(duration / 200, 200)[:, :, chosen]
            distance = abs(values - values[-1]).max(axis=2)
            moving = np.flatnonzero((distance > 0.02 * distance.max(axis=0)).any(axis=1))
            duration *= min(1.5 * (moving.max(initial=199) + 1) / 200, 1.0)
        duration = max(duration, 10 * (dt or 0.0))
    time = _times(duration, dt)
    return time, loops.steps(time[1], len(time) - 1)[:, :, chosen]


def _final(system: StateSpace) -> tuple[Any, Any]:
    """The final outputs, and how far the state starts from its final value."""
    A, B, C, D, dt = system
    distance = np.linalg.solve(A - (dt is not None) * np.eye(len(A)), B)
    return D - C @ distance, distance


def _transition(system: StateSpace, time: float) -> Any:
    if system.dt is None:
        return scipy.linalg.expm(system.A * time)
    return np.linalg.matrix_power(system.A, round(time / system.dt))


def _settling_time(system: StateSpace) -> float:
    """The time, to a factor of two, after which every signal stays within 2 % of its largest distance."""
    longest = -10 / abscissa(system.A, system.dt)
    time = system.dt or longest / 2**30
    transition, distance = _transition(system, time), _final(system)[1]
    times, errors = [time], [abs(system.C @ distance).max(axis=1)]
    while times[-1] < longest:
        ahead = transition @ distance
        # Two instants in each doubling, so that an oscillation is not missed at a crossing.
        errors.append(np.maximum(abs(system.C @ ahead), abs(system.C @ transition @ ahead)).max(axis=1))
        transition = transition @ transition
        times.append(2 * times[-1])
    unsettled = np.flatnonzero((np.array(errors) > 0.02 * np.max(errors, axis=0)).any(axis=1))
    return float(max(times[unsettled[-1]] if len(unsettled) else longest, 10 * (system.dt or 0.0)))
