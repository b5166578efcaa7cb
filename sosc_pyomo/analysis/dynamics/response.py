"""Closed-loop responses to steps in the disturbances."""

from collections.abc import Iterable, Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from sosc_pyomo.analysis.dynamics.loops import signals
from sosc_pyomo.analysis.dynamics.stability import abscissa
from sosc_pyomo.analysis.matrices import weight_matrix
from sosc_pyomo.errors import InputError, require_amount
from sosc_pyomo.plants.labelled import Axis
from sosc_pyomo.plants.state_space import StateSpace
from sosc_pyomo.results.dynamics import ResponseResult
from sosc_pyomo.results.feedback import FeedbackResult
from sosc_pyomo.results.tuning import TuningResult

_POINTS = 1000


def step_response(
    design: Any, *, disturbances: Iterable[str] | None = None, duration: float | None = None
) -> ResponseResult:
    """The linear closed loop of a `tune` or `output_feedback` result, after a step in each disturbance.

    A step has the size Wd, or 1 for a generalized plant. By default it is followed until it has settled.
    """
    started = perf_counter()
    if isinstance(design, TuningResult):
        groups = {"outputs": design.plant.outputs, "controlled": tuple(design.H.index)}
        A, B, C, D, dt = signals(design.plant, design.controller)
        B, D = B @ weight_matrix(design.plant.Wd), D @ weight_matrix(design.plant.Wd)
    elif isinstance(design, FeedbackResult):
        groups = {"outputs": design.plant.outputs}
        A, B, C, D, dt = design.closed_loop
        C, D = np.vstack([C, design.K @ design.plant.C]), np.vstack([D, design.K @ design.plant.D21])
    else:
        raise InputError(f"Expected a result of tune or output_feedback, not {type(design).__name__}.")
    groups["inputs"], names = design.plant.inputs, design.plant.disturbances
    if isinstance(disturbances, Mapping):
        raise InputError(
            "disturbances takes names alone. The response is linear, so scale it for another step."
        )
    chosen = Axis("disturbance", names).positions(
        names if disturbances is None else disturbances, "disturbances"
    )
    if not chosen:
        raise InputError("disturbances is empty. Name at least one, or leave it out.")
    system = StateSpace(A, B[:, chosen], C, D[:, chosen], dt)
    duration = (
        _settling_time(system) if duration is None else require_amount("duration", duration, positive=True)
    )

    step = duration / _POINTS if dt is None else dt * np.ceil(duration / dt / _POINTS)
    time = pd.Index(step * np.arange(int(np.ceil(duration / step - 1e-9)) + 1), name="time")
    final, distance, transition = *_final(system), _transition(system, step)
    values = []
    for _ in time:
        values.append(final + C @ distance)
        distance = transition @ distance
    columns = pd.MultiIndex.from_tuples([(group, name) for group in groups for name in groups[group]])
    tables = np.array(values).transpose(2, 0, 1)
    responses = {
        names[k]: pd.DataFrame(table, time, columns) for k, table in zip(chosen, tables, strict=True)
    }
    return ResponseResult(responses=responses, dt=dt, seconds=perf_counter() - started)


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
