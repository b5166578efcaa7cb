"""Decentralized PI loops, tuned together with the combination H that they hold."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from time import perf_counter
from typing import Any, Literal

import numpy as np

from sosc_pyomo.analysis.feedback.loops import FORMS, efforts
from sosc_pyomo.analysis.feedback.norms import Norm
from sosc_pyomo.design.feedback.by_norm import selected, tuned_by_norm
from sosc_pyomo.design.feedback.h_subspace import Freedom, read_freedom
from sosc_pyomo.design.feedback.loads.by_load import tuned_for_loads
from sosc_pyomo.design.feedback.overrides import override_by_norm, overrides_of, with_overrides, with_sensors
from sosc_pyomo.design.feedback.pi_problem import PIProblem, Settings
from sosc_pyomo.design.feedback.plan import NormOptions
from sosc_pyomo.design.selection.select import select
from sosc_pyomo.errors import (
    InfeasibleError,
    InputError,
    listing,
    require_amount,
    require_choice,
    require_count,
)
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.combination import Combination
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.labelled import Array, Data
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.sensed import Delay, LoopPlant, SensedPlant, require_loop_plant
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure
from sosc_pyomo.results.base import DEFAULT_GAP
from sosc_pyomo.results.control_structure import ControlStructure, structure_in
from sosc_pyomo.results.feedback_pi import FrontResult, TuningResult
from sosc_pyomo.solvers.choice import SolverChoice, by_class

# The weights of a front, as multiples of norm^2 / loss at its first design.
_FRONT = (2.0, 0.7, 0.3, 0.15, 0.07, 0.03)
USUAL_LIMIT = 1.6
# A design joins the front if its norm is lower by this share.
_LOWER_NORM = 1e-6


def tune(
    plant: LoopPlant | NonlinearPlant,
    cv: Combination | SteadyStatePlant | None = None,
    *,
    objective: Literal["auto", "load", "norm"] = "auto",
    delay: Delay = None,
    Ms: float | None = None,
    Mt: float | None = None,
    norm: Literal["h2", "hinf"] = "h2",
    keep: Literal["auto", "loss", "null_space", "H"] = "auto",
    measurements: Iterable[str] | None = None,
    n: int | None = None,
    structure: Structure = None,
    loss_weight: float | None = None,
    form: Literal["parallel", "ideal"] = "parallel",
    dt: float | None = None,
    sensor_lag: float = 0.0,
    effort: Data | None = None,
    integral_effort: Data | None = None,
    max_integral_time: float | None = None,
    method: Literal["auto", "lmi"] = "auto",
    order: int | None = None,
    starts: int = 4,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
) -> TuningResult:
    """Tune one PI loop for each input, together with the controlled variables c = H y that the loops hold.

    Parameters
    ----------
    plant
        A `DynamicPlant` or a `FirstOrderPlant`. A `NonlinearPlant` is linearized at its optimum.
    cv
        What to hold: a result of `select`, `combine` or `control_structure`, an H, a list with a measurement
        for each input, or a `SteadyStatePlant`, which stands for its best H. Without it, H is free. A control
        structure's overrides are tuned too.
    objective
        "load" gives the least integrated absolute error after steps in the inputs, within limits on `Ms` and
        `Mt` that also hold with loops in manual. "norm" gives the least `norm` from d / Wd to
        [Wz z; effort kp c; integral_effort ki c], and takes no delay. "auto" is "load" if there is a delay, a
        limit or a `FirstOrderPlant`, or a control structure with a `sensor_lag` or `dt`.
    delay
        Dead time beside the plant's own: one for all inputs, one for each, or {input or measurement: delay}.
    Ms, Mt
        The limits on the peaks of the sensitivity and of its complement, each 1.6 by default.
    norm, effort, integral_effort
        For "norm": "h2" or "hinf", and the weights of the proportional and the integral action.
    keep
        What must stay true of H: its "loss", so that only its rows are mixed; the "null_space" condition
        H F = 0; or "H" itself. "auto" keeps the loss, or H where there are selectors.
    measurements
        The ones to combine, if `cv` does not say; by default all.
    n
        Choose this many of them: by `select` if the loss is kept, and else for the norm.
    structure
        Which measurements each loop may use.
    loss_weight
        For "norm": free H, and add this multiple of its average loss to the squared norm.
    form
        "parallel" or "ideal": the form of the printed settings, and of the norm's LMIs.
    dt, sensor_lag
        The loops' sampling time, and a time constant on every measurement.
    max_integral_time
        The longest integral time. For "norm" it is by default the slowest time constant that the loop sees.
    method, order, starts, seed, executor
        For "norm", as for `output_feedback`.
    solver, time_limit, threads
        The solver of the LMIs, and its limits. At the time limit, the best settings so far are returned.

    Returns
    -------
    TuningResult
        The settings, with Ms, Mt and each loop's margins. The optimum is local. If the limits are out of
        reach, `InfeasibleError` says what was reached.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> design = sp.tune(sp.FirstOrderPlant(gain=1, time_constant=10, delay=1))
    >>> round(design.controller.kp.item(), 1), round(design.Ms, 2)
    (4.2, 1.6)
    """
    plan = NormOptions(norm, method, order, starts, seed, solver, time_limit, DEFAULT_GAP, threads, executor)
    built = structure_in(cv)
    linear = linear_plant(plant, built)
    settings = settings_of(
        SensedPlant.of(linear, delay, sensor_lag, dt), norm, form, effort, integral_effort, max_integral_time
    )
    weights = {"effort": effort, "integral_effort": integral_effort, "loss_weight": loss_weight}
    for_norm = [name for name, value in weights.items() if value is not None] + (
        ["norm"] if norm != "h2" else []
    )
    limits = _limits(objective, Ms, Mt, for_norm, settings.sensed, built)
    weight = 0.0 if loss_weight is None else require_amount("loss_weight", loss_weight)
    if built is not None and built.selectors:
        if keep not in ("auto", "H") or any(
            each is not None for each in (n, structure, loss_weight, measurements)
        ):
            raise InputError(
                "The selectors rely on each loop's own combination, so H cannot change. Leave out keep, n, "
                "measurements, structure and loss_weight."
            )
        freedom = freedom_of(linear, built)
    else:
        trading, selecting = loss_weight is not None, n is not None
        freedom = read_freedom(
            linear, built or cv, measurements, structure, keep, trading=trading, selecting=selecting
        )
    sensors = len(freedom.measurements) if n is None else require_count("n", n, len(linear.inputs))
    plan.run.allow_for(getattr(linear, "nx", 0), norm, len(linear.inputs), sensors)
    if n is None:
        return tuned(freedom, settings, plan, limits, built, weight)
    freedom = _with_n(freedom, sensors, settings, weight, plan, solver)
    try:
        if freedom.keep not in ("loss", "H") or limits is None:
            PIProblem(freedom, settings, weight)
    except InfeasibleError as cause:
        raise InfeasibleError(
            f"n={n} is too few for the measurements that were ranked best. {cause}"
        ) from None
    return tuned(freedom, settings, plan, limits, None, weight)


def tuned(
    freedom: Freedom,
    settings: Settings,
    plan: NormOptions,
    limits: Array | None,
    built: ControlStructure | None,
    loss_weight: float = 0.0,
) -> TuningResult:
    """For loads if there are `limits`, and else for the norm. A `built` structure's overrides too."""
    gains: Any
    if limits is not None:
        result, gains = tuned_for_loads(freedom, settings, limits, plan, overrides_of(built))
    else:
        result = tuned_by_norm(PIProblem(freedom, settings, loss_weight), plan)
        gains = [override_by_norm(result, each, settings, plan) for each in overrides_of(built)]
    if built is None or freedom.keep not in ("loss", "H"):
        return result
    return replace(with_overrides(result, built, gains, settings.sensed), seconds=plan.run.seconds)


def linear_plant(plant: Any, built: ControlStructure | None) -> LoopPlant:
    """The linear model to tune on, with the sensors that the structure's overrides need."""
    if isinstance(plant, NonlinearPlant):
        from sosc_pyomo.design.nonlinear.dynamics import Dynamics
        from sosc_pyomo.design.nonlinear.nominal import Nominal

        plant = Dynamics(Nominal(plant, "auto")).linear(overrides_of(built))
    return (
        require_loop_plant(plant)
        if built is None or not built.selectors
        else with_sensors(require_loop_plant(plant), built)
    )


def freedom_of(plant: LoopPlant, built: ControlStructure) -> Freedom:
    """With selectors, each input's loop holds its own combination, as it is."""
    H = built.loop_H.loc[list(plant.inputs)]
    return replace(
        read_freedom(plant, H, None, None, "H", trading=False, selecting=False), steady=built.plant
    )


def settings_of(
    sensed: SensedPlant,
    norm: Norm = "h2",
    form: str = "parallel",
    effort: Any = None,
    integral_effort: Any = None,
    max_integral_time: float | None = None,
) -> Settings:
    require_choice("form", form, FORMS)
    if max_integral_time is not None:
        max_integral_time = require_amount("max_integral_time", max_integral_time, positive=True)
    return Settings(sensed, norm, form, efforts(sensed, effort, integral_effort), max_integral_time)


def read_limits(Ms: float | None, Mt: float | None) -> Array:
    limits = {"Ms": USUAL_LIMIT if Ms is None else Ms, "Mt": USUAL_LIMIT if Mt is None else Mt}
    for name, limit in limits.items():
        if require_amount(name, limit) < 1.01:
            raise InputError(
                f"{name} must be above 1, by at least 0.01, not {limit!r}. Usual limits are 1.2 to 2."
            )
    return np.array(list(limits.values()), dtype=float)


def _limits(
    objective: str,
    Ms: float | None,
    Mt: float | None,
    for_norm: list[str],
    sensed: SensedPlant,
    built: ControlStructure | None,
) -> Array | None:
    """The limits on Ms and Mt if the objective is "load", or None if it is "norm"."""
    require_choice("objective", objective, ("auto", "load", "norm"))
    is_limited = Ms is not None or Mt is not None
    suits_loads = isinstance(sensed.plant, FirstOrderPlant) or (
        built is not None and bool(sensed.lag or sensed.dt)
    )
    if objective == "norm" or (
        objective == "auto" and not (sensed.has_delay or is_limited or (suits_loads and not for_norm))
    ):
        _require_no_delay(sensed, 'objective="norm"')
        if is_limited:
            raise InputError('Ms and Mt are limits of objective="load". The tuning by norm has none.')
        return None
    if for_norm:
        cause = "A delay" if sensed.has_delay else "A limit on Ms or Mt" if is_limited else "That"
        raise InputError(
            f'{cause} means objective="load", which has no use for {listing(for_norm)}. Leave that out, and '
            "set Ms "
            "to make the loops calmer or tighter."
        )
    return read_limits(Ms, Mt)


def _require_no_delay(sensed: SensedPlant, what: str) -> None:
    if sensed.has_delay:
        raise InputError(
            f'{what} cannot allow for a delay, and the plant has one. Use tune with objective="load".'
        )


def _with_n(
    freedom: Freedom, n: int, settings: Settings, weight: float, plan: NormOptions, solver: SolverChoice
) -> Freedom:
    if n > len(freedom.measurements):
        raise InputError(
            f"n is {n}, but there are only {len(freedom.measurements)} measurements to choose from."
        )
    if freedom.keep not in ("loss", "H"):
        return (
            selected(PIProblem(freedom, settings, weight), n, plan)
            if n < len(freedom.measurements)
            else freedom
        )
    assert freedom.steady is not None
    others, left = (
        [name for name in freedom.steady.measurements if name not in freedom.measurements],
        plan.run.remaining,
    )
    best = select(
        freedom.steady,
        n,
        excluded=others,
        solver=by_class(solver) or "auto",
        time_limit=left.time_limit,
        threads=left.threads,
    )
    plan.run.solvers[best.solver] = None
    return read_freedom(settings.sensed.plant, best, None, None, freedom.keep, trading=False, selecting=False)


def tuning_front(
    plant: LoopPlant,
    cv: Combination | SteadyStatePlant,
    *,
    norm: Literal["h2", "hinf"] = "h2",
    measurements: Iterable[str] | None = None,
    structure: Structure = None,
    loss_weights: Iterable[float] | None = None,
    form: Literal["parallel", "ideal"] = "parallel",
    dt: float | None = None,
    sensor_lag: float = 0.0,
    effort: Data | None = None,
    integral_effort: Data | None = None,
    max_integral_time: float | None = None,
    method: Literal["auto", "lmi"] = "auto",
    order: int | None = None,
    starts: int = 4,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
) -> FrontResult:
    """The Pareto front of steady-state loss and closed-loop norm: `tune` for each of several weights.

    Parameters
    ----------
    plant, cv
        As for `tune`. The plant may have no delay, and `cv` must bring the economics along.
    loss_weights
        By default they run from 2 to 0.03 times the one that balances the two terms at the first design.
    norm, measurements, structure, form, dt, sensor_lag, effort, integral_effort, max_integral_time
        As for `tune`.
    method, order, starts, seed, solver, time_limit, threads, executor
        As for `output_feedback`.

    Returns
    -------
    FrontResult
        It starts with the design that keeps the loss of `cv`, unless a `structure` rules that out.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.DynamicPlant(A=[[-1, 0], [1, -0.2]], B=[[1], [0]], Bd=[[0], [1]], C=[[1, 0], [0, 1]])
    >>> steady = sp.SteadyStatePlant(Gy=[[1], [5]], Gyd=[[0], [5]], Juu=[[2]], Jud=[[1]], Wd=1, Wn=0.1)
    >>> sp.tuning_front(plant, steady, loss_weights=[1.0], starts=1).loss_weights
    (inf, 1.0)
    """
    plan = NormOptions(norm, method, order, starts, seed, solver, time_limit, DEFAULT_GAP, threads, executor)
    _require_no_delay(sensed := SensedPlant.of(plant, None, sensor_lag, dt), "A front of norms")
    settings = settings_of(sensed, norm, form, effort, integral_effort, max_integral_time)
    weights = None
    if loss_weights is not None:
        given = labelled.numbers("loss_weights", loss_weights).ravel().tolist()
        weights = sorted({require_amount("loss_weights", weight) for weight in given}, reverse=True)
        if not weights:
            raise InputError("loss_weights is empty. Give at least one, or leave it out.")
    free = read_freedom(plant, cv, measurements, structure, "auto", trading=True, selecting=False)
    plan.run.allow_for(getattr(plant, "nx", 0), norm, len(plant.inputs), len(free.measurements))
    anchor = tuned_by_norm(PIProblem(replace(free, keep="loss", mask=free.mask | True), settings, 0.0), plan)
    designs = {np.inf: anchor} if free.mask.all() else {}
    with plan.run.until_stopped():
        for weight in weights or [share * anchor.norm**2 / (anchor.loss or 1.0) for share in _FRONT]:
            plan.run.check_time()
            previous = next(reversed(designs.values()), None)
            designs[weight] = tuned_by_norm(PIProblem(free, settings, weight), plan, previous)
    if not designs:
        plan.run.check_time()
    front: dict[float, TuningResult] = {}
    for weight, design in sorted(designs.items(), key=lambda item: (item[1].loss, item[1].norm)):
        if all(design.norm < (1 - _LOWER_NORM) * better.norm for better in front.values()):
            front[weight] = design
    return FrontResult(
        status="feasible",
        bound=None,
        gap=None,
        results=tuple(front.values()),
        loss_weights=tuple(front),
        solver=plan.solver_names,
        seconds=perf_counter() - plan.run.started,
        notes=tuple(plan.run.notes),
    )
