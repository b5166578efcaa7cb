"""Choose the sensors of a network."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from math import comb
from time import perf_counter
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import GRACE, NoAnswerInTime, giving_up_after, require_least
from sosc_pyomo._tolerances import RULE_SLACK
from sosc_pyomo.design.sensors.cheapest_network import (
    budget_error,
    cheapest_without_failures,
    first_observable,
)
from sosc_pyomo.errors import InfeasibleError, InputError, listing, require_count
from sosc_pyomo.formulations import sensors
from sosc_pyomo.formulations._registry import FormulationChoice, build, name_of, resolved
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import as_names
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.plants.rules import Group, as_groups
from sosc_pyomo.results.base import DEFAULT_GAP, unproved_note
from sosc_pyomo.results.sensors import SensorResult
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, by_class
from sosc_pyomo.solvers.misdp import with_misdp
from sosc_pyomo.solvers.run import as_one_run
from sosc_pyomo.solvers.solve import solve_with

_BLOCKS = {"information": sensors.information, "cone": sensors.cone, "lmi": sensors.lmi}
# The second solve of a lexicographic design may give up this share of the first objective: a tie.
_TIE = 1e-7
# For each entry of C, times the degrees of freedom.
_SECONDS_TO_CHECK = 2.5e-9
# For each set of all failures but the last.
_SECONDS_A_FAILURE = 3e-4
# A network that is checked in so many seconds, as one of 1,000 streams is, gets a design under any limit.
_ALWAYS_DESIGNED = 2.5
_LARGE = 100
_DEFAULTS = {"objective": "loss", "failures": 0, "worst_case": False, "budget": None}


@as_one_run(limited=False)
def design_sensors(
    network: SensorNetwork,
    n: int | None = None,
    *,
    budget: float | None = None,
    objective: Literal["loss", "error", "lexicographic"] = "loss",
    failures: int = 0,
    worst_case: bool = False,
    installed: Iterable[str] = (),
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    formulation: FormulationChoice = "auto",
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    threads: int | None = None,
) -> SensorResult:
    """Choose exactly `n` sensors, or any number within a `budget`, for the best reconciled estimates.

    Parameters
    ----------
    network
        The balances, and the sensors that could be bought.
    n, budget
        The number of sensors, and the most that they may cost. Give either or both.
    objective
        The economic "loss" trace(W Sigma) / 2, the overall "error" trace(Sigma), or "lexicographic": the
        least error among the networks of least loss.
    failures
        Every variable stays observable after so many sensors fail.
    worst_case
        Take the objective after the worst such failure; of one sensor, if `failures` is 0.
    installed
        Sensors that are kept. They count toward n, but cost nothing.
    required
        Names that must be chosen.
    excluded
        Names that may not be chosen.
    groups
        Each `Group` asks for at least or at most so many of its members.
    formulation
        "information", "cone" or "lmi"; by default whichever suits the solver. It may also be a class or
        function of your own, or the name that `register_formulation` gave it.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.
    gap
        The relative distance from the bound within which an answer is "optimal".
    threads
        The most threads that a solver may use.

    Returns
    -------
    SensorResult
        With `selected`, `loss`, `error`, `cost`, and each variable's `std`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> network = sp.SensorNetwork(A=[[1, -1, -1]], variables=["in", "out", "purge"], sigma=[1, 2, 0.5], W=1)
    >>> sp.design_sensors(network, 2).selected
    ('in', 'purge')
    """
    options = SolveOptions(time_limit, gap, threads)
    if n is None and budget is None:
        raise InputError("Say how many sensors to choose with n, or give a budget.")
    keywords = block_keywords(objective, failures, worst_case, installed, required, excluded, groups)
    return best_network(network, n, budget, keywords, formulation, solver, options)[0]


def block_keywords(
    objective: str,
    failures: int,
    worst_case: bool,
    installed: Iterable[str],
    required: Iterable[str],
    excluded: Iterable[str],
    groups: Iterable[Group],
) -> dict[str, Any]:
    """The arguments that go to a block as they are, in a form that can be used more than once."""
    return {
        "objective": objective,
        "failures": failures,
        "worst_case": worst_case,
        "installed": as_names(installed, "installed"),
        "required": as_names(required, "required"),
        "excluded": as_names(excluded, "excluded"),
        "groups": as_groups(groups),
    }


def best_network(
    network: SensorNetwork,
    n: int | None,
    budget: float | None,
    keywords: dict[str, Any],
    formulation: FormulationChoice,
    solver: SolverChoice,
    options: SolveOptions,
) -> tuple[SensorResult, bool]:
    """The design, and whether Ctrl-C cut it short."""
    started = perf_counter()
    if not isinstance(formulation := resolved(formulation, ("auto", *_BLOCKS)), str):
        return _by_own(formulation, network, n, {**keywords, "budget": budget}, solver, options)
    if formulation == "auto":
        named = by_class(solver)
        formulation = (
            "information" if "INFORMATION" in named or not named else "cone" if "MISOCP" in named else "lmi"
        )
    failures = max(require_count("failures", keywords["failures"]), bool(keywords["worst_case"]))
    if (checks := _seconds_to_check(require_kind(network, SensorNetwork), failures)) > _ALWAYS_DESIGNED:
        with giving_up_after(options.time_limit):
            require_least(checks, f"The first design for {len(network.C):,} variables")
    make = partial(_BLOCKS[formulation], network, n, budget=budget, **keywords)
    is_lexicographic = keywords["objective"] == "lexicographic"
    first_keywords: dict[str, Any] = keywords | ({"objective": "loss"} if is_lexicographic else {})
    # The compact block is built in no time, and so serves if the one that was asked for is not.
    block: Any = sensors.information(network, n, budget=budget, **first_keywords)
    choice, first = with_misdp(solver) if formulation == "lmi" else solver, block.goal.criteria[0]
    if budget is not None and block.goal.price[cheapest_without_failures(block)].sum() > budget * (
        1 + RULE_SLACK
    ):
        raise budget_error(block, budget, keywords, solver, options.since(started))

    model, start, notes = pyo.ConcreteModel(), list[int](), list[str]()
    # The result's own checks must fit within the time limit too.
    early = started - max(checks - GRACE, 0.0)
    try:
        with giving_up_after(options.since(started).time_limit):
            start = _first_network(block, budget)
        with giving_up_after(options.since(early).time_limit):
            model.sensors = block = block if formulation == "information" else make(**first_keywords)
        model.objective = pyo.Objective(expr=block.component(first))
        if start and formulation == "information":
            _start_from(block, start)
        solved = solve_with(model, choice, options.since(early))
        termination, name = solved.termination, solved.solver
        found, bound = block.sensors(), block.proved_bound(block.last_solve, first)
    except InfeasibleError:
        if budget is None:
            raise
        raise budget_error(block, budget, keywords, solver, options.since(started)) from None
    except NoAnswerInTime as stop:
        termination, name, found, bound, notes = stop.termination, "greedy search", [], None, [str(stop)]

    goal = replace(block.goal, objective=keywords["objective"])
    if termination != "solved":
        found = _best_at_hand(block, [found, start or getattr(block, "start", None)])
        bound = max(bound or 0.0, goal.value(block.allowed, first))
    is_tie_broken = not is_lexicographic
    if not is_tie_broken and termination == "solved":
        found, is_tie_broken, termination = _least_error_among_ties(make, found, choice, options.since(early))
    result = goal.result(
        found, bound=bound, gap=options.gap, method=formulation, solver=name, seconds=perf_counter() - started
    )
    if termination == "limit" and result.status != "optimal":
        agreement = block.last_solve and block.last_solve._agreement
        result = replace(result, notes=(*result.notes, *(notes or [unproved_note(agreement)])))
    return result if is_tie_broken else _with_open_tie(result), termination == "cancelled"


def _seconds_to_check(network: SensorNetwork, failures: int) -> float:
    m = len(network.C)
    earlier_failures = comb(m, min(failures - 1, m // 2)) if failures > 1 else 0
    return _SECONDS_TO_CHECK * m * network.degrees_of_freedom**2 + _SECONDS_A_FAILURE * min(
        earlier_failures, 10**15
    )


def _first_network(block: Any, budget: float | None) -> list[int]:
    """A start, where the search's own additions may use up the count or the money before all is seen."""
    goal = block.goal
    is_large = len(block.rows) > _LARGE
    start = (goal.greedy(block.count, block.requirements) if is_large else None) or []
    if not start and budget is not None:
        cheapest = cheapest_without_failures(block)
        return cheapest if is_large or goal.price[cheapest].sum() > 0.8 * budget else []
    return start


def _best_at_hand(block: Any, networks: list[list[int] | None]) -> list[int]:
    """A solver that is stopped may be between two rounds, with a network that is not yet observable."""

    def value(rows: list[int]) -> float:
        use = np.isin(block.rows, rows)
        is_allowed = block.count in (None, len(rows)) and all(rule.holds(use) for rule in block.requirements)
        return float(block.goal.value(rows, block.goal.criteria[0])) if is_allowed else np.inf

    def in_turn() -> Iterator[list[int]]:
        yield min(filter(None, networks), key=value, default=[])
        yield first_observable(block, sorted(block.allowed, key=lambda row: block.goal.network.sigma[row]))
        yield cheapest_without_failures(block)

    if (best := next((rows for rows in in_turn() if rows and value(rows) < np.inf), None)) is None:
        raise NoAnswerInTime(
            "The search was stopped before it found an observable network. Give it more time."
        )
    return best


def _by_own(
    make: Callable[..., Any],
    network: SensorNetwork,
    n: int | None,
    keywords: dict[str, Any],
    solver: SolverChoice,
    options: SolveOptions,
) -> tuple[SensorResult, bool]:
    """A user's rows may rule out any network, so none is tried but the solver's."""
    started, model = perf_counter(), pyo.ConcreteModel()
    given = {name: value for name, value in keywords.items() if value != _DEFAULTS.get(name, ())}
    if not isinstance(block := build(make, network, n, given), sensors.SensorBlock):
        raise InputError(
            f"The formulation {name_of(make)} must give a formulations.sensors.SensorBlock. Subclass that, "
            "or add to one of its blocks."
        )
    asked = sensors.SensorBlock(network, n, **keywords)
    model.sensors, first = block, block.goal.criteria[0]
    block.method = name_of(make) if block.method == "own" else block.method
    if has_no_objective := Problem(model).objective is None:
        if block.component(first) is None:
            raise InputError(f"The formulation {block.method} has no {first} to minimize.")
        model.objective = pyo.Objective(expr=block.component(first))
    choice = with_misdp(solver) if Problem(model).problem_class == "MISDP" else solver
    termination, result = solve_with(model, choice, options.since(started)).termination, block.result()
    _require_as_asked(block, asked)
    if len(block.goal.criteria) > 1 and has_no_objective:
        found, is_tie_broken = block.sensors(), False
        if termination == "solved":
            again = partial(build, make, network, n, given)
            found, is_tie_broken, termination = _least_error_among_ties(
                again, found, choice, options.since(started)
            )
        result = block.goal.result(
            found,
            bound=result.bound,
            gap=options.gap,
            method=result.method,
            solver=result.solver,
            seconds=0.0,
        )
        result = result if is_tie_broken else _with_open_tie(result)
    return replace(result, seconds=perf_counter() - started), termination == "cancelled"


def _require_as_asked(block: Any, asked: Any) -> None:
    """A formulation that drops its keywords would answer another question."""
    chosen, goal = np.isin(asked.rows, block.sensors()), block.goal
    ignored = [rule.text for rule in asked.requirements if not rule.holds(chosen)]
    ignored += [] if asked.count in (None, chosen.sum()) else ["n"]
    ignored += [
        name for name in ("objective", "worst_case") if getattr(asked.goal, name) != getattr(goal, name)
    ]
    ignored += ["failures"] if goal.failures < asked.goal.failures else []
    if ignored:
        raise InputError(f"The formulation {block.method} ignores {listing(ignored)}. Pass its keywords on.")


def _with_open_tie(result: SensorResult) -> SensorResult:
    note = "The error is not proved to be the least among the networks of this loss."
    return replace(result, status="feasible", notes=(*result.notes, note))


def _least_error_among_ties(
    make: Callable[[], Any], first: list[int], solver: SolverChoice, options: SolveOptions
) -> tuple[list[int], bool, str]:
    """The second solve. One weighted sum of both objectives, as in the source, can give up loss."""
    started, model = perf_counter(), pyo.ConcreteModel()
    try:
        with giving_up_after(options.time_limit):
            model.sensors = block = make()
        _start_from(block, first)
        least = (goal := block.goal).value(first, "loss")
        model.no_worse = pyo.Constraint(expr=block.loss / least <= 1 + _TIE)
        model.objective = pyo.Objective(expr=block.error)
        solved = solve_with(model, solver, options.since(started))
    except NoAnswerInTime as stop:
        return first, False, stop.termination
    second = block.sensors()
    if goal.value(second, "loss") > least * (1 + 10 * _TIE):
        return first, False, solved.termination
    best = min(first, second, key=lambda rows: goal.value(rows, "error"))
    bound = block.proved_bound(block.last_solve, "error") or 0.0
    return best, goal.value(best, "error") * (1 - options.gap) <= bound, solved.termination


def _start_from(block: Any, rows: list[int]) -> None:
    for row, use in zip(block.rows, block.decisions(), strict=True):
        use.value = float(row in rows)
