"""Selection, tuning and validation in one call: what `sosc report` writes up."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any, Literal

from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.evaluate import evaluate
from sosc_pyomo.design.feedback.h_subspace import Freedom, read_freedom
from sosc_pyomo.design.feedback.overrides import overrides_of
from sosc_pyomo.design.feedback.plan import NormOptions
from sosc_pyomo.design.feedback.tune import freedom_of, linear_plant, read_limits, settings_of, tuned
from sosc_pyomo.design.nonlinear.candidates import Candidates
from sosc_pyomo.design.nonlinear.dynamics import Dynamics
from sosc_pyomo.design.nonlinear.limit_sensors import Limits
from sosc_pyomo.design.nonlinear.linearize import point_of
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.validate import Validator
from sosc_pyomo.design.parallel import require_executor
from sosc_pyomo.design.recommendation import Recommendation, by_local_loss, default_sizes
from sosc_pyomo.design.selection.select import select, sweep
from sosc_pyomo.errors import InputError, SoscError, listing, require_amount, require_count
from sosc_pyomo.formulations._registry import FormulationChoice
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.generalized import InfiniteH2Norm
from sosc_pyomo.plants.labelled import Array, as_names
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.rules import Group, as_groups
from sosc_pyomo.plants.sensed import Delay, LoopPlant, SensedPlant, require_loop_plant
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure
from sosc_pyomo.results.base import DEFAULT_GAP
from sosc_pyomo.results.control_structure import ControlStructure
from sosc_pyomo.results.feedback_pi import TuningResult
from sosc_pyomo.results.runs import RunsFit
from sosc_pyomo.results.study import StudyResult
from sosc_pyomo.solvers.choice import SolverChoice, by_class


def study(
    plant: SteadyStatePlant | NonlinearPlant | RunsFit,
    n: int | None = None,
    *,
    dynamic: LoopPlant | None = None,
    nonlinear: NonlinearPlant | None = None,
    title: str = "the plant",
    sizes: Iterable[int] | None = None,
    loss: Literal["average", "worst_case"] = "average",
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    structure: Structure = None,
    best: int = 5,
    formulation: FormulationChoice = "auto",
    limit_errors: float | Mapping[str, float] | None = None,
    dt: float | None = None,
    sensor_lag: float = 0.0,
    delay: Delay = None,
    Ms: float | None = None,
    Mt: float | None = None,
    samples: int = 200,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = 60.0,
    executor: Executor | None = None,
) -> StudyResult:
    """Sweep the `sizes`, recommend one design with its selectors, tune its loops, and validate it.

    Parameters
    ----------
    plant
        A local model, or a `NonlinearPlant`, which brings its optimum, its limits and its dynamics along.
        At a vertex, where the limits take every input, the recommendation is to hold those. A fit to a
        simulator's runs gets the verdict on whether those decide the recommendation.
    n
        The number of measurements. Without it, each one must remove a tenth of the loss, and save 0.2 % of
        the objective where that is known. If that design fails or violates a limit in over 5 % of the
        scenarios, or loses more than the smallest set, a smaller one takes its place.
    dynamic, nonlinear
        The models for tuning and for validation. If either step fails, the result says why and has the rest.
    title
        The plant's name on the page.
    sizes
        The numbers of measurements to compare; by default the first 40.
    loss, budget, required, excluded, groups, structure, best, formulation
        As for `select`.
    limit_errors
        As for `control_structure`. They need a nonlinear model.
    dt, sensor_lag, delay, Ms, Mt
        As for `tune`. With any of them, the loops are tuned for loads. Otherwise, and where the limits are
        out of reach, they are tuned for their norm.
    samples, seed
        The number of scenarios to validate on, and the seed of those and of the searches.
    solver, time_limit, executor
        As for `select`. The time limit is for the sweep, and again for the tuning.

    Returns
    -------
    StudyResult
        With a nonlinear model, `control_structure` has the loops and selectors to build.
        `write_result(result, "report.html")` writes it all as one page.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.study(sp.casestudies.load("evaporator", sp.NonlinearPlant), 2, samples=20).selected
    ('F3', 'F200')
    """
    started = perf_counter()
    samples, sensor_lag = require_count("samples", samples, 1), require_amount("sensor_lag", sensor_lag)
    dt = None if dt is None else require_amount("dt", dt)
    require_executor(executor)
    limits, plant = read_limits(Ms, Mt), plant.plant if isinstance(plant, RunsFit) else plant
    if dynamic is not None:
        require_loop_plant(dynamic)
    if nonlinear is not None:
        require_kind(nonlinear, NonlinearPlant)
    omitted: dict[str, str] = {}
    validator, nonlinear = None, plant if isinstance(plant, NonlinearPlant) else nonlinear
    if isinstance(plant, NonlinearPlant):
        validator = Validator(Nominal(plant, "auto", executor=executor), executor)
        if validator.local is None and limit_errors is not None:
            raise InputError(
                "The active limits take every input, so there is no selector. Leave limit_errors out."
            )
        if validator.local is None:
            return _at_a_vertex(validator, n, str(title), samples, seed, started)
        plant = validator.local
    elif require_kind(plant, SteadyStatePlant) and nonlinear is not None:
        with _optional("validation", omitted):
            validator = Validator(Nominal(nonlinear, "auto", executor=executor), executor)
    if limit_errors is not None and nonlinear is None:
        raise InputError("limit_errors are those of a nonlinear model's limits, and there is no such model.")
    sensed_limits = (
        None if limit_errors is None or validator is None else Limits(validator.nominal, limit_errors)
    )
    point = None if validator is None else point_of(validator.nominal, validator.local, started)
    cost = 0.0 if point is None else abs(point.objective)
    rules: dict[str, Any] = {
        "budget": budget,
        "required": as_names(required, "required"),
        "excluded": as_names(excluded, "excluded"),
        "groups": as_groups(groups),
    }
    allowed = sorted(set(range(plant.ny)) - set(plant.positions(set(rules["excluded"]), "excluded")))
    search: dict[str, Any] = {"loss": loss, "structure": structure, "best": best, "seed": seed, **rules}
    search |= {"formulation": formulation, "solver": solver, "time_limit": time_limit, "executor": executor}

    if sizes is None:
        sizes = default_sizes(plant, rules["required"], rules["excluded"])
    curve = sweep(plant, sizes=[*sizes, *([] if n is None else [n])], **search)
    if n is None:
        choice = by_local_loss(curve, cost)
    else:
        # A size that the sweep left out is asked for again, for its error.
        given = curve.results[n] if n in curve.results else select(plant, n, **search)
        choice = Recommendation(
            curve, given, f"The number of measurements, {n}, was given.", cost, is_given=True
        )

    if validator is not None:
        with _optional("validation", omitted):
            run = partial(validator.run, method="monte_carlo", samples=samples, seed=seed)
            candidates = Candidates(validator, search, run, sensed_limits)
            choice = choice.validated(candidates, run)
            if choice.structure is None and candidates.failure is not None:
                omitted["control structure"] = candidates.failure
    design, tuning = choice.design, None
    built = choice.structure if choice.structure is not None and choice.structure.selectors else None
    with _optional("tuning", omitted):
        if dynamic is None and nonlinear is not None and nonlinear.has_dynamics:
            nominal = Nominal(nonlinear, "auto") if validator is None else validator.nominal
            dynamic = Dynamics(nominal).linear(overrides_of(built))
        if dynamic is not None:
            sensed = SensedPlant.of(linear_plant(dynamic, built), delay, sensor_lag, dt)
            mask = None if structure is None else design.H.to_numpy() != 0
            freedom = read_freedom(dynamic, design, None, mask, "auto", trading=False, selecting=False)
            plan = NormOptions(
                "h2",
                "auto",
                None,
                4,
                seed,
                by_class(solver) or "auto",
                time_limit,
                DEFAULT_GAP,
                None,
                executor,
            )
            is_for_loads = sensed.has_delay or sensed.lag or sensed.dt or Ms is not None or Mt is not None
            tuning = _tuning(
                freedom if built is None else freedom_of(dynamic, built),
                sensed,
                plan,
                limits if is_for_loads else None,
                built,
            )
    verdict = None
    if plant._origin is not None and plant._origin.check is not None:
        # The check selects forty times, and shares one time limit among those.
        again = search | {"best": 1, "executor": None, "time_limit": time_limit and time_limit / 40}
        verdict = plant._origin.check(plant, len(design.selected), seed, again)
    return StudyResult(
        runs_check=verdict,
        status=design.status,
        bound=design.bound,
        gap=design.gap,
        solver=design.solver,
        seconds=perf_counter() - started,
        notes=tuple(dict.fromkeys([*design.notes, *curve.notes, *(point.notes if point else ())])),
        title=str(title),
        recommended=design,
        reason=choice.reason,
        sweep=curve,
        sources=evaluate(plant, design.H),
        floor=least_loss(plant, allowed, loss),
        constraints=_in_words(rules, structured=structure is not None),
        tuning=tuning,
        validation=choice.validation,
        control_structure=choice.structure,
        omitted=omitted,
        point=point,
        _repeats=None if nonlinear is None else nonlinear._streams,
    )


def _tuning(
    freedom: Freedom,
    sensed: SensedPlant,
    plan: NormOptions,
    limits: Array | None,
    built: ControlStructure | None,
) -> TuningResult:
    """For loads within the `limits`, and without them, or if they are out of reach, for the norm."""
    settings, failure = settings_of(sensed), None
    if limits is not None:
        try:
            return tuned(freedom, settings, plan, limits, built)
        except SoscError as cause:
            failure = cause
    try:
        try:
            result = tuned(freedom, settings, plan, None, built)
        except InfiniteH2Norm:
            result = tuned(freedom, replace(settings, norm="hinf"), plan.for_norm("hinf"), None, built)
    except SoscError as cause:
        raise failure or cause from None
    notes = [] if failure is None else [f"The loops are tuned for their norm, not for loads. {failure}"]
    return replace(result, notes=(*notes, *result.notes))


def _at_a_vertex(
    validator: Validator, n: int | None, title: str, samples: int, seed: int, started: float
) -> StudyResult:
    if n is not None and require_count("n", n):
        raise InputError(
            f"The active limits take every input, so there are no {n} measurements to select. Leave n out."
        )
    point, validation = point_of(validator.nominal, None, started), None
    omitted: dict[str, str] = {}
    with _optional("validation", omitted):
        validation = validator.run(None, method="monte_carlo", samples=samples, seed=seed)
    return StudyResult(
        status=point.status,
        bound=None,
        gap=None,
        solver=point.solver,
        seconds=perf_counter() - started,
        notes=point.notes,
        title=title,
        recommended=None,
        reason="Hold these limits. They take every input, so no other variable is left to choose.",
        sweep=None,
        sources=None,
        floor=0.0,
        constraints=(),
        tuning=None,
        validation=validation,
        omitted=omitted,
        point=point,
    )


@contextmanager
def _optional(step: str, omitted: dict[str, str]) -> Iterator[None]:
    """A step whose failure is written down, and does not cost the rest of the study."""
    try:
        yield
    except SoscError as error:
        omitted[step] = str(error)


def _in_words(rules: Mapping[str, Any], *, structured: bool) -> tuple[str, ...]:
    words = [] if rules["budget"] is None else [f"The measurements cost at most {rules['budget']:g}."]
    words += [
        f"{key.capitalize()}: {listing(rules[key], 40)}." for key in ("required", "excluded") if rules[key]
    ]
    for group in rules["groups"]:
        limits = {"at least": group.at_least, "at most": group.at_most}
        counts = " and ".join(f"{side} {count}" for side, count in limits.items() if count is not None)
        words.append(f"{counts.capitalize()} of {listing(group.members, 40)}.")
    return (*words, *(["Each controlled variable may use only its own measurements."] if structured else []))
