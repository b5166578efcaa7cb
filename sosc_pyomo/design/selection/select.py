"""The one-call selection functions."""

from collections.abc import Iterable
from dataclasses import replace
from time import perf_counter

from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.design.selection.exact import FORMULATIONS, ExactSelector
from sosc_pyomo.design.selection.reweighted_l1 import ReweightedL1Selector
from sosc_pyomo.design.selection.selector import Answer, Request, Selector
from sosc_pyomo.design.selection.singular_value import SingularValueSelector
from sosc_pyomo.errors import InfeasibleError, InputError, SolverError, listing, require_choice
from sosc_pyomo.formulations.selection._block import require_size
from sosc_pyomo.plants.labelled import as_names
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant, require_plant
from sosc_pyomo.results.base import DEFAULT_GAP
from sosc_pyomo.results.controlled_variables import SelectionResult, SweepResult
from sosc_pyomo.solvers.base import NoAnswerInTime, SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice

_SELECTORS: dict[str, type[Selector]] = {
    "auto": ExactSelector,
    "l1": ReweightedL1Selector,
    "min_singular_value": SingularValueSelector,
}


def select(
    plant: SteadyStatePlant,
    n: int | None = None,
    *,
    loss: str = "average",
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    best: int = 1,
    method: str = "auto",
    formulation: str = "auto",
    M: float | None = None,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    threads: int | None = None,
) -> SelectionResult:
    """Choose exactly `n` measurements, and their combination H, for the least `loss`.

    `loss` is "average" or "worst_case". A `budget` limits the sum of the plant's `cost`; with no `n`
    it leaves the count free. `required` and `excluded` name measurements, and each of `groups` asks
    for at least or at most so many of its members. `best` subsets are listed in the result's `ranking`.

    The default method proves its answer, with the `formulation` "information", "perspective" or
    "big_m" (whose constant `M` can be given), or whichever suits the `solver`. The methods "l1" and
    "min_singular_value" are heuristics. After `time_limit` seconds or Ctrl-C, the best subset so far
    is returned with its bound.
    """
    started = perf_counter()
    options = SolveOptions(time_limit, gap, threads, best=best)
    selector = _selector(plant, loss, budget, required, excluded, groups, method, formulation, M, solver)
    if n is None and budget is None:
        raise InputError("Say how many measurements to choose with n, or give a budget.")
    answer = selector.choose(None if n is None else require_size(plant, n), options.since(started))
    return _result(selector.request, answer, options, started)


def sweep(
    plant: SteadyStatePlant,
    *,
    sizes: Iterable[int] | None = None,
    loss: str = "average",
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    best: int = 1,
    method: str = "auto",
    formulation: str = "auto",
    M: float | None = None,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    threads: int | None = None,
) -> SweepResult:
    """`select` for each of `sizes`, by default from the number of inputs up to all measurements.

    `time_limit` is for the whole sweep. A size that the constraints rule out, or that is not reached
    before Ctrl-C, is left out with a note.
    """
    started = perf_counter()
    options = SolveOptions(time_limit, gap, threads, best=best)
    selector = _selector(plant, loss, budget, required, excluded, groups, method, formulation, M, solver)
    if sizes is None:
        sizes = range(plant.nu, max(len(selector.request.candidates), plant.nu) + 1)
    if not isinstance(sizes, Iterable) or not (wanted := sorted({require_size(plant, n) for n in sizes})):
        raise InputError(f"sizes must list at least one size, such as range(2, 11), not {sizes!r}.")

    results, ruled_out = _each_size(selector, wanted, options.since(started))
    if not results:
        raise next(
            iter(ruled_out.values()), NoAnswerInTime("The sweep was stopped before any size was done.")
        )
    notes = [f"n = {listing(ruled_out)} left out. {next(iter(ruled_out.values()))}"] if ruled_out else []
    if unreached := [n for n in wanted if n not in results and n not in ruled_out]:
        notes.append(f"Stopped before n = {listing(unreached)}.")
    done = results.values()
    gaps = [result.gap for result in done if result.gap is not None]
    return SweepResult(
        status="optimal"
        if all(result.status == "optimal" for result in done) and not unreached
        else "feasible",
        bound=None,
        gap=max(gaps) if len(gaps) == len(done) else None,
        solver=", ".join(dict.fromkeys(result.solver for result in done)),
        seconds=perf_counter() - started,
        notes=tuple(notes),
        results=results,
        kind=loss,
    )


def _each_size(
    selector: Selector, sizes: list[int], options: SolveOptions
) -> tuple[dict[int, SelectionResult], dict[int, InfeasibleError]]:
    started = perf_counter()
    results: dict[int, SelectionResult] = {}
    ruled_out: dict[int, InfeasibleError] = {}
    with progress("Sweep") as update:
        for done, n in enumerate(sizes):
            size_started, share = perf_counter(), options.since(started)
            if share.time_limit == 0 and results:
                break
            if share.time_limit is not None:
                share = replace(share, time_limit=share.time_limit / (len(sizes) - done))
            try:
                update(done / len(sizes), f"n = {n}")
                answer = selector.choose(n, share)
                results[n] = _result(selector.request, answer, options, size_started)
                if answer.cancelled:
                    break
            except InfeasibleError as error:
                ruled_out[n] = error
            except NoAnswerInTime as stop:
                if stop.termination == "cancelled":
                    break
            except KeyboardInterrupt:
                break
    return results, ruled_out


def _selector(
    plant: SteadyStatePlant,
    loss: str,
    budget: float | None,
    required: Iterable[str],
    excluded: Iterable[str],
    groups: Iterable[Group],
    method: str,
    formulation: str,
    M: float | None,
    solver: SolverChoice,
) -> Selector:
    require_choice("loss", loss, ("average", "worst_case"))
    require_choice("method", method, _SELECTORS)
    require_choice("formulation", formulation, FORMULATIONS)
    request = Request(
        require_plant(plant),
        loss,
        budget,
        tuple(dict.fromkeys(as_names(required, "required"))),
        tuple(dict.fromkeys(as_names(excluded, "excluded"))),
        (groups,) if isinstance(groups, Group) else tuple(groups),
        formulation,
        M,
        solver,
    )
    return _SELECTORS[method](request)


def _result(request: Request, answer: Answer, options: SolveOptions, started: float) -> SelectionResult:
    plant, (first, *others) = request.plant, answer.choices[: options.best]
    if not all(request.allows(choice.rows, None) for choice in (first, *others)):
        raise SolverError(f"{answer.solver} returned a subset that breaks the constraints.")
    bound = answer.bound or 0.0
    if bound < first.loss * (1 - options.gap):
        bound = max(bound, request.loss_with_all)
    return SelectionResult(
        **verified(
            plant, first.rows, first.H, kind=request.loss, bound=bound, gap=options.gap, notes=answer.notes
        ),
        _runners_up=tuple(
            (tuple(plant.measurements[row] for row in other.rows), other.loss) for other in others
        ),
        method=answer.method,
        solver=answer.solver,
        seconds=perf_counter() - started,
    )
