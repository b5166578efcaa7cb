"""The norm, poles and loss of given PI loops. Every tuning is checked here before it is returned."""

from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.dynamics.loops import FORMS, efforts, performance
from sosc_pyomo.analysis.dynamics.norms import system_norm
from sosc_pyomo.analysis.dynamics.stability import growth, ordered_poles
from sosc_pyomo.analysis.loss import loss
from sosc_pyomo.errors import InfeasibleError, InputError, require_amount, require_choice
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import cv_names
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.controlled_variables import digits_needed
from sosc_pyomo.results.tuning import TuningResult


def evaluate_pi(
    plant: DynamicPlant,
    controller: PIController,
    *,
    norm: str = "h2",
    form: str = "parallel",
    sensor_lag: float = 0.0,
    effort: Any = None,
    integral_effort: Any = None,
    steady_state: SteadyStatePlant | None = None,
) -> TuningResult:
    """Score existing loops by the measure that `tune` minimizes, and by their loss on `steady_state`.

    Loops that are unstable on the plant raise `InfeasibleError`.
    """
    started = perf_counter()
    require_choice("form", form, FORMS)
    if not isinstance(controller, PIController):
        raise InputError(
            f"Expected a PIController, such as a tuning's .controller, not {type(controller).__name__}."
        )
    weights = efforts(require_kind(plant, DynamicPlant), effort, integral_effort)
    controller, plant = controller.for_inputs(plant.inputs), plant.measuring(controller.measurements)
    if sensor_lag := require_amount("sensor_lag", sensor_lag):
        plant = plant.lagged(sensor_lag)
    if controller.dt is not None:
        plant = plant.sampled(controller.dt)
    elif plant.dt is not None:
        raise InputError(f"The plant is sampled, so the controller needs dt={plant.dt:g} too.")
    if not controller.ki.all():
        raise InputError(
            "Every loop needs integral action to hold its controlled variable, but a ki is zero."
        )

    loop = performance(plant, controller, weights)
    poles = ordered_poles(loop.A, loop.dt)
    if growth(poles[0], loop.dt) >= 0:
        raise InfeasibleError(
            f"The loops are unstable, with a pole at {np.real_if_close(poles[0]):.4g}. "
            "Check their signs: u = kp e + ki integral(e), with e = setpoint - c."
        )
    H = pd.DataFrame(controller.H, cv_names(plant.nu), list(controller.measurements))
    average, setpoints, digits = None, None, 4
    if steady_state is not None:
        average = loss(steady_state, H)
        digits = digits_needed(steady_state, controller.measurements, controller.H, average)
        if steady_state.nominal is not None:
            setpoints = pd.Series(
                controller.H @ steady_state.nominal[steady_state.positions(controller.measurements)], H.index
            )
    return TuningResult(
        status="feasible",
        bound=None,
        gap=None,
        plant=plant,
        controller=controller,
        closed_loop=loop,
        form=form,
        effort=weights[0],
        integral_effort=weights[1],
        loss=average,
        setpoints=setpoints,
        sensor_lag=sensor_lag,
        _digits=digits,
        norm=system_norm(loop, norm=norm),
        kind=norm,
        poles=poles,
        certificate=None,
        method="given",
        solver="closed form",
        seconds=perf_counter() - started,
    )
