"""The one-call selection functions."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Literal

from sosc_pyomo._clock import NoAnswerInTime, giving_up_after
from sosc_pyomo.analysis.combination import require_size
from sosc_pyomo.analysis.loss import DESIGN_LOSSES
from sosc_pyomo.analysis.structure import structure_mask
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.design.parallel import require_executor
from sosc_pyomo.design.selection.exact import FORMULATIONS, ExactSelector
from sosc_pyomo.design.selection.own import OwnSelector
from sosc_pyomo.design.selection.reweighted_l1 import ReweightedL1Selector
from sosc_pyomo.design.selection.selector import Answer, Request, SelectionMethod, refuse
from sosc_pyomo.design.selection.singular_value import SingularValueSelector
from sosc_pyomo.design.selection.sizes import each_size
from sosc_pyomo.design.structured.by_model import APPROXIMATIONS
from sosc_pyomo.design.structured.selectors import (
    AdmmSelector,
    ApproximationSelector,
    GlobalSelector,
    MultistartSelector,
)
from sosc_pyomo.errors import InputError, SolverError, listing, require_choice, require_count
from sosc_pyomo.formulations._registry import FormulationChoice, resolved
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import as_names
from sosc_pyomo.plants.rules import Group, as_groups
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure
from sosc_pyomo.results.base import DEFAULT_GAP
from sosc_pyomo.results.controlled_variables import SelectionResult, SweepResult
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run, time_left_in_call

_STRUCTURED_SELECTORS: dict[str, Callable[[Request], SelectionMethod]] = {
    "auto": MultistartSelector,
    "admm": AdmmSelector,
    **{method: partial(ApproximationSelector, method) for method in APPROXIMATIONS},
    "global": GlobalSelector,
}
_SELECTORS: dict[str, Callable[[Request], SelectionMethod]] = {
    "auto": ExactSelector,
    "l1": ReweightedL1Selector,
    "min_singular_value": SingularValueSelector,
}


@as_one_run(limited=False)
def select(
    plant: SteadyStatePlant,
    n: int | None = None,
    *,
    loss: Literal["average", "worst_case"] = "average",
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    structure: Structure = None,
    best: int = 1,
    method: Literal[
        "auto", "l1", "min_singular_value", "admm", "approximation_1", "approximation_2", "global"
    ] = "auto",
    formulation: FormulationChoice = "auto",
    M: float | None = None,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    threads: int | None = None,
    executor: Executor | None = None,
) -> SelectionResult:
    """Choose exactly `n` measurements, and their combination H, for the least `loss`.

    Parameters
    ----------
    plant
        The local model, from `linearize`, `read_plant` or matrices.
    n
        The number of measurements, at least that of the inputs. Give `n`, a `budget` or both.
    loss
        Which loss is minimized: "average" or "worst_case".
    budget
        The most that the chosen measurements may cost, by the plant's `cost`.
    required
        Names that must be chosen.
    excluded
        Names that may not be chosen.
    groups
        Each `Group` asks for at least or at most so many of its members.
    structure
        Which measurements each controlled variable may use: a list of names for each, or a boolean mask.
    best
        How many subsets are listed in the `ranking`.
    method
        Without a structure, "auto" proves its answer, and "l1" and "min_singular_value" are heuristics. With
        one, "auto" searches and proves where that is cheap; the others are "admm", "approximation_1",
        "approximation_2" and "global".
    formulation
        "information", "perspective", "lmi" or "big_m"; by default whichever suits the solver. It may also be
        a class or function of your own, or the name that `register_formulation` gave it.
    M
        The constant of the "big_m" formulation, in the plant's units. By default it is one that provably
        keeps the optimum.
    seed
        The seed of the random numbers.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.
    gap
        The relative distance from the bound within which an answer is "optimal".
    threads
        The most threads that a solver may use.
    executor
        A `concurrent.futures.Executor` for the work that can run side by side. It does not change the answer.

    Returns
    -------
    SelectionResult
        With `selected` (names), `H` (a DataFrame), `loss` (in the cost's unit), `ranking` and `status`. After
        Ctrl-C it is the best subset so far.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a")
    >>> result = sp.select(plant, n=3)
    >>> result.selected, round(result.loss, 4), result.status
    (('T12', 'T30', 'T31'), 0.4395, 'optimal')
    """
    started = perf_counter()
    options = SolveOptions(time_limit, gap, threads, best=best)
    asked = Request(plant, loss, budget, formulation=formulation, M=M, solver=solver, seed=seed)
    request, make = _checked(asked, required, excluded, groups, structure, method, executor)
    selector = make(replace(request, executor=executor))
    if n is None and budget is None:
        raise InputError("Say how many measurements to choose with n, or give a budget.")
    answer = selector.choose(None if n is None else require_size(plant, n), options.since(started))
    return _result(selector.request, answer, options, perf_counter() - started)


@as_one_run(limited=False)
def sweep(
    plant: SteadyStatePlant,
    *,
    sizes: Iterable[int] | None = None,
    loss: Literal["average", "worst_case"] = "average",
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    structure: Structure = None,
    best: int = 1,
    method: Literal[
        "auto", "l1", "min_singular_value", "admm", "approximation_1", "approximation_2", "global"
    ] = "auto",
    formulation: FormulationChoice = "auto",
    M: float | None = None,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    threads: int | None = None,
    executor: Executor | None = None,
) -> SweepResult:
    """`select` for each of `sizes`, by default from the number of inputs up to all measurements.

    Parameters
    ----------
    plant
        The local model, from `linearize`, `read_plant` or matrices.
    sizes
        The numbers of measurements to try.
    loss, budget, required, excluded, groups, structure, best, method, formulation, M, seed
        As for `select`.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds for the whole sweep.
    gap
        The relative distance from the bound within which an answer is "optimal".
    threads
        The most threads that a solver may use.
    executor
        It takes several sizes at a time.

    Returns
    -------
    SweepResult
        With `table`, and the result for each size in `results`. A size that the constraints rule out, for
        which the method has no answer, or that is not reached in time is left out with a note.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a")
    >>> sp.sweep(plant, sizes=[2, 3, 4]).table["loss"].round(3).tolist()
    [0.544, 0.439, 0.341]
    """
    started = perf_counter()
    options = SolveOptions(time_limit, gap, threads, best=best)
    asked = Request(plant, loss, budget, formulation=formulation, M=M, solver=solver, seed=seed)
    request, make = _checked(asked, required, excluded, groups, structure, method, executor)
    selector = make(request)
    if sizes is None:
        sizes = range(plant.nu, max(len(selector.request.candidates), plant.nu) + 1)
    if not isinstance(sizes, Iterable) or not (wanted := sorted({require_size(plant, n) for n in sizes})):
        raise InputError(f"sizes must list at least one size, such as range(2, 11), not {sizes!r}.")

    answers = each_size(selector, make, wanted, options.since(started), executor)
    ruled_out = {n: answer for n, answer in answers.items() if not isinstance(answer, Answer)}
    found = {n: answer for n, answer in answers.items() if isinstance(answer, Answer)}
    if not any(answer.cancelled for answer in found.values()):
        found = selector.improve_together(found, options.since(started))
    results = {n: _result(selector.request, answer, options, answer.seconds) for n, answer in found.items()}
    if not results:
        raise next(
            iter(ruled_out.values()), NoAnswerInTime("The sweep was stopped before any size was done.")
        )
    notes = [f"n = {listing(ruled_out)} left out. {next(iter(ruled_out.values()))}"] if ruled_out else []
    if unreached := [n for n in wanted if n not in results and n not in ruled_out]:
        notes.append(f"Stopped before n = {listing(unreached)}.")
    done = results.values()
    gaps = [result.gap for result in done if result.gap is not None]
    is_proved = not unreached and all(result.status == "optimal" for result in done)
    return SweepResult(
        status="optimal" if is_proved else "feasible",
        bound=None,
        gap=max(gaps) if len(gaps) == len(done) else None,
        solver=", ".join(dict.fromkeys(result.solver for result in done)),
        seconds=perf_counter() - started,
        notes=tuple(notes),
        results=results,
        kind=loss,
    )


def _checked(
    asked: Request,
    required: Iterable[str],
    excluded: Iterable[str],
    groups: Iterable[Group],
    structure: Structure,
    method: str,
    executor: Executor | None,
) -> tuple[Request, Callable[[Request], SelectionMethod]]:
    """The arguments that `select` and `sweep` share, checked, and the method that they ask for."""
    plant = require_kind(asked.plant, SteadyStatePlant)
    require_choice("loss", asked.loss, DESIGN_LOSSES)
    formulation = resolved(asked.formulation, FORMULATIONS)
    require_executor(executor)
    selectors = _SELECTORS if structure is None else _STRUCTURED_SELECTORS
    require_choice(f"method {'without' if structure is None else 'with'} a structure:", method, selectors)
    request = replace(
        asked,
        required=tuple(dict.fromkeys(as_names(required, "required"))),
        excluded=tuple(dict.fromkeys(as_names(excluded, "excluded"))),
        groups=as_groups(groups),
        mask=None if structure is None else structure_mask(plant, structure, range(plant.ny)),
        seed=require_count("seed", asked.seed),
        formulation=formulation,
    )
    if callable(formulation) and structure is None:
        refuse(method, formulation=method != "auto")
        return request, OwnSelector
    return request, selectors[method]


def _result(request: Request, answer: Answer, options: SolveOptions, seconds: float) -> SelectionResult:
    plant, (first, *others) = request.plant, answer.choices[: options.best]
    if not all(request.allows(choice.rows, None) for choice in (first, *others)):
        raise SolverError(f"{answer.solver} returned a subset that breaks the constraints.")
    runners_up = tuple((tuple(plant.measurements[row] for row in other.rows), other.loss) for other in others)
    if first.result is not None:
        notes = (*first.result.notes, *answer.notes)
        return replace(first.result, _runners_up=runners_up, seconds=seconds, notes=notes)
    bound = answer.bound or 0.0
    if bound < first.loss * (1 - options.gap):
        with giving_up_after(time_left_in_call()), suppress(NoAnswerInTime):
            bound = max(bound, request.loss_with_all)
    return SelectionResult(
        **verified(
            plant, first.rows, first.H, kind=request.loss, bound=bound, gap=options.gap, notes=answer.notes
        ),
        _runners_up=runners_up,
        method=answer.method,
        solver=answer.solver,
        seconds=seconds,
    )
