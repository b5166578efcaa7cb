"""The one way in which every workflow solves a model, and the clock that its many solves share."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial, wraps
from time import perf_counter, time
from typing import Any, ParamSpec, TypeVar, cast

from sosc_pyomo._clock import (
    GRACE,
    NoAnswerInTime,
    checkpoint,
    giving_up_after,
    require_least,
    require_seconds,
)
from sosc_pyomo.errors import SolverError, listing
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.results.base import Result
from sosc_pyomo.solvers.base import Outcome, SolveOptions, Solver
from sosc_pyomo.solvers.check import checked
from sosc_pyomo.solvers.choice import SolverChoice, able_solvers, by_class, logger, named_solver, solver_for

_Given = ParamSpec("_Given")
_Answer = TypeVar("_Answer")
_enclosing: ContextVar["Run | None"] = ContextVar("run", default=None)


def solve_once(problem: Problem, choice: SolverChoice, options: SolveOptions) -> tuple[str, Outcome]:
    """One checked solve, by the named solver or else by the best that succeeds. Nothing is loaded."""
    if problem.foreign_components:
        raise SolverError(
            f"No solver takes {listing(component.name for component in problem.foreign_components)} "
            "as it stands. Apply its Pyomo transformation first, or deactivate it."
        )
    if (run := _enclosing.get()) is not None and (left := run.remaining.time_limit) is not None:
        require_time()
        options = options.beside(SolveOptions(left))
    with giving_up_after(options.time_limit):
        return _by_first_able(problem, choice, options)


def _by_first_able(problem: Problem, choice: SolverChoice, options: SolveOptions) -> tuple[str, Outcome]:
    started = perf_counter()
    if (named := named_solver(problem, choice)) is not None:
        return named.name, _checked_solve(named, problem, options.since(started))
    reasons: list[str] = []
    for solver in able_solvers(problem, reasons):
        try:
            return solver.name, _checked_solve(solver, problem, options.since(started))
        except NoAnswerInTime:
            raise
        except SolverError as failure:
            if getattr(failure, "cause", "") == "unbounded" and problem.problem_class in (
                "LP",
                "QP",
                "SOCP",
                "SDP",
            ):
                raise
            logger.warning("Trying the next solver, since %s", failure)
            reasons.append(str(failure))
    if problem.problem_class == "INFORMATION":
        raise SolverError(
            f"No solver could solve this model. {reasons[0]}.\nAn information criterion can only be "
            "minimized, under linear rows on its binaries. For anything else, state it in cones or LMIs, as "
            "the formulations perspective, cone and lmi do."
        )
    raise SolverError(f"No solver could solve this {problem.problem_class} model.\n  " + "\n  ".join(reasons))


def _checked_solve(solver: Solver, problem: Problem, options: SolveOptions) -> Outcome:
    options = options.beside(solver._own_options)
    # Handing a model over, and checking the answer, is time that the solver's own clock does not count.
    if options.time_limit is not None and (outside := solver._readings * problem._reading_seconds) > GRACE:
        require_seconds(outside, f"Handing this model to {solver.name}")
        options = replace(options, time_limit=max(options.time_limit + GRACE - outside, 0.0))
    outcome = checked(problem, solver.solve(problem, options), solver, options)
    ignored = [
        name for name in solver._ignores(options) if name != "gap" or problem.problem_class.startswith("MI")
    ]
    if ignored:
        note = f"{' and '.join(ignored)} did not reach {solver.name}. Use its own options for that."
        outcome = replace(outcome, notes=(*outcome.notes, note))
    if (run := _enclosing.get()) is not None:
        run.notes.update(dict.fromkeys(outcome.notes))
        run.solvers[solver.name] = None
    return outcome


class Run:
    """What the solves of one call share: the choice of solvers, the clock, and what to tell the user.

    `solvers` are those that have answered, and `stopped` is set after Ctrl-C.
    """

    def __init__(self, options: SolveOptions, solver: SolverChoice = "auto") -> None:
        self.choice, self._options, self.started = by_class(solver), options, perf_counter()
        self.solvers: dict[str, None] = {}
        self.notes: dict[str, None] = {}
        self.stopped = False
        # The limit of the user's whole call, where the workflow divides that among its solves itself.
        self.divided: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the start by the wall clock, since `perf_counter` differs between machines."""
        return vars(self) | {"started": self.started - perf_counter() + time()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, started=state["started"] - time() + perf_counter())

    @property
    def seconds(self) -> float:
        return perf_counter() - self.started

    @property
    def remaining(self) -> SolveOptions:
        """The options with the time that is left."""
        return self._options.since(self.started)

    def is_over(self, share: float = 1.0) -> bool:
        """Whether Ctrl-C came, or this share of the time is spent."""
        limit = self._options.time_limit
        return self.stopped or (limit is not None and self.seconds >= share * limit)

    def require_time_for(self, states: int, seconds: float) -> None:
        """Refuse at once a plant whose least work, which cannot be interrupted, would overrun the limit."""
        with giving_up_after(self.remaining.time_limit):
            require_least(seconds, f"The first design for a plant of {states} states")

    def solve(
        self, problem: Problem, options: SolveOptions | None = None, solver: Solver | None = None
    ) -> Outcome:
        """`solve_once`, in the time that is left unless `options` are given. Ctrl-C is raised again."""
        name, outcome = solve_once(
            problem, solver or solver_for(problem, self.choice), options or self.remaining
        )
        self.notes.update(dict.fromkeys(outcome.notes))
        if outcome.termination == "cancelled":
            self.stopped = True
            raise KeyboardInterrupt
        self.solvers[name] = None
        return outcome

    @contextmanager
    def enclosing(self) -> Iterator["Run"]:
        """Every solve inside, however deep, keeps to this run's time limit and leaves its notes here."""
        outer = _enclosing.get()
        if outer is not None:
            self._options = self._options.beside(SolveOptions(outer.remaining.time_limit))
        token = _enclosing.set(self)
        try:
            with giving_up_after(self.remaining.time_limit):
                yield self
        finally:
            _enclosing.reset(token)
            if outer is not None:
                outer.notes.update(self.notes)
                outer.solvers.update(self.solvers)


def as_one_run(*, limited: bool) -> Callable[[Callable[_Given, _Answer]], Callable[_Given, _Answer]]:
    """For a workflow: its result gets the notes of all its solves.

    If `limited`, they share its argument `time_limit`. Else it divides the time among them itself.
    """

    def decorate(workflow: Callable[_Given, _Answer]) -> Callable[_Given, _Answer]:
        @wraps(workflow)
        def run_it(*given: _Given.args, **named: _Given.kwargs) -> _Answer:
            limit: Any = named.get("time_limit") if limited else None
            with Run(SolveOptions(limit)).enclosing() as run:
                run.divided = cast("float | None", named.get("time_limit"))
                result: Any = workflow(*given, **named)
            notes = [
                *run.notes,
                *(["The time limit was reached."] if limit is not None and run.is_over() else []),
            ]
            if isinstance(result, Result) and _enclosing.get() is None and not run.is_over():
                notes += unused_notes(
                    cast("SolverChoice", named.get("solver", "auto")), [*run.solvers, result.solver]
                )
            if notes and isinstance(result, Result):
                result = replace(result, notes=tuple(dict.fromkeys([*result.notes, *notes])))
            return cast("_Answer", result)

        return run_it

    return decorate


def unused_notes(choice: SolverChoice, used: Iterable[str]) -> list[str]:
    """A note for each solver that the user named, and that is in none of these descriptions."""
    words = {word for text in used for word in re.split(r"[ ,]+", text)}
    named = dict.fromkeys(solver.name for solver in by_class(choice).values())
    return [
        f"{name} was not used, since this method reached its answer without a model for it."
        for name in named
        if not set(name.split()) <= words
    ]


def with_enclosing_run(function: Callable[[Any], _Answer]) -> Callable[[Any], _Answer]:
    """The function for a worker, which then keeps to the time limit that holds here."""
    run = _enclosing.get()
    return function if run is None else partial(_within, run, function)


def _within(run: Run, function: Callable[[Any], _Answer], item: Any) -> _Answer:
    token = _enclosing.set(run)
    try:
        with giving_up_after(run.remaining.time_limit):
            return function(item)
    finally:
        _enclosing.reset(token)


def time_left() -> float | None:
    """The seconds that the enclosing run has, if there is one with a limit."""
    run = _enclosing.get()
    return (
        None if run is None or (limit := run._options.time_limit) is None else max(limit - run.seconds, 0.0)
    )


def time_left_in_call() -> float | None:
    """The seconds that the enclosing workflow has for all its solves, if it has a limit."""
    run = _enclosing.get()
    return None if run is None or run.divided is None else max(run.divided - run.seconds, 0.0)


def require_time() -> None:
    """Raise `NoAnswerInTime` if the enclosing run is over, or the work in hand is to be given up."""
    checkpoint()
    if time_left() == 0:
        raise NoAnswerInTime("The time limit came before the work was done. Give it more time.")
