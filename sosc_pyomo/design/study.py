"""Selection, tuning and validation in one call: what `sosc report` writes up."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from time import perf_counter
from typing import Any, TypeVar

import pandas as pd

from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.evaluate import evaluate
from sosc_pyomo.design.feedback.tune import tune
from sosc_pyomo.design.nonlinear.dynamics import linearize_dynamics
from sosc_pyomo.design.nonlinear.linearize import linearize
from sosc_pyomo.design.nonlinear.validate import validate
from sosc_pyomo.design.selection.select import select, sweep
from sosc_pyomo.errors import SoscError, listing, require_amount, require_count
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import as_names
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.rules import Group, as_groups
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure
from sosc_pyomo.results.controlled_variables import SelectionResult, SweepResult
from sosc_pyomo.results.study import StudyResult
from sosc_pyomo.results.tuning import TuningResult
from sosc_pyomo.solvers.choice import SolverChoice, by_class

_Step = TypeVar("_Step")
# The share of the loss that one more measurement must remove, to be worth its upkeep.
_WORTHWHILE = 0.1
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
    tenth of the loss. Tuning needs the `dynamic` model and validation the `nonlinear` one; a
    `NonlinearPlant` as `plant` gives all that it can. If either step fails, the result says why and has
    the rest. `time_limit` is for the sweep, and again for the tuning. The other arguments are those of
    `select` and `tune`. `write_result(result, "report.html")` writes the page.
    """
    started = perf_counter()
    samples, sensor_lag = require_count("samples", samples, 1), require_amount("sensor_lag", sensor_lag)
    dt = None if dt is None else require_amount("dt", dt)
    choice = by_class(solver) or "auto"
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
        design, reason = _worthwhile(curve)
    else:
        design = curve.results[n] if n in curve.results else select(plant, n, **search)
        reason = f"The number of measurements, {n}, was given."

    omitted: dict[str, str] = {}

    def attempt(name: str, step: Callable[[], _Step]) -> _Step | None:
        try:
            return step()
        except SoscError as error:
            omitted[name] = str(error)
            return None

    def tuned() -> TuningResult:
        model = dynamic or linearize_dynamics(require_kind(nonlinear, NonlinearPlant))
        mask = None if structure is None else design.H.to_numpy() != 0
        return tune(
            model, design, structure=mask, dt=dt, sensor_lag=sensor_lag, seed=seed, solver=choice,
            time_limit=time_limit, executor=executor,
        )  # fmt: skip

    tuning = validation = None
    if dynamic is not None or (nonlinear is not None and nonlinear.has_dynamics):
        tuning = attempt("tuning", tuned)
    if nonlinear is not None:
        rivals = _rivals(design, curve)
        validation = attempt(
            "validation", lambda: validate(nonlinear, rivals, samples=samples, seed=seed, executor=executor)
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
        reason=reason,
        sweep=curve,
        sources=evaluate(plant, design.H),
        floor=least_loss(plant, allowed, loss),
        constraints=_in_words(rules, structured=structure is not None),
        tuning=tuning,
        validation=validation,
        omitted=omitted,
    )


def _worthwhile(curve: SweepResult) -> tuple[SelectionResult, str]:
    losses = curve.table["loss"]
    # Losses that are zero but for rounding must tie, so that the fewest measurements win.
    scores = losses.clip(lower=1e-12 * losses.max()) / (1 - _WORTHWHILE) ** losses.index.to_numpy()
    n = int(scores.index[int(scores.argmin())])
    share = f"{100 * _WORTHWHILE:g} %"
    if len(losses) == 1:
        reason = f"Only n = {n} was tried."
    elif n == losses.index[0]:
        reason = f"No larger set removes {share} of the loss for each measurement that it adds."
    else:
        beyond = "; larger sets gain less" if n < losses.index[-1] else ", the most that was tried"
        reason = (
            f"Each added measurement removes {share} of the loss or more, on average, up to n = {n}{beyond}."
        )
    return curve.results[n], reason


def _rivals(design: SelectionResult, curve: SweepResult) -> Mapping[str, pd.DataFrame]:
    """The design, then the fewest measurements, and the next size up. Only H is passed on."""
    n = len(design.selected)
    others = {min(curve.results), min((size for size in curve.results if size > n), default=n)} - {n}
    return {f"recommended set of {n}": design.H} | {
        f"best set of {size}": curve.results[size].H for size in sorted(others)
    }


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
