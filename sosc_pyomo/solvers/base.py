"""What a solver declares, is given, and returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from time import perf_counter
from typing import Any, Literal, TypeVar

from sosc_pyomo._clock import Termination
from sosc_pyomo.errors import InputError, SolverError, listing, require_amount, require_count
from sosc_pyomo.modeling.problem import PROBLEM_CLASSES, Problem
from sosc_pyomo.results.base import DEFAULT_GAP


class NoSolutionFound(SolverError):
    """The solver ran, and gave up at its `last_point`. The `cause` is what it suspects, and no verdict."""

    def __init__(self, message: str, cause: Literal["infeasible", "unbounded", "error"] = "error") -> None:
        super().__init__(message)
        self.cause = cause
        self.last_point: Sequence[tuple[Any, float]] | None = None


@dataclass(frozen=True)
class SolveOptions:
    """The options that a solver is called with.

    Parameters
    ----------
    time_limit, gap, threads, tee
        As for `solve`.
    best
        How many solutions a solver that can rank them is asked for.
    warm_start
        Offers the solver the variables' present values as a first solution.
    native
        Options under the solver's own names.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.solvers.SolveOptions(time_limit=10).gap
    1e-06
    """

    time_limit: float | None = None
    gap: float = DEFAULT_GAP
    threads: int | None = None
    tee: bool = False
    best: int = 1
    warm_start: bool = False
    native: Mapping[str, Any] = field(default_factory=dict)
    # A step of an iteration whose result is recomputed needs no "proof", only a roughly feasible "point".
    # A "try" gets a single attempt at one, since its failure is an answer too.
    _needs: Literal["proof", "point", "try"] = "proof"
    # A gap, in the objective's own unit, that is worth no further attempt.
    _negligible: float = 0.0

    def __post_init__(self) -> None:
        if self.time_limit is not None:
            require_amount("time_limit", self.time_limit)
        if require_amount("gap", self.gap) >= 1:
            raise InputError(f"gap is a fraction below 1, such as 0.001 for 0.1 %, not {self.gap!r}.")
        if self.threads is not None:
            require_count("threads", self.threads, 1)
        require_count("best", self.best, 1)

    def beside(self, own: SolveOptions) -> SolveOptions:
        """These options, with a solver object's `own` where these say nothing, and the shorter time limit.

        Parameters
        ----------
        own
            The options that were set on the solver object.

        Returns
        -------
        SolveOptions
            New options.
        """
        if own is DEFAULT_OPTIONS:
            return self
        limits = [limit for limit in (self.time_limit, own.time_limit) if limit is not None]
        return replace(
            self,
            time_limit=min(limits, default=None),
            gap=own.gap if self.gap == DEFAULT_GAP else self.gap,
            threads=self.threads or own.threads,
            tee=self.tee or own.tee,
            native={**own.native, **self.native},
        )

    @property
    def _is_rough(self) -> bool:
        return self._needs != "proof"

    def _for_retries(self, seconds: float) -> SolveOptions:
        """With a limit for attempts after one that took `seconds`, since tight tolerances can stall."""
        return self.beside(SolveOptions(2.0 + 10 * seconds))

    def since(self, started: float) -> SolveOptions:
        """These options with the time that is left.

        Parameters
        ----------
        started
            The value of `perf_counter()` when the work began.

        Returns
        -------
        SolveOptions
            New options.
        """
        if self.time_limit is None:
            return self
        return replace(self, time_limit=max(self.time_limit - (perf_counter() - started), 0.0))


DEFAULT_OPTIONS = SolveOptions()


@dataclass(frozen=True)
class Outcome:
    """How one solve ended. A failure is a `SolverError`, never an outcome.

    `solve` checks the outcome against the model before it uses it.

    Parameters
    ----------
    termination
        "solved", "infeasible" (only with a proof), "limit" after a time or other limit, or "cancelled" after
        Ctrl-C.
    values
        Pairs of a variable and its value, or None without a solution.
    bound
        A global bound on the objective, in its own sense. A local solver gives none for a nonconvex problem,
        and without one no result is "optimal".
    duals, reduced_costs
        Pairs of a constraint, or of a variable, and its multiplier.
    runners_up
        The next best solutions, each as the binaries that are 1.
    out_of_iterations
        Says that the limit was not one of time.
    last_point
        Where a solver stood that has no solution.
    notes
        What the result should say besides.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.solvers.Outcome("infeasible").values is None
    True
    """

    termination: Termination
    values: Sequence[tuple[Any, float]] | None = None
    bound: float | None = None
    duals: Sequence[tuple[Any, Any]] = ()
    runners_up: tuple[tuple[Any, ...], ...] | None = None
    out_of_iterations: bool = False
    last_point: Sequence[tuple[Any, float]] | None = None
    reduced_costs: Sequence[tuple[Any, float]] = ()
    notes: tuple[str, ...] = ()
    _is_checked: bool = False
    # The ids of the rows that a block has declared to state a criterion, which was solved in their place.
    _restated: Container[int] = ()
    # What a solver that is made for one kind of block hands to it.
    _found: Any = None
    # How many independent restarts of a local search ended at the solution, and how many there were.
    _agreement: tuple[int, int] | None = None


@dataclass(frozen=True)
class Availability:
    """What a solver's `availability()` returns.

    Parameters
    ----------
    installed, licensed
        Whether its package is there, and whether it may run.
    detail
        What is missing, or what limits the licence.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.solvers.Availability(False, False, "pip install highspy").detail
    'pip install highspy'
    """

    installed: bool
    licensed: bool
    detail: str = ""


class Solver(ABC):
    """The base of every solver.

    A subclass sets the attributes, implements `solve`, and is passed to `register_solver`.

    `accepts` holds problem classes: "LP", "QP", "SOCP", "SDP", "QCQP" and "NLP", each also with the
    prefix "MI", and "INFORMATION". `auto` tries the solvers that accept a problem's class in order of
    falling `priority`. `module` is the Python package that it needs, and `requirement` what pip
    installs to get it, if that has another name.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var([0, 1], bounds=(0, 4))
    >>> m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= 3)
    >>> m.objective = pyo.Objective(expr=m.x[0] + 2 * m.x[1])
    >>> class ByHand(sp.solvers.Solver):
    ...     name, accepts = "by_hand", frozenset({"LP"})
    ...     def solve(self, problem, options):
    ...         return sp.solvers.Outcome("solved", [(m.x[0], 3.0), (m.x[1], 0.0)], bound=3.0)
    >>> sp.solve(m, solver=ByHand()).status
    'optimal'
    """

    name: str
    accepts: frozenset[str]
    accepts_sos = False
    priority = 0
    good_for = ""
    module: str | None = None
    requirement = ""
    # What the user set on the Pyomo object that this stands for.
    _own_options = DEFAULT_OPTIONS
    # How many times as long as reading a model's rows the work around its solve takes.
    _readings = 0.0

    @abstractmethod
    def solve(self, problem: Problem, options: SolveOptions) -> Outcome:
        """Solve the problem, and leave the model as it was.

        Parameters
        ----------
        problem
            The model's active parts.
        options
            The limits, and the solver's own options.

        Returns
        -------
        Outcome
            With the solution's values. A failure is a `SolverError`.
        """

    def availability(self) -> Availability:
        """Whether the solver is installed and licensed. It is asked only when the solver is wanted."""
        if self.module is not None and find_spec(self.module) is None:
            return Availability(False, False, f"pip install {self.requirement or self.module}")
        return Availability(True, True)

    def refusal(self, problem: Problem) -> str | None:
        """Why the solver cannot take this problem, or None if it can.

        Parameters
        ----------
        problem
            The model's active parts.

        Returns
        -------
        str or None
            A clause for the error message.
        """
        if problem.problem_class not in self.accepts:
            takes = listing(self.classes, len(PROBLEM_CLASSES))
            return f"it does not solve {problem.problem_class} problems, only {takes}"
        if problem.sos_constraints and not self.accepts_sos:
            return f"it does not take SOS constraints, such as {problem.sos_constraints[0].name}"
        return None

    def _is_global_for(self, problem: Problem) -> bool:
        """Whether its bound, and its verdict "infeasible", mean anything for this problem."""
        return True

    def _ignores(self, options: SolveOptions) -> list[str]:
        """The common options that cannot be passed to it."""
        return []

    def failure(self, status: object, *, unbounded: bool = False) -> SolverError:
        """The error to raise where the solver's own `status` is none of the terminations.

        Parameters
        ----------
        status
            The solver's own word for it.
        unbounded
            Whether it says that the objective has no limit.

        Returns
        -------
        SolverError
            To be raised.
        """
        if unbounded:
            return NoSolutionFound(
                f"{self.name} found the objective unbounded. Bound the variables in it.", "unbounded"
            )
        return NoSolutionFound(f"{self.name} ended with the status '{status}' and no usable answer.")

    @property
    def classes(self) -> list[str]:
        """The problem classes that it accepts, in their usual order."""
        return [name for name in PROBLEM_CLASSES if name in self.accepts]


SolverType = TypeVar("SolverType", bound=type[Solver])
