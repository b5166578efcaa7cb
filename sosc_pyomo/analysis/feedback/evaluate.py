"""The stability, margins, norm and loss of given PI loops. Every tuning is checked here."""

from __future__ import annotations

from time import perf_counter
from typing import Literal

import numpy as np
import pandas as pd

from sosc_pyomo._clock import to_the_end
from sosc_pyomo.analysis.feedback.delayed_loop import DisturbedLoops
from sosc_pyomo.analysis.feedback.loops import FORMS, efforts, performance
from sosc_pyomo.analysis.feedback.margins import Controllers, PILoops
from sosc_pyomo.analysis.feedback.norms import NORMS, norm_of
from sosc_pyomo.analysis.feedback.simc import simc
from sosc_pyomo.analysis.feedback.stability import growth, ordered_poles
from sosc_pyomo.analysis.feedback.transfer import Transfer
from sosc_pyomo.analysis.loss import loss
from sosc_pyomo.errors import InfeasibleError, InputError, require_choice
from sosc_pyomo.plants.labelled import Array, Data, cv_names
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.plants.sensed import Delay, LoopPlant, SensedPlant
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.controlled_variables import digits_needed
from sosc_pyomo.results.feedback_pi import MARGINS, TuningResult

_PADE_ORDER = 6
# Above these, the peak of S and the peak at the sensors earn a warning.
_POOR_MS, _FRAGILE = 2.0, 5.0
_SIGNS = "Check their signs: u = kp e + ki integral(e), with e = setpoint - c."


def evaluate_pi(
    plant: LoopPlant,
    controller: PIController,
    *,
    norm: Literal["h2", "hinf"] = "h2",
    form: Literal["parallel", "ideal"] = "parallel",
    sensor_lag: float = 0.0,
    delay: Delay = None,
    effort: Data | None = None,
    integral_effort: Data | None = None,
    steady_state: SteadyStatePlant | None = None,
) -> TuningResult:
    """Score existing PI loops by the measures that `tune` uses, with exact dead times.

    Parameters
    ----------
    plant
        A `DynamicPlant` or a `FirstOrderPlant`.
    controller
        The loops. If they are unstable on the plant, `InfeasibleError` is raised.
    norm, form, sensor_lag, delay, effort, integral_effort
        As for `tune`.
    steady_state
        The economics, if the loss and the setpoints are wanted too.

    Returns
    -------
    TuningResult
        With Ms, Mt, each loop's margins, the IAE after load steps, and the norm.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.FirstOrderPlant(gain=1, time_constant=1, delay=1)
    >>> round(sp.evaluate_pi(plant, sp.PIController(H=[[1]], kp=0.5, ki=0.5)).Ms, 2)
    1.59
    """
    require_choice("form", form, FORMS)
    require_choice("norm", norm, NORMS)
    if not isinstance(controller, PIController):
        raise InputError(
            f"Expected a PIController, such as a tuning's .controller, not {type(controller).__name__}."
        )
    sensed = SensedPlant.of(plant, delay, sensor_lag, controller.dt)
    if controller.dt is None and sensed.dt is not None:
        raise InputError(f"The plant is sampled, so the controller needs dt={sensed.dt:g} too.")
    weights = efforts(sensed, effort, integral_effort)
    return scored(sensed, controller.for_inputs(plant.inputs), norm, form, weights, steady_state)


@to_the_end()
def scored(
    sensed: SensedPlant,
    controller: PIController,
    norm: str | None,
    form: str,
    effort: Array,
    steady_state: SteadyStatePlant | None,
    limits: Array | None = None,
) -> TuningResult:
    """The result for these loops. With no `norm`, it has the H2 norm where that is finite.

    The equations get as many digits as keep the loops within the `limits` on Ms and Mt.
    """
    started = perf_counter()
    sensed = sensed.measuring(controller.measurements)
    if not controller.ki.all():
        raise InputError(
            "Every loop needs integral action to hold its controlled variable, but a ki is zero."
        )
    model = sensed.rational(_PADE_ORDER)
    closed = performance(model, controller, effort)
    poles, loops = (
        ordered_poles(closed.A, closed.dt),
        PILoops(Transfer(sensed.loop), Controllers.of(controller)),
    )
    if sensed.is_rational and growth(poles[0], closed.dt) >= 0:
        raise InfeasibleError(
            f"The loops are unstable, with a pole at {np.real_if_close(poles[0]):.4g}. {_SIGNS}"
        )
    if not sensed.is_rational and not loops.is_stable:
        cause = " with the plant's delay" if sensed.has_delay else ""
        raise InfeasibleError(f"The loops are unstable{cause}. Their gains may be too high. {_SIGNS}")

    def of_kind(kind: str) -> float:
        if sensed.is_rational:
            return norm_of(closed, kind)
        return DisturbedLoops(sensed, loops.controllers).norm(loops, effort, kind)

    if (value := of_kind(kind := norm or "h2")) == np.inf and norm is None:
        value = of_kind(kind := "hinf")
    names = pd.Index(cv_names(model.nu), name="holds")
    average, setpoints, digits = None, None, 4
    if steady_state is not None:
        average = loss(steady_state, pd.DataFrame(controller.H, list(names), list(controller.measurements)))
        digits = digits_needed(steady_state, controller.measurements, controller.H, average)
        if steady_state.nominal is not None:
            nominal = steady_state.nominal[steady_state.positions(controller.measurements)]
            setpoints = pd.Series(controller.H @ nominal, list(names))
    rules = np.array([simc(sensed.unsampled_loop, row, k, sensed.dt) for k, row in enumerate(controller.H)])
    response, (Ms, Mt), sensor_peak = (
        loops.load_response(2048, 2**16),
        loops.peaks.tolist(),
        loops.sensor_peak(),
    )
    return TuningResult(
        status="feasible",
        bound=None,
        gap=None,
        plant=model if sensed.is_rational else sensed.shown,
        controller=controller,
        closed_loop=closed,
        form=form,
        effort=effort[0],
        integral_effort=effort[1],
        loss=average,
        setpoints=setpoints,
        sensor_lag=sensed.lag,
        Ms=Ms,
        Mt=Mt,
        sensor_peak=sensor_peak,
        margins=pd.DataFrame(np.hstack([loops.margins(), rules]), names, [*MARGINS, "simc_kp", "simc_ki"]),
        iae=pd.DataFrame(response.iae, names, list(model.inputs)),
        load_cost=float(np.exp(response.log_cost)),
        _digits=_digits_that_hold(loops, digits, 1.01 * loops.peaks if limits is None else limits),
        _sensed=sensed,
        norm=value,
        kind=kind,
        poles=poles,
        certificate=None,
        method="given",
        solver="closed form",
        seconds=perf_counter() - started,
        notes=_warnings(Ms if limits is None else 1.0, sensor_peak, max(Ms, Mt)),
    )


def _digits_that_hold(loops: PILoops, least: int, limits: Array) -> int:
    """How many digits H needs for the loops, as they are printed, to be stable and within these limits."""
    H = loops.controllers.H
    for digits in range(least, 15):
        printed = np.array([float(f"{value:.{digits}g}") for value in H.ravel()]).reshape(H.shape)
        if np.array_equal(printed, H):
            return digits
        typed = PILoops(loops.plant, loops.controllers._replace(H=printed))
        if typed.is_stable == loops.is_stable and (typed.peaks <= limits).all():
            return digits
    return 15


def _warnings(Ms: float, sensor_peak: float, at_inputs: float) -> tuple[str, ...]:
    found = []
    if Ms > _POOR_MS:
        found.append(
            f"Ms is {Ms:.3g}, so an error of {100 / Ms:.2g} % in the inputs' gains or timing can make the "
            "loops "
            'unstable. objective="load" tunes within a limit on it.'
        )
    if sensor_peak > max(_FRAGILE, 1.05 * at_inputs):
        found.append(
            f"Errors of {100 / sensor_peak:.2g} % in the sensors' gains or timing can destabilize the loops "
            f"(the peak at the sensors is {sensor_peak:.3g}), since the rows of H take small differences of "
            "large signals."
        )
    return tuple(found)
