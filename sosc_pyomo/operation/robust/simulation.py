"""Run any inferential controller against a plant that may differ from its model."""

from __future__ import annotations

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sosc_pyomo.errors import InputError, either, require_count
from sosc_pyomo.operation.robust.interface import InferentialController
from sosc_pyomo.operation.robust.model import sampled_plant
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.results.base import prove
from sosc_pyomo.results.robust_simulation import InferentialSimulation

_DIVERGED = 1e100


def simulate_inferential(
    plant: DynamicPlant | FirstOrderPlant,
    controller: InferentialController,
    *,
    steps: int,
    disturbance: Data | Mapping[str, ArrayLike] = 0.0,
    setpoint: Data | Mapping[str, ArrayLike] = 0.0,
    input_gain: Data = 1.0,
    Wn: Data | None = None,
    noise: Data | None = None,
    analyser_noise: Data = 0.0,
    failed_analysers: Mapping[str, int] | None = None,
    failed_inputs: Mapping[str, int] | None = None,
    seed: int = 0,
) -> InferentialSimulation:
    """Reset the controller, and run it for so many `steps` from the operating point.

    Parameters
    ----------
    plant
        The true process, which may differ from the controller's model.
    controller
        An `LQG`, `IMC` or `InferentialMPC`.
    steps
        The length of the run.
    disturbance, setpoint
        A number, a value for each name, a table with a row for each step, or a mapping from some names to a
        value or a series.
    input_gain
        The plant receives this multiple of the inputs.
    noise, Wn
        The measurements' standard deviations. The two names mean the same.
    analyser_noise
        Those of the analysers.
    failed_analysers, failed_inputs
        {name: the step from which it is out}.
    seed
        The seed of the random numbers.

    Returns
    -------
    InferentialSimulation
        With `outputs`, `estimates`, `inputs`, `offset` and `rms`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.DynamicPlant(A=-0.1, B=0.1, Bd=0.1, C=1, Cz=1)
    >>> estimator = sp.KalmanFilter(plant, dt=1.0, Wn=0.1)
    >>> controller = sp.LQG(estimator, move_weight=1)
    >>> run = sp.simulate_inferential(plant, controller, steps=150, disturbance=1)
    >>> bool(abs(run.offset).max() < 1e-3)
    True
    """
    started, given = perf_counter(), either(Wn=Wn, noise=noise)
    noise = 0.0 if given is None else given
    if not isinstance(controller, InferentialController):
        raise InputError(
            f"Expected an LQG, IMC or InferentialMPC controller, not {type(controller).__name__}."
        )
    model, steps = controller.estimator, require_count("steps", steps, 1)
    p = sampled_plant(plant, model.dt)
    inputs, outputs = Axis("input", model.inputs), Axis("output", model.outputs)
    measurements, analysers = Axis("measurement", model.measurements), Axis("analyser", model.analysers)
    driven = Axis("input", p.inputs).positions(model.inputs, "The controller")
    controlled = Axis("output", p.outputs).positions(model.outputs, "The controller")
    # A sensor is one of the plant's measurements or, where it has none of that name, an output.
    row_of = {name: row for row, name in enumerate(p.outputs + p.measurements)}
    Axis("measurement", tuple(row_of)).positions(model.measurements, "The controller")
    rows = [*(row_of[name] for name in model.measurements), *map(p.outputs.index, model.analysers)]
    delays = np.array([sensor.delay for sensor in model.sampling])
    delays = np.append(delays[: len(model.mix)] @ (model.mix != 0), delays[len(model.mix) :]).astype(int)

    d = _series("disturbance", disturbance, Axis("disturbance", p.disturbances), steps)
    r, gain = _series("setpoint", setpoint, outputs, steps), labelled.vector("input_gain", input_gain, inputs)
    sizes = [labelled.magnitudes("noise", noise, measurements)]
    sizes.append(labelled.magnitudes("analyser_noise", analyser_noise, analysers))
    rng = np.random.default_rng(require_count("seed", seed))
    errors = rng.normal(size=(steps, len(rows))) * np.hstack(sizes)
    silent = _failures("failed_analysers", failed_analysers, analysers)
    stuck = _failures("failed_inputs", failed_inputs, inputs)

    C, D, Dd = np.vstack([p.Cz, p.C]), np.vstack([p.Dz, p.D])[:, driven], np.vstack([p.Dzd, p.Dd])
    x, signals = np.zeros(p.nx), np.zeros((steps + 1, len(C)))
    u, estimates = np.zeros((steps, len(inputs))), np.zeros((steps, len(outputs)))
    notes: tuple[str, ...] = ()
    controller.reset()
    for k in range(steps):
        y, late = np.split(signals[np.maximum(k - delays, 0), rows] + errors[k], [len(measurements)])
        failed = [name for name, step in zip(inputs.names, stuck, strict=True) if step <= k]
        u[k] = controller.step(y, np.where(silent <= k, np.nan, late), setpoint=r[k], failed=failed)
        estimates[k] = model.outputs_now
        x = p.A @ x + p.B[:, driven] @ (gain * u[k]) + p.Bd @ d[k]
        signals[k + 1] = C @ x + D @ (gain * u[k]) + Dd @ d[k]
        if abs(signals[k + 1]).max() > _DIVERGED:
            notes = (f"The loop is unstable, and was stopped after {k + 1} steps.",)
            break

    time = pd.Index(model.dt * np.arange(k + 1), name="time")
    return InferentialSimulation(
        **prove(0.0, None),
        outputs=pd.DataFrame(signals[: k + 1, controlled], time, list(outputs.names)),
        estimates=pd.DataFrame(estimates[: k + 1], time, list(outputs.names)),
        setpoints=pd.DataFrame(r[: k + 1], time, list(outputs.names)),
        inputs=pd.DataFrame(u[: k + 1], time, list(inputs.names)),
        solver=type(controller).__name__,
        seconds=perf_counter() - started,
        notes=notes,
    )


def _series(name: str, value: Any, axis: Axis, steps: int) -> Array:
    if not isinstance(value, Mapping | pd.DataFrame):
        if labelled.numbers(name, value).ndim < 2:
            return np.tile(labelled.vector(name, value, axis), (steps, 1))
        return labelled.matrix(name, value, Axis("step", tuple(map(str, range(steps)))), axis)
    table = np.zeros((steps, len(axis)))
    for key, entry in value.items():
        column = labelled.numbers(f"{name}[{key}]", entry)
        if column.shape not in ((), (steps,)) or not np.isfinite(column).all():
            raise InputError(f"{name}[{key}] must be a finite number, or {steps} of them: one for each step.")
        table[:, axis.positions(str(key), name)[0]] = column
    return table


def _failures(name: str, given: Mapping[str, int] | None, axis: Axis) -> Array:
    first = np.full(len(axis), np.inf)
    if given is not None:
        if not isinstance(given, Mapping):
            raise InputError(f"{name} must map each name to the step at which it fails.")
        first[axis.positions(given, name)] = [
            require_count(f"{name}[{key}]", step) for key, step in given.items()
        ]
    return first
