"""Decentralized PI loops, tuned together with the combination H that they hold."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from itertools import islice
from time import perf_counter
from typing import Any

import numpy as np

from sosc_pyomo.analysis.dynamics.evaluate import evaluate_pi
from sosc_pyomo.analysis.dynamics.interaction import steady_rga
from sosc_pyomo.analysis.dynamics.loops import FORMS, efforts
from sosc_pyomo.analysis.dynamics.stability import is_stable, speeds
from sosc_pyomo.design.feedback.bfgs import Point, descend
from sosc_pyomo.design.feedback.elimination import survivors
from sosc_pyomo.design.feedback.freedom import Freedom, read_freedom
from sosc_pyomo.design.feedback.pi_lmis import LoopIteration
from sosc_pyomo.design.feedback.pi_problem import PIProblem, Settings
from sosc_pyomo.design.feedback.plan import Plan
from sosc_pyomo.design.feedback.search import Search
from sosc_pyomo.design.selection.select import select
from sosc_pyomo.errors import InfeasibleError, InputError, require_amount, require_choice, require_count
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.state_space import sampling_time
from sosc_pyomo.results.base import DEFAULT_GAP
from sosc_pyomo.results.tuning import FrontResult, TuningResult
from sosc_pyomo.solvers.choice import SolverChoice, by_class

# The weights of a front, as multiples of norm^2 / loss at its first design.
_FRONT = (2.0, 0.7, 0.3, 0.15, 0.07, 0.03)
_TOO_COUPLED = 100
_TOO_FAST = 20


def tune(
    plant: DynamicPlant,
    cv: Any = None,
    *,
    norm: str = "h2",
    keep: str = "auto",
    measurements: Iterable[str] | None = None,
    n: int | None = None,
    structure: Any = None,
    loss_weight: float | None = None,
    form: str = "parallel",
    dt: float | None = None,
    sensor_lag: float = 0.0,
    effort: Any = None,
    integral_effort: Any = None,
    max_integral_time: float | None = None,
    method: str = "auto",
    order: int | None = None,
    starts: int = 4,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
) -> TuningResult:
    """One PI loop for each input, and the controlled variables c = H y that the loops hold.

    It minimizes the `norm` from Wd^-1 d to [Wz z; effort kp c; integral_effort ki c].

    `cv` is a result of `select` or `combine`, an H, or a `SteadyStatePlant` whose `measurements` (all by
    default) are to be combined. Without it, H is free. `keep` says what must stay true of H: its "loss"
    (the default: only its rows are mixed), the "null_space" condition H F = 0, or "H" itself.
    `loss_weight` frees H, and adds that multiple of the average loss to the squared norm. `n` chooses
    that many of the measurements: by `select` if the loss is kept, and else for the tuning's own
    objective. `structure` says which measurements each loop may use.

    `dt` samples the loops, and `sensor_lag` is a time constant on every measurement. No integral time
    exceeds `max_integral_time`, by default the slowest time constant of a stable plant. `form`,
    "parallel" or "ideal", is that of the LMIs and of the printed settings.
    See `output_feedback` for the rest.
    """
    plan = Plan(norm, method, order, starts, seed, solver, time_limit, DEFAULT_GAP, threads, executor)
    settings = _settings(plant, norm, form, dt, sensor_lag, effort, integral_effort, max_integral_time)
    weight = 0.0 if loss_weight is None else require_amount("loss_weight", loss_weight)
    freedom = read_freedom(
        plant, cv, measurements, structure, keep, trading=loss_weight is not None, selecting=n is not None
    )
    if n is not None:
        if (n := require_count("n", n, plant.nu)) > len(freedom.measurements):
            raise InputError(
                f"n is {n}, but there are only {len(freedom.measurements)} measurements to choose from."
            )
        if freedom.keep in ("loss", "H"):
            assert freedom.steady is not None
            others = [name for name in freedom.steady.measurements if name not in freedom.measurements]
            best = select(
                freedom.steady,
                n,
                excluded=others,
                solver=by_class(solver) or "auto",
                time_limit=time_limit,
                threads=threads,
            )
            plan.run.solvers[best.solver] = None
            freedom = read_freedom(plant, best, None, None, freedom.keep, trading=False, selecting=False)
        elif n < len(freedom.measurements):
            freedom = _selected(PIProblem(plant, freedom, settings, weight), n, plan)
    try:
        problem = PIProblem(plant, freedom, settings, weight)
    except InfeasibleError as cause:
        if n is None:
            raise
        raise InfeasibleError(
            f"n={n} is too few for the measurements that were ranked best. {cause}"
        ) from None
    return _tuned(problem, plan)


def tuning_front(
    plant: DynamicPlant,
    cv: Any,
    *,
    norm: str = "h2",
    measurements: Iterable[str] | None = None,
    structure: Any = None,
    loss_weights: Iterable[float] | None = None,
    form: str = "parallel",
    dt: float | None = None,
    sensor_lag: float = 0.0,
    effort: Any = None,
    integral_effort: Any = None,
    max_integral_time: float | None = None,
    method: str = "auto",
    order: int | None = None,
    starts: int = 4,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
) -> FrontResult:
    """The Pareto front of steady-state loss and closed-loop norm: `tune` for each of `loss_weights`.

    It starts with the design that keeps the loss of `cv`, unless a `structure` rules that out. The default
    weights run from 2 to 0.03 times the one that balances the two terms there.
    """
    plan = Plan(norm, method, order, starts, seed, solver, time_limit, DEFAULT_GAP, threads, executor)
    settings = _settings(plant, norm, form, dt, sensor_lag, effort, integral_effort, max_integral_time)
    weights = None
    if loss_weights is not None:
        given = labelled.numbers("loss_weights", loss_weights).ravel().tolist()
        weights = sorted({require_amount("loss_weights", weight) for weight in given}, reverse=True)
        if not weights:
            raise InputError("loss_weights is empty. Give at least one, or leave it out.")
    free = read_freedom(plant, cv, measurements, structure, "auto", trading=True, selecting=False)
    anchor = _tuned(PIProblem(plant, replace(free, keep="loss", mask=free.mask | True), settings, 0.0), plan)
    designs = {np.inf: anchor} if free.mask.all() else {}
    with plan.run.until_stopped():
        for weight in weights or [share * anchor.norm**2 / (anchor.loss or 1.0) for share in _FRONT]:
            plan.run.check_time()
            previous = next(reversed(designs.values()), None)
            designs[weight] = _tuned(PIProblem(plant, free, settings, weight), plan, previous)
    if not designs:
        plan.run.check_time()
    front: dict[float, TuningResult] = {}
    for weight, design in sorted(designs.items(), key=lambda item: (item[1].loss, item[1].norm)):
        if all(design.norm < (1 - 1e-6) * better.norm for better in front.values()):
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


def _settings(
    plant: DynamicPlant,
    norm: str,
    form: str,
    dt: float | None,
    sensor_lag: float,
    effort: Any,
    integral_effort: Any,
    max_integral_time: float | None,
) -> Settings:
    require_choice("form", form, FORMS)
    weights = efforts(require_kind(plant, DynamicPlant), effort, integral_effort)
    if max_integral_time is None:
        # Low gain stabilizes a stable plant at any integral time; any other plant may need a long one.
        stable = is_stable(plant.A, plant.dt)
        max_integral_time = (1 if stable else 100) / next(iter(speeds(plant.A, plant.dt)), 1.0)
        max_integral_time = max(max_integral_time, 2 * (sampling_time(dt) or plant.dt or 0.0), sensor_lag)
    longest = require_amount("max_integral_time", max_integral_time, positive=True)
    return Settings(norm, form, sampling_time(dt), require_amount("sensor_lag", sensor_lag), weights, longest)


def _selected(problem: PIProblem, n: int, plan: Plan) -> Freedom:
    freedom = problem.freedom
    search = Search(problem.full, plan.norm, problem, plan.run, problem.patience)
    if plan.method == "auto":
        model = next(plan.search_models(problem.balancing))
        plant = problem.augmented(model)
        if (theta := search.first_stable(problem.guesses(model, plan.run.random), plant)) is not None:
            function = search.objective(plant)
            theta = descend(function, Point(np.inf, theta), 300, tolerance=1e-4).x
            if (kept := survivors(problem, function, theta, n)) is not None:
                return freedom.on(kept)
    ranking = LoopIteration(problem, plan.ranking_model(problem.balancing), plan, search).ranking(n)
    return freedom.on(ranking[:n])


def _tuned(problem: PIProblem, plan: Plan, neighbour: TuningResult | None = None) -> TuningResult:
    """The best loops. The design for a `neighbour` on a front is a better start than an LMI's."""
    search = Search(problem.full, plan.norm, problem, plan.run, problem.patience)
    with plan.run.until_stopped():
        if neighbour is not None and plan.method == "auto":
            search.offer(problem.parameters_of(neighbour.controller))
        for model in plan.lmi_models(problem.balancing) if search.best is None else ():
            LoopIteration(problem, model, plan, search).tune()
            if search.best is not None:
                break
        for model in plan.search_models(problem.balancing):
            guesses = islice(problem.guesses(model, plan.run.random), plan.starts)
            if search.polish([*([search.best.x] if search.best else []), *guesses], problem.augmented(model)):
                break

    controller, settings = problem.controller(search.found()), problem.settings
    result = evaluate_pi(
        problem.plant,
        controller,
        norm=plan.norm,
        form=settings.form,
        effort=settings.effort[0],
        integral_effort=settings.effort[1],
        steady_state=problem.freedom.steady,
    )
    notes = [*plan.run.notes]
    if (controller.integral_time > 0.99 * settings.max_integral_time).any():
        notes.append(
            f"An integral time is at its limit, max_integral_time = {settings.max_integral_time:.4g}."
        )
    pairing = steady_rga(result.plant, controller.H)
    if pairing is not None and (pairing.diagonal() < 0).any():
        notes.append(
            "A loop is paired on a negative relative gain, so the loops may be stable only together."
        )
    if pairing is not None and (largest := abs(pairing).max()) > _TOO_COUPLED:
        notes.append(
            f"A relative gain is {largest:.3g}, so the controlled variables are nearly dependent, and small "
            'errors in the model or the coefficients move the plant far. keep="H" keeps the given rows.'
        )
    fastest = abs(np.linalg.eigvals(result.plant.A)).max()
    if result.plant.dt is None and abs(result.poles).max() > _TOO_FAST * fastest > 0:
        notes.append(
            f"A loop is over {_TOO_FAST} times faster than anything in the model, which no real sensor or "
            "valve can follow. Give a sampling time dt, a sensor_lag, or more effort."
        )
    unit = problem.units.norm_unit(plan.norm)
    return replace(
        result,
        sensor_lag=settings.sensor_lag,
        certificate=search.certificate and max(search.certificate * unit, result.norm),
        method=plan.method,
        solver=plan.solver_names,
        seconds=perf_counter() - plan.run.started,
        notes=(*notes, *search.cautions(result.poles, result.plant.dt)),
    )
