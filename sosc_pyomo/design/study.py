"""Selection, tuning and validation in one call: what `sosc report` writes up."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from time import perf_counter
from typing import Any

from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.evaluate import evaluate
from sosc_pyomo.design.feedback.tune import tune
from sosc_pyomo.design.nonlinear.candidates import Candidates
from sosc_pyomo.design.nonlinear.dynamics import Dynamics
from sosc_pyomo.design.nonlinear.linearize import point_of
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.validate import Validator
from sosc_pyomo.design.parallel import require_executor
from sosc_pyomo.design.recommendation import Recommendation, by_local_loss, default_sizes
from sosc_pyomo.design.selection.select import select, sweep
from sosc_pyomo.errors import InputError, SoscError, listing, require_amount, require_count
from sosc_pyomo.formulations._registry import FormulationChoice
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.generalized import InfiniteH2Norm
from sosc_pyomo.plants.labelled import as_names
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.rules import Group, as_groups
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure
from sosc_pyomo.results.study import StudyResult
from sosc_pyomo.solvers.choice import SolverChoice, by_class


def study(
    plant: SteadyStatePlant | NonlinearPlant,
    n: int | None = None,
    *,
    dynamic: DynamicPlant | None = None,
    nonlinear: NonlinearPlant | None = None,
    title: str = "the plant",
    sizes: Iterable[int] | None = None,
    loss: str = "average",
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    structure: Structure = None,
    best: int = 5,
    formulation: FormulationChoice = "auto",
    dt: float | None = None,
    sensor_lag: float = 0.0,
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
        At a vertex, where the limits take every input, the recommendation is to hold those.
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
    dt, sensor_lag
        As for `tune`.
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
    for model, kind in ((dynamic, DynamicPlant), (nonlinear, NonlinearPlant)):
        if model is not None:
            require_kind(model, kind)
    omitted: dict[str, str] = {}
    validator, nonlinear = None, plant if isinstance(plant, NonlinearPlant) else nonlinear
    if isinstance(plant, NonlinearPlant):
        validator = Validator(Nominal(plant, "auto", executor=executor), executor)
        if validator.local is None:
            return _at_a_vertex(validator, n, str(title), samples, seed, started)
        plant = validator.local
    elif require_kind(plant, SteadyStatePlant) and nonlinear is not None:
        with _optional("validation", omitted):
            validator = Validator(Nominal(nonlinear, "auto", executor=executor), executor)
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
            candidates = Candidates(validator, search, run)
            choice = choice.validated(candidates, run)
            if choice.structure is None and candidates.failure is not None:
                omitted["control structure"] = candidates.failure
    design, tuning = choice.design, None
    # Selectors rely on each loop's own combination, so the tuning may not mix those.
    fixed = choice.structure if choice.structure is not None and choice.structure.selectors else None
    with _optional("tuning", omitted):
        if dynamic is None and nonlinear is not None and nonlinear.has_dynamics:
            dynamic = Dynamics(
                Nominal(nonlinear, "auto") if validator is None else validator.nominal
            ).linear()
        if dynamic is not None:
            attempt = partial(
                tune,
                dynamic,
                design if fixed is None else fixed.loop_H.set_axis(design.H.index),
                keep="auto" if fixed is None else "H",
                structure=None if structure is None else design.H.to_numpy() != 0,
                dt=dt,
                sensor_lag=sensor_lag,
                seed=seed,
                solver=by_class(solver) or "auto",
                time_limit=time_limit,
                executor=executor,
            )
            try:
                tuning = attempt()
            except InfiniteH2Norm:
                tuning = attempt(norm="hinf")
    return StudyResult(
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
    return (*words, *["Each controlled variable may use only its own measurements."] * structured)
