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
from sosc_pyomo.design.nonlinear.dynamics import linearize_dynamics
from sosc_pyomo.design.nonlinear.linearize import linearize
from sosc_pyomo.design.nonlinear.validate import validate
from sosc_pyomo.design.recommendation import Recommendation, by_local_loss
from sosc_pyomo.design.selection.select import select, sweep
from sosc_pyomo.errors import SoscError, listing, require_amount, require_count
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import as_names
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.rules import Group, as_groups
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure
from sosc_pyomo.results.study import StudyResult
from sosc_pyomo.solvers.choice import SolverChoice, by_class

_MOST_SIZES = 40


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
    dt: float | None = None,
    sensor_lag: float = 0.0,
    samples: int = 200,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = 60.0,
    executor: Executor | None = None,
) -> StudyResult:
    """Sweep the `sizes`, recommend one design, tune its loops, and validate it on `samples` scenarios.

    Without `n`, the size is the one with the least loss / 0.9^n, so that each measurement must remove a
    tenth of the loss. If that design fails or violates a limit in over 5 % of the scenarios, a smaller one
    that does not takes its place.

    Tuning needs the `dynamic` model and validation the `nonlinear` one; a `NonlinearPlant` as `plant` gives
    all that it can. If either step fails, the result says why and has the rest. `time_limit` is for the
    sweep, and again for the tuning. The other arguments are those of `select` and `tune`.
    `write_result(result, "report.html")` writes the page.
    """
    started = perf_counter()
    samples, sensor_lag = require_count("samples", samples, 1), require_amount("sensor_lag", sensor_lag)
    dt = None if dt is None else require_amount("dt", dt)
    if isinstance(plant, NonlinearPlant):
        nonlinear = plant
        plant = linearize(nonlinear)
    require_kind(plant, SteadyStatePlant)
    for model, kind in ((dynamic, DynamicPlant), (nonlinear, NonlinearPlant)):
        if model is not None:
            require_kind(model, kind)
    rules: dict[str, Any] = {
        "budget": budget,
        "required": as_names(required, "required"),
        "excluded": as_names(excluded, "excluded"),
        "groups": as_groups(groups),
    }
    allowed = sorted(set(range(plant.ny)) - set(plant.positions(set(rules["excluded"]), "excluded")))
    search: dict[str, Any] = {"loss": loss, "structure": structure, "best": best, "seed": seed, **rules}
    search |= {"solver": solver, "time_limit": time_limit, "executor": executor}

    if sizes is None:
        least = max(plant.nu, len(set(rules["required"])))
        sizes = range(least, max(min(len(allowed), least + _MOST_SIZES - 1), least) + 1)
    curve = sweep(plant, sizes=[*sizes, *([] if n is None else [n])], **search)
    if n is None:
        choice = by_local_loss(curve)
    else:
        # A size that the sweep left out is asked for again, for its error.
        given = curve.results[n] if n in curve.results else select(plant, n, **search)
        choice = Recommendation(curve, given, f"The number of measurements, {n}, was given.", is_given=True)

    omitted: dict[str, str] = {}
    if nonlinear is not None:
        with _optional("validation", omitted):
            choice = choice.validated(
                partial(validate, nonlinear, samples=samples, seed=seed, executor=executor)
            )
    design, tuning = choice.design, None
    with _optional("tuning", omitted):
        if dynamic is None and nonlinear is not None and nonlinear.has_dynamics:
            dynamic = linearize_dynamics(nonlinear)
        if dynamic is not None:
            tuning = tune(
                dynamic,
                design,
                structure=None if structure is None else design.H.to_numpy() != 0,
                dt=dt,
                sensor_lag=sensor_lag,
                seed=seed,
                solver=by_class(solver) or "auto",
                time_limit=time_limit,
                executor=executor,
            )
    return StudyResult(
        status=design.status,
        bound=design.bound,
        gap=design.gap,
        solver=design.solver,
        seconds=perf_counter() - started,
        notes=tuple(dict.fromkeys([*design.notes, *curve.notes])),
        title=str(title),
        recommended=design,
        reason=choice.reason,
        sweep=curve,
        sources=evaluate(plant, design.H),
        floor=least_loss(plant, allowed, loss),
        constraints=_in_words(rules, structured=structure is not None),
        tuning=tuning,
        validation=choice.validation,
        omitted=omitted,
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
